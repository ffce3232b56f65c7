"""A run that is ready to start: an equation with its solver, its stops and its first state."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import (
    SINGLE,
    Array,
    Program,
    array_module,
    as_count,
    as_scalar,
    check_takes,
    check_type,
    is_traced,
    is_transformed,
    mesh_of,
    on_host,
    parts_of,
    show,
    spans_processes,
    stop_gradient,
)
from ..observables.edges import edge_fractions, has_frozen_axes, transverse_excitation
from ..states.cursor import Cursor, Soundness, Status, start
from ..states.notes import Notes
from ..states.profiles import Profiled
from ..states.representation import Representation
from ..states.state import State, as_kept, kept_as
from ..states.transform import converted
from ..systems.drive import Drive
from ..systems.snapshot import Snapshot
from ..systems.trap import wall_height
from .control import NEVER, Limits
from .drives.jumps import has_hidden_jump
from .drives.signals import derivative_orders, drive_orders
from .drives.survey import survey
from .equation import Equation
from .options import Options, legend_of
from .schedule import Stops, at_save_times, schedule
from .segment import Stepping
from .split_step.solver import STEP_SIZE_NUMBERS, SplitStep
from .steppers.choice import choose, derivative_in_all_waves, longest_differentiated

_LEAST_BOUND = 1.5  # Physical elements reach 1, and a stage of a step may overshoot.
LARGE_BYTES = 2**24  # The rough bytes from which the compiler is asked for the true figure.
_OF_DRIVES = 1e-3  # Of a split-step method's tolerance: that to which its drives are surveyed.


def times_to_check(times: Array) -> Array:
    """The start, and a few times that no periodic drive has as its nodes."""
    return times[0] + (times[-1] - times[0]) * np.unique(np.arange(12) * (np.sqrt(5) - 1) / 2 % 1)


class Problem(eqx.Module):
    """A run that is ready to start."""

    equation: Equation
    stepping: Stepping
    observe: dict[str, Snapshot]
    times: Array
    stops: Stops
    slots: Array  # The position of each save time among the stops.
    cursor: Cursor
    keep: int | None = eqx.field(static=True)
    notes: Notes = eqx.field(static=True)

    @property
    def representation(self) -> Representation:
        return self.equation.representation

    @property
    def kept(self) -> Representation:
        """The representation of the stored states."""
        return kept_as(self.representation, self.keep)

    @property
    def spans_processes(self) -> bool:
        return spans_processes(self.equation.mesh)

    def on_one_device(self) -> "Problem":
        if self.equation.mesh is None:
            return self
        return dataclasses.replace(self, equation=dataclasses.replace(self.equation, mesh=None))

    def record(self, t: Array, y: Array) -> dict[str, PyTree]:
        """What is stored at a save time."""
        equation = self.equation
        coefficients, orbitals = self.representation.unflatten(equation.placed(y))
        state = State(coefficients, orbitals, equation.particles, self.representation)

        series = {"energy": equation.energy(t, coefficients, orbitals), **equation.series(t, state, self.kept)}
        if equation.precision == SINGLE:
            series |= equation.norms(stop_gradient(state))
        if has_frozen_axes(equation.system):
            series["thawing"] = transverse_excitation(*stop_gradient((state, equation.system, t)))
        if state.on_grid:
            series["edges"] = edge_fractions(*stop_gradient((state, equation.system, t)))

        observed = {name: f(state) for name, f in self.observe.items()}
        return {"states": as_kept(state, self.keep), "series": series, "observables": observed}

    def require(self, program: Program, *arguments: object) -> None:
        """Raise unless the program fits in memory, by the compiler's own figure. Small problems are not asked."""
        if self.equation.workspace > LARGE_BYTES:
            mesh = self.equation.mesh
            self.representation.require(program.memory(*arguments) * parts_of(mesh), mesh)

    @property
    def row_bytes(self) -> int:
        """The bytes stored a save time."""
        observed = sum(f.output.size * f.output.dtype.itemsize for f in self.observe.values())
        return 64 + observed + 8 * (math.prod(self.kept.shape) if self.keep == 0 else self.kept.size)


def _adjoint(given: diffrax.AbstractAdjoint | None, solver: diffrax.AbstractSolver) -> diffrax.AbstractAdjoint | None:
    supported = diffrax.RecursiveCheckpointAdjoint | diffrax.ForwardMode | diffrax.DirectAdjoint | None
    check_type("adjoint", given, supported, "diffrax's RecursiveCheckpointAdjoint, ForwardMode or DirectAdjoint")
    if not (isinstance(solver, diffrax.AbstractWrappedSolver) and isinstance(solver, diffrax.AbstractRungeKutta)):
        return given
    # diffrax's other loops take such a wrapper for the method that it wraps, and fail on it.
    if not isinstance(given, diffrax.RecursiveCheckpointAdjoint | None):
        raise ValueError(
            f"diffrax cannot run {type(solver).__name__} under {type(given).__name__}. Leave out solver or adjoint."
        )
    return given or diffrax.RecursiveCheckpointAdjoint()


def _tolerances(equation: Equation, solver: diffrax.AbstractSolver, options: Options) -> tuple[Array, Array]:
    """rtol and atol. Elements are at most 1, so one that is given stands for both."""
    least = equation.tightest_in_single if equation.precision == SINGLE else 0.0
    default = equation.tolerance
    if isinstance(solver, SplitStep):
        default = solver.batch.tolerance(equation)
    given = [x for x in (options.rtol, options.atol) if x is not None] or [
        array_module(default).maximum(default, least)
    ]
    rtol = as_scalar("rtol", given[0], at_least=0)
    atol = as_scalar("atol", given[-1], above=0)
    if not is_traced(rtol, atol) and max(rtol, atol) < least:
        raise ValueError(
            f"A tolerance of {max(rtol, atol):g} is beyond single precision, which reaches {least:g} here. "
            'Raise it, or use precision="double".'
        )
    return rtol, atol


def _limits(equation: Equation, solver: diffrax.AbstractSolver, state: State, times: Array, options: Options) -> Limits:
    limits = Limits(
        *_tolerances(equation, solver, options),
        dt=None if options.dt is None else as_scalar("dt", options.dt, above=0),
        max_step=np.asarray(np.inf) if options.max_step is None else as_scalar("max_step", options.max_step, above=0),
        max_steps=np.asarray(as_count("max_steps", options.max_steps)),
        bound=as_scalar("bound", options.bound, above=_LEAST_BOUND),
        begin=array_module(times).asarray(times[0]),
        duration=array_module(times).asarray(times[-1] - times[0]),
        pause_at=np.asarray(NEVER),
        averaged=0 if equation.smooth else state.coefficients.size,
        stalled=Status.STALLED_AT_WALL if wall_height(equation.system, times[0]) else Status.STALLED,
    )
    if is_traced(equation, state, times):
        longest = longest_differentiated(equation, solver)
        in_all_waves = derivative_in_all_waves(equation, solver, state, times)
        limits = dataclasses.replace(limits, longest_differentiated=longest, derivative_in_all_waves=in_all_waves)
    if options.dt is not None or not equation.driven:
        return limits
    atol = limits.atol * _OF_DRIVES if isinstance(solver, SplitStep) else limits.atol
    flags = drive_orders(equation.terms) if is_traced(equation.terms) else None
    return dataclasses.replace(
        limits,
        survey=survey(
            *stop_gradient((equation, times[0, ...], times[-1, ...], array_module(atol).asarray(atol))), flags
        ),
    )


def _first_cursor(equation: Equation, times: Array, y: Array) -> Cursor:
    """The cursor at the start. It notes a derivative that is known beforehand to be unsound."""
    cursor = start(array_module(times).asarray(times[0]), y)
    soundness = cursor.step_state.soundness
    if is_traced([term for terms in equation.terms for term in terms if isinstance(term, Drive)]):
        hidden = has_hidden_jump(
            *stop_gradient((equation, times[0, ...], times[-1, ...])), drive_orders(equation.terms)
        )
        soundness = jnp.where(hidden, int(Soundness.HIDDEN_JUMP), soundness)
    noisy = equation.dissipation.rates if equation.dissipation and equation.is_stochastic else []
    for rate in noisy:
        if is_traced(rate) and not isinstance(rate, Drive):
            at_zero = (derivative_orders(rate) > 0) & (stop_gradient(rate) == 0).all()
            soundness = jnp.where(at_zero, int(Soundness.NOISE_AT_ZERO), soundness)
    return cursor._replace(step_state=cursor.step_state._replace(soundness=soundness))


def check_pulses(problem: "Problem") -> None:
    """Raise unless each pulse acts within the run. A stored run is not asked, as it may be meant to be extended."""
    times, pulses = stop_gradient((problem.times, problem.equation.pulse_times))
    if is_traced(times, pulses):
        return
    pulses = np.asarray(at_save_times(np.asarray(pulses), np.asarray(times)))
    for t in pulses[(pulses < times[0]) | (pulses > times[-1])]:
        raise ValueError(
            f"The pulse at t = {t:g} is outside the run from {times[0]:g} to {times[-1]:g}, so it would never act. "
            "Leave it out, or lengthen the run."
        )


def _observers(observe: Mapping[str, Callable[[State], ArrayLike]] | None, state: State) -> dict[str, Snapshot]:
    check_type("observe", observe, Mapping | None, "a dict from names to functions of a state")
    for name, f in (observe or {}).items():
        storable = isinstance(name, str) and name.isprintable() and name.strip(". ") and "/" not in name  # In HDF5.
        if not (storable and callable(f)):
            raise TypeError(
                f"observe must map names like 'width', without a slash, to functions of a state, "
                f"not {name!r} to {show(f)}."
            )
        check_takes(f"observe[{name!r}]", f, 1, "the state alone")
    return {name: Snapshot(f, state) for name, f in (observe or {}).items()}


def _keep(equation: Equation, state: State, keep: int | None, saves: int) -> int | None:
    if keep is None:
        return equation.default_keep(saves)
    if isinstance(state.representation, Profiled) and state.check_order(keep, 0) == state.representation.order:
        return None  # The state itself is far smaller than its highest RDM.
    return state.available(keep, 0)


def pose(equation: Equation, state: State, times: Array, options: Options) -> Problem:
    """The run of this equation from a state, which is converted to the equation's representation."""
    solver = choose(equation, options, times[0])
    stepping = Stepping(solver, _adjoint(options.adjoint, solver), _limits(equation, solver, state, times, options))
    stops, slots = schedule(times, equation.breaks, equation.interval, equation.pulse_times)

    state = converted(state, equation.representation)
    keep = _keep(equation, state, options.keep, len(times))
    y = state.representation.flatten(state.coefficients, state.packed_orbitals)
    if mesh_of(y) != equation.mesh and not is_traced(y) and not is_transformed():
        y = on_host(y)  # It is to leave its devices.
    cursor = _first_cursor(equation, times, equation.placed(y))
    if stepping.splits:
        cursor = cursor._replace(step_state=cursor.step_state._replace(step_sizes=np.zeros(STEP_SIZE_NUMBERS)))

    notes = Notes(equation.closure_name, legend=legend_of(equation.system, options))
    return Problem(equation, stepping, _observers(options.observe, state), times, stops, slots, cursor, keep, notes)
