"""States without interaction: one number state, or a canonical ensemble of them."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import ROUNDING, Array, as_array, as_count, dagger, eigh_in_rule, flat_column, show, warn
from ..dynamics.methods import Order
from ..dynamics.representations.abilities import Hierarchy, NumberStates
from ..dynamics.representations.base import Representation
from ..fock.basis import number_states
from ..fock.kernels import lift
from ..fock.operators import change_basis
from ..fock.packing import pack
from ..systems.base import System
from ..systems.spaces import is_grid
from ..systems.spectrum import lowest_orbitals
from ..systems.trap import mistaken_units
from .arguments import one_species, pack_orbitals, plan_state
from .state import State

_MEETING = 1e-8  # Levels that are closer than this share of the temperature take the slope for their quotient.


def _levels(system: System, representation: Representation) -> Array | None:
    """The lowest eigenstates of h, as the orbitals of a basis that has any."""
    return pack_orbitals(lowest_orbitals(system, representation.modes)[1]) if representation.basis.moves else None


def number_state(system: System, occupations: ArrayLike, order: Order) -> State:
    """One permanent, with these occupations of the modes or, on a grid, of the lowest eigenstates of h."""
    one_species("number_state", system)
    filling = flat_column(as_array("occupations", occupations, real=True))
    if is_grid(system.space):
        if filling.ndim != 1:
            raise ValueError(f"occupations must be a list with one entry an orbital, not {show(occupations)}.")
    elif filling.shape not in (system.space.shape, (system.modes,)):
        raise ValueError(
            f"occupations has shape {filling.shape}, but the system has {system.modes} modes. Give one each."
        )
    filling = np.array([as_count("each of occupations", n, 0) for n in filling.ravel()], int)
    particles = as_count("the sum of occupations", filling.sum())
    representation, count = plan_state("number_state", NumberStates, system, particles, order, len(filling))
    return State(representation.permanent(np.asarray(filling)), _levels(system, representation), count, representation)


@partial(jax.jit, static_argnums=(2, 3))
def _canonical_weights(energies: Array, temperature: Array, particles: int, order: int) -> Array:
    """The diagonal of ρ_o over number states of the levels, in O(log N) operations.

    With x_r = exp(−ε_r / T), Σ_k binom(k, n) (xz)^k = (xz)^n / (1 − xz)^{n+1}. So the weight of the state n
    is xⁿ times the complete symmetric polynomial of degree N − o, with each x_r taken n_r + 1 times. That
    is the corner of a power of a bidiagonal matrix. All terms are positive, so nothing cancels.
    """
    modes, size = len(energies), len(energies) + order
    gaps, warm = energies - energies[0], temperature > 0
    degenerate = gaps <= ROUNDING * jnp.abs(energies).max()
    x = jnp.where(warm, jnp.exp(-gaps / jnp.where(warm, temperature, 1.0)), degenerate)
    levels = np.array([np.repeat(np.arange(modes), n + 1) for n in number_states(modes, order)])
    picked = np.array([np.repeat(np.arange(modes), n) for n in number_states(modes, order)])
    scale = 1 - x + size / (size + particles)  # On the superdiagonal, it keeps the corner from overflowing.

    def corner(level: Array) -> Array:
        bidiagonal = jnp.diag(x[level]) + jnp.diag(scale[level[:-1]], 1)
        return jnp.linalg.matrix_power(bidiagonal, particles + modes - 1)[0, -1] * scale[level[-1]]

    weights = jax.lax.map(corner, levels) * (x / scale)[picked].prod(-1)
    return weights / weights.sum()


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _canonical_rdm(h: Array, temperature: Array, particles: int, order: int) -> Array:
    energies, vectors = jnp.linalg.eigh(h)
    u = change_basis(vectors, order)
    return pack((u * _canonical_weights(energies, temperature, particles, order)) @ dagger(u))


@_canonical_rdm.defjvp
def _canonical_rdm_jvp(particles: int, order: int, primals: PyTree, tangents: PyTree) -> PyTree:
    """A change of h couples number states that differ by one particle. Where its two levels meet, the quotient of
    their weights' difference by the gap becomes a slope."""
    (h, temperature), (dh, warming) = primals, tangents
    energies, vectors = eigh_in_rule(h)
    u, change, n = change_basis(vectors, order), dagger(vectors) @ dh @ vectors, number_states(len(h), order) * 1.0

    def weigh(energies: Array, temperature: Array) -> Array:
        return _canonical_weights(energies, temperature, particles, order)

    weights, (by_level, by_temperature) = weigh(energies, temperature), jax.jacfwd(weigh, (0, 1))(energies, temperature)
    total, own = n @ energies, (by_level * n).sum(1)
    gaps, slopes = total[:, None] - total, (own[:, None] + own - by_level @ n.T - n @ by_level.T) / 2
    close = jnp.abs(gaps) <= _MEETING * temperature / particles**0.5 + ROUNDING * jnp.abs(energies).max()
    quotient = jnp.where(close, slopes, (weights[:, None] - weights) / jnp.where(close, 1.0, gaps))
    direct = by_level @ jnp.diagonal(change).real + by_temperature * warming
    rate = quotient * lift(change, len(h), 1, order) + jnp.diag(direct)
    return pack((u * weights) @ dagger(u)), pack(u @ rate @ dagger(u))


@eqx.filter_jit
def _thermal(
    system: System, representation: Representation, orbitals: Array | None, temperature: Array, particles: int
) -> Array:
    h = representation.basis.elements(system, 0.0, orbitals).h
    return _canonical_rdm(h + 0j, temperature, particles, representation.order)


def ideal_gas(system: System, particles: int, order: Order, temperature: Array, modes: int | None) -> State:
    """The canonical ensemble of h at t = 0."""
    representation, count = plan_state("thermal_state", Hierarchy, system, particles, order, modes)
    warn(mistaken_units(system))
    orbitals = _levels(system, representation)
    return State(_thermal(system, representation, orbitals, temperature, particles), orbitals, count, representation)
