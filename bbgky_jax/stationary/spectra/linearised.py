"""The equations of motion of a wavefunction or a condensate, linearised about a stationary state."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Cause, Diagnostic, program
from ...fock.packing import to_parts
from ...fock.sectors import Reduction, reduction_tables
from ...observables.expectations import expectation
from ...observables.operators import Observable
from ...states.state import State
from ...systems.lee_huang_yang import is_self_bound
from ...systems.spaces import grid_of, over_components
from ..condensed.field import in_phase, may_be_real, mean_field_in
from ..condensed.starts import guessed
from ..magnetisation import conserves_magnetisation, turning_with
from ..search.chart import FLAT, Chart
from ..search.landscape import Landscape, with_one_orbital_each
from ..search.variational import Point, to_state
from .normal_modes import Modes, charted, lowest_modes, polished
from .symmetries import SymmetricChart, continuous_symmetries, symmetric_like

_PURE = 1e-8  # The depletion up to which a state of order 1 is a condensate.
_AT_REST = 1e-5  # The residual from which Newton's method reaches the stationary wavefunction in a step or two.
FURTHER_MODES = 2  # Modes that are found beyond `count`, where some may be unstable or not excited.


def slopes_of(state: State, operator: Observable) -> np.ndarray:
    """The gradients of the real and the imaginary part of the operator's mean, by the state's vector."""

    def mean(vector: Array) -> Array:
        return to_parts(expectation(state.with_vector(vector), operator))

    return np.asarray(jax.jacrev(mean)(jnp.asarray(state.vector)))


def require_stationary(residual: float, limit: float) -> None:
    if not residual < limit:
        raise ValueError(
            f"state is not stationary in this system: it changes at {residual:.2g} of the system's own pace. "
            "Take it from ground_state for the same system, and above order 1 with closure=UrsellClosure()."
        )


class Linearised(NamedTuple):
    state: State
    # For so many modes, with their shapes in the state's vector.
    search: Callable[[int], tuple[Modes, list[Diagnostic]]]
    slopes: np.ndarray | None  # Those of the operator, if there is one.
    variance: float = 0.0  # That of the operator in this state, if known. It is the scale of the weights.


@program
def _state_at(chart: Chart, z: Array, fock: Reduction | None, like: State) -> State:
    return to_state(chart.objective, chart.at(z), fock, like.count, like.representation)


@program
def _as_vectors(chart: Chart, shapes: Array, fock: Reduction | None, like: State) -> Array:
    slope = jax.linearize(lambda z: _state_at(chart, z, fock, like), chart.origin)[1]
    return jax.lax.map(lambda z: slope(z.real).vector + 1j * slope(z.imag).vector, shapes)


@program
def _in_chart(chart: Chart, slopes: Array, fock: Reduction | None, like: State) -> Array:
    return jax.vmap(jax.vjp(lambda z: _state_at(chart, z, fock, like).vector, chart.origin)[1])(slopes)[0]


@program
def _translations(chart: SymmetricChart) -> Array:
    """How many of the three have the symmetry of this chart."""
    space = chart.objective.system.space
    slopes = [x.reshape(2, -1) for x in grid_of(space).gradient(over_components(space, chart.point))]
    return jnp.round(sum(jnp.sum(chart.reduced(x) ** 2) / jnp.sum(x**2) for x in slopes))


def condensate_chart(landscape: Landscape, limit: float) -> tuple[Chart, float, float, bool]:
    """What `polished` gives for the most occupied natural orbital of each species, and whether that is real."""
    field = mean_field_in(landscape)
    free = dataclasses.replace(field, anchor=None)
    phi, is_real = jax.device_get(in_phase(guessed(landscape), field.counts))
    is_real = bool(is_real) and may_be_real(landscape.system)
    phi = to_parts(phi.real if is_real else phi)
    require_stationary(float(charted(free, phi)[1]), limit)
    return *polished(free, phi, field), is_real


def about_wavefunction(landscape: Landscape, state: State, operator: Observable | None) -> Linearised:
    variational = landscape.variational(landscape.whole, landscape.moves)
    point = Point(state.coefficients, state.packed_orbitals)
    require_stationary(float(charted(variational, point)[1]), _AT_REST)
    return _linearised(landscape, state, operator, *polished(variational, point))


def about_condensate(landscape: Landscape, state: State, operator: Observable | None) -> Linearised:
    """Order 1 is a wavefunction too, with one orbital for each species."""
    if np.linalg.eigvalsh(state.rdm(1))[: -len(landscape.modes)].max(initial=0) > _PURE:
        raise ValueError("At order 1, state must be a pure condensate. Use ground_state(system, particles, 1).")
    if conserves_magnetisation(landscape.system):
        landscape = landscape.of(turning_with(landscape.system, landscape.guessed()[0][:, 0], state.count))
    state = dataclasses.replace(state, representation=with_one_orbital_each(state.representation))
    return _linearised(
        landscape, state, operator, *condensate_chart(landscape, _AT_REST), reduction_tables(landscape.condensed, 1)
    )


def _linearised(
    landscape: Landscape,
    state: State,
    operator: Observable | None,
    chart: Chart,
    curvature: float,
    zero: float,
    is_real: bool = False,
    fock: Reduction | None = None,
) -> Linearised:
    state = _state_at(chart, np.zeros((2, chart.size)), fock, state)
    expected = continuous_symmetries(landscape.system)
    is_saddle = curvature < -FLAT
    # Only the grid gives the translations of a droplet a frequency.
    free = 3 * is_self_bound(landscape.constant_system)
    slopes = None if operator is None else slopes_of(state, operator)
    kicks = np.zeros(0) if slopes is None else np.asarray(_in_chart(chart, slopes, fock, state))
    if operator is not None and fock is not None:
        chart = symmetric_like(kicks, chart)
        free = free and int(_translations(chart))

    def lowest(count: int) -> tuple[Modes, list[Diagnostic]]:
        modes = lowest_modes(chart, count + FURTHER_MODES * is_saddle, zero, is_real, expected, int(free))
        diagnostics = []
        if modes.left_out > max(expected, free):
            text = (
                f"Modes slower than {modes.zero:.2g} are left out, and this state has {modes.left_out}. They belong "
                "to a degeneracy, or are too soft to resolve, as for tunnelling through a high barrier."
            )
            diagnostics.append(Diagnostic(Cause.SPECTRUM, text))
        elif is_saddle:
            text = "The state is no minimum: a faster mode than these has a negative energy, or is unstable."
            diagnostics.append(Diagnostic(Cause.SPECTRUM, f"{text} Raise count."))
        return modes._replace(shapes=np.asarray(_as_vectors(chart, modes.shapes, fock, state))), diagnostics

    return Linearised(state, lowest, slopes, float(np.sum(kicks**2) / 4))
