"""What a result says in words: its closure, its legend, and the warnings that no number of its own can give."""

import json
from typing import NamedTuple

from ..base import Cause, Diagnostic


class Legend(NamedTuple):
    """What the numbers of a result mean."""

    in_laboratory: bool = False  # Whether lengths are in µm and times in ms.
    labels: tuple[tuple[str, str], ...] = ()  # Names, each with what pictures say in its place.
    flight: str = ""  # The duration and the axes of an observed time of flight, as JSON.
    events: tuple[str, ...] = ()  # Which of "pulses" and "dissipation" acted besides the Hamiltonian.


class Notes(NamedTuple):
    """The words of a result. They are static, and so never enter a compiled program."""

    closure: str = ""  # The name of its class.
    before: tuple[Diagnostic, ...] = ()  # About the input: the system and the initial state.
    after: tuple[Diagnostic, ...] | None = None  # About the run, as a file has them. None leaves them to the checks.
    legend: Legend = Legend()

    @property
    def text(self) -> bytes:
        """The notes as JSON, which is how a file holds them."""
        return json.dumps(self._asdict() | {"legend": self.legend._asdict()}, ensure_ascii=False).encode()


def _diagnostics(pairs: list[list[str]]) -> tuple[Diagnostic, ...]:
    return tuple(Diagnostic(Cause(cause), text) for cause, text in pairs)


def read_notes(text: bytes) -> Notes:
    """A crash can tear the text, and the run is then judged anew."""
    try:
        fields = json.loads(text)
        legend = Legend(**fields.get("legend", {}))
        legend = legend._replace(labels=tuple((name, x) for name, x in legend.labels), events=tuple(legend.events))
        after = None if fields["after"] is None else _diagnostics(fields["after"])
        return Notes(fields["closure"], _diagnostics(fields["before"]), after, legend)
    except (ValueError, TypeError, KeyError, AttributeError):
        return Notes()
