"""Loss, as a field feels it: each jump is a product of the field's components at one point."""

import math
import operator
from collections import Counter
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from ..base import Array, Scalar, Split, gram, like
from ..fock.kernels import computed_once
from ..systems.dissipation import Dissipator
from ..systems.interactions import is_uniform
from ..systems.spaces import Space, grid_of, is_grid
from .terms import Density


def _cells(space: Space) -> np.ndarray:
    cells = space.base.weights.ravel()
    return cells if is_grid(space) and not is_uniform(grid_of(space)) else cells[:1]


def _partners(lost: tuple[int, ...], counts: Array) -> Array:
    """The ways to pick these atoms, over their fractions of all, and for each atom that there is."""
    total = counts.sum()
    by_species = Counter(lost if len(counts) > 1 else [0] * len(lost))
    picks = [(counts[s] - k) * total / counts[s] for s, many in by_species.items() for k in range(many)]
    return jnp.maximum(math.prod(picks), 0.0) / total


def _others(lost: tuple[int, ...], component: int) -> list[int]:
    rest = list(lost)
    rest.remove(component)
    return rest


def safe_root(rate: Array) -> Array:
    """The square root of a rate, with the slope 0 where that vanishes."""
    return jnp.where(rate > 0, jnp.sqrt(jnp.where(rate > 0, rate, 1.0)), 0.0)


class Decay(eqx.Module):
    """Jumps happen at the rate R = Σ strength · Π |φ_c|² for each atom. The density decays at the rate ∂R/∂|φ|²."""

    strengths: tuple[Array, ...]
    lost: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # For each jump, the component of each atom.
    components: int = eqx.field(static=True)
    half: float = eqx.field(static=True, default=0.0)  # The noise in each mode of a Wigner sample, which is not lost.

    @staticmethod
    def of(dissipator: Dissipator, t: Scalar, counts: Array, least: int = 1, half: float = 0.0) -> "Decay":
        """The decay by the jumps that take at least so many atoms."""
        space = dissipator.space
        jumps = [jump for jump in dissipator.jumps if jump.bodies >= least]
        partners = [counts.sum() ** (x.bodies - 1) if half else _partners(x.components, counts) for x in jumps]
        strengths = (x.at(t) * met / _cells(space) ** (x.bodies - 1) for x, met in zip(jumps, partners))
        return Decay(tuple(strengths), tuple(x.components for x in jumps), len(space.names) or 1, half)

    def _ordered(self, density: Density, created: int, taken: int) -> Scalar:
        """density^created, as the mean of so many a† before so many a has it."""
        contractions = range(created + 1 if self.half else 1)
        weights = [math.perm(created, j) * math.comb(taken, j) * (-self.half) ** j for j in contractions]
        return reduce(operator.add, (weight * density ** (created - j) for j, weight in enumerate(weights)))

    def _units(self, parts: Array) -> Array:
        """Factors that each put a row in the place of one component. XLA would not vectorise rows that are stacked."""
        return like(np.eye(self.components)[..., None], parts)

    def _rates(self, parts: Array) -> Array:
        """The rates of decay, of shape (components, points)."""
        rates = jnp.zeros_like(parts)
        for strength, lost in zip(like(self.strengths, parts), self.lost):
            for c in set(lost):
                others = (self._ordered(parts[x], k, lost.count(x)) for x, k in Counter(_others(lost, c)).items())
                rates += lost.count(c) * self._units(parts)[c] * strength * math.prod(others)
        return rates

    def __call__(self, density: Density) -> Density:
        return self._rates(density.reshape(self.components, -1)).ravel()

    def _refill(self, parts: Array) -> Array:
        """How fast the noise of the jumps adds to the density of a sample, in the mean."""
        found = jnp.zeros_like(parts)
        for strength, lost in zip(like(self.strengths, parts), self.lost):
            for c in set(lost):
                others = Counter(_others(lost, c)).items()
                power = math.prod(parts[x] ** k * self._beyond_noise(parts[x], k) ** 2 for x, k in others)
                found += self.half * lost.count(c) ** 2 * self._units(parts)[c] * strength * power
        return found

    def over(self, duration: Scalar, density: Density, noisy: bool = False) -> tuple[Array, Array]:
        """The relative change of the field in this time of loss alone, and the mean density meanwhile, by component.

        It is one classical Runge-Kutta step, as a potential step takes only a small fraction of the atoms. If it is
        `noisy`, the rates see what the noise refills. Else a vacuum would seem to drain, and to give atoms to its
        partners.
        """
        start = density.reshape(self.components, -1)
        duration = like(duration, density)
        factor: Array = jnp.ones_like(start)
        change = mean = refilled = 0 * start
        for weight, onward in ((1 / 6, 1 / 2), (1 / 3, 1 / 2), (1 / 3, 1.0), (1 / 6, 0.0)):
            now = start * factor**2 + refilled if noisy else start * factor**2
            rates = self._rates(now)
            slope = like(computed_once(-duration / 2 * rates * factor), start)
            if noisy:
                refilled = like(computed_once(onward * duration * (self._refill(now) - rates * refilled)), start)
            factor = 1 + onward * slope
            change = change + weight * slope
            mean = mean + weight * now
        return change, mean

    def of_vacuum(self) -> Array:
        """For each component, the rate at which the loss of like atoms distorts a mode that is nearly empty."""
        found = jnp.zeros(self.components)
        for strength, lost in zip(self.strengths, self.lost):
            for c in {c for c in lost if lost.count(c) > 1}:
                found = found.at[c].add(lost.count(c) ** 2 * strength.mean() * (2 * self.half) ** (len(lost) - 1))
        return found

    def _beyond_noise(self, density: Density, power: int) -> Density:
        """The factor on this power of a sample that orders its square. It holds to next order, and stays positive."""
        return density / (density + power**2 * self.half / 2)

    def shaken(self, duration: Scalar, phi: Split, kept: Density, random: Split) -> Split:
        """What the noise (∂L/∂ψ)* dW adds to a sample that `kept` so much of itself. `random` has a row a jump."""
        middle = (phi * ((1 + kept) / 2)).conj().map(lambda x: x.reshape(self.components, -1))
        units = self._units(phi.real)
        found = middle * 0.0
        for index, (strength, lost) in enumerate(zip(self.strengths, self.lost)):
            push = random[index] * safe_root(self.half * duration * strength)
            for c in set(lost):
                others = Counter(_others(lost, c))
                real = math.prod(self._beyond_noise(middle[x].square, k) for x, k in others.items())
                slope = reduce(operator.mul, (middle[x] for x in others.elements()), push * real)
                found += slope * (lost.count(c) * units[c])
        # The noise decays too. Simpson's rule for that leaves a vacuum as it is, also at an absorbing edge.
        return found.map(jnp.ravel) * jnp.sqrt((1 + kept * (4 + kept)) / 6)

    def noise(self, phi: Split, rows: Complex[Array, "rows points"]) -> Complex[Array, "rows rows"]:
        """How fast the jumps add to ⟨δO δO′⟩ / N, for observables whose slopes by the field are these rows."""
        field = jnp.split(phi.whole.conj(), self.components)
        parts = jnp.split(rows, self.components, -1)
        found = []
        for strength, lost in zip(self.strengths, self.lost):
            each = (lost.count(c) * parts[c] * math.prod(field[x] for x in _others(lost, c)) for c in set(lost))
            felt = reduce(operator.add, each)
            found.append(gram(Split.of(felt).stacked, Split.of(strength * felt).stacked).T)
        return reduce(operator.add, found)
