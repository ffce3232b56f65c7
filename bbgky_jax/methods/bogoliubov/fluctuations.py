"""Fluctuations at the order "bogoliubov". docs/theory.md derives the one formula that gives them all.

A one-body operator has a part that is linear in the field b across the condensate, and one that is quadratic. Wick's
theorem would give far too much of the second in an interacting bulk: there b is mostly a phase, and the condensate
gives way so that the density stays. So it is applied to the operator as the condensate screens it.

The 1/N correction A enters only through the shot noise, which is that of the atoms where ρ₁ has them.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ...base import Array, Linear, Split
from ...fields.rows import Quasiparticles, across_complex, depleted_fraction, per_species
from ...systems.spaces import Space, species_count
from .sampling import smooth_rows

Rows = Complex[Array, "rows points"]
RealRows = Float[Array, "rows points"]
_EMPTY = 1e-20  # A fraction of the condensate at a point that is only the residual of its search. It has no phase.
_OUTNUMBERED = 100  # Where the depleted atoms are this many times the condensed ones, those no longer screen them.
_RIDGE = 1e-8  # Beside a phase variance of order 1. It lets the trial functions depend on each other, or vanish.
_NOISY = 0.1  # The fraction of a density that is not the condensate's, from which samples give g² mostly as noise.


def _square(z: Array) -> Array:
    return Split.of(z).square


def _over_root(x: Array, square: Array, least: float = 0.0) -> Array:
    """x / √square, and zero where the square is at most `least`. Its slope is finite there too."""
    counts = square > least
    return jnp.where(counts, x / jnp.sqrt(jnp.where(counts, square, 1.0)), 0.0)


class Fluctuations(NamedTuple):
    """What they need to know of a state."""

    phi: Split
    quasiparticles: Quasiparticles
    factors: tuple[Rows, Rows]  # Those of ρ₁.
    particles: Array
    space: Space
    sampled: bool
    pair_weights: np.ndarray | float  # Those of a sum over two mode functions.
    with_wick: bool

    def variance(self, apply: Linear) -> Array:
        return _variance(self, apply)

    def connected(self, second: np.ndarray, in_momentum: bool = False) -> Float[Array, "points second"]:
        if in_momentum and self.sampled:
            raise ValueError(
                "A sampled state gives no momentum_covariance, which would be noise. "
                "Use the variance of an OfMomentum, or leave samples out."
            )
        return _connected(self, second, self.space.to_momentum if in_momentum else None)

    def structure(self, waves: Linear, counted: Array) -> Array:
        if self.sampled:
            return _linear_structure(self, waves, counted)
        covariance = _connected(self, np.arange(self.space.size), None)
        return jnp.diagonal(waves(waves(covariance).conj().T)).real


def _owners(space: Space) -> np.ndarray:
    """For each species, 1 at its points."""
    return np.repeat(np.eye(species_count(space)), space.size // species_count(space), 1)


class Gas(NamedTuple):
    """A state over the points or over the momenta. It counts atoms: ⟨b†b⟩ is v v†, and ⟨bb⟩ is u vᵀ."""

    phi: Complex[Array, " points"]
    u: Rows
    v: Rows
    # At each point, of its species:
    condensed: Array  # N times the fraction that is in φ,
    share: Array  # its fraction of all atoms,
    species: Array  # and its index.

    @staticmethod
    def of(state: Fluctuations) -> "Gas":
        phi = state.phi
        quasiparticles = state.quasiparticles
        count = species_count(state.space)
        root = jnp.sqrt(state.particles)
        everywhere = np.ones(state.space.size)
        # A condensate that is gone has its own warning.
        condensed = state.particles * jnp.abs(1 - depleted_fraction(phi, quasiparticles.v, count)) * everywhere
        fraction = everywhere if count == 1 else per_species(phi.square, count)
        species = _owners(state.space).argmax(0)
        return Gas(
            phi.whole, root * quasiparticles.u.whole, root * quasiparticles.v.whole, condensed, fraction, species
        )

    def seen(self, transform: Linear) -> "Gas":
        return self._replace(phi=transform(self.phi), u=transform(self.u), v=transform(self.v))

    def at(self, points: np.ndarray) -> "Gas":
        return Gas(*(jnp.asarray(x)[..., points] for x in self))

    @property
    def phase(self) -> Array:
        """The phase of φ, as a factor."""
        return _over_root(self.phi, _square(self.phi), _EMPTY)

    @property
    def modulus(self) -> Array:
        return (self.phi * self.phase.conj()).real


def _outside(state: Fluctuations, gas: Gas) -> tuple[Rows, Rows]:
    """Factors of N ρ₁ less the condensate: the depleted atoms, and what the 1/N correction moves."""
    left, right = state.factors
    left = jnp.concatenate([state.particles * left, -gas.condensed * gas.phi[None]])
    return left, jnp.concatenate([right, gas.phi[None]])


# The screening


def _trials(state: Fluctuations, gas: Gas, *further: RealRows) -> RealRows | None:
    """Samples know no matrix over all points, so they seek the screening among a few functions."""
    if not state.sampled:
        return None
    rows = jnp.concatenate([smooth_rows(state.space, gas.modulus), *further])
    return _over_root(rows, (rows**2).sum(1, keepdims=True))


def _screening(state: Fluctuations, gas: Gas, along_kicks: Linear, trials: RealRows | None) -> tuple[RealRows, Array]:
    """The potentials that the condensate may add to an operator, and how much of each it adds to each operator.

    With D and P the covariances of the density and of the phase, the kick k = Re Q o φ is felt as P⁻¹ D k. Here the
    phase of φ is taken out of all rows. `along_kicks` gives the overlaps of real rows with the kicks.
    """

    def on_trials(rows: Array) -> Array:
        return rows if trials is None else rows @ trials.T

    u = gas.u * gas.phase.conj()
    v = gas.v * gas.phase.conj()
    density = jnp.concatenate([(u + v).real, (u - v).imag])  # D = densityᵀ density.
    phase = jnp.concatenate([(u - v).real, (u + v).imag])
    excess = on_trials(density).T @ along_kicks(density) - on_trials(phase).T @ along_kicks(phase)
    with_own = on_trials(jnp.concatenate([phase, gas.modulus * _owners(state.space)]))
    amounts = jnp.linalg.solve(with_own.T @ with_own + _RIDGE * jnp.eye(len(excess)), excess)

    present = gas.modulus**2 + _square(gas.v).sum(0) / (_OUTNUMBERED * state.particles)
    per_amplitude = gas.modulus / (present + _EMPTY)
    return jnp.diag(per_amplitude) if trials is None else trials * per_amplitude, amounts


# One operator


def _variance(state: Fluctuations, apply: Linear) -> Array:
    """The variance of Σ o, for a Hermitian o that `apply` applies to rows over the points."""
    gas = Gas.of(state)
    species = species_count(state.space)
    kick = across_complex(gas.phi, apply(gas.phi), species)
    of_all = jnp.sqrt(gas.condensed) * kick
    linear = _square(gas.u @ of_all.conj() + gas.v.conj() @ of_all).sum()
    if not state.with_wick:
        return linear

    in_phase = (kick * gas.phase.conj()).real
    shapes, amounts = _screening(state, gas, lambda rows: rows @ in_phase, _trials(state, gas, in_phase[None]))
    potential = amounts @ shapes
    centre = per_species(gas.phi.conj() * (apply(gas.phi) + potential * gas.phi), species).real / gas.share

    def felt(rows: Rows) -> Rows:
        return apply(rows) + (potential - centre) * rows

    moved = felt(gas.v)
    created = gas.u.conj() @ moved.T  # The amplitudes of the pairs of quasiparticles that it makes.
    wick = (state.pair_weights * _square(created + created.T)).sum() / 2
    left, right = _outside(state, gas)
    by_delta = jnp.vdot(felt(right), felt(left)).real - _square(moved).sum()
    return linear + wick + by_delta


# The numbers of atoms at all points, or at all momenta


class _Moments(NamedTuple):
    """The second moments, with x of the first gas and y of the second. Their two products are most of the work."""

    first: Gas
    second: Gas
    normal: Array  # ⟨b†_y b_x⟩
    anomalous: Array  # ⟨b_x b_y⟩

    @staticmethod
    def of(first: Gas, second: Gas) -> "_Moments":
        return _Moments(first, second, first.v.T @ second.v.conj(), first.u.T @ second.v)

    def at(self, points: np.ndarray) -> "_Moments":
        return _Moments(self.first, self.second.at(points), self.normal[:, points], self.anomalous[:, points])


def _alike(first: Gas, second: Gas) -> Array:
    """The factor from φφ† to the projector on the condensates."""
    return (first.species[:, None] == second.species) / second.share


def _with_condensate(moments: _Moments) -> Array:
    """The linear part, without its shot noise."""
    first, second, normal, anomalous = moments
    beat = 2 * (first.phi[:, None].conj() * (normal * second.phi + anomalous * second.phi.conj())).real
    fixed = _alike(first, second) * _square(first.phi)[:, None] * _square(second.phi)
    return jnp.sqrt(first.condensed)[:, None] * jnp.sqrt(second.condensed) * (beat - fixed)


def _among_depleted(moments: _Moments) -> Array:
    """Wick's terms, without their shot noise. The last comes from the commutator [b, b†] = 1 − φφ†."""
    first, second, normal, anomalous = moments
    fixed = _alike(first, second) * (first.phi[:, None].conj() * normal * second.phi).real
    return _square(normal) + _square(anomalous) - fixed


def _screening_of_numbers(state: Fluctuations, gas: Gas, seen: Linear) -> tuple[RealRows, Array]:
    """The last shapes are uniform. Each takes out the mean of a condensate, as the number of its species is fixed."""
    phi = seen(gas.phi)

    def along_kicks(rows: RealRows) -> Array:
        return (seen(rows * gas.phase) * phi.conj()).real

    shapes, amounts = _screening(state, gas, along_kicks, _trials(state, gas))
    owners = _owners(state.space)
    weights = owners / gas.share
    centres = weights * _square(phi) + (weights * _square(gas.phi)) @ shapes.T @ amounts
    return jnp.concatenate([shapes, owners]), jnp.concatenate([amounts, -centres])


def _commutator_defect(state: Fluctuations, gas: Gas, second: np.ndarray) -> Array:
    """What the linear part gains if the smooth waves take [b, b†] from the samples too, as far as they are squeezed.

    A long wave fluctuates far less than its shot noise. An exact commutator would leave it all the error of the rest.
    """
    trials = cast(Array, _trials(state, gas))
    u, v = (trials @ (rows * gas.phase.conj()).T for rows in (gas.u, gas.v))
    overlaps = trials @ trials.T
    inverse = jnp.linalg.inv(overlaps + _RIDGE * jnp.eye(len(trials)))
    defect = (u @ u.conj().T - v @ v.conj().T).real - overlaps
    squeezed = overlaps - ((u + v.conj()) @ (u.conj() + v).T).real
    both = defect @ inverse @ squeezed
    kicks = inverse @ (trials * gas.modulus * jnp.sqrt(gas.condensed))
    return kicks.T @ (both + both.T) @ kicks[:, second] / 2


def _unknown(state: Fluctuations, second: np.ndarray) -> Array:
    """NaN in the wings of a sampled cloud, and else zero."""
    phi = state.phi
    quasiparticles = state.quasiparticles
    # Far out, the 1/N correction too may rival the condensate.
    shifted = _square((phi.conj() * quasiparticles.delta_phi.sum(0)).whole)
    foreign = quasiparticles.v.square.sum(0) + 2 * jnp.sqrt(shifted)
    noisy = foreign > _NOISY * (phi.square + foreign)
    return jnp.where(noisy[:, None] | noisy[second], np.nan, 0.0)


def _connected(state: Fluctuations, second: np.ndarray, to_momentum: Linear | None) -> Float[Array, "points second"]:
    """The covariance of the numbers of atoms at all points and at the `second` ones, without its shot noise.

    It is the bilinear form of `variance`. With samples, it lacks the pairs in which both atoms are depleted.
    """
    here = Gas.of(state)
    seen = to_momentum or jnp.asarray
    there = here.seen(seen)
    has_all_pairs = state.with_wick and not state.sampled
    in_position = _Moments.of(here, here) if has_all_pairs else None
    if in_position is not None and to_momentum is None:
        asked = in_position.at(second)
    else:
        asked = _Moments.of(there, there.at(second))
    found = _with_condensate(asked)
    if not state.with_wick:
        return found
    shapes, amounts = _screening_of_numbers(state, here, seen)
    left, right = _outside(state, here)

    # The covariances of each shape with the numbers at the points, and with those that are asked for.
    with_points = shapes * (left * right.conj()).real.sum(0)
    if in_position is None:
        found += _commutator_defect(state, here, second) + _unknown(state, second)
    else:
        with_points += shapes @ _among_depleted(in_position)
        found += _among_depleted(asked)
    with_numbers = with_points
    if to_momentum is not None:
        single = (left.T @ seen(right).conj() * seen(jnp.eye(state.space.size))).real
        with_numbers = shapes @ (single + _among_depleted(_Moments.of(here, there)))

    screened = with_numbers[:, second] + with_points @ (shapes.T @ amounts[:, second])
    return found + amounts.T @ screened + with_numbers.T @ amounts[:, second]


def _linear_structure(state: Fluctuations, waves: Linear, counted: Array) -> Array:
    """⟨|δn_k|²⟩ without its shot noise, to leading order in the depletion.

    It takes two transforms for each mode function.
    """
    gas = Gas.of(state)
    beats = jnp.sqrt(gas.condensed) * (gas.u * gas.phi.conj() + gas.v.conj() * gas.phi)
    linear = (_square(waves(beats.real)) + _square(waves(beats.imag))).sum(0)
    condensed = (gas.condensed * _square(gas.phi)) @ counted
    left, right = state.factors
    atoms = state.particles * (left * right.conj()).real.sum(0) @ counted
    return atoms * (linear / condensed - 1)
