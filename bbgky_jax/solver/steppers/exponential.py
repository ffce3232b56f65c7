"""exp(−i (H − ⟨H⟩)) ψ for a band matrix, as a Chebyshev series (Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, Split, held
from ...fock.bands import REACH, apply_bands, padded, shifted, spectral_bounds
from ...fock.kernels import isolated

_MOST_TERMS = 64  # A reverse gradient needs a bound on the loop. Where they do not suffice, the step is shortened.
_LEAST_WIDTH = 0.1  # An ideal gas has none, but the derivative by its coupling needs some terms.
_ANGLES = np.pi * (np.arange(_MOST_TERMS) + 0.5) / _MOST_TERMS
_TO_SERIES = 2 / _MOST_TERMS * np.cos(np.outer(np.arange(_MOST_TERMS), _ANGLES))
Recurrence = tuple[Split, Split]


def _term(bands: Array, psi: Split, older: Split, newer: Split, weight: Array) -> Split:
    return apply_bands(bands, newer) - older[REACH:-REACH] + psi * Split(weight[0], -weight[1])


def _last_term(bands: Array, psi: Split, odd: Split, even: Split, weight: Array) -> Split:
    return even[REACH:-REACH] - (apply_bands(bands, odd) + psi * Split(weight[0], -weight[1])) * 0.5


def _two_terms(bands: Array, psi: Split, weights: Array, carry: Recurrence) -> Recurrence:
    """Of Clenshaw's recurrence. Taken in pairs, they overwrite their arrays in place."""

    def term(older: Split, newer: Split, weight: Array) -> Split:
        found = isolated(_term, bands, psi, older, newer, weight)  # Fused with the update, it would not vectorise.
        return jax.tree.map(lambda x, new: jax.lax.dynamic_update_slice(x, new, (REACH,)), older, found)

    odd = term(*carry, weights[1])
    return odd, term(carry[1], odd, weights[0])


@jax.custom_jvp
def _recurrence(bands: Array, psi: Split, series: Array, pairs: Array) -> Recurrence:
    def downwards(i: Array, carry: Recurrence) -> Recurrence:
        return _two_terms(bands, psi, series[pairs - 1 - i], carry)

    return jax.lax.fori_loop(0, pairs, downwards, (padded(psi * 0.0),) * 2)


@_recurrence.defjvp
def _with_tangent(primals: PyTree, tangents: PyTree) -> tuple[Recurrence, Recurrence]:
    """The same in a loop of fixed length, which is slower, but which JAX can transpose."""

    def bounded(bands: Array, psi: Split, series: Array) -> Recurrence:
        def downwards(carry: Recurrence, row: tuple[Array, Array]) -> tuple[Recurrence, None]:
            return jax.lax.cond(row[0] < primals[3], partial(_two_terms, bands, psi, row[1]), lambda x: x, carry), None

        rows, start = (np.arange(len(series)), series), (padded(psi * 0.0),) * 2
        return jax.lax.scan(jax.checkpoint(downwards, prevent_cse=False), start, rows, reverse=True)[0]

    return jax.jvp(bounded, primals[:3], tangents[:3])


def exponential(bands: Array, psi: Array, negligible: Array) -> tuple[Array, Array]:
    """With the size of the series' last terms, which is not negligible if H is too wide for it."""
    lowest, highest = spectral_bounds(held(bands))
    centre, width = (highest + lowest) / 2, jnp.maximum((highest - lowest) / 2, _LEAST_WIDTH)
    doubled = shifted(bands, -centre) * (2 / width)
    parts = Split(*psi)
    image = isolated(apply_bands, doubled, padded(parts))
    mean = (parts.real @ image.real + parts.imag @ image.imag) / (2 * jnp.vdot(psi, psi))
    phases = width * (np.cos(_ANGLES) - mean)
    series = (_TO_SERIES @ jnp.stack([jnp.cos(phases), jnp.sin(phases)], 1)).reshape(-1, 2, 2)
    sizes = jnp.abs(held(series)).max((1, 2))
    pairs = ((sizes > negligible) * np.arange(1, len(sizes) + 1)).max()
    end = isolated(_last_term, doubled, parts, *_recurrence(doubled, parts, series, pairs), series[0, 0])
    return end.stacked, sizes[-1]
