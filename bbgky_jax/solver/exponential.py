"""exp(−i (H − ⟨H⟩)) ψ for a band matrix, as a Chebyshev series (Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, held, times_minus_i
from ..fock.bands import REACH, apply_bands, padded, shifted, spectral_bounds

_MOST_TERMS = 64  # A reverse gradient needs a bound on the loop. Where they do not suffice, the step is shortened.
_LEAST_WIDTH = 0.1  # An ideal gas has none, but the derivative by its coupling needs some terms.
_ANGLES = np.pi * (np.arange(_MOST_TERMS) + 0.5) / _MOST_TERMS
_TO_SERIES = 2 / _MOST_TERMS * np.cos(np.outer(np.arange(_MOST_TERMS), _ANGLES))
Recurrence = tuple[Array, Array]


def _two_terms(bands: Array, psi: Array, weights: Array, carry: Recurrence) -> Recurrence:
    """Of Clenshaw's recurrence. Taken in pairs, they overwrite their arrays in place."""

    def term(older: Array, newer: Array, weight: Array) -> Array:
        found = apply_bands(bands, newer) - older[:, REACH:-REACH] + weight[0] * psi + weight[1] * times_minus_i(psi)
        return jax.lax.dynamic_update_slice(older, found, (0, REACH))

    odd = term(*carry, weights[1])
    return odd, term(carry[1], odd, weights[0])


@jax.custom_jvp
def _recurrence(bands: Array, psi: Array, series: Array, pairs: Array) -> Recurrence:
    def downwards(i: Array, carry: Recurrence) -> Recurrence:
        return _two_terms(bands, psi, series[pairs - 1 - i], carry)

    return jax.lax.fori_loop(0, pairs, downwards, (padded(0 * psi),) * 2)


@_recurrence.defjvp
def _with_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Recurrence, Recurrence]:
    """The same in a loop of fixed length, which is slower, but which JAX can transpose."""

    def bounded(bands: Array, psi: Array, series: Array) -> Recurrence:
        def downwards(carry: Recurrence, row: tuple[Array, Array]) -> tuple[Recurrence, None]:
            return jax.lax.cond(row[0] < primals[3], partial(_two_terms, bands, psi, row[1]), lambda x: x, carry), None

        rows = np.arange(len(series)), series
        return jax.lax.scan(jax.checkpoint(downwards, prevent_cse=False), (padded(0 * psi),) * 2, rows, reverse=True)[0]

    return jax.jvp(bounded, primals[:3], tangents[:3])


def exponential(bands: Array, psi: Array, negligible: Array) -> tuple[Array, Array]:
    """With the size of the series' last terms, which is not negligible if H is too wide for it."""
    lowest, highest = spectral_bounds(held(bands))
    centre, width = (highest + lowest) / 2, jnp.maximum((highest - lowest) / 2, _LEAST_WIDTH)
    doubled = shifted(bands, -centre) * (2 / width)
    mean = jnp.vdot(psi, apply_bands(doubled, padded(psi))) / (2 * jnp.vdot(psi, psi))
    phases = width * (np.cos(_ANGLES) - mean)
    series = (_TO_SERIES @ jnp.stack([jnp.cos(phases), jnp.sin(phases)], 1)).reshape(-1, 2, 2)
    sizes = jnp.abs(held(series)).max((1, 2))
    pairs = ((sizes > negligible) * np.arange(1, len(sizes) + 1)).max()
    odd, even = _recurrence(doubled, psi, series, pairs)
    lowest_term = series[0, 0, 0] * psi + series[0, 0, 1] * times_minus_i(psi)
    return even[:, REACH:-REACH] - (apply_bands(doubled, odd) + lowest_term) / 2, sizes[-1]
