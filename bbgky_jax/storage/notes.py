"""What a result says in words: its closure, its warnings and its units.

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


class Notes(NamedTuple):
    closure: str = ""  # The name of its class.
    before: Sequence[Doubt] = ()  # About the system and the initial state.
    after: Sequence[Doubt] | None = None  # About the run, or None if it has not been judged.
    in_laboratory: bool = False  # Whether lengths are in µm and times in ms.

    @property
    def text(self) -> bytes:
        text = json.dumps(self._asdict(), ensure_ascii=False).encode()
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
        return Notes(fields["closure"], *doubts, fields.get("in_laboratory", False))
    except (ValueError, TypeError, KeyError):
        return Notes()
