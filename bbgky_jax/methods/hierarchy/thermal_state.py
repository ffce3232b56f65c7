"""The canonical ensemble at a whole number as the order. It is exact."""

import dataclasses
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import (
    ROUNDING,
    Array,
    array_module,
    dagger,
    eigh_in_rule,
    is_traced,
    matrix_function,
    program,
    stop_gradient,
    warn,
)
from ...diagnostics.mistakes import mistaken_units
from ...fock.basis import dimension, number_states
from ...fock.kernels import lift, partial_trace
from ...fock.operators import change_basis
from ...fock.packing import pack, unpack
from ...solver.drives.signals import derivative_orders
from ...states.bases import Basis
from ...states.condensate import lowest_levels
from ...states.representation import Representation
from ...states.state import State
from ...systems.base import System
from ...systems.drive import Drive, value_at
from ...systems.spaces import is_grid
from ..base import StateRequest

MOST_STATES = 3000  # Of all the atoms. Their diagonalisation then takes some ten seconds.
_MEETING = 1e-8  # Levels that are closer than this fraction of the temperature take the slope for their quotient.


@partial(jax.jit, static_argnums=(2, 3))
def _canonical_weights(energies: Array, temperature: Array, particles: int, order: int) -> Array:
    """The diagonal of ρ_o over number states of the levels, in O(log N) operations.

    With x_r = exp(−ε_r / T), Σ_k binom(k, n) (xz)^k = (xz)^n / (1 − xz)^{n+1}. So the weight of the state n
    is xⁿ times the complete symmetric polynomial of degree N − o, with each x_r taken n_r + 1 times. That
    is the corner of a power of a bidiagonal matrix. All terms are positive, so nothing cancels.
    """
    modes = len(energies)
    size = len(energies) + order
    gaps = energies - energies[0]
    warm = temperature > 0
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
    h, temperature = primals
    dh, warming = tangents
    energies, vectors = eigh_in_rule(h)
    u = change_basis(vectors, order)
    change = dagger(vectors) @ dh @ vectors
    n = number_states(len(h), order) * 1.0

    def weigh(energies: Array, temperature: Array) -> Array:
        return _canonical_weights(energies, temperature, particles, order)

    weights = weigh(energies, temperature)
    by_level, by_temperature = jax.jacfwd(weigh, (0, 1))(energies, temperature)
    total = n @ energies
    own = (by_level * n).sum(1)
    gaps = total[:, None] - total
    slopes = (own[:, None] + own - by_level @ n.T - n @ by_level.T) / 2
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


def _ideal_gas(request: StateRequest, temperature: Array) -> State:
    """The canonical ensemble of h at t = 0."""
    system = request.system
    representation = request.representation
    count = request.atoms
    warn(mistaken_units(system))
    orbitals = lowest_levels(system, representation)
    return State(_thermal(system, representation, orbitals, temperature, int(count)), orbitals, count, representation)


def _boltzmann(energy: Array, temperature: Array) -> Array:
    return jnp.exp(-energy / temperature)


@program
def _gibbs_rdm(system: System, basis: Basis, temperature: Array, particles: int, order: int) -> Array:
    """The packed RDM of exp(−H/T) / Z, with H at t = 0 on a fixed basis."""
    elements = basis.elements(system, 0.0, None)
    hamiltonian = unpack(lift(pack(elements.h + 0j), basis.modes, 1, particles) + elements.v.among(particles).matrix)
    # The shift drops out with Z, so it needs no derivative.
    levels = jnp.linalg.eigvalsh(stop_gradient(hamiltonian))
    above_lowest = hamiltonian - levels[0] * jnp.eye(len(levels))
    # At T = 0, levels that differ only by rounding share the weight.
    temperature = jnp.maximum(temperature, ROUNDING * jnp.abs(levels).max() + 1e-100)
    weights = pack(matrix_function(_boltzmann, above_lowest, temperature))
    return partial_trace(weights / jnp.trace(weights), basis.modes, particles, particles - order)


def canonical(request: StateRequest, temperature: Array) -> State:
    """An ideal gas of any size, or a few interacting atoms on a fixed basis."""
    system = request.system
    representation = request.representation
    count = request.atoms
    particles = int(count)
    forces = [value_at(term, 0.0) if isinstance(term, Drive) else term for term in system.terms[1]]
    is_zero = array_module(stop_gradient(forces)).array([(x == 0).all() for x in stop_gradient(forces)]).all()
    if particles == 1 or (not is_traced(forces) and is_zero):
        return _ideal_gas(request, temperature)
    if not is_grid(system.space) and dimension(system.modes, particles) <= MOST_STATES:
        rho = _gibbs_rdm(system, representation.basis, temperature, particles, representation.order)
        return State(rho, None, count, representation)
    if is_traced(is_zero):  # Under jit, nothing can be raised.
        state = _ideal_gas(request, temperature)
        factor = jnp.where(is_zero & (sum(jax.tree.leaves(derivative_orders(forces))) == 0), 1.0, jnp.nan)
        return dataclasses.replace(state, coefficients=factor * state.coefficients)
    raise ValueError(
        f"At a numbered order, thermal_state diagonalises an interacting gas, which needs a fixed basis and at most "
        f'{MOST_STATES:,} number states. Use the order "bogoliubov" or "wigner". For the ideal gas, pass the system '
        "without its interaction: U=0 or Contact(0), or in a case file those keys in [state.system]."
    )
