"""Sweeps on disk: one file with a group a member.

While a sweep runs, each finished batch is a whole file of its own, in a folder beside that one. So any
number of processes can write, and any of them can die. `merge` folds the batches in.
"""

import json
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py

from ..base.files import check_free, replacing
from .results import Contents, open_file, raise_version, read_result, stamp, write_result


def _folder(path: Path) -> Path:
    return path.with_name(path.name + ".parts")


def _parts(path: Path) -> list[Path]:
    return sorted(_folder(path).glob("[!.]*.h5"))


def is_same(path: Path, identity: str) -> bool:
    """Whether `path` holds this sweep, finished or not."""
    try:
        with open_file(path) as file:
            return file.attrs.get("identity") == identity
    except (FileNotFoundError, ValueError):
        return False


def begin(path: Path, identity: str, values: Mapping[str, Any], paired: bool, case: str, overwrite: bool) -> None:
    if overwrite or not is_same(path, identity):
        check_free(path, overwrite)
        shutil.rmtree(_folder(path), ignore_errors=True)
        with replacing(path) as scratch, h5py.File(scratch, "w") as file:
            stamp(file, "sweep")
            file.attrs.update(identity=identity, values=json.dumps(values), paired=paired, case=case)
            file.create_group("members")
    _folder(path).mkdir(exist_ok=True)


def write_batch(path: Path, members: Mapping[int, Contents]) -> None:
    with replacing(_folder(path) / f"{uuid.uuid4().hex}.h5") as scratch, h5py.File(scratch, "w") as file:
        stamp(file, "sweep")
        for index, contents in members.items():
            write_result(file.create_group(f"members/{index}"), contents)


def locations(path: Path) -> dict[int, Path]:
    """For each finished member, the file that holds it."""
    found: dict[int, Path] = {}
    for source in (*_parts(path), path):
        with open_file(source) as file:
            found |= dict.fromkeys(map(int, file["members"]), source)
    return found


def read_member(source: Path, index: int, light: bool = False) -> Contents:
    with open_file(source) as file:
        return read_result(file[f"members/{index}"], light=light)


def merge(path: Path) -> None:
    if parts := _parts(path):
        with replacing(path) as scratch:
            shutil.copyfile(path, scratch)
            with h5py.File(scratch, "r+") as whole:
                for part in parts:
                    with open_file(part) as file:
                        raise_version(whole, file.attrs["format_version"])
                        for name in set(file["members"]) - set(whole["members"]):
                            file.copy(f"members/{name}", whole["members"], name)
    shutil.rmtree(_folder(path), ignore_errors=True)
