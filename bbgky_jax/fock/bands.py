"""An interaction on two modes, as a band matrix over their number states: it moves at most two particles.

Bands have shape (2, 5, states). Entry [:, 2 + j, r] is the real and the imaginary part of ⟨r|H|r + j⟩.
"""

from functools import lru_cache, partial, reduce

import jax.numpy as jnp
import numpy as np

from ..base import Array, Split
from .kernels import computed_once, opaque
from .operators import from_tensor
from .packing import to_parts

REACH = 2
_OFFSETS = range(2 * REACH + 1)
# The places of the elements of ρ₂, in its upper diagonals one after another.
_PLACES = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])
_ABOVE = np.sign(np.arange(3) - np.arange(3)[:, None])


@lru_cache(4)
def _weights(particles: int) -> np.ndarray:
    """[a, b, r]: the element of row r that takes out a pair with b in the second mode, and puts back one with a."""
    second = np.arange(particles - 1.0)  # In what is left.
    first = particles - 2 - second
    pair = np.sqrt([(first + 1) * (first + 2) / 2, (first + 1) * (second + 1), (second + 1) * (second + 2) / 2])
    return np.stack([np.pad(pair[a] * pair, ((0, 0), (a, 2 - a))) for a in range(3)])


def bands_of(v: Array, particles: int) -> Array:
    pairs, weights = to_parts(from_tensor(v)), opaque(_weights(particles))

    def band(j: int) -> Array:
        return jnp.asarray(sum(pairs[:, a, a + j, None] * weights[a, a + j] for a in range(3) if 0 <= a + j < 3))

    return jnp.stack([band(j - REACH) for j in _OFFSETS], 1)


def pair_density(psi: Array) -> Array:
    """The complex ρ₂, from the transpose of `bands_of`. It needs no gather."""
    split, states = Split(*computed_once(psi)), psi.shape[1]

    def band(j: int) -> Split:
        rows, products = np.arange(3 - j), split[: states - j] * split[j:].conj()
        return products.map(partial(jnp.matmul, opaque(_weights(states - 1)[rows, rows + j, : states - j])))

    upper = jnp.concatenate([band(j).stacked for j in range(REACH + 1)], 1)
    rho = upper[0, _PLACES] + 1j * _ABOVE * upper[1, _PLACES]
    return rho * (1 / jnp.trace(rho).real)


def padded(psi: Split) -> Split:
    return psi.map(lambda x: jnp.pad(x, REACH))


def apply_bands(bands: Array, psi: Split) -> Split:
    """H ψ, from the `padded` ψ."""
    states = bands.shape[-1]
    elements = (bands[0, j] if j == REACH else Split(*bands[:, j]) for j in _OFFSETS)
    return reduce(Split.__add__, (psi[j : j + states] * element for j, element in enumerate(elements)))


def shifted(bands: Array, shift: Array) -> Array:
    """H + shift."""
    return bands + shift * np.outer([1, 0], np.equal(_OFFSETS, REACH))[..., None]


def spectral_bounds(bands: Array) -> tuple[Array, Array]:
    """Gershgorin's."""
    radius = sum(jnp.sqrt(bands[0, j] ** 2 + bands[1, j] ** 2) for j in _OFFSETS if j != REACH)
    return (bands[0, REACH] - radius).min(), (bands[0, REACH] + radius).max()
