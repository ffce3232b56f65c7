"""What a result says in words: its closure, its warnings and its legend.

They are JSON in a fixed number of bytes. So results with different words are pytrees of one structure, which stack and
share compiled programs, and a running file can overwrite them in place.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ..base import Cause, Doubt

SIZE = 4096  # Bytes. One warning for each cause fits.


class Legend(NamedTuple):
    """What the numbers of a result mean."""

    in_laboratory: bool = False  # Whether lengths are in µm and times in ms.
    labels: tuple[tuple[str, str], ...] = ()  # Names, each with what pictures say in its place.
    flight: str = ""  # The duration and the axes of an observed time of flight, as JSON.
    events: tuple[str, ...] = ()  # Which of "pulses" and "dissipation" acted besides the Hamiltonian.


class Notes(NamedTuple):
    closure: str = ""  # The name of its class.
    before: Sequence[Doubt] = ()  # About the system and the initial state.
    after: Sequence[Doubt] | None = None  # About the run, or None if it has not been judged.
    legend: Legend = Legend()

    @property
    def text(self) -> bytes:
        """What does not fit is left out, the least important first."""
        text = json.dumps(self._asdict() | {"legend": self.legend._asdict()}, ensure_ascii=False).encode()
        if len(text) > SIZE and self.legend.labels:
            return self._replace(legend=self.legend._replace(labels=self.legend.labels[:-1])).text
        return text if len(text) <= SIZE or not self.before else self._replace(before=self.before[:-1]).text

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.text[:SIZE].ljust(SIZE, b"\0"), np.uint8)


def _doubts(pairs: list[list[str]]) -> list[Doubt]:
    return [Doubt(Cause(cause), text) for cause, text in pairs]


def read_notes(data: bytes | ArrayLike) -> Notes:
    """From their text or their array. A crash can tear them, and the run is then judged anew."""
    try:
        fields = json.loads(np.asarray(data).tobytes().rstrip(b"\0"))
        doubts = _doubts(fields["before"]), fields["after"] and _doubts(fields["after"])
        return Notes(fields["closure"], *doubts, Legend(**fields.get("legend", {})))
    except (ValueError, TypeError, KeyError):
        return Notes()
