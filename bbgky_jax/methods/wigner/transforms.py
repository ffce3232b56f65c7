"""The same ensemble on more modes, which start in their vacuum."""

import dataclasses
from typing import cast

import jax.numpy as jnp

from ...base import Array, mesh_of, program, warn
from ...fock.components import at_each_point
from ...states.bases import FixedBasis
from ...states.state import State
from ...systems.spaces import Space
from .representation import Samples


@program
def _widened(state: State, new: Samples, frame: Array | None) -> Array:
    old = cast(Samples, state.representation)
    keys, vacuum = old.vacuum(old.keys(state.coefficients), new.modes - old.modes)
    # Their mean is made exact, so that the gas gains no atoms.
    vacuum *= jnp.sqrt(old.half / (jnp.abs(vacuum) ** 2).mean())
    rows = jnp.concatenate([old.rows(state.coefficients), vacuum], -1)
    return new.joined(rows if frame is None else at_each_point(frame[..., None], rows), keys)


def with_empty_modes(state: State, space: Space, frame: Array | None = None) -> State:
    """The ensemble on a larger space. In a spinor, its field takes the spin of the first column of `frame`."""
    new = dataclasses.replace(cast(Samples, state.representation), basis=FixedBasis(space, space.size))
    new.require(new.workspace(), mesh_of(state.coefficients))
    warn(new.diagnostics)
    return State(_widened(state, new, frame), None, state.count, new)


def with_empty_sites(state: State, space: Space) -> State:
    if space.size == state.modes:
        return state
    if space.size < state.modes or space.names or state.space.names:
        raise ValueError(f"An ensemble on {state.space} cannot be embedded in {space}. It needs more sites of one gas.")
    return with_empty_modes(state, space)
