"""States of a spinor, from those of one component."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..base import Array, Split, as_array, check_choice, flat_column, is_traced, mesh_of, namespace, program
from ..dynamics.bases import FixedBasis
from ..dynamics.representations.bogoliubov import Bogoliubov
from ..fields import sampling
from ..fields.rows import Cloud
from ..systems.spaces import Space, is_spinor
from .arguments import complete
from .state import State

Spin = ArrayLike | Sequence[complex] | Mapping[str, complex]
_SEED = 2**33  # Of the random columns in the new components. It is none that a user would have taken for the old ones.


def as_spin(spin: Spin, space: Space) -> Array:
    """The amplitudes of the components, normalised."""
    if not is_spinor(space):
        raise ValueError(
            "spin gives the amplitudes of the components of a Spinor, and this system is none. Leave it out."
        )
    if isinstance(spin, Mapping):
        for name in spin:
            check_choice("In spin, the component", name, space.names)
        spin = [spin.get(name, 0.0) for name in space.names]
    values = flat_column(as_array("spin", spin))
    if values.shape != (len(space.names),):
        raise ValueError(
            f"spin has shape {values.shape}, but it needs one amplitude for each of {', '.join(space.names)}."
        )
    if not is_traced(values) and not values.any():
        raise ValueError("spin is zero, so it cannot be normalised. Give one component an amplitude.")
    return values / namespace(values).sqrt((values * values.conj()).real.sum())


def spin_frame(spin: Array) -> Array:
    """A unitary whose first column is the spin."""
    return complete(spin[:, None] + 0j, np.eye(len(spin)))


@program
def _with_empty_spins(state: State, new: Bogoliubov, frame: Array, random: Array | None) -> Array:
    kind, root = cast(Bogoliubov, state.representation), jnp.sqrt(state.count)
    phi, spin, others = kind.parts(state.coefficients)[0].whole, frame[None, :, 0], frame[:, 1:].T
    shift, u, v = (jnp.kron(spin, x.whole) for x in kind.cloud(state.coefficients))
    if random is None:
        vacuum: Array = jnp.kron(others, jnp.eye(kind.modes)) / root
    else:
        shapes = jnp.concatenate([phi[None], sampling.smooth_rows(kind.space, phi)])
        across = jnp.einsum("oc,kox->kcx", others, random.reshape(kind.samples, len(others), -1))
        vacuum = sampling.completed(jnp.kron(others, shapes), across.reshape(kind.samples, -1)) / root
        vacuum, u = vacuum[: -kind.samples], u.at[-kind.samples :].add(vacuum[-kind.samples :])
        shift = jnp.concatenate([0 * vacuum, shift])
    cloud = Cloud(*map(Split.of, (shift, jnp.concatenate([vacuum, u]), jnp.concatenate([0 * vacuum, v]))))
    beyond = jnp.kron(Split.of(spin[0]).square, kind.beyond(state.coefficients))
    return new.placed(new.joined(Split.of(jnp.kron(spin[0], phi)), cloud, beyond), mesh_of(state.coefficients))


def on_all_modes(state: State, space: Space, spin: Array) -> State:
    """At the order "bogoliubov". The other directions of the spin get columns of their own, in their vacuum."""
    kind, others = cast(Bogoliubov, state.representation), len(space.names) - 1
    each = sampling.exact_count(kind.space) + 1 if kind.samples else kind.modes
    new = dataclasses.replace(kind, basis=FixedBasis(space, space.size), columns=kind.columns + others * each)
    new.require(new.workspace(), mesh_of(state.coefficients))
    random = sampling.draws(_SEED, kind.samples, others * kind.modes) if kind.samples else None
    return State(_with_empty_spins(state, new, spin_frame(spin), random), None, state.count, new)
