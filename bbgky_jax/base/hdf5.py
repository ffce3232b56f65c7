"""Our HDF5 files: their stamp, and safe ways to write and to open them."""

import contextlib
import importlib.metadata
import os
import weakref
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from .files import check_free, exclusive, replacing
from .version import __version__

FORMAT_VERSION = 5  # The newest. A file is stamped with the oldest that can hold it.


def stamp(file: h5py.File, kind: str) -> None:
    versions = {f"{name}_version": importlib.metadata.version(name) for name in ("jax", "diffrax", "equinox", "numpy")}
    file.attrs.update(format_version=1, kind=kind, bbgky_jax_version=__version__, **versions)


def raise_version(file: h5py.File, version: int) -> None:
    file.attrs["format_version"] = max(int(file.attrs["format_version"]), int(version))


@contextlib.contextmanager
def new_file(path: str | os.PathLike[str], kind: str, overwrite: bool) -> Iterator[h5py.File]:
    """Write an HDF5 file, which appears at `path` whole, or not at all."""
    with exclusive(path := Path(path)):
        check_free(path, overwrite)
        with replacing(path) as scratch, h5py.File(scratch, "w", locking=False) as file:
            stamp(file, kind)
            yield file


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        # HDF5 refuses a file that this process holds open with other settings. It cannot tell that of a stream.
        stream = path.open("rb")
        try:
            file = h5py.File(stream, "r")
        except OSError:
            stream.close()
            raise
        weakref.finalize(file, stream.close)
        return file


def open_file(path: Path) -> h5py.File:
    """Open a result or a sweep for reading, also while it is being written."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        file = _open(path)
    except OSError as error:
        raise ValueError(f"{path} is not a result file, or it is damaged: {error}") from error
    version = file.attrs.get("format_version")
    kind = file.attrs.get("kind")
    if isinstance(version, np.integer) and version > FORMAT_VERSION:
        file.close()
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to {FORMAT_VERSION}. Upgrade."
        )
    if not isinstance(version, np.integer) or kind not in ("result", "sweep", "spectrum", "correlations"):
        file.close()
        raise ValueError(f"{path} is an HDF5 file, but not a result of bbgky_jax.")
    return file
