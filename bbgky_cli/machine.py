"""Process-wide settings. A command may choose them, where an import must not."""

import os
import signal
import socket
import sys
import threading

import jax

_GRACE = 5.0  # Seconds in which processes that all fail alike end in good order.


def device_named(name: str) -> jax.Device | str:
    """One device if the name has a number, and else the platform with all its devices."""
    kind, _, number = name.lower().partition(":")
    if kind not in ("cpu", "gpu", "cuda", "tpu") or not (number or "0").isdecimal():
        raise ValueError(f"--device {name} is unknown. Give cpu, gpu or tpu, or one such as gpu:1.")
    try:
        device = jax.local_devices(backend=kind)[int(number or 0)]
        return device if number else device.platform
    except (RuntimeError, IndexError):
        found = ", ".join(f"{device.platform}:{k}" for k, device in enumerate(jax.local_devices()))
        raise ValueError(
            f"--device {name} is not available: JAX finds only {found}. "
            'A GPU needs an NVIDIA driver and the cuda extra, from pip install ".[cuda]".'
        ) from None


def leave_soon(status: int) -> None:
    """Exit without waiting minutes for the other processes, which after a failure may never get there."""

    def leave() -> None:
        sys.stderr.flush()
        os._exit(status)

    timer = threading.Timer(_GRACE, leave)
    timer.daemon = True
    timer.start()


def stop_on_sigterm(status: int) -> None:
    """End the process at once. A sweep's finished members are on disk, and a scheduler does not wait for the others.

    Python's own handlers run only when the main thread does, and that may be waiting for a batch or a barrier.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.signal(signal.SIGTERM, lambda *unused: None)
    signal.set_wakeup_fd(sender.detach())

    def watch() -> None:
        while receiver.recv(1)[0] != signal.SIGTERM:
            pass
        os.write(2, b"bbgky: terminated. The finished members are saved, and the same command does the rest.\n")
        os._exit(status)

    threading.Thread(target=watch, daemon=True).start()
