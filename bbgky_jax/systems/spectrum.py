"""The lowest eigenstates of the one-body Hamiltonian."""

import warnings
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import PyTree

from ..base import Array, Scalar, as_array, eigh, is_traced, namespace, refuse_derivative
from .base import System
from .drive import Drive, Term
from .grids import AbstractGrid
from .trap import GridSystem

_AIM, _ACCEPTED = 1e-10, 1e-6  # Relative residuals of the eigenstates. The latter is ample for a start.
_SIZEABLE = 0.3  # Of the largest element: well clear of rounding, and unlike any ratio that symmetry gives.


def _along_axes(matrices: list[np.ndarray], block: np.ndarray) -> list[np.ndarray]:
    return [np.moveaxis(np.tensordot(matrix, block, (1, a)), 0, a) for a, matrix in enumerate(matrices)]


def _product_eigenstates(
    grid: AbstractGrid, potential: np.ndarray, mass: float, rotation: float, count: int
) -> tuple[Array, Array]:
    """LOBPCG, started and preconditioned by the separable problem through the potential's minimum."""
    kinetic = [axis.kinetic_matrix / mass for axis in grid.axes]
    centre: PyTree = np.unravel_index(potential.argmin(), grid.shape)
    cuts = [potential[(*centre[:a], slice(None), *centre[a + 1 :])] for a in range(len(centre))]
    levels, bases = zip(*(np.linalg.eigh(t + np.diag(cut)) for t, cut in zip(kinetic, cuts)))
    separable = reduce(np.add.outer, levels)
    lowest = np.argsort(separable.ravel(), kind="stable")[: count + 4]

    def transform(block: np.ndarray, back: bool) -> np.ndarray:
        block = block.reshape(*grid.shape, -1)
        for a, basis in enumerate(bases):
            block = np.moveaxis(np.tensordot(basis if back else basis.T, block, (1, a)), 0, a)
        return block.reshape(grid.size, -1)

    def hamiltonian(block: np.ndarray) -> np.ndarray:
        block = block.reshape(*grid.shape, -1)
        image = (sum(_along_axes(kinetic, block)) + potential[..., None] * block).reshape(grid.size, -1)
        return image + 1j * rotation * grid.curl(block.reshape(grid.size, -1).T).T if rotation else image

    def residual(vectors: np.ndarray) -> tuple[np.ndarray, float]:
        image = hamiltonian(vectors)
        energies = (vectors.conj() * image).sum(0).real
        return energies, np.linalg.norm(image - energies * vectors, axis=0).max() / (shifted[lowest[-1]] or 1.0)

    shifted = separable.ravel() - 2 * separable.min() + separable.ravel()[lowest[-1]]
    guess = transform((np.arange(grid.size)[:, None] == lowest).astype(complex if rotation else float), True)
    energies, error = residual(guess[:, :count])
    if error < _AIM:  # The potential is separable.
        return energies, guess[:, :count]
    # Noise lets the iteration reach symmetry classes and wells that the guess lacks.
    guess += 1e-2 * np.random.default_rng(0).normal(size=guess.shape) / np.sqrt(grid.size)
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


def _traced_eigenstates(system: GridSystem, potential: Array, rotation: Scalar, count: int) -> tuple[Array, Array]:
    """The host finds them while the program runs, so they are those of a plain call. They are NaN if it fails."""
    grid, kind = system.grid, float if system.rotation is None else complex

    def on_host(potential: Array, mass: Array, rotation: Array) -> tuple[np.ndarray, np.ndarray]:
        try:
            energies, vectors = _product_eigenstates(grid, np.asarray(potential), float(mass), float(rotation), count)
        except ValueError:
            return np.full(count, np.nan), np.full((grid.size, count), np.nan, kind)
        return np.asarray(energies), np.asarray(vectors, kind)

    reason = (
        "On a ProductGrid the eigenstates of h have no derivative. Use ground_state, give the orbital, "
        "or prepare the state outside grad."
    )
    shapes = jax.ShapeDtypeStruct((count,), float), jax.ShapeDtypeStruct((grid.size, count), kind)
    numbers = refuse_derivative((potential, system.mass, rotation), reason)
    return jax.pure_callback(on_host, shapes, *numbers, vmap_method="sequential")


def initial_value(name: str, term: Term) -> Array:
    """The term at t = 0, in NumPy unless it is traced."""
    if not isinstance(term, Drive):
        return term if is_traced(term) else np.asarray(term)
    return as_array(f"{name} at t = 0", term(0.0))


def lowest_orbitals(system: System, count: int) -> tuple[Array, Array]:
    """The lowest energies of h at t = 0, and its eigenvectors as columns."""
    if not isinstance(system, GridSystem):
        h = initial_value("h", system.h)
    elif len(system.grid.axes) == 1:
        potential = initial_value("potential", system.potential)
        h = system.grid.axes[0].kinetic_matrix / system.mass + namespace(potential).diag(potential)
    else:
        potential = initial_value("potential", system.potential)
        rotation = 0.0 if system.rotation is None else initial_value("rotation", system.rotation).real
        if is_traced(potential, system.mass, rotation):
            return _traced_eigenstates(system, potential, rotation, count)
        return _product_eigenstates(system.grid, np.asarray(potential), float(system.mass), float(rotation), count)
    xp = namespace(h)
    energies, vectors = eigh(h) if xp is jnp else np.linalg.eigh(h)
    vectors = vectors[:, :count]
    # Fix each phase by the first sizeable element; the largest is ambiguous under reflection.
    size = xp.abs(vectors)
    first = (size > _SIZEABLE * size.max(0)).argmax(0)
    pivot = vectors[first, np.arange(count)]
    return energies[:count], vectors * (abs(pivot) / pivot)
