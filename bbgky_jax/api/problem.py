"""From a user's arguments to a checked problem, which all later code trusts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..base import Array, Cause, Devices, Diagnostic, Mesh, check_type, is_traced, is_transformed, mesh_of
from ..closures.base import Closure
from ..corrections.base import AbstractCorrection
from ..methods.base import RunRequest
from ..methods.table import method_of
from ..solver.equation import Equation
from ..solver.options import Options, as_options
from ..solver.problem import LARGE_BYTES, Problem, pose, times_to_check
from ..solver.schedule import as_times
from ..states.abilities import Sampled, mesh_for
from ..states.pulses import timed_pulses
from ..states.state import KNOWN_CLOSURES, State, check_state
from ..states.transform import in_natural_orbitals
from ..systems.base import System, check_system
from ..systems.dissipation import Dissipator
from ..systems.drive import check_tables
from ..systems.spinor import uncoupled


def _is_finite(x: Array) -> bool:
    """A large array stays on its devices."""
    if isinstance(x, jax.Array) and x.nbytes > LARGE_BYTES or mesh_of(x) is not None:
        with jax.ensure_compile_time_eval():
            return bool(jnp.isfinite(x).all())
    return bool(np.isfinite(x).all())


def check_pair(system: System, state: State) -> None:
    check_system(system)
    check_state(state)
    state.check_order(1)
    if state.coefficients.shape != state.representation.shape:
        raise ValueError("state holds several states. Pick one, or use jax.vmap.")
    if not state.representation.basis.fits(system.space):
        raise ValueError(
            f"state lives on {state.space}, but system on {system.space}. Build the state for this system."
        )
    if not is_traced(state) and not all(map(_is_finite, jax.tree.leaves(state))):
        raise ValueError("state holds NaN or infinity. Start from result.state, which is the last good one.")


def _mesh(state: State, devices: Devices) -> Mesh:
    """A state stays on its devices, unless others are named. Under a transformation, it cannot leave them."""
    own = mesh_of(state.coefficients)
    wanted = mesh_for(state.representation, devices)
    stays = own is not None and isinstance(state.representation, Sampled) and (devices is None or is_transformed())
    return own if stays else wanted


def make_equation(
    system: System, state: State, times: Array, options: Options = Options(), former: Closure | None = None
) -> Equation:
    """The equation for this state, once that is `converted` to the equation's representation.

    `former` is the closure that a stored run took by default. It stands in for today's.
    """
    check_pair(system, state)
    check_type("closure", options.closure, Closure | None, "a closure, such as ClusterClosure() or UrsellClosure()")
    a_correction = "None or a correction, such as PositivityFlow()"
    check_type("correction", options.correction, AbstractCorrection | None, a_correction)
    method = method_of(state.representation)
    dissipator = Dissipator(options.jumps, system) if options.jumps else None
    equation = method.equation(RunRequest(system, state, times, options, dissipator, former))
    if dissipator is not None:
        method.check_dissipation()

    representation = equation.representation
    equation = dataclasses.replace(
        equation,
        system=uncoupled(equation.system),
        pulses=timed_pulses(options.pulses, representation),
        precision=method.as_precision(options.precision, representation),
        mesh=_mesh(state, options.devices),
    )
    representation.require(equation.workspace, equation.mesh)

    if equation.driven and not is_traced(times):
        check_tables([*equation.terms[0], *equation.terms[1]], np.append(times_to_check(times), times[-1]))
    if equation.driven and not is_traced(times, system, dissipator):
        for part in (system, dissipator) if dissipator else (system,):
            part.check(times_to_check(times))
    return equation


def _lost_closure(state: State, equation: Equation, options: Options) -> tuple[Diagnostic, ...]:
    """A warning, if no closure is named, and the default is not the one that the state came from."""
    if options.closure is not None or is_traced(state.made_under) or state.representation.is_mean_field:
        return ()
    former = KNOWN_CLOSURES[int(np.clip(state.made_under, 0, len(KNOWN_CLOSURES) - 1))]
    if not equation.closure_name or former in ("", equation.closure_name):
        return ()
    text = (
        f"This state comes from {former}, but it goes on under {equation.closure_name}, as a state does not hold its "
        "closure. Name the one that you want as closure."
    )
    return (Diagnostic(Cause.LOST_CLOSURE, text),)


def make_problem(
    system: System, state: State, times: ArrayLike, former: Closure | None = None, /, **given: object
) -> Problem:
    """Check the arguments of `solve`, and make a problem of them. `former` is as in `make_equation`."""
    options = as_options(given)
    times = as_times(times)
    equation = make_equation(system, state, times, options, former)
    before = _lost_closure(state, equation, options)
    if options.gauge == "natural" and not is_traced(state):
        state = in_natural_orbitals(state)
    problem = pose(equation, state, times, options)
    return dataclasses.replace(problem, notes=problem.notes._replace(before=before))
