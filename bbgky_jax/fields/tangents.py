"""The first order in 1/N about a field: the number-conserving theory of Castin and Dum, Phys. Rev. A 57, 3008.

The field across the condensate φ is b = √N Σ_k (u_k β_k + v_k β_k†), with the β in their vacuum. So per atom, ⟨b†b⟩ is
n = v v† and ⟨bb⟩ is M = u vᵀ. The 1/N correction is A = ⟨b⟩ / √N. The mode functions are tangents of the field's flow,
and the next derivative drives the 1/N correction. Let W be the potential of the interaction, and K and K′ its
derivatives by the density. With F = h + W − μ and Q = 1 − φφ†:

    i dφ/dt = F φ
    i du/dt = F u + D φ         D = K (φ* u + φ v*), less its mean over |φ|²
    i dv/dt = F v + D* φ
    i dA/dt = F A + Q [(K δρ) φ + Σ_k D_k v_k + Σ_k Re K′(φ* u_k + φ v_k*, φ* v_k) φ]

Here δρ = 2 Re φ* A + Σ_k |v_k|² − |φ|² tr n. terms.py has the same for a term that is not of the density.

The mode functions k know nothing of each other, and A is a sum over them. So they may be split into groups, each with
its own part of A. In 3D, a force from the momenta beyond the grid joins (K δρ) φ, in the first part alone.

In a mixture, φ has the norm √(its fraction of the atoms) in each species, and μ, Q and the means are those of each.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Complex

from ..base import Array, Scalar, Split, dagger, ketbra, tree_add
from .energy import Energy
from .groups import in_groups
from .rows import Quasiparticles, across, overlap, per_species

Field = Complex[Array, " points"]
ModeFunctions = Complex[Array, "mode functions points"]


def condensate_rate(energy: Energy, phi: Split) -> tuple[Split, Array]:
    """dφ/dt, and μ. In a mixture, that of each species is given at its points."""
    force = energy.force(phi)
    chemical = overlap(phi, force, energy.species).real / phi.square.sum()  # With the norm, no error in it can grow.
    return (force - phi * chemical).times_minus_i(), chemical


def forces(energy: Energy, phi: Split, quasiparticles: Quasiparticles, beyond: Split | None = None) -> Quasiparticles:
    """The part of i d/dt that comes from the interaction."""
    found = energy.terms[0].on_quasiparticles(phi, quasiparticles, energy.species)
    for term in energy.terms[1:]:
        found = tree_add(found, term.on_quasiparticles(phi, quasiparticles, energy.species))
    return found if beyond is None else found._replace(delta_phi=found.delta_phi + across(phi, beyond, energy.species))


def images(
    energy: Energy, phi: Split, chemical: Array, quasiparticles: Quasiparticles, beyond: Split | None = None
) -> Quasiparticles:
    """i d/dt. On u and v, it is the quasiparticles' operator."""
    pushes = forces(energy, phi, quasiparticles, beyond)
    return Quasiparticles(*(energy.h(x) - x * chemical + push for x, push in zip(quasiparticles, pushes)))


def _of_group(
    shared: tuple[Energy, Split, Array, Split | None], quasiparticles: Quasiparticles, first: Scalar
) -> Quasiparticles:
    energy, phi, chemical, beyond = shared
    return images(energy, phi, chemical, quasiparticles, None if beyond is None else beyond * first)


def all_images(
    energy: Energy, phi: Split, chemical: Array, quasiparticles: Quasiparticles, beyond: Split | None = None
) -> Quasiparticles:
    """`images` for all mode functions, which may have their own 1/N corrections, and may be on several devices."""
    return in_groups(_of_group, (energy, phi, chemical, beyond), quasiparticles)


def quasiparticle_rate(
    energy: Energy, phi: Split, chemical: Array, quasiparticles: Quasiparticles, beyond: Split | None = None
) -> Quasiparticles:
    return Quasiparticles(*(x.times_minus_i() for x in images(energy, phi, chemical, quasiparticles, beyond)))


def after_potential_step(
    energy: Energy, phi: Split, quasiparticles: Quasiparticles, duration: Scalar, beyond: Split | None
) -> Quasiparticles:
    """The exact flow of the terms of the density, but for the phase of its potential."""
    for term in energy.of_density:  # Their flows commute.
        quasiparticles = term.after_potential_step(phi, quasiparticles, duration, energy.species)
    if beyond is None:
        return quasiparticles
    return quasiparticles._replace(
        delta_phi=quasiparticles.delta_phi + across(phi, beyond, energy.species).times_minus_i() * duration
    )


def mean(energy: Energy, phi: Split, quasiparticles: Quasiparticles) -> Array:
    """⟨H⟩ / N = E(φ) + 2 Re⟨A|F φ⟩ + Re Σ_k ⟨v_k|i dv_k/dt⟩."""
    velocity, chemical = condensate_rate(energy, phi)
    depleted = overlap(quasiparticles.v, all_images(energy, phi, chemical, quasiparticles).v)
    chemical = (chemical * phi.square).sum() / phi.square.sum()
    condensed = chemical - overlap(phi, energy.mean_field(phi)).real + energy.interaction(phi)
    return condensed.sum() - 2 * overlap(quasiparticles.delta_phi, velocity).imag.sum() + depleted.real.sum()


def turned(phi: Field, delta_phi: Field, species: int) -> tuple[Field, Callable[[ModeFunctions], ModeFunctions]]:
    """φ + A normalised, and the rotation of rows across φ that goes with it. It keeps ρ₁ positive."""

    def product(bra: Field, kets: ModeFunctions) -> Array:
        return (kets @ bra.conj())[..., None] if species == 1 else per_species(bra.conj() * kets, species)

    fraction = 1.0 if species == 1 else product(phi, phi).real
    moved = phi + delta_phi
    new = moved * jnp.sqrt(fraction / product(moved, moved).real)
    return new, lambda rows: rows - product(new, rows) * (phi + new) / (fraction + product(phi, new))


def pair_tensor(phi: Field, delta_phi: Field, u: ModeFunctions, v: ModeFunctions) -> Array:
    """[i, j, q, p] = ⟨a_q† a_p† a_j a_i⟩ / N (N − 1), whose means are those of `mean`."""
    condensed = ketbra(phi, phi)
    n = v.T @ v.conj()
    moved = ketbra(delta_phi, phi)
    change = moved + dagger(moved) + n + (1 / 2 - jnp.trace(n)) * condensed
    direct = jnp.einsum("iq,jp->ijqp", change, condensed) + jnp.einsum("ip,jq->ijqp", n, condensed)
    pairs = jnp.einsum("ij,q,p->ijqp", u.T @ v, phi.conj(), phi.conj())
    return direct + direct.transpose(1, 0, 3, 2) + pairs + pairs.transpose(2, 3, 0, 1).conj()
