"""A few mode functions that stand for all the modes.

A state's mode functions are a linear map of any z with z z† = 1. That need hold only in the mean, so a few random z
will do. The lowest modes would make most of their noise. So some orthonormal z are kept exact, and taken out of the
random ones. Any such set leaves no bias. The one here is near the lowest modes, and is a smooth function of the
condensate.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array
from ...fields.rows import across_complex
from ...systems.spaces import Space, is_spinor, over_components, species_count

_DEGREES = {1: 8, 2: 3, 3: 2}  # By the dimensions. Each gives about nine modes, with all of the second degree.
_HIGHEST = 8  # Along a long axis, whose modes are the softest.
_FILLED = 0.1  # Of the mean density along an axis: with more at its ends, the cloud fills it, and waves suit it better.
_TIE = 1e-3  # Of two components that are this nearly equal, the first counts as the fuller.
_FLOOR = 1e-6  # Added to the condensate, so that the set stays independent where that vanishes.


def _powers(space: Space) -> list[tuple[int, ...]]:
    """The powers of the coordinates that the exact mode functions start from, the lowest first."""
    if space.size == 1:
        return []
    shape = space.shape
    degree = _DEGREES.get(len(space.shape), 2)
    lengths = np.array([np.ptp(x) for x in space.coordinates])
    tops = np.clip(np.round(degree * lengths / lengths[lengths > 0].min()), degree, _HIGHEST).astype(int)
    found = {x for x in itertools.product(range(degree + 1), repeat=len(shape)) if 0 < sum(x) <= degree}
    found |= {tuple(n * unit) for unit, top in zip(np.eye(len(shape), dtype=int), tops) for n in range(1, top + 1)}
    return sorted((x for x in found if np.all(np.less(x, shape))), key=lambda x: (sum(x), x))[: space.size // 2]


def exact_count(space: Space) -> int:
    """The number of exact mode functions: a set for each component, and in a spinor the condensate's own shape."""
    components = len(space.names) or 1
    return components * (len(_powers(space.base)) + 1) - species_count(space)


def _factor(x: np.ndarray, marginal: Array, power: int) -> Array:
    """A power of the distance from the centre, or else a wave."""
    centre = marginal @ x
    spacing = np.ptp(x) / (len(x) - 1)
    scaled = (x - centre) / jnp.sqrt(marginal @ (x - centre) ** 2 + spacing**2)
    angle = 2 * np.pi * ((power + 1) // 2) * np.arange(len(x)) / len(x)
    wave = np.cos(angle) if power % 2 else np.sin(angle)
    return jnp.where(jax.lax.stop_gradient(marginal[0] + marginal[-1]) * len(x) > 2 * _FILLED, wave, scaled**power)


def _modulated(space: Space, phi: Array) -> Array:
    """The field of one component, and that times slowly varying functions."""
    fractions = (phi * phi.conj()).real.reshape(space.shape)
    fractions = fractions / fractions.sum()
    rows = [phi]
    for powers in _powers(space):
        row = (phi + _FLOOR / np.sqrt(space.size)).reshape(space.shape)
        for axis in np.flatnonzero(powers).tolist():
            x = space.coordinates[axis]
            marginal = jnp.moveaxis(fractions, axis, 0).reshape(space.shape[axis], -1).sum(1)
            row *= _factor(x.ravel(), marginal, powers[axis]).reshape(x.shape)
        rows.append(row.ravel())
    return jnp.stack(rows)


def smooth_rows(space: Space, phi: Array) -> Array:
    """The condensate times slowly varying functions, and across it."""
    parts = over_components(space, phi)
    count = len(space.names) or 1
    if is_spinor(space):  # Every component takes the shape of the fullest, as its own may be empty.
        weights = jax.lax.stop_gradient((parts * parts.conj()).real.sum(1))
        fullest = jnp.argmax(weights * (1 - _TIE * np.arange(count)))
        shapes = _modulated(space.base, jnp.asarray(parts)[fullest])
        rows = jnp.kron(jnp.roll(jnp.eye(count), fullest, 1), shapes)[1:]
    else:
        rows = jax.scipy.linalg.block_diag(*(_modulated(space.base, part)[1:] for part in parts))
    return across_complex(phi, rows, species_count(space))


def draws(seed: int, samples: int, size: int) -> np.ndarray:
    """Random phases. They have no noise on the diagonal of z z†, and half that of random signs beside it."""
    return np.exp(2j * np.pi * np.random.default_rng(seed).random((samples, size))) / np.sqrt(samples)


def completed(exact: Array, random: Array) -> Array:
    """The rows z: the exact ones made orthonormal, and then the random ones without their part along those."""
    exact = jnp.linalg.qr(exact.T)[0].T
    return jnp.concatenate([exact, random - (random @ exact.conj().T) @ exact])
