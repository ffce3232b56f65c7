"""The same gas as a component of a spinor, or on another grid. The modes that are new start in their vacuum."""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np

from ...base import Array, Split, mesh_of, program
from ...fields.rows import Cloud, across_complex, per_species
from ...states.arguments import spin_frame
from ...states.bases import FixedBasis
from ...states.state import State
from ...states.transform import onto_grid
from ...systems.grids import AbstractGrid
from ...systems.overlaps import along_axes
from ...systems.spaces import Space, grid_of, with_base
from . import sampling
from .representation import Bogoliubov

_SEED_OF_SPINS = (
    2**33
)  # Of the random columns in the new components. It is none that a user would have taken for the old ones.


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


def in_spinor(state: State, space: Space, spin: Array) -> State:
    """At the order "bogoliubov". The other directions of the spin get columns of their own, in their vacuum."""
    kind, others = cast(Bogoliubov, state.representation), len(space.names) - 1
    each = sampling.exact_count(kind.space) + 1 if kind.samples else kind.modes
    new = dataclasses.replace(kind, basis=FixedBasis(space, space.size), columns=kind.columns + others * each)
    new.require(new.workspace(), mesh_of(state.coefficients))
    random = sampling.draws(_SEED_OF_SPINS, kind.samples, others * kind.modes) if kind.samples else None
    return State(_with_empty_spins(state, new, spin_frame(spin), random), None, state.count, new)


_SEED_OF_MODES = 2**32  # Of the random columns in new modes. It is none that a user would have taken for the old ones.


def _new_modes(lefts: list[np.ndarray], old: AbstractGrid, new: AbstractGrid, samples: int) -> Array:
    """Rows whose Σ |row⟩⟨row| is the projector on what the old grid lacks; with samples, in the mean."""
    added = np.any(np.indices(new.shape).reshape(len(new.shape), -1).T >= old.shape, 1)
    if samples:
        return along_axes(lefts, sampling.draws(_SEED_OF_MODES + new.size, samples, new.size) * added)
    return along_axes(lefts, 1.0 * (np.flatnonzero(added)[:, None] == np.arange(new.size)))


def on_other_grid(state: State, grid: AbstractGrid, matrices: list[np.ndarray]) -> State:
    """The nearest isometry keeps the commutator of the columns. The modes that are new start empty."""
    kind, old, space = cast(Bogoliubov, state.representation), grid_of(state.space), with_base(state.space, grid)
    lefts, _, rights = map(list, zip(*map(np.linalg.svd, matrices)))
    isometries = [left[:, : len(right)] @ right[: len(left)] for left, right in zip(lefts, rights)]
    components = len(space.names) or 1
    added = 0 if kind.samples else components * (grid.size - int(np.minimum(grid.shape, old.shape).prod()))
    counts = tuple(x._replace(modes=grid.size) for x in kind.basis.species)
    basis = dataclasses.replace(kind.basis, space=space, modes=space.size, species=counts)
    new = dataclasses.replace(kind, basis=basis, columns=kind.columns + added)
    new.require(new.workspace())

    before = kind.parts(state.coefficients)[0][None], *kind.cloud(state.coefficients)
    (phi,), shift, u, v = (onto_grid(isometries, state.space, x.whole) for x in before)
    phi *= jnp.sqrt(new.portions / per_species(Split.of(phi).square, new.species_count))
    if kind.samples:
        vacuum = jnp.hstack(jnp.split(_new_modes(lefts, old, grid, components * kind.samples), components))
        u = jnp.asarray(u).at[-kind.samples :].add(vacuum * jnp.sqrt(components / state.count))
    elif added:
        vacuum = jnp.kron(np.eye(components), _new_modes(lefts, old, grid, 0)) / jnp.sqrt(state.count)
        u, v = jnp.concatenate([u, vacuum]), jnp.concatenate([v, 0 * vacuum])
    cloud = Cloud(*(Split.of(across_complex(phi, x, new.species_count)) for x in (shift, u, v)))
    spread = Split.of(phi).square ** 2 / space.weights.ravel()  # The atoms beyond a grid go as the density squared.
    beyond = kind.beyond(state.coefficients).sum() * spread / spread.sum()
    return State(new.joined(Split.of(phi), cloud, beyond), None, state.count, new)
