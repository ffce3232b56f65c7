"""The current density."""

import jax.numpy as jnp

from ..base import Array, Scalar, as_scalar
from ..states.run import Run
from ..states.state import POINTS, Measurable, State, check_source, map_states
from ..systems.base import System, check_system
from ..systems.drive import value_at
from ..systems.spaces import grid_of, over_components


def _between_sites(state: State, t: Array, system: System) -> Array:
    left, right = state.factors
    return -2 * (system.at(t)[0] * (right.conj().T @ left)).imag


def _on_grid(state: State, t: Array, system: System) -> Array:
    space = state.space
    grid = grid_of(state.space)
    left, right = (over_components(space, rows) for rows in state.factors)
    flow = jnp.stack([(right.conj() * slope).imag.sum(0) for slope in grid.gradient(left)])
    flow = flow.reshape(len(grid.axes), -1, *grid.shape)
    for k, part in enumerate(system.components):
        flow = flow.at[:, k].divide(part.mass)
        if part.rotation is not None:  # The frame moves beneath the gas.
            x, y = grid.coordinates[:2]
            carried = value_at(part.rotation, t) * state.distributions[POINTS].reshape(-1, *grid.shape)[k]
            flow = flow.at[0, k].add(carried * y).at[1, k].add(-carried * x)
    flow = flow.reshape(len(grid.axes), *space.shape) / space.weights
    return flow[0] if len(grid.axes) == 1 else flow


def _check_own(source: Measurable, system: System | None) -> None:
    if system is None:
        what = "the mass and the rotation" if source.on_grid else "the hopping"
        raise ValueError(f"The current depends on {what}. Pass the system: current(source, system).")
    check_system(system)
    if system.space != source.space:
        raise ValueError(f"source lives on {source.space}, but system on {system.space}. Pass its own system.")


def current(source: Measurable, system: System | None = None, t: Scalar = 0.0) -> Array:
    """The current that belongs to `density()`, so that ∂n/∂t + ∇·j = 0. It is that of one atom.

    Loss, and pairs that hop together, are not in it.

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        system: It gives the masses, the rotation of the frame and the hopping, and must be given.
        t: The time of a state, for a driven system. A result has its own times.

    Returns:
        On a grid, an array of the density's shape, behind an axis for the directions in 2D and 3D. On a lattice, a
        matrix whose element [a, b] flows from site a to site b.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 1j])
        >>> print(f"{bb.current(state, system)[0, 1]:.3f}")
        1.000
    """
    check_source(source)
    source.check_order(1)
    _check_own(source, system)
    f = _on_grid if source.on_grid else _between_sites
    if isinstance(source, Run):
        return source.masked(map_states(f, (source.states, source.times), (system,)))
    return source.map(f, as_scalar("t", t), system)
