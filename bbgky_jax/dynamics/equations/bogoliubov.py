"""The hierarchy to first order in 1/N: the number-conserving theory of Castin and Dum, Phys. Rev. A 57, 3008.

The field across the condensate φ is b = √N Σ_k (u_k β_k + v_k β_k†), with the β in their vacuum. So per atom, ⟨b†b⟩ is
n = v v† and ⟨bb⟩ is M = u vᵀ. The shift is A = ⟨b⟩ / √N. With Ṽ = (N − 1) V, F = h + Ṽ|φ|² − μ and Q = 1 − φφ†:

    i dφ/dt = F φ
    i du/dt = F u + D φ         D = Ṽ (φ* u + φ v*), less its mean over |φ|²
    i dv/dt = F v + D* φ
    i dA/dt = F A + Q [Ṽ(δρ) φ + Σ_k D_k v_k]         δρ = 2 Re φ* A + Σ_k |v_k|² − |φ|² tr n

The columns k know nothing of each other, and A is a sum over them. So they may be split into groups, each with its own
share of A. In 3D, a potential from the momenta beyond the grid joins Ṽ(δρ), in the first share alone.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

import jax.numpy as jnp

from ...base import Array, Scalar, Split, dagger, ketbra
from ...fock.interactions import DensityDensity, Interaction
from ...systems.continuum import Continuum

Action = Callable[[Split], Split]  # A one-body operator, on the last axis.


class Cloud(NamedTuple):
    """What is outside the condensate, or one group of its columns."""

    shift: Split  # Shape (1, modes).
    u: Split  # Shape (columns, modes).
    v: Split

    @staticmethod
    def of(rows: Array) -> "Cloud":
        """From the real and the imaginary part of all its rows."""
        split, middle = Split(*rows), (rows.shape[1] + 1) // 2
        return Cloud(split[:1], split[1:middle], split[middle:])

    def by_column(self) -> "Cloud":
        """Along a new first axis, if each column has a share of its own."""
        return Cloud(*(x[:, None] for x in self))


class Hamiltonian(NamedTuple):
    h: Action
    v: Interaction
    partners: Scalar  # N − 1.


def _summed(a: Split, b: Split, axis: int) -> Split:
    """Σ a b, with the axis kept. XLA has a fast kernel for the sum of one product, and none for their difference."""

    def total(x: Array, y: Array) -> Array:
        return (x * y).sum(axis, keepdims=True)

    return Split(total(a.real, b.real) - total(a.imag, b.imag), total(a.real, b.imag) + total(a.imag, b.real))


def overlap(phi: Split, rows: Split) -> Split:
    """⟨φ|row⟩, with the last axis kept."""
    return _summed(phi.conj(), rows, -1)


def across(phi: Split, rows: Split) -> Split:
    """Q on each row."""
    return rows - overlap(phi, rows) * phi


def _beat(phi: Split, u: Split, v: Split) -> Split:
    """φ* u + φ v*, in four products with φ. Each would cost a gradient a sum over the columns."""
    total, difference = u + v, u - v
    real = phi.real * total.real + phi.imag * total.imag
    return Split(real, phi.real * difference.imag - phi.imag * difference.real)


def _with_conjugate(waves: Split, phi: Split) -> tuple[Split, Split]:
    """D φ and D* φ, in four products too."""
    even, odd = phi * waves.real, phi.times_minus_i() * waves.imag
    return even - odd, even + odd


def ripples(v: DensityDensity, partners: Scalar, phi: Split, cloud: Cloud) -> tuple[Split, Array]:
    """The potentials D of the columns, and Ṽ(δρ)."""
    density = phi.square
    waves = _beat(partners * phi, cloud.u, cloud.v).map(v.fields)
    depleted = cloud.v.square.sum(0, keepdims=True)
    change = 2 * (phi.conj() * cloud.shift).real + depleted - density * depleted.sum()
    return waves - (waves * density).sum(-1, keepdims=True), partners * v.fields(change)


@singledispatch
def mean_field(v: Interaction, partners: Scalar, phi: Split, chemical: Scalar = 0.0) -> Action:
    """Ṽ|φ|² − μ."""
    field = partners * v.direct(ketbra(phi.whole, phi.whole))
    return lambda rows: Split.of(rows.whole @ field.T) - rows * chemical


@mean_field.register
def _mean_field_of_densities(v: DensityDensity, partners: Scalar, phi: Split, chemical: Scalar = 0.0) -> Action:
    field = partners * v.fields(phi.square) - chemical
    return lambda rows: rows * field


@singledispatch
def collisions(v: Interaction, partners: Scalar, phi: Split, cloud: Cloud) -> Cloud:
    """The terms of i d/dt beside F. For any v, they follow from its contractions with one-body matrices."""
    orbital, (shift, us, vs) = phi.whole, (x.whole for x in cloud)
    condensed, n, pairs = ketbra(orbital, orbital), vs.T @ vs.conj(), vs.T @ us
    exchange, pairing = v.exchange(condensed), v.pairing(orbital[:, None] * orbital)
    felt = exchange @ orbital  # Ṽ|φ|² φ, but for the partners.
    force = v.hartree_fock(n) @ orbital + v.pairing(pairs) @ orbital.conj()
    force -= jnp.trace(n) * felt + n @ felt + pairs @ felt.conj()

    def scattered(own: Array, partner: Array, force: Scalar = 0.0) -> Split:
        return across(phi, Split.of(partners * (own @ exchange.T + partner.conj() @ pairing.T + force)))

    return Cloud(scattered(shift, shift, force), scattered(us, vs), scattered(vs, us))


@collisions.register
def _collisions_of_densities(v: DensityDensity, partners: Scalar, phi: Split, cloud: Cloud) -> Cloud:
    waves, field = ripples(v, partners, phi, cloud)
    force = phi * field + _summed(waves, cloud.v, 0)
    return Cloud(across(phi, force), *_with_conjugate(waves, phi))


def from_beyond(v: Interaction, partners: Scalar, phi: Split) -> Array | None:
    """The potential of the momenta beyond the grid, if there are any."""
    if not isinstance(v, Continuum):
        return None
    return partners / (partners + 1) * v.potential(partners * phi.square)


def condensate_rate(hamiltonian: Hamiltonian, phi: Split) -> tuple[Split, Array]:
    """dφ/dt, and μ."""
    h, v, partners = hamiltonian
    image = h(phi) + mean_field(v, partners, phi)(phi)
    chemical = overlap(phi, image).real / phi.square.sum()  # With the norm, no error in it can grow.
    return (image - phi * chemical).times_minus_i(), chemical


def forces(v: Interaction, partners: Scalar, phi: Split, cloud: Cloud, beyond: Array | None) -> Cloud:
    found = collisions(v, partners, phi, cloud)
    return found if beyond is None else found._replace(shift=found.shift + across(phi, phi * beyond))


def cloud_rate(
    hamiltonian: Hamiltonian, phi: Split, chemical: Array, cloud: Cloud, beyond: Array | None = None
) -> Cloud:
    h, v, partners = hamiltonian
    field, pushes = mean_field(v, partners, phi, chemical), forces(v, partners, phi, cloud, beyond)
    rates = (h(x) + field(x) + push for x, push in zip(cloud, pushes))
    return Cloud(*(x.times_minus_i() for x in rates))


def kicked(
    v: DensityDensity, partners: Scalar, phi: Split, cloud: Cloud, duration: Scalar, beyond: Array | None
) -> Cloud:
    """The exact flow of the interaction alone, but for the phase of the mean field. It leaves D and δρ as they are."""
    waves, field = ripples(v, partners, phi, cloud)
    push = phi.times_minus_i() * duration
    halfway = cloud.v + waves.conj() * push * 0.5
    force = phi * (field if beyond is None else field + beyond) + _summed(waves, halfway, 0)
    shift = cloud.shift + across(phi, force).times_minus_i() * duration
    return Cloud(shift, cloud.u + waves * push, cloud.v + waves.conj() * push)


def mean(hamiltonian: Hamiltonian, phi: Split, cloud: Cloud) -> Array:
    """⟨Σ_i h + Σ_{i<j} v⟩ / N = ⟨φ|h + Ṽ|φ|²/2|φ⟩ + 2 Re⟨A|F φ⟩ + Re Σ_k ⟨v_k|i dv_k/dt⟩."""
    _, v, partners = hamiltonian
    velocity, chemical = condensate_rate(hamiltonian, phi)
    condensed = chemical - overlap(phi, mean_field(v, partners, phi)(phi)).real / 2
    depleted = overlap(cloud.v, cloud_rate(hamiltonian, phi, chemical, cloud).v)
    return condensed.sum() - 2 * overlap(cloud.shift, velocity).imag.sum() - depleted.imag.sum()


def turned(phi: Array, shift: Array) -> tuple[Array, Callable[[Array], Array]]:
    """φ + A normalised, and the rotation of rows across φ that goes with it. It keeps ρ₁ positive."""
    moved = phi + shift
    new = moved / jnp.sqrt((moved * moved.conj()).real.sum())
    return new, lambda rows: rows - (rows @ new.conj())[:, None] * (phi + new) / (1 + jnp.vdot(phi, new))


def pair_tensor(phi: Array, shift: Array, u: Array, v: Array) -> Array:
    """[i, j, q, p] = ⟨a_q† a_p† a_j a_i⟩ / N (N − 1), whose means are those of `mean`."""
    condensed, n, moved = ketbra(phi, phi), v.T @ v.conj(), ketbra(shift, phi)
    change = moved + dagger(moved) + n + (1 / 2 - jnp.trace(n)) * condensed
    direct = jnp.einsum("iq,jp->ijqp", change, condensed) + jnp.einsum("ip,jq->ijqp", n, condensed)
    pairs = jnp.einsum("ij,q,p->ijqp", u.T @ v, phi.conj(), phi.conj())
    return direct + direct.transpose(1, 0, 3, 2) + pairs + pairs.transpose(2, 3, 0, 1).conj()
