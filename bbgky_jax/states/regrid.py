"""The same state on another grid."""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np

from ..base import Array, Split, dagger, held, is_traced, namespace
from ..dynamics.representations.bogoliubov import Bogoliubov
from ..fields import sampling
from ..fields.rows import Cloud, per_species
from ..fock.packing import to_complex, to_parts
from ..systems.grids import AbstractGrid
from ..systems.overlaps import along_axes, check_other_grid, overlaps
from ..systems.spaces import Space, grid_of, over_components, with_base
from .state import State, check_state

_LOST = 1e-5  # The share of the atoms that may be missing on the new grid. It is put back by normalising.
_HALF = 0.5  # The least part of an orbital, also an empty one, that must be left.
_SEED = 2**32  # Of the random columns in new modes. It is none that a user would have taken for the old ones.


def _moved(matrices: list[np.ndarray], space: Space, rows: Array) -> Array:
    return along_axes(matrices, over_components(space, rows)).reshape(len(rows), -1)


def _factors(state: State) -> tuple[Array, Array]:
    return state.factors


def _refuse_loss(state: State, matrices: list[np.ndarray]) -> None:
    if is_traced(state := held(state)):
        return
    left, right = state.map(_factors)
    kept = np.vdot(*(_moved(matrices, state.space, rows) for rows in (right, left))).real / np.vdot(right, left).real
    if not 1 - kept <= _LOST:
        raise ValueError(
            f"The new grid would lose {1 - kept:.2g} of the atoms. It must cover the cloud and resolve it, "
            "and the cloud must stay clear of the ends of a ring that is widened."
        )


def _with_orbitals(state: State, space: Space, matrices: list[np.ndarray]) -> State:
    xp = namespace(state)
    rows = _moved(matrices, state.space, to_complex(xp.asarray(state.packed_orbitals)))
    products = rows @ dagger(rows)
    if not is_traced(products) and np.linalg.eigvalsh(products)[0] < _HALF:
        raise ValueError("The new grid would lose one of the emptier orbitals. Make it wider or finer.")
    # Unlike an eigenbasis, Cholesky's factor has a derivative where the overlaps are those of the identity.
    orthonormal = xp.linalg.solve(xp.linalg.cholesky(products), rows)
    basis = dataclasses.replace(state.representation.basis, space=space)
    kind = dataclasses.replace(state.representation, basis=basis)
    return State(state.coefficients, to_parts(orthonormal), state.count, kind)


def _new_modes(lefts: list[np.ndarray], old: AbstractGrid, new: AbstractGrid, samples: int) -> Array:
    """Rows whose Σ |row⟩⟨row| is the projector on what the old grid lacks; with samples, in the mean."""
    added = np.any(np.indices(new.shape).reshape(len(new.shape), -1).T >= old.shape, 1)
    if samples:
        return along_axes(lefts, sampling.draws(_SEED + new.size, samples, new.size) * added)
    return along_axes(lefts, 1.0 * (np.flatnonzero(added)[:, None] == np.arange(new.size)))


def _on_all_modes(state: State, grid: AbstractGrid, matrices: list[np.ndarray]) -> State:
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
    (phi,), shift, u, v = (_moved(isometries, state.space, x.whole) for x in before)
    phi *= jnp.sqrt(new.portions / per_species(Split.of(phi).square, new.species_count))
    if kind.samples:
        vacuum = jnp.hstack(jnp.split(_new_modes(lefts, old, grid, components * kind.samples), components))
        u = jnp.asarray(u).at[-kind.samples :].add(vacuum * jnp.sqrt(components / state.count))
    elif added:
        vacuum = jnp.kron(np.eye(components), _new_modes(lefts, old, grid, 0)) / jnp.sqrt(state.count)
        u, v = jnp.concatenate([u, vacuum]), jnp.concatenate([v, 0 * vacuum])
    cloud = Cloud(*(Split.of(sampling.across(phi, x, new.species_count)) for x in (shift, u, v)))
    spread = Split.of(phi).square ** 2 / space.weights.ravel()  # The atoms beyond a grid go as the density squared.
    beyond = kind.beyond(state.coefficients).sum() * spread / spread.sum()
    return State(new.joined(Split.of(phi), cloud, beyond), None, state.count, new)


def regrid(state: State, grid: AbstractGrid) -> State:
    """The same state on another grid, which is usually wider or finer. It refuses to lose atoms.

    At the order "bogoliubov", the modes that are new start empty.
    """
    check_state(state)
    state.holds(1)
    old = check_other_grid("regrid", grid, state.space.base)
    if not state.has_points or state.coefficients.shape != state.representation.shape:
        raise ValueError("regrid needs one whole state, with its orbitals. Use result.state.")
    if state.order == "wigner":
        raise ValueError(
            "regrid does not take a Wigner ensemble, whose vacuum is that of its grid. Draw it on the new one."
        )
    matrices = [overlaps(*pair) for pair in zip(grid.axes, old.axes)]
    _refuse_loss(state, matrices)
    if state.representation.basis.moves:
        return _with_orbitals(state, with_base(state.space, grid), matrices)
    if not isinstance(state.representation, Bogoliubov):
        raise ValueError('regrid needs a state on moving orbitals, or one of the order "bogoliubov". Use result.state.')
    return _on_all_modes(state, grid, matrices)
