"""How fast the cluster closure amplifies errors about a condensate that mean field finds stable.

Squeezing mixes the moments with equally many operators on an excited mode, and the closure keeps only some of them.
That shows already between the condensate and its most squeezed partner, so the hierarchy is linearised in those two
modes, for many particles. It is small enough for NumPy, and nothing is compiled.
"""

from functools import lru_cache, reduce
from math import comb

import numpy as np

from ...fock.decomposition import completion_weight, trace_matrix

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


def _between(v: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """⟨ab|v|cd⟩ between columns, for any form of v."""
    if v.ndim == 4:
        for columns in (a.conj(), b.conj(), c, d):
            v = np.tensordot(v, columns, (0, 0))
        return v
    first, second = a.conj()[:, :, None] * c[:, None], b.conj()[:, :, None] * d[:, None]
    return np.tensordot(first, np.tensordot(np.diag(v) if v.ndim == 1 else v, second, 1), (0, 0)).swapaxes(1, 2)


def spurious_growth(h: np.ndarray, v: np.ndarray, natural: np.ndarray, order: int) -> float:
    """The growth rate beyond what mean field explains. `v` includes the number of partners.

    The condensate is the last of the orthonormal columns `natural`.
    """
    rest, phi = natural[:, :-1], natural[:, -1:]
    pull = (natural.conj().T @ h @ phi).ravel() + _between(v, natural, phi, phi, phi).ravel()
    chemical, speed = pull[-1].real, np.linalg.norm(pull[:-1])
    # Growth that is slower than the condensate's own motion does not last: its direction turns away.
    least = (1 + order / 4) * speed
    if 0.8 * order * (np.linalg.norm(v) if v.ndim == 4 else np.abs(v).max()) <= least:
        return 0.0
    field = _between(v, rest, phi, rest, phi)[:, 0, :, 0] + _between(v, rest, phi, phi, rest)[:, 0, 0]
    gaps, excited = np.linalg.eigh(rest.conj().T @ h @ rest + field)
    soft = rest @ excited / np.sqrt(np.abs(gaps - chemical) + 1e-12 * np.abs(gaps).max() + 1e-300)
    partners, squeezing, _ = np.linalg.svd(_between(v, soft, soft, phi, phi)[..., 0, 0])
    if squeezing[0] * order < 0.8:  # Too weak to couple moments across their gaps.
        return 0.0
    chi = soft @ partners[:, :1]
    two = np.hstack([phi, chi / np.linalg.norm(chi)])
    h, v = two.conj().T @ h @ two, _between(v, two, two, two, two)
    h[0, 1], h[1, 0] = -v[0, 0, 1, 0], -v[1, 0, 0, 0]  # In the frame that follows the condensate.
    gap = (h[1, 1] + v[1, 0, 1, 0] + v[1, 0, 0, 1]).real - chemical
    physical = np.sqrt(max(abs(v[1, 1, 0, 0]) ** 2 - gap**2, 0.0))
    elements = np.append(h, _PAIRS @ v.reshape(4, 4) @ _PAIRS.T)
    growth = np.linalg.eigvals(np.tensordot(elements, _response(len(natural), order), 1)).imag.max()
    growth -= 2 * order * physical  # A moment of 2ō operators may grow that much faster than the mean field.
    return growth if growth > least + 0.01 * order * abs(v[1, 1, 0, 0]) else 0.0
