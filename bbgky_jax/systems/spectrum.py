"""The lowest eigenstates of the one-body Hamiltonian."""

import warnings
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import PyTree

from ..base import Array, as_array, eigh, is_traced, namespace, refuse_derivative
from ..fock.components import Matrices, at_each_point, over_modes
from .base import System
from .drive import Drive, Term
from .grids import AbstractGrid
from .spaces import grid_of, is_grid

_AIM, _ACCEPTED = 1e-10, 1e-6  # Relative residuals of the eigenstates. The latter is ample for a start.
_SIZEABLE = 0.3  # Of the largest element: well clear of rounding, and unlike any ratio that symmetry gives.


def _along_axes(matrices: list[np.ndarray], block: np.ndarray) -> list[np.ndarray]:
    return [np.moveaxis(np.tensordot(matrix, block, (1, a)), 0, a) for a, matrix in enumerate(matrices)]


class _OneBody(NamedTuple):
    """h on a grid at one time, with the components along the first axis of each."""

    potentials: Array
    masses: Array
    rotations: Array | None
    rabi: Matrices | None


class _Separable(NamedTuple):
    """For one component, the problem that has the potential's cuts through its minimum."""

    levels: np.ndarray
    bases: tuple[np.ndarray, ...]

    @staticmethod
    def of(grid: AbstractGrid, potential: np.ndarray, mass: float) -> "_Separable":
        centre: PyTree = np.unravel_index(potential.argmin(), grid.shape)
        cuts = [potential[(*centre[:a], slice(None), *centre[a + 1 :])] - potential.min() for a in range(len(centre))]
        levels, bases = zip(
            *(np.linalg.eigh(x.kinetic_matrix / mass + np.diag(cut)) for x, cut in zip(grid.axes, cuts))
        )
        return _Separable(reduce(np.add.outer, levels).ravel() + potential.min(), bases)

    def transform(self, block: np.ndarray, back: bool) -> np.ndarray:
        block = block.reshape(*map(len, self.bases), -1)
        for a, basis in enumerate(self.bases):
            block = np.moveaxis(np.tensordot(basis if back else basis.T, block, (1, a)), 0, a)
        return block.reshape(len(self.levels), -1)


def _applied(grid: AbstractGrid, h: _OneBody, block: np.ndarray) -> np.ndarray:
    images = []
    for c, part in enumerate(block.reshape(len(h.masses), *grid.shape, -1)):
        kinetic = sum(_along_axes([axis.kinetic_matrix / h.masses[c] for axis in grid.axes], part))
        image = (kinetic + h.potentials[c][..., None] * part).reshape(grid.size, -1)
        if h.rotations is not None:
            image = image + 1j * h.rotations[c] * grid.curl(part.reshape(grid.size, -1).T).T
        images.append(image)
    total = np.concatenate(images)
    return total if h.rabi is None else total + at_each_point(h.rabi, block.reshape(len(total), -1).T).T


def _kind(h: _OneBody) -> type:
    is_real = h.rotations is None and (h.rabi is None or not np.iscomplexobj(h.rabi))
    return float if is_real else complex


def _product_eigenstates(grid: AbstractGrid, h: _OneBody, count: int) -> tuple[Array, Array]:
    """LOBPCG, started and preconditioned by separable problems."""
    zeeman = np.zeros(len(h.masses)) if h.rabi is None else np.diagonal(h.rabi).real.min(0)
    parts = [
        _Separable.of(grid, np.asarray(x + shift), float(m)) for x, shift, m in zip(h.potentials, zeeman, h.masses)
    ]
    separable = np.concatenate([part.levels for part in parts])
    lowest = np.argsort(separable, kind="stable")[: count + 4 * len(parts)]
    hamiltonian = partial(_applied, grid, h)

    def transform(block: np.ndarray, back: bool) -> np.ndarray:
        return np.concatenate([part.transform(x, back) for part, x in zip(parts, np.split(block, len(parts)))])

    def residual(vectors: np.ndarray) -> tuple[np.ndarray, float]:
        image = hamiltonian(vectors)
        energies = (vectors.conj() * image).sum(0).real
        return energies, np.linalg.norm(image - energies * vectors, axis=0).max() / (shifted[lowest[-1]] or 1.0)

    shifted = separable - 2 * separable.min() + separable[lowest[-1]]
    guess = transform((np.arange(len(separable))[:, None] == lowest).astype(_kind(h)), True)
    energies, error = residual(guess[:, :count])
    if error < _AIM:  # The potential is separable.
        return energies, guess[:, :count]
    # Noise lets the iteration reach symmetry classes and wells that the guess lacks.
    guess += 1e-2 * np.random.default_rng(0).normal(size=guess.shape) / np.sqrt(len(guess))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*(tolerance|dense eigensolver).*")  # Judged below, on the wanted ones.
        values, vectors = scipy.sparse.linalg.lobpcg(
            hamiltonian,
            guess,
            M=lambda block: transform(transform(block, False) / shifted[:, None], True),
            tol=_AIM * shifted[lowest[-1]],
            maxiter=1000,
            largest=False,
        )[:2]
    vectors = vectors[:, np.argsort(values)[:count]]
    energies, error = residual(vectors)
    if error > _ACCEPTED:
        raise ValueError(f"The eigenstates of h did not converge (residual {error:.1e}). Pass orbitals to from_rdm.")
    return energies, vectors


def _traced_eigenstates(grid: AbstractGrid, h: _OneBody, count: int) -> tuple[Array, Array]:
    """The host finds them while the program runs, so they are those of a plain call. They are NaN if it fails."""
    kind, size = _kind(h), len(h.masses) * grid.size

    def on_host(h: _OneBody) -> tuple[np.ndarray, np.ndarray]:
        try:
            energies, vectors = _product_eigenstates(grid, jax.tree.map(np.asarray, h), count)
        except ValueError:
            return np.full(count, np.nan), np.full((size, count), np.nan, kind)
        return np.asarray(energies), np.asarray(vectors, kind)

    reason = (
        "On a ProductGrid the eigenstates of h have no derivative. Use ground_state, give the orbital, "
        "or prepare the state outside grad."
    )
    shapes = jax.ShapeDtypeStruct((count,), float), jax.ShapeDtypeStruct((size, count), kind)
    return jax.pure_callback(on_host, shapes, refuse_derivative(h, reason), vmap_method="sequential")


def initial_value(name: str, term: Term) -> Array:
    """The term at t = 0, in NumPy unless it is traced."""
    if not isinstance(term, Drive):
        return term if is_traced(term) else np.asarray(term)
    return as_array(f"{name} at t = 0", term(0.0))


def _initial_rabi(system: System) -> Matrices | None:
    return None if getattr(system, "rabi", None) is None else initial_value("rabi", system.rabi)


def _on_product_grid(system: System) -> _OneBody:
    parts = system.components
    potentials, masses = [initial_value("potential", x.potential) for x in parts], [x.mass for x in parts]
    rotations = [0.0 if x.rotation is None else initial_value("rotation", x.rotation).real for x in parts]
    xp = namespace(potentials, masses, rotations)
    h = _OneBody(xp.array(potentials), xp.array(masses), xp.array(rotations), _initial_rabi(system))
    return h if any(part.rotation is not None for part in parts) else h._replace(rotations=None)


def initial_matrix(system: System) -> Array:
    """h at t = 0, on sites or on one axis."""
    if system.space.names:
        blocks, rabi = [initial_matrix(part) for part in system.components], _initial_rabi(system)
        h = (jax.scipy if is_traced(blocks) else scipy).linalg.block_diag(*blocks)
        return h if rabi is None else h + over_modes(rabi, system.space.base.size)
    if not is_grid(system.space):
        return initial_value("h", system.h)
    potential = initial_value("potential", system.potential)
    return system.grid.axes[0].kinetic_matrix / system.mass + namespace(potential).diag(potential)


def lowest_orbitals(system: System, count: int) -> tuple[Array, Array]:
    """The lowest energies of h at t = 0, and its eigenvectors as columns."""
    if is_grid(system.space) and len(system.space.base.shape) > 1:
        whole = _on_product_grid(system)
        if is_traced(whole):
            return _traced_eigenstates(grid_of(system.space), whole, count)
        return _product_eigenstates(grid_of(system.space), jax.tree.map(np.asarray, whole), count)
    h = initial_matrix(system)
    xp = namespace(h)
    energies, vectors = eigh(h) if xp is jnp else np.linalg.eigh(h)
    vectors = vectors[:, :count]
    # Fix each phase by the first sizeable element; the largest is ambiguous under reflection.
    size = xp.abs(vectors)
    first = (size > _SIZEABLE * size.max(0)).argmax(0)
    pivot = vectors[first, np.arange(len(first))]
    return energies[:count], vectors * (abs(pivot) / pivot)
