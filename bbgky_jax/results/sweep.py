"""What a sweep returns."""

import collections
import dataclasses
import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from ..base import Cause, Diagnostic, Json, open_file
from ..storage import sweeps
from .result import Result


def points_of(values: Mapping[str, list[Json]], paired: bool) -> list[dict[str, Json]]:
    rows = zip(*values.values()) if paired else itertools.product(*values.values())
    return [dict(zip(values, row)) for row in rows]


def summaries(diagnostics: Mapping[int, list[Diagnostic]], points: list[dict[str, Json]]) -> Iterator[Diagnostic]:
    """One warning for each cause, with the words of the first member that has it."""
    members: dict[Cause, dict[int, str]] = collections.defaultdict(dict)
    for index in sorted(diagnostics):
        for cause, text in diagnostics[index]:
            members[cause][index] = text
    for cause, texts in members.items():
        first = min(texts)
        trouble = "are not physical" if cause is Cause.NEGATIVE else "are in doubt"
        yield Diagnostic(cause, f"{len(texts)} of the members {trouble}, the first at {points[first]}: {texts[first]}")


@dataclasses.dataclass(frozen=True)
class Sweep:
    """What `sweep` returns. `sweep[i]` is the `Result` at `points[i]`.

    Examples:
        >>> def build(U):
        ...     system = bb.bose_hubbard(2, J=1.0, U=U)
        ...     return system, bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> runs = bb.sweep(build, {"U": [0.0, 0.02]}, np.linspace(0, 1, 11))
        >>> runs.points, runs.collect(lambda result: result.energy).shape
        ([{'U': 0.0}, {'U': 0.02}], (2, 11))
    """

    values: dict[str, list[Json]]
    paired: bool
    _members: Mapping[int, Result | Path]

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.values.values()))
        return lengths[:1] if self.paired else lengths

    @property
    def points(self) -> list[dict[str, Json]]:
        return points_of(self.values, self.paired)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def _read(self, index: int, light: bool = False) -> Result:
        member = self._members[index]
        return member if isinstance(member, Result) else Result.from_file(sweeps.read_member(member, index, light))

    def __getitem__(self, index: int) -> Result:
        index = range(len(self))[index]
        if index not in self._members:
            raise LookupError(f"The member at {self.points[index]} has no result. Run the sweep again to finish it.")
        return self._read(index)

    @property
    def ok(self) -> np.ndarray:
        """For each member, whether it ran to its end."""
        return np.reshape([i in self._members and self._read(i, True).ok for i in range(len(self))], self.shape)

    @property
    def warnings(self) -> list[str]:
        """One warning for each cause, with the number of members that it concerns."""
        diagnostics = {index: self._read(index, True).diagnostics for index in self._members}
        return [diagnostic.text for diagnostic in summaries(diagnostics, self.points)]

    def collect(self, f: Callable[[Result], PyTree]) -> np.ndarray:
        """f(result) for all members, as one array that starts with `shape`."""
        values = np.array([f(self[index]) for index in range(len(self))])
        return values.reshape(*self.shape, *values.shape[1:])

    def __repr__(self) -> str:
        ok = self.ok.ravel()
        points = self.points
        lines = [f"Sweep over {', '.join(self.values)}: {ok.sum()} of {len(self)} members finished"]
        for index in map(int, np.flatnonzero(~ok)[:5]):
            message = self._read(index, True).message if index in self._members else "no result."
            lines.append(f"{points[index]}: {message}")
        return "\n  ".join(lines)


def load_sweep(path: Path) -> Sweep:
    with open_file(path) as file:
        return Sweep(json.loads(file.attrs["values"]), bool(file.attrs["paired"]), sweeps.locations(path))
