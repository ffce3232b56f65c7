"""The lowest eigenstates of the one-body Hamiltonian."""

import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import PyTree

from ..base import Array, array_module, as_array, eigh, is_traced, refuse_derivative
from ..fock.components import Matrices, at_each_point, over_modes
from .base import System
from .drive import Drive, Term
from .grids import LONG, AbstractGrid, FourierGrid, UniformAxis
from .spaces import grid_of, is_grid

# Relative residuals of the eigenstates. The latter is ample for a start.
_AIM = 1e-10
_ACCEPTED = 1e-6
_SIZEABLE = 0.3  # Of the largest element: well clear of rounding, and unlike any ratio that symmetry gives.


def _is_long_line(grid: AbstractGrid) -> bool:
    return len(grid.axes) == 1 and isinstance(grid.axes[0], UniformAxis) and grid.size >= LONG


def _kinetic(grid: AbstractGrid, block: np.ndarray) -> np.ndarray:
    """p²/2 on functions along the first axes."""
    if not _is_long_line(grid):
        each = (np.moveaxis(np.tensordot(x.kinetic_matrix, block, (1, a)), 0, a) for a, x in enumerate(grid.axes))
        return reduce(np.add, each)
    with jax.ensure_compile_time_eval():
        real, imaginary = np.asarray(grid.kinetic(np.stack([block.T.real, block.T.imag])))
    return real.T + 1j * imaginary.T if np.iscomplexobj(block) else real.T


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
        kinetic = _kinetic(grid, part) / h.masses[c]
        image = (kinetic + h.potentials[c][..., None] * part).reshape(grid.size, -1)
        if h.rotations is not None:
            image = image + 1j * h.rotations[c] * grid.curl(part.reshape(grid.size, -1).T).T
        images.append(image)
    total = np.concatenate(images)
    return total if h.rabi is None else total + at_each_point(h.rabi, block.reshape(len(total), -1).T).T


def _kind(h: _OneBody) -> type:
    is_real = h.rotations is None and (h.rabi is None or not np.iscomplexobj(h.rabi))
    return float if is_real else complex


class _Approximation(NamedTuple):
    """An easier problem, which starts and preconditions the search."""

    guess: np.ndarray  # Its lowest states.
    width: float  # Twice the range of their levels.
    inverse: Callable[[np.ndarray], np.ndarray]  # That of the problem, once its lowest level is that range.


def _zeeman(h: _OneBody) -> np.ndarray:
    return np.zeros(len(h.masses)) if h.rabi is None else np.diagonal(h.rabi).real.min(0)


def _by_cuts(grid: AbstractGrid, h: _OneBody, count: int) -> _Approximation:
    each = zip(h.potentials, _zeeman(h), h.masses)
    parts = [_Separable.of(grid, np.asarray(x + shift), float(m)) for x, shift, m in each]
    levels = np.concatenate([part.levels for part in parts])
    lowest = np.argsort(levels, kind="stable")[:count]

    def transform(block: np.ndarray, back: bool) -> np.ndarray:
        return np.concatenate([part.transform(x, back) for part, x in zip(parts, np.split(block, len(parts)))])

    shifted = levels - 2 * levels.min() + levels[lowest[-1]]
    guess = transform((np.arange(len(levels))[:, None] == lowest).astype(_kind(h)), True)
    return _Approximation(guess, shifted[lowest[-1]], lambda x: transform(transform(x, False) / shifted[:, None], True))


def _by_differences(grid: AbstractGrid, h: _OneBody, count: int) -> _Approximation:
    """The eigenstates on a line, with the second difference for p²."""
    axis = cast(UniformAxis, grid.axes[0])
    n = grid.size
    offsets = [-1, 1, *[1 - n, n - 1] * isinstance(axis, FourierGrid)]
    free = scipy.sparse.diags_array([2.0, *[-1.0] * len(offsets)], offsets=[0, *offsets], shape=(n, n))
    potential = (h.potentials + _zeeman(h)[:, None]).ravel()
    kinetic = scipy.sparse.block_diag([free / (2 * mass * axis.spacing**2) for mass in h.masses])
    matrix = (kinetic + scipy.sparse.diags_array(potential - potential.min())).tocsc()
    below = -1 / (h.masses.max() * (n * axis.spacing) ** 2)
    start = np.random.default_rng(0).normal(size=len(potential))
    levels, guess = scipy.sparse.linalg.eigsh(matrix, count, sigma=below, v0=start)
    factors = scipy.sparse.linalg.splu(
        (matrix + (levels[-1] - 2 * levels[0]) * scipy.sparse.eye_array(len(potential))).tocsc().astype(_kind(h))
    )
    return _Approximation(guess.astype(_kind(h)), 2 * np.ptp(levels), factors.solve)


def _product_eigenstates(grid: AbstractGrid, h: _OneBody, count: int) -> tuple[Array, Array]:
    """The eigenstates by LOBPCG, which forms no matrix over all the points."""
    easier = (_by_differences if _is_long_line(grid) else _by_cuts)(grid, h, count + 4 * len(h.masses))
    hamiltonian = partial(_applied, grid, h)
    guess = easier.guess

    def residual(vectors: np.ndarray) -> tuple[np.ndarray, float]:
        image = hamiltonian(vectors)
        energies = (vectors.conj() * image).sum(0).real
        return energies, np.linalg.norm(image - energies * vectors, axis=0).max() / (easier.width or 1.0)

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
            M=easier.inverse,
            tol=_AIM * easier.width,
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
    kind = _kind(h)
    size = len(h.masses) * grid.size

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
    potentials = [initial_value("potential", x.potential) for x in parts]
    masses = [x.mass for x in parts]
    rotations = [0.0 if x.rotation is None else initial_value("rotation", x.rotation).real for x in parts]
    xp = array_module(potentials, masses, rotations)
    h = _OneBody(xp.array(potentials), xp.array(masses), xp.array(rotations), _initial_rabi(system))
    return h if any(part.rotation is not None for part in parts) else h._replace(rotations=None)


def initial_matrix(system: System) -> Array:
    """h at t = 0, on sites or on one axis."""
    if system.space.names:
        blocks = [initial_matrix(part) for part in system.components]
        rabi = _initial_rabi(system)
        h = (jax.scipy if is_traced(blocks) else scipy).linalg.block_diag(*blocks)
        return h if rabi is None else h + over_modes(rabi, system.space.base.size)
    if not is_grid(system.space):
        return initial_value("h", system.h)
    potential = initial_value("potential", system.potential)
    return system.grid.axes[0].kinetic_matrix / system.mass + array_module(potential).diag(potential)


def lowest_orbitals(system: System, count: int) -> tuple[Array, Array]:
    """The lowest energies of h at t = 0, and its eigenvectors as columns."""
    if is_grid(system.space) and len(system.space.base.shape) > 1:
        whole = _on_product_grid(system)
        if is_traced(whole):
            return _traced_eigenstates(grid_of(system.space), whole, count)
        return _product_eigenstates(grid_of(system.space), jax.tree.map(np.asarray, whole), count)
    if is_grid(system.space) and _is_long_line(grid_of(system.space)) and not is_traced(h := _on_product_grid(system)):
        energies, vectors = _product_eigenstates(grid_of(system.space), jax.tree.map(np.asarray, h), count)
    else:
        matrix = initial_matrix(system)
        energies, vectors = eigh(matrix) if array_module(matrix) is jnp else np.linalg.eigh(matrix)
    xp = array_module(vectors)
    vectors = vectors[:, :count]
    # Fix each phase by the first sizeable element; the largest is ambiguous under reflection.
    size = xp.abs(vectors)
    first = (size > _SIZEABLE * size.max(0)).argmax(0)
    pivot = vectors[first, np.arange(len(first))]
    return energies[:count], vectors * (abs(pivot) / pivot)
