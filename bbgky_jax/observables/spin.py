"""The collective spin J of two components, or of two modes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..base import TINY, Array, check_type
from ..fock.components import spin_matrices
from ..states.state import Measurable, State, check_source
from ..states.transform import in_frozen_orbitals
from ..systems.spaces import is_spinor
from .operators import OfComponents
from .two_times import Correlations

HALVES = spin_matrices(2)  # J_x, J_y and J_z of one atom.


def has_two_levels(source: Measurable) -> bool:
    space = source.space
    return len(space.names) == 2 if is_spinor(space) else source.modes == 2 and not space.names


def _require_two_levels(what: str, source: Measurable, order: int) -> None:
    check_source(source)
    if not has_two_levels(source):
        raise ValueError(f"{what} needs a Spinor of two components, or one gas in two modes.")
    if order > source.representation.order == 1:
        raise ValueError(f"{what} needs the fluctuations, which order 1 lacks. Use squeezing(correlations(...)).")
    source.check_order(order)


def _as_spin(state: State) -> State:
    return state if state.space.names or not state.representation.basis.moves else in_frozen_orbitals(state)


def _along(direction: Array) -> OfComponents:
    return OfComponents(jnp.tensordot(direction, HALVES, 1)[..., None], True)


def _mean_spin(state: State) -> Array:
    return jnp.stack([_along(axis).mean(_as_spin(state)).real for axis in np.eye(3)])


def _wineland(atoms: Array, mean: Array, variance_along: Callable[[Array], Array]) -> Array:
    length = jnp.linalg.norm(mean)
    first = jnp.cross(mean, jnp.eye(3)[jnp.argmin(jnp.abs(mean))])
    first /= jnp.linalg.norm(first)
    second = jnp.cross(mean / length, first)
    one, other, between = jax.lax.map(variance_along, jnp.stack([first, second, (first + second) / np.sqrt(2)]))
    middle = (one + other) / 2
    least = middle - jnp.sqrt((one - middle) ** 2 + (between - middle) ** 2 + TINY)
    return atoms * least / length**2


def _of_state(state: State) -> Array:
    return _wineland(state.atoms, _mean_spin(state), lambda direction: _along(direction).variance(_as_spin(state)))


@jax.jit
@jax.vmap
def _of_covariances(atoms: Array, mean: Array, covariance: Array) -> Array:
    return _wineland(atoms, mean, lambda direction: direction @ covariance @ direction)


def squeezing(source: Measurable | Correlations) -> Array:
    """Wineland's spin squeezing ξ² = N ΔJ⊥² / |⟨J⟩|², with the least variance across the mean spin.

    N counts the atoms that are left.

    Args:
        source: A state or a result with two components or two modes, or their `correlations`.

    Returns:
        One number, or one for each time.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(f"{bb.squeezing(state):.3f}")
        1.000
    """
    check_type("source", source, Measurable | Correlations, "a State, a Result or Correlations")
    if isinstance(source, Correlations):
        if not source.of_spin:
            raise ValueError("squeezing needs the correlations of J_x, J_y and J_z. Leave operators out to get those.")
        return _of_covariances(source.atoms, source.means, source.covariances)
    _require_two_levels("squeezing", source, 2)
    return source.map(_of_state)


def _visibility(state: State) -> Array:
    return 2 * jnp.linalg.norm(_mean_spin(state)[:2]) / state.atoms


def visibility(source: Measurable) -> Array:
    """The visibility of Ramsey's fringes: 2 |⟨a₁† a₂⟩| over the atoms."""
    _require_two_levels("The visibility", source, 1)
    return source.map(_visibility)
