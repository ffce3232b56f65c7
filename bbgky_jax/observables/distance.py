"""The distance between two states or two runs."""

import jax
import jax.numpy as jnp
import numpy as np

from ..base import ROUNDING, Array, check_type, dagger, is_traced, require
from ..fock.basis import dimension
from ..fock.operators import change_basis
from ..results.result import Result
from ..states.state import State, map_states
from .spectra import trace_norm


def _distance(a: State, b: State, order: int) -> Array:
    rdms = [a.rdm(order), b.rdm(order)]
    if a.representation.basis.moves or b.representation.basis.moves:
        # Into a basis of the joint span. Its derivative drops out, as the distance does not depend on it.
        columns = jnp.concatenate([a.mode_functions, b.mode_functions]).T
        coordinates = dagger(jnp.linalg.qr(jax.lax.stop_gradient(columns))[0]) @ columns
        maps = [change_basis(block, order) for block in jnp.split(coordinates, [a.modes], axis=1)]
        rdms = [u @ rho @ dagger(u) for u, rho in zip(maps, rdms)]
    return trace_norm(rdms[0] - rdms[1]) / 2


def trace_distance(a: State | Result, b: State | Result, order: int = 1) -> Array:
    """‖ρ_o^a − ρ_o^b‖₁ / 2 between two states, or at each time between two results.

    On a grid the two may differ in their orbitals, and in how many they have.
    """
    check_type("a", a, State | Result, "a State or a Result")
    check_type("b", b, type(a), f"a {type(a).__name__}, like a")
    order = a.available(b.available(order))
    if not a.representation.basis.shares(b.space):
        raise ValueError(f"a and b must share their single-particle space, but they have {a.space} and {b.space}.")
    if a.representation.basis.moves or b.representation.basis.moves:
        size = dimension(a.modes + b.modes, order)
        require(100 * size**2, f"The trace distance at order {order} between different orbitals", "Lower the order.")
    if not (isinstance(a, Result) and isinstance(b, Result)):
        return map_states(_distance, (a, b), (order,))
    if a.times.shape != b.times.shape or not (
        is_traced(a.times, b.times) or np.allclose(a.times, b.times, ROUNDING, 0)
    ):
        raise ValueError("a and b were saved at different times. Solve both with the same times.")
    return a.masked(b.masked(map_states(_distance, (a.states, b.states), (order,))))
