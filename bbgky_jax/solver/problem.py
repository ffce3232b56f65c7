"""From a user's arguments to a checked problem that the compiled core can trust."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import as_count, as_scalar, check_type, is_traced, namespace, show
from ..base.compiling import Program
from ..closures.base import AbstractClosure
from ..closures.cluster import ClusterClosure
from ..closures.ursell import UrsellClosure
from ..corrections.base import AbstractCorrection, AbstractProjection
from ..corrections.damping import CumulantDamping
from ..dynamics.methods import for_closure, for_dissipation
from ..dynamics.representations.base import Representation
from ..dynamics.right_hand_side import Equation
from ..dynamics.symmetries import resolve
from ..results.health import edge_shares
from ..states.cursor import Cursor, Status, start
from ..states.state import State, check_state
from ..states.transform import converted, in_natural_orbitals
from ..systems.base import System, check_system
from ..systems.dissipation import Dissipator
from ..systems.snapshot import Snapshot
from ..systems.trap import wall_height
from . import lawson
from .control import Limits
from .march import Method, march
from .schedule import Stops, as_times, schedule
from .survey import look_ahead, stir

CHECKPOINTS = 16
LARGE = 2**24  # The rough bytes from which the compiler is asked for the true figure.
_NEVER = np.asarray(2**62)


def _probe_times(times: Any) -> np.ndarray:
    """The start, and a few times that no periodic drive has as its nodes."""
    return times[0] + (times[-1] - times[0]) * np.unique(np.arange(12) * (np.sqrt(5) - 1) / 2 % 1)


def check_pair(system: System, state: State) -> None:
    check_system(system)
    check_state(state)
    if state.coefficients.shape != state.representation.shape:
        raise ValueError("state holds several states. Pick one, or use jax.vmap.")
    if not state.representation.basis.shares(system.space):
        raise ValueError(
            f"state lives on {state.space}, but system on {system.space}. Build the state for this system."
        )
    if not is_traced(state) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
        raise ValueError("state holds NaN or infinity. Start from result.state, which is the last good one.")


def make_equation(
    system: System,
    state: State,
    times: Any,
    closure: AbstractClosure | None = None,
    correction: AbstractCorrection | None = None,
    gauge: str | None = None,
    regularisation: Any = None,
    dissipation: Any = None,
) -> Equation:
    """The equation for this state, once it is `converted` to the equation's representation."""
    check_pair(system, state)
    representation, count = state.representation, namespace(state.count).asarray(state.count)
    jumps = list(dissipation) if isinstance(dissipation, list | tuple) else [] if dissipation is None else [dissipation]
    dissipator = Dissipator(jumps, system.space) if jumps else None
    if closure is None:
        closure = UrsellClosure() if jumps else representation.default_closure
    check_type("closure", closure, AbstractClosure, "a closure, such as ClusterClosure() or UrsellClosure()")
    check_type("correction", correction, AbstractCorrection | None, "None or a correction, such as PositivityFlow()")
    gauge = representation.basis.gauge(gauge)
    if gauge == "natural" and representation.basis.species:
        raise ValueError(
            'gauge = "natural" is for one species. Leave gauge out, and use .species(name).natural_orbitals().'
        )
    if dissipator is not None:
        representation = for_dissipation(representation, closure, dissipator.loses)
    closed = representation.is_closed(count)
    if not closed:
        representation = for_closure(representation, closure)
        representation.check_closure(closure)
    elif isinstance(closure, UrsellClosure) and isinstance(correction, CumulantDamping):
        correction = None  # It belongs to the closure, which is not needed.
    if correction is not None:
        representation.check_correction(correction)
    if regularisation is None:  # The populations that it must stay below fall as 1/N.
        regularisation = namespace(count).minimum(1e-10, 1e-6 / count)
    regularisation = as_scalar("regularisation", regularisation, above=0)
    if correction is not None and correction.symmetry is not None:
        probes = _probe_times(times)
        symmetry = resolve(
            correction.symmetry, system, representation, state.coefficients, state.packed_orbitals, probes
        )
        correction = eqx.tree_at(lambda c: c.symmetry, correction, symmetry)
    closure = ClusterClosure() if closed else closure
    equation = Equation(
        system, closure, correction, count, regularisation, representation, closed, gauge, None, dissipator
    )
    representation.require(equation.workspace)
    if equation.driven and not is_traced(times, system, dissipator):
        for part in (system, dissipator) if dissipator else (system,):
            part.check(_probe_times(times))
    return equation


class Problem(eqx.Module):
    """A run that is ready to start."""

    equation: Equation
    method: Method
    observe: dict[str, Snapshot]
    times: Any
    stops: Stops
    slots: Any  # The position of each save time among the stops.
    cursor: Cursor
    keep: int | None = eqx.field(static=True)

    @property
    def representation(self) -> Representation:
        return self.equation.representation

    @property
    def kept(self) -> Representation:
        """The representation of the stored states."""
        return self.representation if self.keep is None else self.representation.lowered(max(self.keep, 1))

    @property
    def closure_name(self) -> str:
        """Empty where none is needed."""
        needed = self.representation.can_go_negative and not self.equation.closed
        return type(self.equation.closure).__name__ if needed else ""

    def record(self, t: Array, y: Array) -> dict[str, Any]:
        """What is stored at a save time."""
        state = State(*self.representation.unflatten(y), self.equation.particles, self.representation)
        kept = state if self.keep is None else state.truncate(max(self.keep, 1))
        series = {"energy": self.equation.energy(t, state.coefficients, state.packed_orbitals)}
        series |= self.representation.series(state.coefficients)
        if kept.representation.order < 2 <= self.representation.order and self.representation.can_go_negative:
            series["lowest_pair_population"] = jax.lax.stop_gradient(state).natural_populations(2)[-1]
        system = self.equation.system
        if state.on_grid:
            series["edges"] = edge_shares(jax.lax.stop_gradient(state)) * jnp.array([system.confines, True])
        return {
            "states": State(kept.coefficients, None, kept.count, kept.representation) if self.keep == 0 else kept,
            "series": series,
            "observables": {name: f(state) for name, f in self.observe.items()},
        }

    def advance(self, cursor: Cursor, stops: Stops) -> tuple[Cursor, dict[str, Any]]:
        return march(self.equation, self.method, self.record, cursor, stops)

    def require(self, program: Program, *arguments: Any) -> None:
        """Raise unless the program fits in memory, by the compiler's own figure. Small problems are not asked."""
        if self.equation.workspace > LARGE:
            self.representation.require(program.memory(*arguments))

    @property
    def row_bytes(self) -> int:
        """The bytes stored a save time."""
        observed = sum(f.output.size * f.output.dtype.itemsize for f in self.observe.values())
        return 64 + observed + 8 * (self.kept.modes**2 if self.keep == 0 else self.kept.size)


def _default_solver(equation: Equation, fixed: bool) -> diffrax.AbstractERK:
    """High order pays, except where a correction's kinks or the user limit the step."""
    return diffrax.Dopri8() if equation.smooth and not fixed else diffrax.Tsit5()


def make_problem(
    system: System,
    state: State,
    times: Any,
    *,
    closure: AbstractClosure | None = None,
    correction: AbstractCorrection | None = None,
    dissipation: Any = None,
    rtol: Any = None,
    atol: Any = None,
    dt: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    gauge: str | None = None,
    regularisation: Any = None,
    max_step: Any = None,
    max_steps: int = 100_000_000,
    bound: Any = 5.0,
    keep: int | None = None,
    observe: Mapping[str, Callable[[State], Any]] | None = None,
) -> Problem:
    """Check the arguments of `solve`, which documents them."""
    times = as_times(times)
    equation = make_equation(system, state, times, closure, correction, gauge, regularisation, dissipation)
    adjoint = diffrax.RecursiveCheckpointAdjoint() if adjoint is None else adjoint
    supported = diffrax.RecursiveCheckpointAdjoint | diffrax.ForwardMode | diffrax.DirectAdjoint
    check_type("adjoint", adjoint, supported, "diffrax's RecursiveCheckpointAdjoint, ForwardMode or DirectAdjoint")
    if isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint) and adjoint.checkpoints is None:
        adjoint = diffrax.RecursiveCheckpointAdjoint(CHECKPOINTS)
    if solver is None:
        solver = explicit = _default_solver(equation, dt is not None)
        if dt is None and lawson.pays(equation, times[0]):
            solver, equation = lawson.around(explicit, adjoint), dataclasses.replace(equation, kinetic=False)
    check_type("solver", solver, diffrax.AbstractSolver, "a diffrax solver, such as diffrax.Tsit5()")
    if dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"solver = {type(solver).__name__} has no error estimate. Give dt, or use diffrax.Tsit5().")
    # Elements are at most 1, so one tolerance that is given stands for both.
    rtol, atol = (atol if rtol is None else rtol), (rtol if atol is None else atol)
    if rtol is None:
        rtol = atol = equation.representation.tolerance(equation.particles, equation.smooth)
    limits = Limits(
        rtol=as_scalar("rtol", rtol, at_least=0),
        atol=as_scalar("atol", atol, above=0),
        dt=None if dt is None else as_scalar("dt", dt, above=0),
        max_step=np.asarray(np.inf) if max_step is None else as_scalar("max_step", max_step, above=0),
        max_steps=np.asarray(as_count("max_steps", max_steps)),
        bound=as_scalar("bound", bound, above=1.5),
        duration=namespace(times).asarray(times[-1] - times[0]),
        pause_at=_NEVER,
        averaged=0 if equation.smooth else state.coefficients.size,
    )
    if dt is None:
        survey, tangent = look_ahead(equation, (equation, state, times), times, limits.atol)
        limits = dataclasses.replace(limits, survey=survey, tangent=tangent)
    if wall_height(system, times[0]):
        limits = dataclasses.replace(limits, stalled=Status.STALLED_AT_WALL)
    check_type("observe", observe, Mapping | None, "a dict from names to functions of a state")
    for name, f in (observe or {}).items():
        if not (isinstance(name, str) and name.isidentifier() and callable(f)):
            raise TypeError(f"observe must map names like 'width' to functions of a state, not {name!r} to {show(f)}.")
    keep = state.representation.default_keep if keep is None else state.available(keep, 0)
    stops, slots = schedule(
        times, equation.breaks, correction.interval if isinstance(correction, AbstractProjection) else None
    )
    if gauge == "natural" and not is_traced(state):
        state = in_natural_orbitals(state)
    state = converted(state, equation.representation)
    observers = {name: Snapshot(f, state) for name, f in (observe or {}).items()}
    cursor = start(namespace(times).asarray(times[0]), stir(state, limits.tangent))
    return Problem(equation, Method(solver, adjoint, limits), observers, times, stops, slots, cursor, keep)
