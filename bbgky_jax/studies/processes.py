"""Keeping the processes of a sweep in step, also when one of them fails."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental import multihost_utils


def _wait_for_all() -> None:
    """A collective operation would time out while the slowest still works."""
    with multihost_utils.live_devices(jax.devices()):  # It asks the coordinator, which waits without a limit.
        pass


class Team:
    """The processes that share the file `path`. One that fails leaves its reason beside that."""

    def __init__(self, path: Path) -> None:
        self.note = path.with_name(f".{path.name}.failed") if jax.process_count() > 1 else None
        if self.note is not None:
            self._forget()
            _wait_for_all()

    def _forget(self) -> None:
        if self.note is not None and jax.process_index() == 0:
            with contextlib.suppress(OSError):
                self.note.unlink()

    def _reason(self) -> str:
        return self.note.read_text(encoding="utf-8") if self.note is not None and self.note.exists() else ""

    def _meet(self) -> str:
        """Why one has failed, or nothing."""
        _wait_for_all()
        reason = self._reason()
        _wait_for_all()  # Else a quick process could fail in the next step, before a slow one has looked.
        if reason:
            self._forget()
        return reason

    def check(self) -> None:
        """Raise if another has failed."""
        if reason := self._reason():
            raise ChildProcessError(reason)

    @contextlib.contextmanager
    def step(self) -> Iterator[None]:
        """All leave the block together. If one fails in it, they all raise."""
        if self.note is None:
            yield
            return
        try:
            yield
        except Exception as error:
            with contextlib.suppress(OSError), self.note.open("x", encoding="utf-8") as file:  # The first reason stays.
                file.write(f"Process {jax.process_index()} has failed, so all stop. {error}")
            self._meet()
            raise
        if reason := self._meet():
            raise ChildProcessError(reason)
