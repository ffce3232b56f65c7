"""Typed access to the tables of a case, with errors that name the key."""

import dataclasses
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import PyTree

from ..base import Array, Json, array_module, as_array, as_count, as_scalar, check_choice, nearest, require, show
from ..systems.units import Units
from .formula import Formula, Names, parse_formula

REQUIRED = object()
Value: TypeAlias = PyTree  # An array, or a function of the variables that were allowed.
_DATA_FILE = re.compile(r"(?i)(.+\.np[yz])(?::(\w+))?")
_OTHER_FILE = re.compile(r"(?i)[^()*^]+\.(?![ed][+-]?\d)[a-z][a-z0-9]{0,4}(:\w+)?")  # But 2.e3 is a number.


@dataclasses.dataclass
class Sources:
    """Where a case finds its data files. `read` remembers them, so that a result can carry its inputs."""

    folder: Path
    files: dict[str, bytes] = dataclasses.field(default_factory=dict)

    def path(self, key: str, name: str) -> Path:
        path = self.folder / Path(name.replace("\\", "/")).expanduser()
        if not path.is_file():
            raise FileNotFoundError(
                f"{key} names the file {path}, which does not exist. Paths start at the case's folder."
            )
        return path

    def read(self, key: str, name: str) -> bytes:
        if name not in self.files:
            path = self.path(key, name)
            require(4 * path.stat().st_size, f"The file {path}", "Use fewer modes.")
            self.files[name] = path.read_bytes()
        return self.files[name]

    def array(self, key: str, name: str, member: str | None) -> Array:
        content = self.read(key, name)
        try:
            data = np.load(io.BytesIO(content), allow_pickle=False)
            if not isinstance(data, np.ndarray):
                wanted = member or (data.files[0] if len(data.files) == 1 else key.rpartition(".")[2])
                if wanted not in data:
                    raise KeyError(f"it has no array '{wanted}'. Write '{name}:NAME'. {nearest(wanted, data.files)}")
                require(4 * sum(entry.file_size for entry in data.zip.infolist()), name, "Use fewer modes.")
                data = data[wanted]
        except Exception as error:  # NumPy, zipfile and zlib each have their own ways to report damage.
            pickled = "pickle" in str(error)
            reason = "it is not a plain array, and pickled data is never loaded" if pickled else str(error).strip('"')
            raise ValueError(f"{key} cannot be read from {name}: {reason}") from None
        return as_array(key, data)


@dataclasses.dataclass(frozen=True)
class _Stack:
    """A list whose entries are functions."""

    entries: tuple["Formula | _Stack", ...]

    @property
    def used(self) -> set[str]:
        return set().union(*(entry.used for entry in self.entries))

    def __call__(self, *values: Array) -> Array:
        entries = [entry(*values) for entry in self.entries]
        return array_module(entries).stack(entries)


@dataclasses.dataclass
class Table:
    name: str
    entries: Mapping[str, Json]
    numbers: Names
    sources: Sources
    units: Units | None = None
    jumps: list[float] = dataclasses.field(default_factory=list)  # Of the formulas read so far.

    def __contains__(self, key: str) -> bool:
        return key.lower() in self.entries

    def label(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def allow(self, keys: Iterable[str]) -> None:
        keys = list(keys)
        for key in self.entries:
            if key not in map(str.lower, keys):
                raise ValueError(f"The key {self.label(key)} is unknown. {nearest(key, keys)}")

    def raw(self, key: str, default: Json = REQUIRED) -> Json:
        if key not in self and default is REQUIRED:
            raise ValueError(f"The case lacks {self.label(key) if self.name else f'the table [{key}]'}. Add it.")
        return self.entries.get(key.lower(), default)

    def child(self, key: str, entries: Json) -> "Table":
        if not isinstance(entries, dict):
            raise TypeError(f"{self.label(key)} must be a table, not {show(entries)}.")
        return Table(self.label(key), entries, self.numbers, self.sources, self.units)

    def table(self, key: str, default: Json = REQUIRED) -> "Table":
        return self.child(key, self.raw(key, default))

    def text(self, key: str, default: Json = REQUIRED) -> str:
        value = self.raw(key, default)
        if not isinstance(value, str):
            raise TypeError(f"{self.label(key)} must be text in quotes, not {show(value)}.")
        return value.strip()

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.raw(key, False), bool):
            raise TypeError(f"{self.label(key)} must be true or false, not {show(value)}.")
        return value

    def choice(self, key: str, known: Iterable[str], default: Json = REQUIRED) -> str:
        value = re.sub(r"[ _]", "-", self.text(key, default).lower())
        check_choice(self.label(key), value, known)
        return value

    def kind(self, keys: Mapping[str, Iterable[str]], default: Json = REQUIRED) -> str:
        """The table's kind, after checking that the other keys belong to it."""
        if "kind" not in self:
            self.allow(dict.fromkeys(["kind", *(key for some in keys.values() for key in some)]))
        kind = self.choice("kind", keys, default)
        self.allow(["kind", *keys[kind]])
        return kind

    def _convert(self, label: str, value: Json, variables: tuple[str, ...]) -> Value:
        if isinstance(value, str):
            if file := _DATA_FILE.fullmatch(value.strip()):
                return self.sources.array(label, file[1], file[2])
            if _OTHER_FILE.fullmatch(value.strip()):
                raise ValueError(
                    f"{label} = {show(value)} names a file of a kind that is not read. "
                    "Save its values with NumPy, as a .npy or .npz file. For a measured curve, see [tables]."
                )
            formula = parse_formula(label, value, variables, self.numbers)
            self.jumps.extend(formula.jumps())
            return formula if formula.used else formula(*[0.0] * len(variables))
        if isinstance(value, list):
            times = tuple(name for name in variables if name == "t")
            entries = [self._convert(label, entry, times) for entry in value]
            if not any(map(callable, entries)):
                return as_array(label, entries)
            return _Stack(tuple(entry if callable(entry) else Formula((entry,), 0, times) for entry in entries))
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise TypeError(f"{label} must be a number, a formula in quotes or a list, not {show(value)}.")
        return as_array(label, float(str(value)))

    def value(self, key: str, variables: tuple[str, ...] = (), default: Json = REQUIRED) -> Value:
        """An array, or a function: a `Formula` of `variables`, or a list of formulas of t alone."""
        value = self.raw(key, default)
        return None if value is None else self._convert(self.label(key), value, variables)

    def function(self, key: str, variables: tuple[str, ...], default: Json = REQUIRED) -> Formula:
        """A function of `variables`, also where the case gives a number or an array."""
        value = self.value(key, variables, default)
        if isinstance(value, _Stack):
            raise TypeError(f"{self.label(key)} must be one formula, not a list of them.")
        return value if callable(value) else Formula((value,), 0, variables)

    def matrix(self, key: str, variables: tuple[str, ...]) -> Value:
        """A matrix, read as by `value`, but its entries may use all the `variables`."""
        rows = self.raw(key)
        if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
            return self.value(key, variables)
        entries = [[self._convert(self.label(key), entry, variables) for entry in row] for row in rows]
        if not any(callable(entry) for row in entries for entry in row):
            return as_array(self.label(key), entries)
        if {len(row) for row in rows} != {len(rows)} or any(isinstance(x, list) for row in rows for x in row):
            raise ValueError(f"{self.label(key)} must be a square matrix, as a list of its rows.")
        formulas = ([x if callable(x) else Formula((x,), 0, variables) for x in row] for row in entries)
        return _Stack(tuple(_Stack(tuple(row)) for row in formulas))

    def tables(self, key: str) -> list["Table"]:
        """The tables of a list, such as [[key]] gives."""
        listed = self.raw(key, [])
        return [self.child(key, entries) for entries in (listed if isinstance(listed, list) else [listed])]

    def number(self, key: str, default: Json = REQUIRED, **bounds: float) -> float:
        return float(as_scalar(self.label(key), self.value(key, (), default), **bounds))

    def count(self, key: str, default: Json = REQUIRED, at_least: int = 1) -> int:
        return as_count(self.label(key), self.number(key, default), at_least)

    def given(self, *keys: str) -> dict[str, Json]:
        """The numbers with these keys, as far as the table has them."""
        return {key: self.number(key) for key in keys if key in self}
