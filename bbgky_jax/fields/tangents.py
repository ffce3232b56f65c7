"""The first order in 1/N about a field: the number-conserving theory of Castin and Dum, Phys. Rev. A 57, 3008.

The field across the condensate φ is b = √N Σ_k (u_k β_k + v_k β_k†), with the β in their vacuum. So per atom, ⟨b†b⟩ is
n = v v† and ⟨bb⟩ is M = u vᵀ. The shift is A = ⟨b⟩ / √N. The columns are tangents of the field's flow, and the
next derivative drives the shift. Let W be the potential of the interaction, and K and K′ its derivatives by the
density. With F = h + W − μ and Q = 1 − φφ†:

    i dφ/dt = F φ
    i du/dt = F u + D φ         D = K (φ* u + φ v*), less its mean over |φ|²
    i dv/dt = F v + D* φ
    i dA/dt = F A + Q [(K δρ) φ + Σ_k D_k v_k + Σ_k Re K′(φ* u_k + φ v_k*, φ* v_k) φ]

Here δρ = 2 Re φ* A + Σ_k |v_k|² − |φ|² tr n. terms.py has the same for a term that is not of the density.

The columns k know nothing of each other, and A is a sum over them. So they may be split into groups, each with its own
share of A. In 3D, a force from the momenta beyond the grid joins (K δρ) φ, in the first share alone.

In a mixture, φ has the norm √(its share of the atoms) in each species, and μ, Q and the means are those of each.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Complex

from ..base import Array, Scalar, Split, dagger, ketbra, plus
from .energy import Energy
from .groups import in_groups
from .rows import Cloud, across, overlap, per_species

Field = Complex[Array, " points"]
Columns = Complex[Array, "columns points"]


def condensate_rate(energy: Energy, phi: Split) -> tuple[Split, Array]:
    """dφ/dt, and μ. In a mixture, that of each species is given at its points."""
    force = energy.force(phi)
    chemical = overlap(phi, force, energy.species).real / phi.square.sum()  # With the norm, no error in it can grow.
    return (force - phi * chemical).times_minus_i(), chemical


def forces(energy: Energy, phi: Split, cloud: Cloud, beyond: Split | None = None) -> Cloud:
    """The part of i d/dt that comes from the interaction."""
    found = energy.terms[0].on_cloud(phi, cloud, energy.species)
    for term in energy.terms[1:]:
        found = plus(found, term.on_cloud(phi, cloud, energy.species))
    return found if beyond is None else found._replace(shift=found.shift + across(phi, beyond, energy.species))


def images(energy: Energy, phi: Split, chemical: Array, cloud: Cloud, beyond: Split | None = None) -> Cloud:
    """i d/dt. On u and v, it is the quasiparticles' operator."""
    pushes = forces(energy, phi, cloud, beyond)
    return Cloud(*(energy.h(x) - x * chemical + push for x, push in zip(cloud, pushes)))


def _of_group(shared: tuple[Energy, Split, Array, Split | None], cloud: Cloud, first: Scalar) -> Cloud:
    energy, phi, chemical, beyond = shared
    return images(energy, phi, chemical, cloud, None if beyond is None else beyond * first)


def all_images(energy: Energy, phi: Split, chemical: Array, cloud: Cloud, beyond: Split | None = None) -> Cloud:
    """The same for a whole cloud, whose columns may have shares of their own, and may be on several devices."""
    return in_groups(_of_group, (energy, phi, chemical, beyond), cloud)


def cloud_rate(energy: Energy, phi: Split, chemical: Array, cloud: Cloud, beyond: Split | None = None) -> Cloud:
    return Cloud(*(x.times_minus_i() for x in images(energy, phi, chemical, cloud, beyond)))


def kicked(energy: Energy, phi: Split, cloud: Cloud, duration: Scalar, beyond: Split | None) -> Cloud:
    """The exact flow of the terms of the density, but for the phase of its potential."""
    for term in energy.of_density:  # Their flows commute.
        cloud = term.kicked(phi, cloud, duration, energy.species)
    if beyond is None:
        return cloud
    return cloud._replace(shift=cloud.shift + across(phi, beyond, energy.species).times_minus_i() * duration)


def mean(energy: Energy, phi: Split, cloud: Cloud) -> Array:
    """⟨H⟩ / N = E(φ) + 2 Re⟨A|F φ⟩ + Re Σ_k ⟨v_k|i dv_k/dt⟩."""
    velocity, chemical = condensate_rate(energy, phi)
    depleted = overlap(cloud.v, all_images(energy, phi, chemical, cloud).v)
    chemical = (chemical * phi.square).sum() / phi.square.sum()
    condensed = chemical - overlap(phi, energy.mean_field(phi)).real + energy.interaction(phi)
    return condensed.sum() - 2 * overlap(cloud.shift, velocity).imag.sum() + depleted.real.sum()


def turned(phi: Field, shift: Field, species: int) -> tuple[Field, Callable[[Columns], Columns]]:
    """φ + A normalised, and the rotation of rows across φ that goes with it. It keeps ρ₁ positive."""

    def product(bra: Field, kets: Columns) -> Array:
        return (kets @ bra.conj())[..., None] if species == 1 else per_species(bra.conj() * kets, species)

    share = 1.0 if species == 1 else product(phi, phi).real
    moved = phi + shift
    new = moved * jnp.sqrt(share / product(moved, moved).real)
    return new, lambda rows: rows - product(new, rows) * (phi + new) / (share + product(phi, new))


def pair_tensor(phi: Field, shift: Field, u: Columns, v: Columns) -> Array:
    """[i, j, q, p] = ⟨a_q† a_p† a_j a_i⟩ / N (N − 1), whose means are those of `mean`."""
    condensed, n, moved = ketbra(phi, phi), v.T @ v.conj(), ketbra(shift, phi)
    change = moved + dagger(moved) + n + (1 / 2 - jnp.trace(n)) * condensed
    direct = jnp.einsum("iq,jp->ijqp", change, condensed) + jnp.einsum("ip,jq->ijqp", n, condensed)
    pairs = jnp.einsum("ij,q,p->ijqp", u.T @ v, phi.conj(), phi.conj())
    return direct + direct.transpose(1, 0, 3, 2) + pairs + pairs.transpose(2, 3, 0, 1).conj()
