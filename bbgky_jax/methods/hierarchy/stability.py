"""How fast the cluster closure amplifies errors about a condensate that mean field finds stable.

Squeezing mixes the moments with equally many operators on an excited mode, and the closure keeps only some of them.
That shows already between the condensate and its most squeezed partner, so the hierarchy is linearised in those two
modes, for many particles.
"""

from functools import lru_cache, reduce
from math import comb

import jax.numpy as jnp
import numpy as np

from ...base import ROUNDING, TINY, Array, Scalar, array_module, dagger, zero_unless
from ...fock.decomposition import completion_weight, trace_matrix
from ...fock.interactions import Interaction, as_interaction

_ONSET = 0.8  # Pairing times the order, beside a gap or a speed. Below it, moments do not couple across their gaps.
E_FOLDS = 4.0  # The amplification from which it matters. Variances are then off by 1 or 2%.
_CONDENSED = 0.6  # The least population of an orbital that counts as a condensate.
_UNPHYSICAL = 1.01  # With a larger one, the run has already broken down, and its state says nothing.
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
        lifted = comb(o, bodies) * _trace(o, bodies).reshape(-1, o + 1, o + 1)
        one = np.eye(o + 1)
        return np.array([np.kron(x, one) - np.kron(one, x.T) for x in lifted])

    above = _trace(order + 1, order) @ commutators(2, order + 1) @ _extension(modes, order)
    return np.concatenate([commutators(1, order), above - commutators(2, order)])


def _most_squeezed(h: Array, v: Interaction, natural: Array, chemical: Scalar) -> tuple[Array, Array]:
    """The mode into which pairs leave the condensate most easily, and its pairing over its gap."""
    rest = natural[:, :-1]
    phi = natural[:, -1:]
    field = v.between(rest, phi, rest, phi)[:, 0, :, 0] + v.between(rest, phi, phi, rest)[:, 0, 0]
    gaps, excited = jnp.linalg.eigh(dagger(rest) @ h @ rest + field)
    soft = rest @ excited / jnp.sqrt(jnp.abs(gaps - chemical) + ROUNDING * jnp.abs(gaps).max() + TINY)
    pairing = v.between(soft, soft, phi, phi)[..., 0, 0]
    squares, partners = jnp.linalg.eigh(pairing @ dagger(pairing))
    chi = soft @ partners[:, -1:]
    return chi / jnp.linalg.norm(chi), jnp.sqrt(squares[-1])


def _lasting_growth(speed: Scalar, order: int) -> Scalar:
    """Growth that is slower than the condensate's own motion does not last: its direction turns away."""
    return (1 + order / 4) * speed


def may_grow(h: Array, bound: Array, rho1: Array, order: int) -> Array:
    """A quick test that `spurious_growth` may be above 0, over any leading axes.

    There must be a condensate, which h alone does not turn too fast. `bound` is that of the interaction, with the
    number of partners. It can slow the condensate by no more than that.
    """
    xp = array_module(h, bound, rho1)
    populations, natural = xp.linalg.eigh(rho1)
    largest = populations[..., -1]
    phi = natural[..., -1]
    pull = (h @ phi[..., None])[..., 0]
    across = pull - phi * (phi.conj() * pull).sum(-1, keepdims=True)
    slowest = xp.linalg.norm(across, axis=-1) - bound
    return (_CONDENSED < largest) & (largest < _UNPHYSICAL) & (_ONSET * order * bound > _lasting_growth(slowest, order))


def spurious_growth(h: Array, v: Interaction, partners: Scalar, rho1: Array, order: int) -> Array:
    """The growth rate beyond what mean field explains, about the most occupied natural orbital."""
    interaction = as_interaction(partners * v.array)
    natural = jnp.linalg.eigh(rho1)[1]
    phi = natural[:, -1:]
    pull = (dagger(natural) @ h @ phi).ravel() + interaction.between(natural, phi, phi, phi).ravel()
    chemical = pull[-1].real
    least = _lasting_growth(jnp.linalg.norm(pull[:-1]), order)
    chi, squeezing = _most_squeezed(h, interaction, natural, chemical)

    def in_two_modes() -> Array:
        two = jnp.hstack([phi, chi])
        w = interaction.between(two, two, two, two)
        # In the frame that follows the condensate.
        one_body = (dagger(two) @ h @ two).at[0, 1].set(-w[0, 0, 1, 0]).at[1, 0].set(-w[1, 0, 0, 0])
        gap = (one_body[1, 1] + w[1, 0, 1, 0] + w[1, 0, 0, 1]).real - chemical
        pairing = jnp.abs(w[1, 1, 0, 0])
        physical = jnp.sqrt(jnp.maximum(pairing**2 - gap**2, 0.0))
        elements = jnp.append(one_body, _PAIRS @ w.reshape(4, 4) @ _PAIRS.T)
        growth = jnp.linalg.eigvals(jnp.tensordot(elements, _response(len(natural), order), 1)).imag.max()
        growth -= 2 * order * physical  # A moment of 2ō operators may grow that much faster than the mean field.
        return jnp.where(growth > least + _NOISE * order * pairing, growth, 0.0)

    return zero_unless((_ONSET * order * interaction.bound > least) & (squeezing * order >= _ONSET), in_two_modes)
