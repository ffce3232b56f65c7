"""Weights as plain arrays in NumPy's .npz format. Nothing is pickled."""

import io
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..base import Array, T, replacing

FORMAT_VERSION = 1
Source = str | os.PathLike[str] | BinaryIO


def write_weights(path: str | os.PathLike[str], order: int, arrays: Mapping[str, Array]) -> None:
    with replacing(Path(path)) as scratch, open(scratch, "wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, order=order, **arrays)  # type: ignore[arg-type]


def check_fit(found: np.ndarray, wanted: Array, order: int) -> None:
    if found.shape != wanted.shape or found.dtype != float or not np.isfinite(found).all():
        raise ValueError(f"an array of shape {found.shape} does not fit order {order}, or is not finite")


def read_weights(source: Source, family: str, build: Callable[[int, dict[str, np.ndarray]], T]) -> T:
    """build(order, arrays), with any failure put in words."""
    name = getattr(source, "name", source) if isinstance(source, io.IOBase) else source
    try:
        # NumPy leaves a file open that it has opened itself, if the archive is damaged.
        stream = io.BytesIO(Path(source).read_bytes()) if isinstance(source, str | os.PathLike) else source
        with np.load(stream, allow_pickle=False) as file:
            arrays = dict(file)
        version = int(arrays.pop("format_version"))
        order = int(arrays.pop("order"))
        if version == FORMAT_VERSION:
            if (own := str(arrays.pop("family", "LearnedClosure"))) != family:
                raise ValueError(f"it is for a {own}")
            return build(order, arrays)
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # NumPy, zipfile and zlib each have their own ways to report damage.
        reason = "it is not an archive of plain arrays" if "pickle" in str(error) else error
        raise ValueError(f"{name} does not hold the weights of a {family}, or it is damaged: {reason}") from None
    raise ValueError(
        f"{name} has weights of format version {version}, but this release reads {FORMAT_VERSION}. Upgrade."
    )
