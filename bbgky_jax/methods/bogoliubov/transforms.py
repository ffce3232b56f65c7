"""The same gas as a component of a spinor, or on another grid. The modes that are new start in their vacuum."""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np

from ...base import Array, Split, mesh_of, program
from ...fields.rows import Quasiparticles, across_complex, per_species
from ...states.arguments import spin_frame
from ...states.bases import FixedBasis
from ...states.state import State
from ...states.transform import onto_grid
from ...systems.grids import AbstractGrid
from ...systems.overlaps import along_axes
from ...systems.spaces import Space, grid_of, with_base
from . import sampling
from .representation import Bogoliubov

# Of the random mode functions in the new components. It is none that a user would have taken for the old ones.
_SEED_OF_SPINS = 2**33


@program
def _with_empty_spins(state: State, new: Bogoliubov, frame: Array, random: Array | None) -> Array:
    representation = cast(Bogoliubov, state.representation)
    root = jnp.sqrt(state.count)
    phi = representation.parts(state.coefficients)[0].whole
    spin = frame[None, :, 0]
    others = frame[:, 1:].T
    delta_phi, u, v = (jnp.kron(spin, x.whole) for x in representation.quasiparticles(state.coefficients))
    if random is None:
        vacuum: Array = jnp.kron(others, jnp.eye(representation.modes)) / root
    else:
        shapes = jnp.concatenate([phi[None], sampling.smooth_rows(representation.space, phi)])
        across = jnp.einsum("oc,kox->kcx", others, random.reshape(representation.samples, len(others), -1))
        vacuum = sampling.completed(jnp.kron(others, shapes), across.reshape(representation.samples, -1)) / root
        u = u.at[-representation.samples :].add(vacuum[-representation.samples :])
        vacuum = vacuum[: -representation.samples]
        delta_phi = jnp.concatenate([0 * vacuum, delta_phi])
    quasiparticles = Quasiparticles(
        *map(Split.of, (delta_phi, jnp.concatenate([vacuum, u]), jnp.concatenate([0 * vacuum, v])))
    )
    beyond = jnp.kron(Split.of(spin[0]).square, representation.beyond(state.coefficients))
    return new.placed(new.joined(Split.of(jnp.kron(spin[0], phi)), quasiparticles, beyond), mesh_of(state.coefficients))


def in_spinor(state: State, space: Space, spin: Array) -> State:
    """The state as one spin state of a spinor. The others get mode functions of their own, in their vacuum."""
    representation = cast(Bogoliubov, state.representation)
    others = len(space.names) - 1
    each = sampling.exact_count(representation.space) + 1 if representation.samples else representation.modes
    new = dataclasses.replace(
        representation, basis=FixedBasis(space, space.size), mode_pairs=representation.mode_pairs + others * each
    )
    new.require(new.workspace(), mesh_of(state.coefficients))
    random = None
    if representation.samples:
        random = sampling.draws(_SEED_OF_SPINS, representation.samples, others * representation.modes)
    return State(_with_empty_spins(state, new, spin_frame(spin), random), None, state.count, new)


# Of the random mode functions in new modes. It is none that a user would have taken for the old ones.
_SEED_OF_MODES = 2**32


def _new_modes(lefts: list[np.ndarray], old: AbstractGrid, new: AbstractGrid, samples: int) -> Array:
    """Rows whose Σ |row⟩⟨row| is the projector on what the old grid lacks; with samples, in the mean."""
    added = np.any(np.indices(new.shape).reshape(len(new.shape), -1).T >= old.shape, 1)
    if samples:
        return along_axes(lefts, sampling.draws(_SEED_OF_MODES + new.size, samples, new.size) * added)
    return along_axes(lefts, 1.0 * (np.flatnonzero(added)[:, None] == np.arange(new.size)))


def on_other_grid(state: State, grid: AbstractGrid, matrices: list[np.ndarray]) -> State:
    """The nearest isometry keeps the commutator of the mode functions. The modes that are new start empty."""
    representation = cast(Bogoliubov, state.representation)
    old = grid_of(state.space)
    space = with_base(state.space, grid)
    lefts, _, rights = map(list, zip(*map(np.linalg.svd, matrices)))
    isometries = [left[:, : len(right)] @ right[: len(left)] for left, right in zip(lefts, rights)]
    components = len(space.names) or 1
    added = 0 if representation.samples else components * (grid.size - int(np.minimum(grid.shape, old.shape).prod()))
    counts = tuple(x._replace(modes=grid.size) for x in representation.basis.species)
    basis = dataclasses.replace(representation.basis, space=space, modes=space.size, species=counts)
    new = dataclasses.replace(representation, basis=basis, mode_pairs=representation.mode_pairs + added)
    new.require(new.workspace())

    before = representation.parts(state.coefficients)[0][None], *representation.quasiparticles(state.coefficients)
    (phi,), delta_phi, u, v = (onto_grid(isometries, state.space, x.whole) for x in before)
    phi *= jnp.sqrt(new.portions / per_species(Split.of(phi).square, new.species_count))
    if representation.samples:
        vacuum = jnp.hstack(jnp.split(_new_modes(lefts, old, grid, components * representation.samples), components))
        u = jnp.asarray(u).at[-representation.samples :].add(vacuum * jnp.sqrt(components / state.count))
    elif added:
        vacuum = jnp.kron(np.eye(components), _new_modes(lefts, old, grid, 0)) / jnp.sqrt(state.count)
        u = jnp.concatenate([u, vacuum])
        v = jnp.concatenate([v, 0 * vacuum])
    quasiparticles = Quasiparticles(*(Split.of(across_complex(phi, x, new.species_count)) for x in (delta_phi, u, v)))
    spread = Split.of(phi).square ** 2 / space.weights.ravel()  # The atoms beyond a grid go as the density squared.
    beyond = representation.beyond(state.coefficients).sum() * spread / spread.sum()
    return State(new.joined(Split.of(phi), quasiparticles, beyond), None, state.count, new)
