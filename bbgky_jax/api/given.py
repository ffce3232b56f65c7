"""States from matrices and vectors that the user supplies."""

import math

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import Array, allowance, as_array, check_hermitian, flat_column, is_qobj, is_traced, show
from ..fock.basis import dimension, number_states, order_of
from ..fock.packing import pack
from ..methods.table import method_for
from ..states.abilities import NumberStates
from ..states.arguments import Particles, one_species, orbital_columns, pack_orbitals
from ..states.representation import Order, check_ability
from ..states.state import State
from ..systems.base import System
from ..systems.spaces import is_grid

_SYMMETRIC = 1e-6  # The fraction of a state that may lie outside the bosonic ones.
_NORMALISED = 1e-8  # The defect of a trace or a norm that is divided out without a word.


def _symmetriser(modes: int, particles: int) -> np.ndarray:
    """The number states as columns over the product states."""
    labels = np.indices((modes,) * particles).reshape(particles, -1)
    occupations = (labels[..., None] == np.arange(modes)).sum(0)
    belongs = (occupations[:, None] == number_states(modes, particles)).all(-1)
    return belongs / np.sqrt(belongs.sum(0))


def _over_number_states(name: str, value: PyTree, modes: int) -> PyTree:
    """A ket or a density matrix from `qutip.tensor`, or a list of such kets. Anything else stays as it is."""
    if isinstance(value, list | tuple) and any(map(is_qobj, value)):
        return [_over_number_states(name, x, modes) for x in value]
    if not is_qobj(value) or len(levels := value.dims[0]) == 1 or math.prod(levels) == modes:
        return value
    if set(levels) != {modes}:
        raise ValueError(
            f"{name} is a tensor product of systems with {levels} levels, but each particle has {modes}. "
            "If those are oscillators, pick out the amplitudes of fock.number_states(modes, particles)."
        )
    given = as_array(name, value)
    onto = _symmetriser(modes, len(levels))
    found = onto.T @ given if given.ndim == 1 else onto.T @ given @ onto
    if np.linalg.norm(found) ** 2 < (1 - _SYMMETRIC) * np.linalg.norm(given) ** 2:
        raise ValueError(
            f"{name} is a state of {len(levels)} particles, but not of bosons: a part of it is not symmetric under "
            "their exchange, as in a product of mixed states. Project it on the symmetric states, and normalise it."
        )
    return found


def plan_number_states(
    what: str, system: System, particles: Particles, order: Order, modes: int
) -> tuple[NumberStates, Array]:
    method = method_for(order)
    check_ability(what, method.plain, NumberStates)
    return method.plan(system, particles, order, modes)


def given_orbitals(system: System, orbitals: ArrayLike | None) -> tuple[int, Array | None]:
    """The number of modes, and on a grid the given orbitals, packed."""
    one_species("A given RDM or wavefunction", system)
    if not is_grid(system.space):
        if orbitals is not None:
            raise ValueError("orbitals has no meaning on a fixed basis. Give the state in the system's own modes.")
        return system.modes, None
    if orbitals is None:
        raise ValueError("On a grid, orbitals must give the values of the modes, of shape (*grid.shape, modes).")
    columns = orbital_columns("orbitals", orbitals, system.space)
    return columns.shape[1], pack_orbitals(columns)


def from_rdm(system: System, rho: ArrayLike, particles: Particles, *, orbitals: ArrayLike | None = None) -> State:
    """The state with a given top RDM. It works under `jit` and `grad`.

    Args:
        system: The Hamiltonian.
        rho: A Hermitian matrix over number states, with trace 1. The order follows from its size; with one mode, where
            it cannot, it is 1.
        particles: The number of atoms. In a mixture, a dict by species.
        orbitals: On a grid, the values of the modes, with shape (*grid.shape, modes).

    Returns:
        A `State`.

    Examples:
        >>> bb.from_rdm(bb.bose_hubbard(2), np.eye(3) / 3, 10).order
        2
    """
    modes, packed = given_orbitals(system, orbitals)
    rho = as_array("rho", _over_number_states("rho", rho, modes))
    order = order_of(len(rho), modes) if rho.ndim == 2 and rho.shape[0] == rho.shape[1] else None
    if order is None:
        sizes = ", ".join(str(dimension(modes, o)) for o in range(1, 5))
        raise ValueError(f"rho has shape {rho.shape}, but on {modes} modes it must be square, of size {sizes}, …")
    representation, count = plan_number_states("from_rdm", system, particles, order, modes)
    check_hermitian("rho", rho)
    if not is_traced(rho) and abs(np.trace(rho) - 1) > allowance(rho, _NORMALISED):
        raise ValueError(f"rho has trace {np.trace(rho).real:.10g}, but an RDM has trace 1. Divide it by its trace.")
    rho = rho if is_traced(rho) else rho / np.trace(rho).real
    return State(pack(rho + rho.conj().T) / 2, packed, count, representation)


def from_wavefunction(
    system: System,
    psi: ArrayLike,
    particles: int,
    order: Order,
    *,
    weights: ArrayLike | None = None,
    orbitals: ArrayLike | None = None,
) -> State:
    """The state with a given wavefunction, or a mixture of several.

    Args:
        system: The Hamiltonian.
        psi: Normalised amplitudes over `fock.number_states(modes, particles)`. With `weights`, one such row for each.
        particles: The number of atoms. In a mixture, a dict by species.
        order: A whole number, at which the hierarchy is truncated, or "full", "bogoliubov" or "wigner".
        weights: The probabilities with which the rows of `psi` are mixed.
        orbitals: As in `from_rdm`.

    Returns:
        A `State`.

    Examples:
        >>> cat = bb.from_wavefunction(bb.bose_hubbard(2), np.array([1, 0, 0, 1]) / np.sqrt(2), 3, "full")
        >>> print(cat.natural_populations().round(3))
        [0.5 0.5]
    """
    modes, packed = given_orbitals(system, orbitals)
    whole = plan_number_states("from_wavefunction", system, particles, "full", modes)[0]
    representation, count = plan_number_states("from_wavefunction", system, particles, order, modes)
    psi = as_array("psi", _over_number_states("psi", psi, modes))
    mixed = weights is not None
    psi = psi if mixed else flat_column(psi)
    weights = flat_column(as_array("weights", weights if mixed else [1.0], real=True))
    shape = (*(weights.shape if mixed else ()), whole.states)
    if psi.shape != shape or weights.ndim != 1:
        raise ValueError(
            f"psi has shape {psi.shape}, but it needs one row a weight and one entry a number state: {shape}."
        )
    rows = psi.reshape(len(weights), -1)
    if not is_traced(weights) and (weights.min() < 0 or abs(weights.sum() - 1) > allowance(weights, _NORMALISED)):
        raise ValueError(f"weights must not be negative, and must sum to 1, but they are {show(weights)}.")
    if not is_traced(rows) and np.abs(np.linalg.norm(rows, axis=1) - 1).max() > allowance(rows, _NORMALISED):
        raise ValueError(f"psi has the norm {show(np.linalg.norm(rows, axis=1))}, not 1. Divide it by its norm.")
    rows = rows if is_traced(rows) else rows / np.linalg.norm(rows, axis=1, keepdims=True)
    weights = weights if is_traced(weights) else weights / weights.sum()
    return State(representation.from_waves(rows, weights, whole), packed, count, representation)
