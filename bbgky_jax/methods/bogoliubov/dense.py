"""The quasiparticles of a stationary condensate, from dense matrices.

The modes come as matrix functions of the Hessian, and not as its eigenvectors. They span the same space, and their
derivatives survive degenerate levels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from ...base import Array, Split, dagger, matrix_function
from ...fock.kernels import opaque
from .sampled import Curvature


class Hessian(NamedTuple):
    """The energy of b is b† direct b + Re b† pairing b*. The direction of φ is lifted out of the way."""

    direct: Array
    pairing: Array

    @property
    def whole(self) -> Array:
        """The matrix for b and b† together."""
        return jnp.block([[self.direct, self.pairing], [self.pairing.conj(), self.direct.conj()]])


class Modes(NamedTuple):
    """b = u β + v β†, with the energy β† frequencies β. The columns are any unitary mixture of the normal modes."""

    u: Array
    v: Array
    frequencies: Array


def hessian(curvature: Curvature, lift: Array) -> Hessian:
    phi = curvature.phi.whole
    units = curvature.across(Split.of(jnp.eye(len(phi))))
    direct, pairing = (curvature.across(x).whole for x in curvature.images(units, units * 0.0))
    # Flat in between, or XLA would give an FFT the order of columns that a factorisation wants, and then fail.
    direct, pairing = (opaque(x.ravel()).reshape(x.shape).T for x in (direct, pairing))
    return Hessian(direct + lift * (jnp.eye(len(phi)) - units.whole.T), pairing)


def is_above(curvature: Hessian, least: Array) -> Array:
    """Whether the energy curves by more than `least` in every direction."""
    direct = curvature.direct - least * jnp.eye(len(curvature.direct))
    pairing = curvature.pairing
    if jnp.iscomplexobj(direct):
        blocks = [Hessian(direct, pairing).whole]
    else:
        blocks = [direct + pairing, direct - pairing]
    return jnp.stack([jnp.isfinite(jnp.linalg.cholesky(x)).all() for x in blocks]).all()


def _inverse_fourth_root(x: Array, unused: Array) -> Array:
    return x**-0.25


def real_modes(curvature: Hessian) -> Modes:
    """Density and phase decouple, which leaves one real eigenproblem of the size m. NaN unless both are stable."""
    density = curvature.direct + curvature.pairing
    phase = curvature.direct - curvature.pairing
    root = jnp.linalg.cholesky(phase)
    square = root.T @ density @ root  # That of the frequencies.
    plus = root @ matrix_function(_inverse_fourth_root, square, jnp.zeros(()))
    minus = jnp.linalg.inv(plus).T
    return Modes((plus + minus) / 2, (plus - minus) / 2, plus.T @ density @ plus)


def _root_if_positive(x: Array, unused: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.abs(x)), 0.0)


def complex_modes(curvature: Hessian) -> Modes:
    """The modes by Colpa's method (Physica A 93, 327). They are NaN unless the Hessian is positive."""
    whole = curvature.whole
    modes = len(curvature.direct)
    sign = np.repeat([1, -1], modes)
    root = jnp.linalg.cholesky(whole)
    forward = matrix_function(_root_if_positive, (dagger(root) * sign) @ root, jnp.zeros(()))
    # These columns span the modes of positive norm, and Cholesky's factor makes them orthonormal.
    spanning = solve_triangular(dagger(root), forward @ dagger(root)[:, :modes], lower=False)
    norms = jnp.linalg.cholesky((dagger(spanning) * sign) @ spanning)
    columns = dagger(solve_triangular(norms, dagger(spanning), lower=True))
    u, v = jnp.split(columns, 2)
    return Modes(u, v.conj(), dagger(columns) @ whole @ columns)


def _root_of_occupation(energy: Array, temperature: Array) -> Array:
    """√(1 / (exp(E/T) − 1)), written so that it and its slopes vanish with T."""
    warm = temperature > 0
    ratio = energy / jnp.where(warm, temperature, 1.0)
    return jnp.where(warm, jnp.exp(-ratio / 2) * jax.lax.rsqrt(-jnp.expm1(-ratio)), 0.0)


def thermal_mode_functions(modes: Modes, temperature: Array) -> tuple[Array, Array]:
    """A thermal β is √(1 + f) of one vacuum mode, and √f of the adjoint of another."""
    few = matrix_function(_root_of_occupation, modes.frequencies, temperature)
    more = jnp.linalg.cholesky(jnp.eye(len(few)) + few @ few)
    u = modes.u
    v = modes.v
    return jnp.hstack([u @ more, v @ few.conj()]), jnp.hstack([v @ more.conj(), u @ few])


def static_response(modes: Modes, force: Array) -> Array:
    """The mean of b that balances a force: direct b + pairing b* = −force."""
    amplitudes = jnp.linalg.solve(modes.frequencies, dagger(modes.u) @ force + modes.v.T @ force.conj())
    return -(modes.u @ amplitudes + modes.v @ amplitudes.conj())
