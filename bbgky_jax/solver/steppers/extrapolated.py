"""The integrator for MCTDHB with many atoms in two orbitals.

The spectrum of the coefficients' Hamiltonian widens with N, and explicit steps would have to resolve all of it. Here
the coefficients move by exponentials, while the orbitals leapfrog. That scheme is symmetric in time, so runs with
different numbers of substeps extrapolate to high order (Gragg, SIAM J. Numer. Anal. 2, 384).
"""

from functools import partial
from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, Scalar, chosen, held, is_transformed
from ...dynamics.representations.base import Representation
from ...dynamics.representations.wavefunction import Wavefunction
from ...dynamics.right_hand_side import Equation
from ...fock.bands import bands_of
from ...fock.packing import to_complex, to_parts
from ...systems.trap import potential_over_kinetic
from .exponential import exponential
from .lawson import AbstractLawson, Picture, kinetic_levels

_SUBSTEPS = np.array([2, 4, 6, 8])  # Order 6 takes twice the steps, and orders 10 and 12 take no fewer.
_NEGLIGIBLE = 1e-2  # Of the tolerance: the terms that an exponential may drop.
_FEWEST, _TIGHTEST = 1e-6, 1e-13  # Limits to `_strictness`. Below that tolerance, rounding would stall the run.
_LARGEST = 100.0  # No orbital comes near it. A rejected step must not overflow, as its NaN would spoil a gradient.
_OF_POTENTIAL, _OF_KINETIC = 0.5, 0.05  # How the ranges of these limit a step, beside the estimate in `suits`.
_TRACED_FROM = 5000  # Atoms. A derivative takes short steps anyway, and with fewer atoms explicit ones are cheaper.


def suits(equation: Equation, times: Array) -> bool:
    """Whether the coefficients would limit explicit steps. The state has no say, so a resumed run chooses alike."""
    kind, system = equation.representation, equation.system
    if not isinstance(kind, Wavefunction) or kind.basis.mode_counts != (2,) or kind.order < 2 or len(times) < 2:
        return False
    if is_transformed():
        return kind.order >= _TRACED_FROM
    # The energy of a gas that fills the whole grid. The true spectrum is some five times wider.
    uniform = np.ravel(kind.space.weights) / np.sum(kind.space.weights)
    width = kind.order**2 / 2 * abs(np.asarray(system.fields(times[0], uniform[None]))[0] @ uniform)
    potential, kinetic = potential_over_kinetic(system, times[0])[0], np.max(kinetic_levels(equation))
    return bool(width > max(_OF_POTENTIAL * potential, _OF_KINETIC * kinetic, 1 / np.median(np.diff(times))))


def _weights(substeps: np.ndarray) -> np.ndarray:
    """Lagrange's, for a polynomial in the square of the substep, at zero."""
    return np.array([np.prod([n**2 / (n**2 - other**2) for other in substeps if other != n]) for n in substeps])


def _schedule() -> tuple[np.ndarray, ...]:
    """For each substep: its share of the step, where it ends, and whether it opens a run.

    The first has no length, and only finds the rate at the start.
    """
    rows = [(1 / n, k / n, k == 1) for n in _SUBSTEPS for k in range(1, n + 1)]
    return tuple(map(np.array, zip((0.0, 0.0, True), *rows)))


class _Point(NamedTuple):
    psi: Array
    orbitals: Array  # In the interaction picture.
    earlier: Array  # Those of one substep before.
    rate: Array
    v: Array  # Its real and imaginary parts.


def _substep(picture: Picture, point: _Point, leaps: Array, length: Array, end: Array) -> tuple[_Point, Array]:
    """The next point, and what its exponential has left out. Times count from the start of the step."""
    flow, equation = picture.flow, picture.flow.equation
    kind = cast(Wavefunction, equation.representation)
    z = jnp.where(leaps, point.earlier + 2 * length * point.rate, point.orbitals + length * point.rate)
    leave, enter = picture.at(end)
    orbitals = jnp.clip(leave(z), -_LARGEST, _LARGEST).reshape(2, kind.modes, -1)
    now = equation.elements(flow.clock(picture.start + end), orbitals)
    v = to_parts(now.v.tensor)
    bands = bands_of(to_complex(point.v + v) * (length * flow.duration / 2), kind.order)
    psi, tail = exponential(bands, point.psi, _NEGLIGIBLE * flow.tolerance)
    force = equation.orbital_rate(orbitals, now, kind.densities(psi, equation.truncation))
    return _Point(psi, z, point.orbitals, flow.duration * enter(force.reshape(z.shape)), v), tail


def _strictness(kind: Representation, psi: Array, tolerance: Array) -> Array:
    """While an orbital is nearly empty, errors count beside the amplitude of its atoms, from which all else grows."""
    rho1 = kind.reduce(psi, 1)
    atoms = kind.order * (1 - jnp.vdot(rho1, rho1)) / 2
    return jnp.maximum(jax.lax.rsqrt(jnp.maximum(atoms, _FEWEST)).clip(max=tolerance / _TIGHTEST), 1.0)


class Extrapolated(AbstractLawson):
    def order(self, terms: diffrax.ODETerm) -> int:
        return 2 * len(_SUBSTEPS)

    def within(self, terms: diffrax.ODETerm, step: Scalar, z0: Array, picture: Picture) -> tuple[Array, Array]:
        kind, orbitals = picture.flow.equation.representation, picture.flow.orbitals(z0)

        # As one scan, the equation is compiled once. A reverse gradient would else keep each term of each series.
        @partial(jax.checkpoint, prevent_cse=False)
        def advance(carry: tuple[_Point, _Point], row: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
            (start, point), (share, end, opens) = carry, row
            point, tail = _substep(picture, chosen(opens, start, point), ~opens, share * step, end * step)
            smoothed = (point.earlier + point.orbitals + share * step * point.rate) / 2
            return (chosen(end == 0, point, start), point), (point.psi, smoothed, tail)

        start = _Point(kind.unflatten(z0)[0], orbitals, orbitals, jnp.zeros_like(orbitals), jnp.zeros((2,) * 5))
        psis, smoothed, tails = jax.lax.scan(advance, (start, start), _schedule())[1]
        ends = jnp.stack([kind.flatten(psis[k], smoothed[k]) for k in np.cumsum(_SUBSTEPS)])
        changes = jnp.pad(ends - z0[: kind.size], ((0, 0), (0, len(z0) - kind.size)))
        best, lower = _weights(_SUBSTEPS) @ changes, _weights(_SUBSTEPS[1:]) @ changes[1:]
        error = (best - lower) * _strictness(kind, held(psis[-1]), picture.flow.tolerance)
        return z0 + best, error.at[0].set(jnp.abs(error[0]) + tails.max())
