"""How fast the cluster closure amplifies errors about a condensate that mean field finds stable.

Squeezing mixes the moments with equally many operators on an excited mode, and the closure keeps only some of them.
That shows already between the condensate and its most squeezed partner, so the hierarchy is linearised in those two
modes, for many particles. It is small enough for NumPy, and nothing is compiled.
"""

from functools import lru_cache, reduce
from math import comb

import numpy as np

from ...base import ROUNDING, TINY, Array, Scalar, dagger
from ...fock.decomposition import completion_weight, trace_matrix
from ...fock.interactions import Interaction

_ONSET = 0.8  # Pairing times the order, beside a gap or a speed. Below it, moments do not couple across their gaps.
_NOISE = 0.01  # Times that product: a growth that eigenvalues near a double root show without being unstable.
_PAIRS = np.array([[1, 0, 0, 0], [0, 0.5**0.5, 0.5**0.5, 0], [0, 0, 0, 1]])  # Number states over product states.


def _trace(high: int, low: int) -> np.ndarray:
    return reduce(np.matmul, (trace_matrix(2, o) for o in range(low + 1, high + 1)), np.eye((low + 1) ** 2))


def _join_condensate(order: int, added: int) -> np.ndarray:
    """The join with `added` particles in the first mode, on flattened operators."""
    one = np.eye(order + added + 1, order + 1) * np.sqrt([comb(order - p + added, added) for p in range(order + 1)])
    return np.kron(one, one)


@lru_cache(32)
def _extension(modes: int, order: int) -> np.ndarray:
    """The derivative of the closure at a pure condensate, between elements of two of the modes."""
    clusters: list[np.ndarray] = []
    for o in range(1, order + 2):
        eta = sum((_join_condensate(k, o - k) @ c for k, c in enumerate(clusters, 1)), np.zeros(()))
        if o <= order:
            clusters.append(_trace(order, o) - eta)
    missing = np.eye((order + 1) ** 2) - _trace(order + 1, order) @ eta
    weights = [completion_weight(modes, order + 1, k) for k in range(order + 1)]
    return eta + sum(w * _trace(order + 1, k).T @ _trace(order, k) for k, w in enumerate(weights)) @ missing


@lru_cache(32)
def _response(modes: int, order: int) -> np.ndarray:
    """i times the Jacobian, for each element of h and of N v over number states: shape (4 + 9, size, size)."""

    def commutators(bodies: int, o: int) -> np.ndarray:
        lifted, one = comb(o, bodies) * _trace(o, bodies).reshape(-1, o + 1, o + 1), np.eye(o + 1)
        return np.array([np.kron(x, one) - np.kron(one, x.T) for x in lifted])

    above = _trace(order + 1, order) @ commutators(2, order + 1) @ _extension(modes, order)
    return np.concatenate([commutators(1, order), above - commutators(2, order)])


def _most_squeezed(h: Array, v: Interaction, natural: np.ndarray, chemical: Scalar) -> tuple[np.ndarray, float]:
    """The mode into which pairs leave the condensate most easily, and its pairing over its gap."""
    rest, phi = natural[:, :-1], natural[:, -1:]
    field = v.between(rest, phi, rest, phi)[:, 0, :, 0] + v.between(rest, phi, phi, rest)[:, 0, 0]
    gaps, excited = np.linalg.eigh(dagger(rest) @ h @ rest + field)
    soft = rest @ excited / np.sqrt(np.abs(gaps - chemical) + ROUNDING * np.abs(gaps).max() + TINY)
    partners, squeezing, _ = np.linalg.svd(v.between(soft, soft, phi, phi)[..., 0, 0])
    chi = soft @ partners[:, :1]
    return chi / np.linalg.norm(chi), squeezing[0]


def _lasting_growth(speed: Scalar, order: int) -> Scalar:
    """Growth that is slower than the condensate's own motion does not last: its direction turns away."""
    return (1 + order / 4) * speed


def outruns_growth(h: np.ndarray, bound: np.ndarray, phi: np.ndarray, order: int) -> np.ndarray:
    """For each condensate along the first axis, whether h alone turns it so fast that `spurious_growth` is 0.

    `bound` is that of the interaction, with the number of partners. It can slow the condensate by no more than that.
    """
    pull = (h @ phi[..., None])[..., 0]
    across = pull - phi * (phi.conj() * pull).sum(-1, keepdims=True)
    return _ONSET * order * bound <= _lasting_growth(np.linalg.norm(across, axis=-1) - bound, order)


def spurious_growth(h: Array, interaction: Interaction, natural: np.ndarray, order: int) -> float:
    """The growth rate beyond what mean field explains. The interaction includes the number of partners.

    The condensate is the last of the orthonormal columns `natural`.
    """
    phi = natural[:, -1:]
    pull = (dagger(natural) @ h @ phi).ravel() + interaction.between(natural, phi, phi, phi).ravel()
    chemical, speed = pull[-1].real, float(np.linalg.norm(pull[:-1]))
    least = _lasting_growth(speed, order)
    if _ONSET * order * interaction.bound <= least:
        return 0.0
    chi, squeezing = _most_squeezed(h, interaction, natural, chemical)
    if squeezing * order < _ONSET:
        return 0.0
    two = np.hstack([phi, chi])
    h, v = np.array(dagger(two) @ h @ two), np.asarray(interaction.between(two, two, two, two))
    h[0, 1], h[1, 0] = -v[0, 0, 1, 0], -v[1, 0, 0, 0]  # In the frame that follows the condensate.
    gap, pairing = (h[1, 1] + v[1, 0, 1, 0] + v[1, 0, 0, 1]).real - chemical, abs(v[1, 1, 0, 0])
    physical = np.sqrt(max(pairing**2 - gap**2, 0.0))
    elements = np.append(h, _PAIRS @ v.reshape(4, 4) @ _PAIRS.T)
    growth = np.linalg.eigvals(np.tensordot(elements, _response(len(natural), order), 1)).imag.max()
    growth -= 2 * order * physical  # A moment of 2ō operators may grow that much faster than the mean field.
    return growth if growth > least + _NOISE * order * pairing else 0.0
