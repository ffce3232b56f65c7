"""A result file that grows while the run goes on, and stays readable through any crash.

HDF5 does not survive a kill while it updates its own structures. So the file is laid out whole before
the first row goes in, and afterwards only the raw bytes of its datasets are overwritten. Rows are
flushed first, and then the older of two checksummed checkpoints, which says how many of them count.
"""

import errno
import math
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np

from ..base import Array, NoRoom, open_file, raise_version, replacing, stamp, writing
from ..states.cursor import Cursor
from ..states.notes import Notes
from .results import (
    Checkpoint,
    decode_representation,
    encode_checkpoint,
    encode_representation,
    latest_checkpoint,
    version_for,
)

Header = Callable[[h5py.File], None]  # Writes what is known before the run.
_BLOCK = 2**22  # Bytes that are written at once.
_ROOM_FOR_WARNINGS = 4096  # Bytes. If they need more, the file is laid out anew.
_FIXED = ("times", "grid/", "inputs/", "measured/")  # Datasets that no run appends to.
_TIMELESS = ("t_end", "checkpoints", "notes")  # Those without a row for each time.


class _Place(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def row(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize


def _places(file: h5py.File) -> dict[str, _Place]:
    places = {}

    def visit(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith(_FIXED):
            if item.id.get_offset() is None:
                raise ValueError(
                    f"{file.filename} was compressed or chunked by another program, so it cannot be continued."
                )
            places[name] = _Place(item.id.get_offset(), item.shape, item.dtype)

    file.visititems(visit)
    return places


def _put(file: BinaryIO, place: _Place, first: int, rows: Array | bytes) -> None:
    file.seek(place.offset + first * place.row)
    file.write(np.asarray(rows, place.dtype).tobytes())


def _flush(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _lay_out(
    path: Path, scratch: Path, header: Header, shapes: Mapping[str, tuple[int, ...]], rows: Mapping[str, np.ndarray]
) -> None:
    """Write the file whole into `scratch`, with the given leading rows of each dataset and NaN in the others."""
    size = sum(math.prod(shape) * rows[name].dtype.itemsize for name, shape in shapes.items())
    free = shutil.disk_usage(path.parent).free
    if size + 2**16 > free:
        needs = f"{path} needs {size / 2**20:,.1f} MiB, and the disk has {free / 2**20:,.1f} MiB free"
        raise NoRoom(errno.ENOSPC, f"{needs}. Free some space, raise save_every or lower keep.")
    with open(scratch, "wb+") as handle, h5py.File(handle, "w") as file:
        stamp(file, "result")
        header(file)
        for name, shape in shapes.items():
            if not shape:
                file.create_dataset(name, data=rows[name][...])
                continue
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            file.create_dataset(name, shape, rows[name].dtype, dcpl=settings, fill_time="never")
        places = _places(file)
    with open(scratch, "rb+") as handle:
        for name, place in places.items():
            if not place.shape:
                continue
            for first in range(0, place.shape[0], step := max(1, _BLOCK // max(place.row, 1))):
                block = np.full((min(step, place.shape[0] - first), *place.shape[1:]), np.nan, place.dtype)
                known = rows[name][first : first + step] if first < len(rows[name]) else block[:0]
                block[: len(known)] = known
                _put(handle, place, first, block)


def _with_room(notes: Notes) -> np.ndarray:
    return np.asarray(notes.text, f"S{len(notes.text) + _ROOM_FOR_WARNINGS}")


def create(
    path: Path, header: Header, length: int, rows: Mapping[str, np.ndarray], at: Checkpoint, notes: Notes
) -> None:
    """Start a file for `length` save times, with its first rows."""
    rest = {"t_end": np.asarray(at.cursor.saved_t), "checkpoints": np.stack([encode_checkpoint(at)] * 2)}
    rest["notes"] = _with_room(notes)
    shapes = {name: (length, *values.shape[1:]) for name, values in rows.items()}
    shapes |= {name: values.shape for name, values in rest.items()}
    with replacing(path) as scratch:
        _lay_out(path, scratch, header, shapes, {**rows, **rest})


def extend(path: Path, times: np.ndarray, notes: Notes, at: Checkpoint) -> None:
    """Make room for later times, for notes and for such checkpoints. The old file stays until the new one is whole."""
    with replacing(path) as scratch, open_file(path) as old:  # Windows replaces no file that is still open.

        def header(file: h5py.File) -> None:
            file.attrs.update(old.attrs)
            file.attrs["begun_in_version"] = old.attrs.get("begun_in_version", old.attrs["format_version"])
            solved = decode_representation(old.attrs["solved"])
            file.attrs["solved"] = encode_representation(solved)
            raise_version(file, version_for(solved))
            file["times"] = times
            for group in {"grid", "inputs"} & set(old):
                old.copy(group, file)

        shapes = {
            name: place.shape if name in _TIMELESS else (len(times), *place.shape[1:])
            for name, place in _places(old).items()
        }
        renewed = {"notes": _with_room(notes), "checkpoints": np.stack([encode_checkpoint(at)] * 2)}
        shapes |= {name: values.shape for name, values in renewed.items()}
        _lay_out(path, scratch, header, shapes, {name: old[name] for name in shapes.keys() - renewed.keys()} | renewed)


class Journal:
    """Appends to a file that `create` or `Result.save` wrote."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_file(path) as file:
            self.places = _places(file)
            latest = latest_checkpoint(file)
            self.filled = int(np.sum(file["times"][()] <= latest.cursor.saved_t))
        self.sequence = latest.sequence

    def has_room(self, notes: Notes, at: Checkpoint) -> bool:
        """Whether the file has room for these notes, and for such checkpoints."""
        for_notes = "notes" in self.places and self.places["notes"].dtype.itemsize >= len(notes.text)
        return for_notes and self.places["checkpoints"].shape[1] == len(encode_checkpoint(at))

    def append(self, rows: Mapping[str, np.ndarray], stop: int, cursor: Cursor, notes: Notes) -> None:
        with writing(self.path), open(self.path, "rb+") as file:
            _put(file, self.places["notes"], 0, notes.text)
            for name in rows.keys() & self.places:  # An older file lacks the newer series.
                _put(file, self.places[name], self.filled, rows[name])
            _flush(file)
            checkpoint = Checkpoint(self.sequence + 1, stop, cursor)
            _put(file, self.places["checkpoints"], checkpoint.sequence % 2, encode_checkpoint(checkpoint))
            _put(file, self.places["t_end"], 0, cursor.saved_t)
            _flush(file)
        self.sequence += 1
        self.filled += len(rows["energy"])


def note(path: Path, notes: Notes) -> None:
    """Replace the notes of a file."""
    with open_file(path) as file:
        times = file["times"][()]
        place = _places(file)["notes"]
        at = None if place.dtype.itemsize >= len(notes.text) else latest_checkpoint(file)
    if at is not None:
        return extend(path, times, notes, at)
    with writing(path), open(path, "rb+") as stream:
        _put(stream, place, 0, notes.text)
        _flush(stream)
