"""The whole energy of a field, with its force and its curvature."""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..base import Array, Banded, Scalar, Split, T, banded, like
from ..fock.components import Pointwise, summed_up
from ..fock.interactions import Applied, DensityDensity, General, Interaction, OnSite
from ..systems.base import System
from ..systems.continuum import Continuum
from ..systems.spaces import grid_of, is_grid, partners_among
from .lee_huang_yang import LeeHuangYang
from .rows import Action, along, overlap
from .terms import Densities, Density, InFrame, OfDensity, Term, pairs_of


def _total(parts: Iterable[T]) -> T:
    return reduce(operator.add, parts)


def _on_sites(real: Banded, imaginary: Banded | None, rows: Split) -> Split:
    image = rows.map(real.apply)
    return image if imaginary is None else image - rows.map(imaginary.apply).times_minus_i()


def as_action(h: Array | Action, width: int | None = None) -> Action:
    if callable(h):
        return h
    return eqx.Partial(_on_sites, banded(h.real, width), banded(h.imag, width) if jnp.iscomplexobj(h) else None)


def _partly_met(v: Applied, met: Array, densities: Densities) -> Densities:
    owners = np.repeat(np.eye(len(met)), densities.shape[-1] // len(met), 1)
    weights, owners = like((met @ owners, owners), densities)
    return _total(weight * v.fields(own * densities) for weight, own in zip(weights, owners))


def _among_species(v: Interaction, met: Array) -> Interaction:
    """The interaction, with the force between each two species weighted."""
    if isinstance(v, Applied):
        return Applied(eqx.Partial(_partly_met, v, met))
    if isinstance(v, Pointwise):
        return v.times(met[..., None])
    species = np.repeat(np.arange(len(met)), v.modes // len(met))
    weights = jnp.asarray(met)[species][:, species]
    if isinstance(v, DensityDensity):
        return v.times(weights if v.values.ndim == 2 else weights.diagonal())
    # Atoms keep their species. So an element that swaps two of them acts as its exchange, and no other one counts.
    alike = species[:, None] == species
    tensor = v.tensor
    kept = alike[:, None, :, None] & alike[:, None]
    return General(kept * weights[..., None, None] * (tensor + ~alike[..., None, None] * tensor.swapaxes(2, 3)))


class Energy(eqx.Module):
    """E(φ) = ⟨φ|h|φ⟩ + its terms, at one time."""

    h: Action
    terms: tuple[Term, ...]
    continuum: Continuum | None = None  # The momenta beyond a grid, if they count.
    species: int = eqx.field(static=True, default=1)  # The equal parts of the field that each keep their norm.

    @staticmethod
    def of(
        h: Array | Action,
        v: Interaction,
        counts: Sequence[Scalar] | Array,
        further: Sequence[Term] = (),
        continuum: Continuum | None = None,
    ) -> "Energy":
        """The energy for so many atoms of each species. The part of a species has the norm √(its fraction of them)."""
        partners = partners_among(counts)
        if len(counts) == 1:
            pairs = [pairs_of(part, partners[0, 0]) for part in v.parts]
        else:
            pairs = [pairs_of(_among_species(v, partners), 1.0)]
        return Energy(as_action(h), (*pairs, *further), continuum, len(counts))

    def __call__(self, phi: Split) -> Array:
        return overlap(phi, self.h(phi)).real[0] + self.interaction(phi)

    def interaction(self, phi: Split) -> Array:
        return _total(term.energy(phi) for term in self.terms)

    def mean_field(self, phi: Split) -> Split:
        """The force of the interaction."""
        return _total(term.force(phi) for term in self.terms)

    def interaction_and_force(self, phi: Split) -> tuple[Array, Split, Density]:
        """`interaction`, `mean_field` and `potential` together, which takes each convolution once."""
        each = [term.with_potential(phi.square) for term in self.of_density]
        others = [term for term in self.terms if not isinstance(term, OfDensity)]
        energy = _total([*(value for value, _ in each), *(term.energy(phi) for term in others)])
        potential = _total([jnp.zeros_like(phi.real), *(potential for _, potential in each)])
        return energy, _total([phi * potential, *(term.force(phi) for term in others)]), potential

    def force(self, phi: Split) -> Split:
        """∂E/∂φ*, which is the right-hand side of the Gross-Pitaevskii equation."""
        return self.h(phi) + self.mean_field(phi)

    def stiffening(self, phi: Split, change: Split) -> Split:
        """The change of the `mean_field`."""
        return _total(term.curvature(phi, change) for term in self.terms)

    def beyond(self, phi: Split) -> Split | None:
        """The force of the momenta beyond the grid."""
        return None if self.continuum is None else like(self.continuum.force(phi), phi.real)

    @property
    def in_frames(self) -> tuple[InFrame, ...]:
        return tuple(term for term in self.terms if isinstance(term, InFrame))

    # The terms that are of the density

    @property
    def is_of_density(self) -> bool:
        return len(self.of_density) == len(self.terms)

    @property
    def of_density(self) -> tuple[OfDensity, ...]:
        return tuple(term for term in self.terms if isinstance(term, OfDensity))

    def potential(self, density: Density) -> Density:
        return _total(term.potential(density) for term in self.of_density)

    def stiffness(self, density: Density, changes: Densities) -> Densities:
        return _total(term.stiffness(density, changes) for term in self.of_density)


def _on_grid(system: System, t: Scalar, rows: Split) -> Split:
    return Split(*system.one_body(t, rows.stacked))


def fields_at(system: System, t: Scalar, densities: Densities) -> Densities:
    return system.fields(t, densities)


def _between_densities(system: System, t: Scalar) -> Interaction:
    if not all(force.is_contact for force in system.forces.values()):
        return Applied(eqx.Partial(fields_at, system, t))
    if not system.space.names:
        return OnSite(system.fields(t, jnp.ones((1, system.space.size)))[0])
    grid = grid_of(system.space)
    strengths = {pair: force.per_cell(t, grid) for pair, force in system.forces.items()}
    return Pointwise.of(strengths, len(system.components), grid.size)


def elements_of(system: System, t: Scalar) -> tuple[Action, Interaction]:
    """h and v over all sites or points. On a grid, no matrix is formed."""
    if not is_grid(system.space):
        matrix, v = system.on_sites(t)
        return as_action(matrix, system.hopping_width), v
    return eqx.Partial(_on_grid, system, t), summed_up(_between_densities(system, t), system.exchange_at(t))


def further_terms(
    system: System, t: Scalar, particles: Scalar, local: type[LeeHuangYang] = LeeHuangYang
) -> tuple[Term, ...]:
    """The terms of the system's energy besides h and v."""
    return *system.further_terms(t, particles), *([local.of(system, t, particles)] if system.lee_huang_yang else [])


def energy_of(system: System, t: Scalar, counts: Array) -> Energy:
    return Energy.of(*elements_of(system, t), counts, further_terms(system, t, counts.sum()))


def velocity(energy: Energy, phi: Split) -> Split:
    """dφ/dt without the turn of each species' whole phase, which means nothing and would only shorten the steps."""
    force = energy.force(phi)
    return (force - along(phi, force, energy.species)).times_minus_i()
