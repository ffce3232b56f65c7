"""From a user's arguments to a checked problem that the compiled core can trust."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import (
    SINGLE,
    Array,
    Cause,
    Devices,
    Doubt,
    Mesh,
    Program,
    as_count,
    as_scalar,
    check_choice,
    check_takes,
    check_type,
    held,
    is_traced,
    is_transformed,
    mesh_of,
    namespace,
    on_host,
    parts_of,
    show,
    spans_processes,
)
from ..closures.base import Closure
from ..corrections.base import AbstractCorrection
from ..dynamics.bases import GAUGES, Basis
from ..dynamics.field_equation import FieldEquation, check_carried
from ..dynamics.methods import default_closure, kept_as, method_of, select
from ..dynamics.precision import as_precision, is_field, tightest
from ..dynamics.representations.abilities import Sampled, mesh_for
from ..dynamics.representations.base import Representation
from ..dynamics.right_hand_side import Equation
from ..dynamics.symmetries import resolve
from ..observables.least_variance import least_variance
from ..results.edges import edge_fractions
from ..results.frozen_axes import has_frozen_axes, thawing
from ..states.cursor import Cursor, Soundness, Status, start
from ..states.pulses import timed_pulses
from ..states.state import POINTS, State, as_kept, check_state, noted_closure
from ..states.transform import converted, in_natural_orbitals
from ..storage.notes import Legend, Notes
from ..systems.base import System, check_system
from ..systems.dissipation import Dissipator
from ..systems.drive import Drive, check_tables
from ..systems.modes import narrowed
from ..systems.snapshot import Snapshot
from ..systems.spinor import uncoupled
from ..systems.trap import wall_height
from .control import NEVER, Limits
from .drives.jumps import has_hidden_jump
from .drives.signals import derivative_orders, drive_orders
from .drives.survey import survey
from .legend import legend_of
from .options import Options, as_options
from .schedule import Stops, as_times, at_save_times, schedule
from .segment import Stepping
from .split_step.solver import PACE, SplitStep
from .steppers.choice import choose, derivative_in_all_waves, longest_differentiated

_REGULARISATION, _REGULARISATION_PER_PARTICLE = 1e-10, 1e-6  # The populations that it must stay below fall as 1/N.
_LEAST_BOUND = 1.5  # Physical elements reach 1, and a stage of a step may overshoot.
LARGE = 2**24  # The rough bytes from which the compiler is asked for the true figure.
_OF_DRIVES = 1e-3  # Of a splitting's tolerance: that to which its drives are surveyed.


def _probe_times(times: Array) -> Array:
    """The start, and a few times that no periodic drive has as its nodes."""
    return times[0] + (times[-1] - times[0]) * np.unique(np.arange(12) * (np.sqrt(5) - 1) / 2 % 1)


def _is_finite(x: Array) -> bool:
    """A large array stays on its devices."""
    if isinstance(x, jax.Array) and x.nbytes > LARGE or mesh_of(x) is not None:
        with jax.ensure_compile_time_eval():
            return bool(jnp.isfinite(x).all())
    return bool(np.isfinite(x).all())


def check_pair(system: System, state: State) -> None:
    check_system(system)
    check_state(state)
    state.holds(1)
    if state.coefficients.shape != state.representation.shape:
        raise ValueError("state holds several states. Pick one, or use jax.vmap.")
    if not state.representation.basis.shares(system.space):
        raise ValueError(
            f"state lives on {state.space}, but system on {system.space}. Build the state for this system."
        )
    if not is_traced(state) and not all(map(_is_finite, jax.tree.leaves(state))):
        raise ValueError("state holds NaN or infinity. Start from result.state, which is the last good one.")


def _gauge(name: str | None, basis: Basis) -> str:
    default = "h" if basis.moves else "zero"
    check_choice("gauge", name := name or default, GAUGES)
    if not basis.moves and name != default:
        raise ValueError(f"gauge = {name!r} moves the orbitals, but a fixed basis has none to move. Leave gauge out.")
    if name == "natural" and basis.species:
        raise ValueError(
            'gauge = "natural" is for one species. Leave gauge out, and use .species(name).natural_orbitals().'
        )
    return name


def _mesh(state: State, devices: Devices) -> Mesh:
    """A state stays on its devices, unless others are named. Under a transformation, it cannot leave them."""
    own, wanted = mesh_of(state.coefficients), mesh_for(state.representation, devices)
    stays = own is not None and isinstance(state.representation, Sampled) and (devices is None or is_transformed())
    return own if stays else wanted


def make_equation(
    system: System, state: State, times: Array, options: Options = Options(), former: Closure | None = None
) -> Equation:
    """The equation for this state, once it is `converted` to the equation's representation.

    `former` is the closure that a stored run took by default. It stands in for today's.
    """
    check_pair(system, state)
    closure, correction, count = options.closure, options.correction, namespace(state.count).asarray(state.count)
    check_type("closure", closure, Closure | None, "a closure, such as ClusterClosure() or UrsellClosure()")
    check_type("correction", correction, AbstractCorrection | None, "None or a correction, such as PositivityFlow()")
    dissipator = Dissipator(options.jumps, system) if options.jumps else None
    gauge = _gauge(options.gauge, state.representation.basis)
    closure = closure or former
    representation, closure, correction, closed = select(state.representation, count, closure, correction, dissipator)
    epsilon = namespace(count).minimum(_REGULARISATION, _REGULARISATION_PER_PARTICLE / count)
    if options.regularisation is not None:
        epsilon = options.regularisation
    epsilon = as_scalar("regularisation", epsilon, above=0)
    if correction is not None and correction.symmetry is not None:
        symmetry = resolve(correction.symmetry, system, state.representation, state.vector, _probe_times(times))
        correction = eqx.tree_at(lambda c: c.symmetry, correction, symmetry)
    check_carried(system, representation, count)
    kind = FieldEquation if is_field(representation) else Equation
    given = uncoupled(narrowed(system) if isinstance(representation, Sampled) else system)
    equation = kind(
        given,
        closure,
        correction,
        count,
        epsilon,
        representation,
        closed,
        gauge,
        dissipation=dissipator,
        pulses=timed_pulses(options.pulses, representation),
        precision=as_precision(options.precision, representation),
        mesh=_mesh(state, options.devices),
    )
    if options.closure is None and equation.may_be_unstable:
        equation = dataclasses.replace(equation, stops_if_unstable=True)
    representation.require(equation.workspace, equation.mesh)
    if equation.driven and not is_traced(times):
        check_tables([*equation.terms[0], *equation.terms[1]], np.append(_probe_times(times), times[-1]))
    if equation.driven and not is_traced(times, system, dissipator):
        for part in (system, dissipator) if dissipator else (system,):
            part.check(_probe_times(times))
    return equation


def lost_closure(state: State, options: Options) -> list[Doubt]:
    """A doubt, if no closure is named, and the default is not the one that the state came from."""
    former = noted_closure(state)
    default = type(default_closure(state.representation, options.correction)).__name__
    if options.closure is not None or former in ("", default) or is_field(state.representation):
        return []
    text = (
        f"This state comes from {former}, but it goes on under {default}, as a state does not hold its closure. "
        "Name the one that you want as closure."
    )
    return [Doubt(Cause.LOST_CLOSURE, text)]


def _norms(state: State) -> dict[str, Array]:
    if isinstance(state.representation, Sampled):
        return state.representation.norms(state.coefficients)
    return {"norm": state.shares[POINTS].sum()}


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
    legend: Legend = eqx.field(static=True)
    doubts: tuple[Doubt, ...] = eqx.field(static=True, default=())  # About its arguments.

    @property
    def representation(self) -> Representation:
        return self.equation.representation

    @property
    def kept(self) -> Representation:
        """The representation of the stored states."""
        return kept_as(self.representation, self.keep)

    @property
    def closure_name(self) -> str:
        """Empty where none is needed."""
        needed = self.equation.closure is not None and not self.equation.closed
        return type(self.equation.closure).__name__ if needed else ""

    @property
    def notes(self) -> Notes:
        return Notes(self.closure_name, legend=self.legend)

    @property
    def spans_processes(self) -> bool:
        return spans_processes(self.equation.mesh)

    def on_one_device(self) -> "Problem":
        if self.equation.mesh is None:
            return self
        return dataclasses.replace(self, equation=dataclasses.replace(self.equation, mesh=None))

    def record(self, t: Array, y: Array) -> dict[str, PyTree]:
        """What is stored at a save time."""
        state = State(
            *self.representation.unflatten(self.equation.placed(y)), self.equation.particles, self.representation
        )
        series = {"energy": self.equation.energy(t, state.coefficients, state.packed_orbitals)}
        now = self.equation.elements(t, state.packed_orbitals)
        series |= self.representation.series(state.coefficients, now, self.equation.system, state.count)
        if self.kept.order < 2 <= self.representation.order and self.representation.can_go_negative:
            series["lowest_pair_population"] = jax.lax.stop_gradient(state).natural_populations(2)[-1]
        if self.representation.can_go_negative and self.representation.order >= 2 and not self.equation.closed:
            series["least_variance"] = least_variance(jax.lax.stop_gradient(state))
        if self.equation.precision == SINGLE:
            series |= _norms(jax.lax.stop_gradient(state))
        if has_frozen_axes(self.equation.system):
            series["thawing"] = thawing(*held((state, self.equation.system, t)))
        if state.on_grid:
            series["edges"] = edge_fractions(*held((state, self.equation.system, t)))
        return {
            "states": as_kept(state, self.keep),
            "series": series,
            "observables": {name: f(state) for name, f in self.observe.items()},
        }

    def require(self, program: Program, *arguments: object) -> None:
        """Raise unless the program fits in memory, by the compiler's own figure. Small problems are not asked."""
        if self.equation.workspace > LARGE:
            mesh = self.equation.mesh
            self.representation.require(program.memory(*arguments) * parts_of(mesh), mesh)

    @property
    def row_bytes(self) -> int:
        """The bytes stored a save time."""
        observed = sum(f.output.size * f.output.dtype.itemsize for f in self.observe.values())
        return 64 + observed + 8 * (math.prod(self.kept.shape) if self.keep == 0 else self.kept.size)


def _adjoint(given: diffrax.AbstractAdjoint | None) -> diffrax.AbstractAdjoint | None:
    supported = diffrax.RecursiveCheckpointAdjoint | diffrax.ForwardMode | diffrax.DirectAdjoint | None
    check_type("adjoint", given, supported, "diffrax's RecursiveCheckpointAdjoint, ForwardMode or DirectAdjoint")
    return given


def _tolerances(equation: Equation, solver: diffrax.AbstractSolver, options: Options) -> tuple[Array, Array]:
    """rtol and atol. Elements are at most 1, so one that is given stands for both."""
    least, default = tightest(equation.representation, equation.precision), equation.tolerance
    if isinstance(solver, SplitStep):
        default = solver.batch.tolerance(equation)
    given = [x for x in (options.rtol, options.atol) if x is not None] or [namespace(default).maximum(default, least)]
    rtol, atol = as_scalar("rtol", given[0], at_least=0), as_scalar("atol", given[-1], above=0)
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
        begin=namespace(times).asarray(times[0]),
        duration=namespace(times).asarray(times[-1] - times[0]),
        pause_at=np.asarray(NEVER),
        averaged=0 if equation.smooth else state.coefficients.size,
        stalled=Status.STALLED_AT_WALL if wall_height(equation.system, times[0]) else Status.STALLED,
    )
    if is_traced(equation, state, times):
        longest, in_all_waves = (
            longest_differentiated(equation),
            derivative_in_all_waves(equation, solver, state, times),
        )
        limits = dataclasses.replace(limits, longest_differentiated=longest, derivative_in_all_waves=in_all_waves)
    if options.dt is not None or not equation.driven:
        return limits
    atol = limits.atol * _OF_DRIVES if isinstance(solver, SplitStep) else limits.atol
    flags = drive_orders(equation.terms) if is_traced(equation.terms) else None
    return dataclasses.replace(
        limits, survey=survey(*held((equation, times[0, ...], times[-1, ...], namespace(atol).asarray(atol))), flags)
    )


def _first_cursor(equation: Equation, times: Array, y: Array) -> Cursor:
    """It notes a derivative that is known beforehand to be unsound."""
    cursor = start(namespace(times).asarray(times[0]), y)
    soundness = cursor.step_state.soundness
    if is_traced([term for terms in equation.terms for term in terms if isinstance(term, Drive)]):
        hidden = has_hidden_jump(*held((equation, times[0, ...], times[-1, ...])), drive_orders(equation.terms))
        soundness = jnp.where(hidden, int(Soundness.HIDDEN_JUMP), soundness)
    noisy = equation.dissipation.rates if equation.dissipation and equation.representation.has_vacuum else []
    for rate in noisy:
        if is_traced(rate) and not isinstance(rate, Drive):
            at_zero = (derivative_orders(rate) > 0) & (held(rate) == 0).all()
            soundness = jnp.where(at_zero, int(Soundness.NOISE_AT_ZERO), soundness)
    return cursor._replace(step_state=cursor.step_state._replace(soundness=soundness))


def check_pulses(problem: "Problem") -> None:
    """That each acts within the run. A stored run is not asked, as it may have been made to be extended."""
    times, pulses = held((problem.times, problem.equation.pulse_times))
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


def _keep(state: State, keep: int | None, saves: int) -> int | None:
    if keep is None:
        return state.representation.default_keep(saves)
    if method_of(state.representation).light and state.holds(keep, 0) == state.representation.order:
        return None  # The state itself is far smaller than its highest RDM.
    return state.available(keep, 0)


def make_problem(
    system: System, state: State, times: ArrayLike, former: Closure | None = None, /, **given: object
) -> Problem:
    """From the arguments of `solve`. `former` is as in `make_equation`."""
    options, times = as_options(given), as_times(times)
    equation = make_equation(system, state, times, options, former)
    doubts = tuple(lost_closure(state, options))
    solver, equation = choose(equation, options, times)
    stepping = Stepping(solver, _adjoint(options.adjoint), _limits(equation, solver, state, times, options))
    stops, slots = schedule(times, equation.breaks, equation.interval, equation.pulse_times)
    if equation.gauge == "natural" and not is_traced(state):
        state = in_natural_orbitals(state)
    state = converted(state, equation.representation)
    keep = _keep(state, options.keep, len(times))
    y = state.representation.flatten(state.coefficients, state.packed_orbitals)
    if mesh_of(y) != equation.mesh and not is_traced(y) and not is_transformed():
        y = on_host(y)  # It is to leave its devices.
    cursor = _first_cursor(equation, times, equation.placed(y))
    if stepping.splits:
        cursor = cursor._replace(step_state=cursor.step_state._replace(pace=np.zeros(PACE)))
    observers = _observers(options.observe, state)
    legend = legend_of(system, options)
    return Problem(equation, stepping, observers, times, stops, slots, cursor, keep, legend, doubts)
