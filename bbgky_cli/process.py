"""The settings that a command runs under, and the mapping from its errors to exit statuses."""

import gc
import warnings
from argparse import Namespace

import jax

from bbgky_jax.base import allocating, quietly, say
from bbgky_jax.base.cache import keep_programs
from bbgky_jax.base.compiling import expect_single_use
from bbgky_jax.stationary.failure import NotConverged

from . import commands, launchers, machine
from .arguments import BAD_INPUT, DONE, STOPPED


def _show_warning(message: Warning | str, *unused: object) -> None:
    say(f"warning: {message}")


def _status_of(parsed: Namespace, owns_process: bool) -> int:
    try:
        if parsed.command == "run" and launchers.is_joint(parsed):
            launchers.join_cluster(parsed, exchanges=True)
        if parsed.command == "sweep":
            launchers.join_cluster(parsed)
            if owns_process:
                machine.stop_on_sigterm(STOPPED)
        device = getattr(parsed, "device", None)
        quiet = getattr(parsed, "quiet", False)
        with jax.default_device(device and machine.device_named(device)), allocating(), quietly(quiet):
            return getattr(commands, parsed.command)(parsed)
    except (ValueError, TypeError, OSError) as error:
        say(f"error: {error}")
        return BAD_INPUT
    except NotConverged as error:
        say(error)
        return STOPPED
    except KeyboardInterrupt:
        say("interrupted.")
        return STOPPED


def carry_out(parsed: Namespace, owns_process: bool) -> int:
    keep_programs()
    if owns_process:
        if parsed.command == "run":
            expect_single_use()
        gc.freeze()  # Tracing makes many collections, which then skip all that the imports left.
    status = BAD_INPUT
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            status = _status_of(parsed, owns_process)
        return status
    finally:
        if status != DONE and owns_process and jax.distributed.is_initialized():
            machine.leave_soon(status)
