"""The distance between two states or two runs."""

from functools import partial

import jax.numpy as jnp
import numpy as np

from ..base import ROUNDING, Array, at_optimum, check_type, dagger, is_traced, require
from ..fock.basis import dimension
from ..fock.operators import change_basis
from ..states.run import Run
from ..states.state import State, map_states
from .spectra import trace_norm


def _joint_span(states: tuple[State, State]) -> Array:
    """Orthonormal columns that span the modes of both."""
    columns = jnp.concatenate([state.mode_functions for state in states]).T
    return jnp.linalg.qr(columns)[0] if len(columns) > columns.shape[1] else jnp.eye(len(columns), dtype=complex)


def _within(order: int, states: tuple[State, State], span: Array) -> Array:
    maps = [change_basis(dagger(span) @ state.mode_functions.T, order) for state in states]
    first, second = (u @ state.rdm(order) @ dagger(u) for u, state in zip(maps, states))
    return trace_norm(first - second) / 2


def _distance(a: State, b: State, order: int) -> Array:
    if a.representation.basis.moves or b.representation.basis.moves:
        return at_optimum(partial(_within, order), _joint_span, (a, b))
    return trace_norm(a.rdm(order) - b.rdm(order)) / 2


def trace_distance(a: State | Run, b: State | Run, order: int = 1) -> Array:
    """The trace distance ‖ρ_o^a − ρ_o^b‖₁ / 2 between two RDMs.

    On a grid the two may differ in their orbitals, and in how many they have.

    Args:
        a, b: Two states, or two results with the same times.
        order: The order o of the RDMs.

    Returns:
        One number, or one for each time.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(f"{bb.trace_distance(state, bb.condensate(system, 10, 2, orbital=[0, 1])):.3f}")
        1.000
    """
    check_type("a", a, State | Run, "a State or a Result")
    check_type("b", b, type(a), f"a {type(a).__name__}, like a")
    order = a.available(b.available(order))
    if not a.representation.basis.fits(b.space):
        raise ValueError(f"a and b must share their single-particle space, but they have {a.space} and {b.space}.")
    if a.representation.basis.moves or b.representation.basis.moves:
        size = dimension(a.modes + b.modes, order)
        require(100 * size**2, f"The trace distance at order {order} between different orbitals", "Lower the order.")
    if not (isinstance(a, Run) and isinstance(b, Run)):
        return map_states(_distance, (a, b), (order,))
    if a.times.shape != b.times.shape or not (
        is_traced(a.times, b.times) or np.allclose(a.times, b.times, ROUNDING, 0)
    ):
        raise ValueError("a and b were saved at different times. Solve both with the same times.")
    return a.masked(b.masked(map_states(_distance, (a.states, b.states), (order,))))
