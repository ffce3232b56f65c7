"""Writing files so that no crash and no second writer can damage them."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

_REMEDIES = {
    errno.ENOSPC: "Free some space on its disk.",
    errno.EDQUOT: "Free some of your quota on its disk.",
    errno.EFBIG: "Raise the limit on the size of a file (ulimit -f), or use another file system.",
}


class NoRoom(OSError):
    """A full disk or quota. It is made of an error number and a text, and shows only the text."""

    def __str__(self) -> str:
        return str(self.strerror)


def _locked(marker: Path) -> filelock.BaseFileLock:
    """Take the system's lock on the marker. Some mounts of Lustre and NFS have none, and the file is then the lock."""
    lock: filelock.BaseFileLock = filelock.FileLock(marker, blocking=False)
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        if getattr(error, "errno", errno.ENOSYS) not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            raise
        lock = filelock.SoftFileLock(marker.with_name(marker.name + "ed"), blocking=False)
        lock.acquire()
    return lock


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold the right to write `path`. The system releases it if the process dies."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it, or choose another path.")
    marker = path.with_name(f".{path.name}.lock")
    try:
        lock = _locked(marker)
    except filelock.Timeout as error:
        raise BlockingIOError(
            f"Another run is writing {path}. Wait for it, or choose another path. "
            f"If none is, one was killed on a file system without locks: delete {error.lock_file}."
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            marker.unlink()
        lock.release()


def check_free(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists. Choose another path, or ask to overwrite it (--overwrite, overwrite=True)."
        )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Give a lack of room the name of the file, and its remedy."""
    try:
        yield
    except OSError as error:
        if error.errno not in _REMEDIES or isinstance(error, NoRoom):
            raise
        reason = f"{path} cannot be written: {os.strerror(error.errno).lower()}. {_REMEDIES[error.errno]}"
        raise NoRoom(error.errno, reason) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path`, whole and at once, if the block ends well."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            yield scratch
            with open(scratch, "rb+") as file:
                os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
