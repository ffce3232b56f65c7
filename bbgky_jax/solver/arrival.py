"""What is done at a stop: the cursor moves, a projection or a pulse may act, and a record is made."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, tree_where
from ..states.cursor import Cursor, Soundness, Status
from .equation import Equation
from .probe import first_probe, renewed
from .schedule import Clock, Stops
from .segment import End, Stepping
from .split_step.solver import SplitStep

Record = Callable[[Array, Array], PyTree]  # Of t and y.


class Progress(NamedTuple):
    """What the loop over the stops hands from one to the next."""

    cursor: Cursor
    running: Array
    probe: Array | None

    @staticmethod
    def at(cursor: Cursor, equation: Equation, stepping: Stepping) -> "Progress":
        """The progress at the start, with a probe if a derivative needs one. The split-step method needs none."""
        if isinstance(stepping.solver, SplitStep):
            cursor = stepping.solver.begun(equation, stepping.limits, cursor)
        probes = stepping.limits.differentiated and not stepping.splits and equation.needs_probe
        probe = first_probe(equation, cursor.y) if probes else None
        return Progress(cursor, cursor.step_state.status <= Status.PAUSED, probe)

    def heads_for(self, stop: Stops) -> Array:
        """Whether there is anything to integrate."""
        return self.running & ~stop.idle


def _moved(equation: Equation, cursor: Cursor, stop: Stops, end: End) -> Cursor:
    clock = Clock(cursor.t, stop)
    y, totals = equation.split_totals(end.vector)
    return cursor._replace(
        t=jnp.where(end.step_state.status == Status.OK, stop.time, cursor.t + end.s * clock.length),
        y=equation.settled(clock(end.s), y),
        correction_totals=cursor.correction_totals + jax.lax.stop_gradient(jnp.abs(totals)),
        step_state=end.step_state,
    )


def _project(equation: Equation, differentiated: bool, cursor: Cursor) -> Cursor:
    y, totals = equation.projected(cursor.t, cursor.y)
    soundness = jnp.where(differentiated & (totals[1] > 0), int(Soundness.UNCONVERGED), cursor.step_state.soundness)
    step_state = cursor.step_state._replace(soundness=soundness)
    return cursor._replace(y=y, correction_totals=cursor.correction_totals + totals, step_state=step_state)


def _work(cursor: Cursor) -> dict[str, Array]:
    """The series that say what was done since the last save time."""
    steps = cursor.step_state.steps - cursor.saved_steps
    size, failures = cursor.correction_totals
    return {"steps": 1.0 * steps, "correction_size": size, "correction_failed": 1.0 * (failures > 0)}


def arrive(
    equation: Equation, record: Record, progress: Progress, stop: Stops, end: End
) -> tuple[Progress, dict[str, PyTree]]:
    cursor = tree_where(progress.heads_for(stop), _moved(equation, progress.cursor, stop, end), progress.cursor)
    reached = progress.running & (stop.idle | (cursor.step_state.status == Status.OK))
    if equation.interval is not None:
        project = partial(_project, equation, end.probe is not None)
        cursor = jax.lax.cond(reached & stop.projects, project, lambda c: c, cursor)
    if equation.pulses:
        cursor = cursor._replace(y=equation.pulsed(jnp.where(reached, stop.pulse, -1), cursor.t, cursor.y))
    records: dict[str, PyTree] = {"reached": reached, "work": _work(cursor)}
    if equation.hazard is not None:
        records["work"]["amplification"] = cursor.step_state.amplification
    saved = cursor._replace(
        saved_t=cursor.t, saved_y=cursor.y, saved_steps=cursor.step_state.steps, correction_totals=np.zeros(())
    )
    cursor = tree_where(reached & stop.saves, saved, cursor)
    recorded = jax.checkpoint(lambda t, y: record(t, y), prevent_cse=False)  # A bound method would not hash.
    probe = None if end.probe is None else renewed(equation, end.probe, cursor.y)
    return Progress(cursor, reached, probe), records | recorded(cursor.saved_t, cursor.saved_y)
