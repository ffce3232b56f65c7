"""The linear problem behind the minimal-invasive schemes: the smallest allowed change that moves given eigenvalues.

The fixed constraints (contraction-free, energy-conserving, symmetric) define a subspace. Once each
eigenvalue's row is projected onto it, the KKT system is a small Gram system of fixed shape.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..base import ROUNDING, Array, eigh, solve_positive
from ..fock.basis import dimension
from ..fock.conditions import Moments, k_adjoint, k_norm, k_unnormalised
from ..fock.decomposition import irreducible, with_trace
from ..fock.kernels import partial_trace
from ..fock.packing import unpack
from .base import Outcome, Setting
from .symmetry import Symmetry

Projector = Callable[[Array], Array]
_ROW_SCALE = 3.0  # Gives projected rows a norm near 1, where the switch is softest and costs the fewest steps.
_MISSED = 1e-3  # The fraction of the wanted change by which a row counts as not met.
_RIDGE = 1e-9  # Turns contradictory or vanishing rows into a least-squares problem.
# The ridge once the multipliers are this many times their right-hand sides.
_WIDE_RIDGE = 1e-2
_STRAINED = 1e5


def projection_on(direction: Array, op: Array, reference: Array) -> Array:
    """The projection of op on `direction`, or zero if that is only rounding on the scale of `reference`."""
    norm = jnp.vdot(direction, direction)
    usable = norm > ROUNDING**2 * jnp.vdot(reference, reference)
    return direction * jnp.where(usable, jnp.vdot(direction, op) / jnp.where(usable, norm, 1.0), 0.0)


def allowed_changes(setting: Setting, order: int, symmetry: Symmetry | None, conserve: bool = True) -> Projector:
    """The projector onto contraction-free, symmetric and, if `conserve`, energy-conserving operators."""

    def free(op: Array) -> Array:
        return irreducible(op if symmetry is None else symmetry.project(op, order), setting.modes, order)

    if order > 2 or not conserve:  # Above order 2, a contraction-free change cannot touch the energy.
        return free
    energy = free(setting.interaction)
    return lambda op: free(op) - projection_on(energy, op, setting.interaction)


def _guarded_norm(rho2: Array, setting: Setting) -> Array:
    """N_K, kept from vanishing when ρ₁ is unphysical."""
    m = setting.modes
    n = setting.particles
    return jnp.maximum(k_norm(Moments.of(rho2, m, n)), n * (m - 1) / 2 + 0.5)


def widening(rho2: Array, setting: Setting) -> Array:
    """The factor by which thresholds widen for the RDMs. For K they widen by its square.

    It is 1 up to N = 100, and from a depletion of 0.5%. In a purer, larger condensate the eigenvalues near
    zero are smaller than the errors of a Runge-Kutta stage, and correcting those would bias the depletion.
    """
    return jnp.maximum(1.0, setting.particles * (setting.particles - 1) / (100 * _guarded_norm(rho2, setting)))


def guarded_k(rho2: Array, setting: Setting) -> tuple[Array, Array]:
    """K as the corrections see it, packed, and the factor N(N − 1) / N_K by which it follows ρ₂.

    The number operator always has eigenvalue 0 and cannot be moved. It is lifted to 1, where it is never
    degenerate with an eigenvalue that crosses zero.
    """
    m = setting.modes
    n = setting.particles
    norm = _guarded_norm(rho2, setting)
    number = jnp.eye(m).ravel()
    return k_unnormalised(Moments.of(rho2, m, n)) / norm + jnp.outer(number, number) / m, n * (n - 1) / norm


class Spectrum(NamedTuple):
    """The eigenvalues that must not be negative. A change C moves eigenvalue i by gain[i] · ⟨rows[i], C⟩."""

    values: Array
    rows: Array
    gain: Array
    widening: Array
    slopes: Array  # Their rates, if the RDM has one.


def _projectors(packed: Array, rate: Array) -> tuple[Array, Array, Array]:
    values, vectors = eigh(unpack(packed))
    real = vectors.real.T
    imaginary = vectors.imag.T
    rows = (real + imaginary)[:, :, None] * real[:, None] + (imaginary - real)[:, :, None] * imaginary[:, None]
    return values, rows, rows.reshape(len(rows), -1) @ rate.ravel()


def spectrum(rho: Array, rate: Array, order: int, setting: Setting) -> Spectrum:
    """The spectrum of ρ_o and, at order 2, that of K."""
    values, rows, slopes = _projectors(rho, rate)
    wider = widening(partial_trace(rho, setting.modes, order, order - 2), setting)
    own = Spectrum(values, rows, jnp.ones(len(values)), jnp.full(len(values), wider), slopes)
    if order > 2:
        return own
    (k, gain), (k_rate, _) = jax.jvp(lambda x: guarded_k(x, setting), (rho,), (rate,))
    values, rows, slopes = _projectors(k, k_rate)
    rows = jax.vmap(lambda row: k_adjoint(row, setting.modes))(rows)
    of_k = Spectrum(values, rows, jnp.full(len(k), gain), jnp.full(len(k), wider**2), slopes)
    return jax.tree.map(lambda *both: jnp.concatenate(both), own, of_k)


def smallest_change(rows: Array, wanted: Array, switch: Array, project: Projector) -> Outcome:
    """The allowed C of least Frobenius norm with ⟨rows[i], C⟩ = wanted[i] wherever switch[i] is 1.

    Rows with switch 0 drop out, and those between are met in part, so C is smooth in the switches.
    """
    rows = _ROW_SCALE * rows
    wanted = _ROW_SCALE * wanted
    scaled = switch[:, None] * jax.vmap(project)(rows).reshape(len(rows), -1)
    gram = scaled @ scaled.T + jnp.diag(1 - switch**2)
    wanted = switch * wanted

    def solution(ridge: Array | float) -> Array:
        return solve_positive(gram + ridge * jnp.eye(len(gram)), wanted)

    # Rows that nearly contradict can be met only by a huge change, which would stall the integrator.
    # The ridge therefore grows with the multipliers, and is unchanged to rounding while they are moderate.
    strain = ((solution(_RIDGE) ** 2).sum() / (_STRAINED**2 * (wanted**2).sum() + 1e-100)) ** 2
    ridge = _RIDGE + _WIDE_RIDGE * strain / (1 + strain)
    multipliers = solution(ridge)
    missed = jnp.where(switch == 1, ridge * jnp.abs(multipliers), 0.0).max()  # Exactly the residual of those rows.
    # Contradictory rows have large multipliers, whose rounding would leak out of the subspace.
    change = project((multipliers @ scaled).reshape(rows.shape[1:]))
    return Outcome(change, missed > _MISSED * jnp.abs(wanted).max() + 1e-14)


def bottom_up(at_order: Callable[[int, Array], Outcome], setting: Setting) -> Outcome:
    """`at_order` gives the whole change of one RDM, from the least change that has the one below as its trace."""
    change, failed = at_order(2, jnp.zeros((dimension(setting.modes, 2),) * 2))
    for order in range(3, setting.order + 1):
        change, missed = at_order(order, with_trace(change, setting.modes, order))
        failed |= missed
    return Outcome(change, failed)


def workspace(modes: int, order: int) -> int:
    return 64 * (dimension(modes, order) ** 3 + modes**6)
