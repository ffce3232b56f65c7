"""Random numbers for the samples of an ensemble.

Each sample carries its own key, and hands on a new one whenever it draws. So its noise does not depend on the other
samples, on the devices, or on where a run was interrupted.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float, UInt64

from ..base import ROUNDING, Array, Scalar, Split, T

Stored = Float[Array, "*samples 2"]  # A key, as two numbers in [0, 1). So it can be a part of a state.
Coins = UInt64[Array, "..."]
TOSSES = 21  # The random numbers in 64 coins.
_WORD = 2.0**32
_GENERATOR = "threefry2x32"  # By name, so that no setting of JAX changes a run.


def _fixed_stream(f: Callable[..., T]) -> Callable[..., T]:
    """Make f draw the numbers of JAX's default, as one of its settings changes those that a key gives."""

    @functools.wraps(f)
    def fixed(*arguments: object) -> T:
        with jax.threefry_partitionable(True):
            return f(*arguments)

    return fixed


@_fixed_stream
def keys_from(seed: Scalar, samples: int) -> Stored:
    return jax.random.bits(jax.random.key(seed, impl=_GENERATOR), (samples, 2), np.uint32) / np.float64(_WORD)


@_fixed_stream
def drawn(stored: Stored) -> tuple[Stored, Array]:
    """Split the key of one sample into what it stores next, and a key to use now."""
    words = jnp.round(jax.lax.stop_gradient(stored) * _WORD).astype(np.uint32)
    onward, key = jax.random.split(jax.random.wrap_key_data(words, impl=_GENERATOR))
    return jax.random.key_data(onward) / np.float64(_WORD), key


@_fixed_stream
def gaussian(keys: Stored, size: int) -> tuple[Stored, Array]:
    """For each sample its next key, and so many complex numbers with ⟨|z|²⟩ = 1."""

    def one(stored: Stored) -> tuple[Stored, Array]:
        onward, key = drawn(stored)
        return onward, jax.random.normal(key, (size,), complex)

    return jax.vmap(one)(keys)


@_fixed_stream
def coins(key: Array, *shape: int) -> Coins:
    return jax.random.bits(key, shape, np.uint64)


def tossed(coins: Coins, index: Scalar, precision: np.dtype) -> Split:
    """The numbers with this index: zero, or as often ±1 ± i.

    They have ⟨|z|²⟩ = 1 and ⟨|z|⁴⟩ = 2, as Gaussian ones do, and cost a small part of those.
    """
    bits = (coins >> (3 * jnp.asarray(index).astype(np.uint64))).astype(np.int32)
    size = bits & 1
    return Split(size * ((bits & 2) - 1), size * ((bits >> 1 & 2) - 1)).map(lambda x: x.astype(precision))


def sobol_gaussian(seed: int, sets: int, each: int, size: int) -> np.ndarray:
    """Rows as `gaussian` has them, in independent sets. Each is antithetic pairs of scrambled Sobol points."""
    engines = (scipy.stats.qmc.Sobol(2 * size, rng=rng) for rng in np.random.default_rng(seed).spawn(sets))
    points = np.stack([engine.random_base2(int(np.ceil(np.log2(each // 2))))[: each // 2] for engine in engines])
    normal = scipy.special.ndtri(np.clip(points, ROUNDING, 1 - ROUNDING)) / np.sqrt(2)  # It is infinite at the ends.
    rows = normal[..., 0::2] + 1j * normal[..., 1::2]
    return np.concatenate([rows, -rows], 1).reshape(-1, size)
