"""The energy of the fluctuations of a 3D gas, at the local density (Lee, Huang and Yang, Phys. Rev. 106, 1135):

    e = 8 m^(3/2) / (15 π²) · ⟨tr ν₊^(5/2)⟩,        ν_ab = √n_a g_ab(direction) √n_b.

The mean is over directions, and ν₊ drops the negative eigenvalues.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base import DOUBLE, Array, Scalar, Split, like, rounded
from ..systems.base import System
from ..systems.grids import AbstractGrid
from ..systems.lee_huang_yang import by_direction
from ..systems.spaces import grid_of
from .rows import Quasiparticles
from .terms import Densities, Density, OfDensity

_EMPTY = 1e-30  # Added to each fraction of the atoms, so that all derivatives are finite where there are none.
_APART = 1e-6  # Two eigenvalues are kept apart by this fraction, for the same reason. The energy errs by its square.
_NO_FORCE = 1e-150


def _root(x: Array) -> Array:
    """The square root of the positive part."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


class LeeHuangYang(OfDensity):
    couplings: tuple[Float[Array, "directions points"], ...]  # g₀₀, or g₀₀, g₁₁ and g₀₁. Each is for a fraction of 1.
    weights: Float[Array, "directions points"]  # With all that multiplies the trace.
    mass: Scalar
    grid: AbstractGrid = eqx.field(static=True)

    @classmethod
    def of(cls, system: System, t: Scalar, particles: Scalar) -> "LeeHuangYang":
        grid = grid_of(system.space)
        mass = system.components[0].mass
        cells = grid.weights.ravel()
        couplings, weights = by_direction(system, t)
        if len(couplings) == 1:  # The density is then a factor, and the mean can be taken beforehand.
            mean = (weights * couplings[0] ** 2 * _root(couplings[0])).sum(0, keepdims=True)
            couplings = ((mean + _NO_FORCE) ** 0.4,)
            weights = np.ones((1, 1))
        factor = 8 * mass**1.5 / (15 * np.pi**2) * cells / particles
        return cls(tuple(g * particles / cells for g in couplings), weights * factor, mass, grid)

    def _pairing(self, density: Density) -> list[Array]:
        """The eigenvalues of ν."""
        parts = (rounded(density, DOUBLE) + _EMPTY).reshape(-1, self.grid.size)
        if len(parts) == 1:
            return [self.couplings[0] * parts[0]]
        first, second = (g * n for g, n in zip(self.couplings, parts))
        middle = (first + second) / 2
        mixing = self.couplings[2] ** 2 * parts[0] * parts[1]
        gap = jnp.sqrt((first - middle) ** 2 + mixing + (_APART * middle) ** 2 + _NO_FORCE)
        return [middle + gap, middle - gap]

    def _moment(self, density: Density, power: int) -> Array:
        """The weighted sum of ν₊ to this power and a half."""
        return jnp.asarray(sum((self.weights * nu**power * _root(nu)).sum() for nu in self._pairing(density)))

    def of_density(self, density: Density) -> Array:
        return like(self._moment(density, 2), density)


class Fading(LeeHuangYang):
    """The term as the quasiparticles feel it: its stiffness is that of a slow wave, and fades at the healing length."""

    def stiffness(self, density: Density, changes: Densities) -> Densities:
        grid = self.grid
        pairing = self._moment(density, 2) / (self._moment(density, 1) + _NO_FORCE) + _NO_FORCE
        kept = like(pairing / (pairing + grid.kinetic_levels / self.mass), changes)
        root = like(np.sqrt(grid.weights.ravel()), changes)

        def smoothed(rows: Array, weight: Array) -> Array:
            parts = rows.reshape(len(rows), -1, grid.size) / weight
            return (grid.to_levels(kept * grid.to_levels(parts), True) * weight).reshape(rows.shape)

        if not len(changes):
            return changes
        return smoothed(super().stiffness(density, smoothed(changes, root)), 1 / root)

    def _push(self, phi: Split, quasiparticles: Quasiparticles, waves: Split, v: Split, species: int) -> Split:
        """The term stands in for the 1/N correction, and so does not drive it."""
        return jax.tree.map(jnp.zeros_like, quasiparticles.delta_phi)
