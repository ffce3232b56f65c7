"""QuTiP's states of several particles, which it writes over tensor products."""

import math

import numpy as np
from jaxtyping import PyTree

from ..base import as_array
from ..base.checks import is_qobj
from ..fock.basis import number_states

_SYMMETRIC = 1e-6  # The fraction of a state that may lie outside the bosonic ones.


def _symmetriser(modes: int, particles: int) -> np.ndarray:
    """The number states as columns over the product states."""
    labels = np.indices((modes,) * particles).reshape(particles, -1)
    occupations = (labels[..., None] == np.arange(modes)).sum(0)
    belongs = (occupations[:, None] == number_states(modes, particles)).all(-1)
    return belongs / np.sqrt(belongs.sum(0))


def over_number_states(name: str, value: PyTree, modes: int) -> PyTree:
    """A ket or a density matrix from `qutip.tensor`, or a list of such kets. Anything else stays as it is."""
    if isinstance(value, list | tuple) and any(map(is_qobj, value)):
        return [over_number_states(name, x, modes) for x in value]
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
