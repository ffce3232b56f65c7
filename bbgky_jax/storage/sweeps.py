"""Sweeps on disk: one file with a group a member.

While a sweep runs, each finished batch is a whole file of its own, in a folder beside that one. So any
number of processes can write, and any of them can die. `merge` folds the batches in.
"""

import json
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ..base import Json, check_free, open_file, raise_version, replacing, stamp
from ..closures.base import Closure
from ..methods.hierarchy.closing import plain_closure
from ..states.run import Run
from .results import decode_representation, read_result, write_result


class Definition(NamedTuple):
    """The problem that a member solved."""

    software: str  # The versions that the other two are valid for.
    code: str
    numbers: np.ndarray


def _folder(path: Path) -> Path:
    return path.with_name(path.name + ".parts")


def _parts(path: Path) -> list[Path]:
    return sorted(_folder(path).glob("[!.]*.h5"))


def is_same(path: Path, values: Mapping[str, Json], paired: bool, case: str) -> bool:
    """Whether `path` holds a sweep over these values, finished or not. Its members may still be of other problems."""
    try:
        with open_file(path) as file:
            stored = (file.attrs.get(name) for name in ("kind", "values", "paired", "case"))
            return tuple(stored) == ("sweep", json.dumps(values), paired, case)
    except (FileNotFoundError, ValueError):
        return False


def begin(path: Path, values: Mapping[str, Json], paired: bool, case: str, overwrite: bool) -> None:
    if overwrite or not is_same(path, values, paired, case):
        check_free(path, overwrite)
        shutil.rmtree(_folder(path), ignore_errors=True)
        with replacing(path) as scratch, h5py.File(scratch, "w", locking=False) as file:
            stamp(file, "sweep")
            file.attrs.update(values=json.dumps(values), paired=paired, case=case)
            file.create_group("members")
    _folder(path).mkdir(exist_ok=True)


def write_batch(path: Path, members: Mapping[int, tuple[Run, Definition]]) -> None:
    with replacing(_folder(path) / f"{uuid.uuid4().hex}.h5") as scratch, h5py.File(scratch, "w", locking=False) as file:
        stamp(file, "sweep")
        for index, (run, (software, code, numbers)) in members.items():
            write_result(group := file.create_group(f"members/{index}"), run)
            group.create_dataset("definition", data=numbers).attrs.update(software=software, code=code)


def read_definition(source: Path, index: int) -> Definition | None:
    with open_file(source) as file:
        data = file[f"members/{index}"].get("definition")
        return None if data is None else Definition(data.attrs["software"], data.attrs["code"], data[()])


def locations(path: Path) -> dict[int, Path]:
    """For each finished member, the file that holds it."""
    found: dict[int, Path] = {}
    for source in (*_parts(path), path):
        with open_file(source) as file:
            found |= dict.fromkeys(map(int, file["members"]), source)
    return found


def read_closure(source: Path, index: int) -> Closure | None:
    """The plain closure of the kind that a finished member ran under."""
    with open_file(source) as file:
        return plain_closure(decode_representation(file[f"members/{index}"].attrs["solved"]))


def read_member(source: Path, index: int, light: bool = False) -> Run:
    with open_file(source) as file:
        return read_result(file[f"members/{index}"], light=light)


def merge(path: Path) -> None:
    if parts := _parts(path):
        with replacing(path) as scratch:
            shutil.copyfile(path, scratch)
            with h5py.File(scratch, "r+", locking=False) as whole:
                for part in parts:
                    with open_file(part) as file:
                        raise_version(whole, file.attrs["format_version"])
                        for name in set(file["members"]) - set(whole["members"]):
                            file.copy(f"members/{name}", whole["members"], name)
    shutil.rmtree(_folder(path), ignore_errors=True)
