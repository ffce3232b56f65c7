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
    """The ways to pick these atoms, over their shares of all, and for each atom that there is."""
    total, by_species = counts.sum(), Counter(lost if len(counts) > 1 else [0] * len(lost))
    picks = [(counts[s] - k) * total / counts[s] for s, many in by_species.items() for k in range(many)]
    return jnp.maximum(math.prod(picks), 0.0) / total


def _others(lost: tuple[int, ...], component: int) -> list[int]:
    rest = list(lost)
    rest.remove(component)
    return rest


class Decay(eqx.Module):
    """Jumps happen at the rate R = Σ strength · Π |φ_c|² for each atom. The density decays at the rate ∂R/∂|φ|²."""

    strengths: tuple[Array, ...]
    lost: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # For each jump, the component of each atom.
    components: int = eqx.field(static=True)

    @staticmethod
    def of(dissipator: Dissipator, t: Scalar, counts: Array, least: int = 1) -> "Decay":
        """From the jumps that take at least so many atoms."""
        space, jumps = dissipator.space, [jump for jump in dissipator.jumps if jump.bodies >= least]
        strengths = (x.at(t) * _partners(x.components, counts) / _cells(space) ** (x.bodies - 1) for x in jumps)
        return Decay(tuple(strengths), tuple(x.components for x in jumps), len(space.names) or 1)

    def _rates(self, parts: Array) -> Array:
        """Of shape (components, points). XLA would not vectorise them if they were stacked from rows."""
        units, rates = like(np.eye(self.components)[..., None], parts), jnp.zeros_like(parts)
        for strength, lost in zip(like(self.strengths, parts), self.lost):
            for c in set(lost):
                rates += lost.count(c) * units[c] * strength * math.prod(parts[other] for other in _others(lost, c))
        return rates

    def __call__(self, density: Density) -> Density:
        return self._rates(density.reshape(self.components, -1)).ravel()

    def over(self, duration: Scalar, density: Density) -> tuple[Density, Density]:
        """The factor on the field after this time of loss alone, and the mean density meanwhile.

        It is one classical Runge-Kutta step, as a kick takes only a small share of the atoms.
        """
        start, duration = density.reshape(self.components, -1), like(duration, density)
        factor: Array = jnp.ones_like(start)
        change = mean = 0 * start
        for weight, onward in ((1 / 6, 1 / 2), (1 / 3, 1 / 2), (1 / 3, 1.0), (1 / 6, 0.0)):
            now = start * factor**2
            slope = like(computed_once(-duration / 2 * self._rates(now) * factor), start)
            factor, change, mean = 1 + onward * slope, change + weight * slope, mean + weight * now
        return 1 + change.ravel(), mean.ravel()

    def noise(self, phi: Split, rows: Complex[Array, "rows points"]) -> Complex[Array, "rows rows"]:
        """How fast the jumps add to ⟨δO δO′⟩ / N, for observables whose slopes by the field are these rows."""
        field, parts = jnp.split(phi.whole.conj(), self.components), jnp.split(rows, self.components, -1)
        found = []
        for strength, lost in zip(self.strengths, self.lost):
            each = (lost.count(c) * parts[c] * math.prod(field[x] for x in _others(lost, c)) for c in set(lost))
            felt = reduce(operator.add, each)
            found.append(gram(Split.of(felt).stacked, Split.of(strength * felt).stacked).T)
        return reduce(operator.add, found)
