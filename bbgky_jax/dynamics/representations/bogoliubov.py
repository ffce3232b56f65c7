"""A condensate with its quasiparticles in all modes, to first order in 1/N."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import TINY, Array, Banded, Scalar, Split, banded, capacity
from ...fock.interactions import Applied, Interaction, OnSite
from ...fock.operators import from_tensor
from ...fock.packing import pack
from ...systems.base import System
from ...systems.spaces import grid_of, is_grid
from ...systems.trap import GridSystem
from ..bases import Basis, Elements, Fields
from ..equations import bogoliubov as equations
from ..equations.bogoliubov import Action, Cloud, Hamiltonian
from .base import Representation, Truncation
from .profiles import Profiled

_COPIES = 14  # Of the state in a solve, whose steps take a few columns at a time.
_KEPT_BYTES = 2**26  # A run keeps all its states up to this size, and else their distributions.
_IDEAL = 1e-20  # A depletion that is only rounding.
_ON_GRIDS = 1e-8  # The tolerance. Each tenfold tighter one would cost 40% more steps there.


def _on_grid(system: GridSystem, t: Scalar, rows: Split) -> Split:
    return Split(*system.one_body(t, jnp.stack([rows.real, rows.imag])))


def _on_sites(real: Banded, imaginary: Banded | None, rows: Split) -> Split:
    image = rows.map(real.apply)
    return image if imaginary is None else image - rows.map(imaginary.apply).times_minus_i()


def _nothing(rows: Split) -> Split:
    return rows * 0.0


def _as_action(h: Array | Action) -> Action:
    if callable(h):
        return h
    return eqx.Partial(_on_sites, banded(h.real), banded(h.imag) if jnp.iscomplexobj(h) else None)


@dataclasses.dataclass(frozen=True)
class Bogoliubov(Profiled, Representation):
    """The coefficients are the real and the imaginary part of the rows φ, A, all u and all v.

    A pure state has as many columns as modes, and a thermal one twice as many.
    """

    columns: int

    order_remedy = 'The order "bogoliubov" gives ρ₁ and ρ₂.'
    unstable_remedy = "The condensate is unstable, or has gone, so that its quasiparticles grow without end."

    @classmethod
    def plan(cls, basis: Basis, order: int | str, particles: Scalar, thermal: bool = False) -> Self:
        return cls(basis, 2, basis.modes * (1 + thermal))

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, 2 + 2 * self.columns, self.modes

    @property
    def description(self) -> str:
        return f'The order "bogoliubov" on {self.modes:,} {"points" if is_grid(self.space) else "modes"}'

    @property
    def memory_remedy(self) -> str:
        most = math.isqrt(capacity() * self.modes**2 // self.workspace())
        return f"The largest that fits has about {most:,}."

    def workspace(self, truncation: Truncation | None = None) -> int:
        return 8 * _COPIES * self.size

    def reduction_bytes(self, order: int) -> int:
        return 128 * self.modes ** (2 * order)

    def default_keep(self, saves: int) -> int | None:
        return None if 8 * self.size * saves <= _KEPT_BYTES else 0

    # The parts of a state

    def parts(self, coefficients: Array) -> tuple[Split, Cloud]:
        return Split(*coefficients[:, 0]), Cloud.of(coefficients[:, 1:])

    def joined(self, phi: Split, cloud: Cloud) -> Array:
        rows = jax.tree.map(lambda *x: jnp.concatenate(x), phi[None], *cloud)
        return jnp.stack([rows.real, rows.imag])

    def turned(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The complex φ, u and v, once the shift has been taken as a turn of the whole state."""
        phi, (shift, u, v) = self.parts(coefficients)
        new, turn = equations.turned(phi.whole, shift.whole.sum(0))
        return new, turn(u.whole), turn(v.whole)

    def noise(self, seed: int, particles: Array) -> Array:
        """The size of a column."""
        return particles**-0.5

    def condensates(self, orbitals: Sequence[Array], noise: PyTree = None) -> Array:
        phi = Split.of(orbitals[0])
        u = equations.across(phi, Split.of(noise * jnp.eye(self.columns, self.modes)))
        return self.joined(phi, Cloud(_nothing(phi[None]), u, _nothing(u)))

    # Measurements

    def _occupied(self, coefficients: Array) -> Array:
        """Rows with ρ₁ = Σ |row⟩⟨row|, the condensate first."""
        phi, _, v = self.turned(coefficients)
        # A run that has lost its condensate must not go on to NaN.
        return jnp.concatenate([jnp.sqrt(jnp.abs(1 - self.depletion(coefficients))) * phi[None], v])

    def factors(self, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array]:
        return (rows := self._occupied(coefficients)), rows

    def depletion(self, coefficients: Array) -> Array:
        return self.parts(coefficients)[1].v.square.sum()

    def profiles(self, coefficients: Array) -> Array:
        rows = self._occupied(coefficients)
        squares = [Split.of(x).square for x in (rows, self.space.to_momentum(rows))]
        return jnp.array([[x[0] for x in squares], [x[1:].sum(0) for x in squares]])

    def reduce(self, coefficients: Array, order: int) -> Array:
        if order < 2:
            rows = self._occupied(coefficients)
            return pack(rows.T @ rows.conj()) if order else jnp.ones((1, 1))
        phi, (shift, u, v) = self.parts(coefficients)
        return from_tensor(pack(equations.pair_tensor(phi.whole, shift.whole.sum(0), u.whole, v.whole)))

    def interaction(self, fields: Fields, orbitals: Array | None) -> Interaction:
        return Applied(fields)

    def mean(self, coefficients: Array, h: Array | Action, v: Interaction, particles: Array) -> Array:
        return particles * equations.mean(Hamiltonian(_as_action(h), v, particles - 1), *self.parts(coefficients))

    def pair_mean(self, coefficients: Array, v: Interaction, particles: Array) -> Array:
        return self.mean(coefficients, _nothing, v, particles)

    def series(self, coefficients: Array, now: Elements, system: System, particles: Array) -> dict[str, Array]:
        found = {"depletion": self.depletion(coefficients)}
        if is_grid(self.space):
            phi = self.parts(jax.lax.stop_gradient(coefficients))[0]
            found["coarseness"] = jax.lax.stop_gradient(coarseness(system, now.v, particles * phi.square))
        return found

    # Motion

    def elements(self, system: System, t: Scalar, orbitals: Array | None) -> Elements:
        """On a grid, h and v are functions that apply them."""
        if not is_grid(self.space):
            return super().elements(system, t, orbitals)
        fields = eqx.Partial(_fields, system, t)
        v = OnSite(fields(jnp.ones((1, self.modes)))[0]) if system.coupling.is_contact else Applied(fields)
        return Elements(eqx.Partial(_on_grid, system, t), v)

    def generators(self, h: PyTree, v: Interaction, rates: object, truncation: Truncation) -> Hamiltonian:
        return Hamiltonian(_as_action(h), v, truncation.particles - 1)

    def rate(self, coefficients: Array, generators: Hamiltonian, truncation: Truncation) -> Array:
        phi, cloud = self.parts(coefficients)
        velocity, chemical = equations.condensate_rate(generators, phi)
        return self.joined(velocity, equations.cloud_rate(generators, phi, chemical, cloud))

    def tolerance(self, particles: Array, smooth: bool) -> Scalar:
        """Errors count in units of the correlations themselves, so N has no part in it."""
        return _ON_GRIDS if is_grid(self.space) else self.basis.tolerance

    def column_size(self, coefficients: Array) -> Array:
        """The root mean square of their norms, which is about 1/√N."""
        return jnp.sqrt(self.parts(coefficients)[1].u.square.sum() / self.columns + TINY)

    def magnitudes(self, coefficients: Array) -> Array:
        powers = np.r_[0, 2, np.ones(2 * self.columns)]
        return jnp.broadcast_to((self.column_size(coefficients) ** powers)[:, None], self.shape).ravel()

    def frequency(self, coefficients: Array, now: Elements, particles: Array) -> Array:
        """The columns are themselves tangents in all modes, so their steps suit a derivative too.

        But a splitting sees the beat of fast pairs only in v. An ideal gas has none, although its derivative has.
        """
        if not is_grid(self.space):
            return jnp.zeros(())
        fastest = Split.of((-1.0) ** np.indices(self.space.shape).sum(0).ravel() / np.sqrt(self.modes))
        energy = jnp.abs(equations.overlap(fastest, now.h(fastest)).real[0])
        return jnp.where(self.depletion(coefficients) < _IDEAL, energy, 0.0)


def _fields(system: System, t: Scalar, densities: Array) -> Array:
    return system.fields(t, densities)


def coarseness(system: System, v: PyTree, atoms: Array) -> Array:
    """The energy of pairing at the highest momentum of an axis, beside its kinetic energy: the most of any axis.

    For a contact interaction it is (spacing / π ξ)², where ξ is the healing length at the densest point.
    """
    grid, found = grid_of(system.space), []
    for axis, steps in zip(grid.axes, np.indices(grid.shape)):
        pairing = jnp.abs(v.fields(atoms * (-1.0) ** steps.ravel())).max()
        found.append(pairing * 2 * system.mass / np.abs(axis.k).max() ** 2)
    return jnp.stack(found).max()
