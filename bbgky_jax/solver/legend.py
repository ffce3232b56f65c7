"""What a run notes about the meaning of its numbers."""

import json
from collections.abc import Mapping

from ..base import check_type
from ..observables.time_of_flight import FLIGHT, Flight
from ..storage.notes import Legend
from ..systems.base import System
from ..systems.grids import describe
from ..systems.trap import frozen_axes
from ..systems.units import Units
from .options import Options

_MOST_LABELS = 100  # More would not fit the notes.


def legend_of(system: System, options: Options) -> Legend:
    check_type("units", options.units, Units | None, 'None or those of a laboratory, such as Units("Rb87")')
    check_type("labels", options.labels, Mapping | None, "a dict from names to texts")
    labels = tuple((options.labels or {}).items())[:_MOST_LABELS]
    for name, text in labels:
        check_type("each name in labels", name, str, "text")
        check_type(f"labels[{name!r}]", text, str, "text")
    in_laboratory = options.units is not None or any(x is not None for x in frozen_axes(system))
    flight = (options.observe or {}).get(FLIGHT)
    events = ("pulses",) * bool(options.pulses) + ("dissipation",) * bool(options.jumps)
    if not isinstance(flight, Flight):
        return Legend(in_laboratory, labels, events=events)
    shot = [] if flight.shot is None else [flight.shot]
    return Legend(in_laboratory, labels, json.dumps([flight.duration, describe(flight.grid), *shot]), events)
