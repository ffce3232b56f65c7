"""The whole energy of a field, with its force and its curvature."""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Banded, Scalar, Split, T, banded, like
from ..fock.interactions import Applied, Interaction, OnSite, as_interaction
from ..systems.base import System
from ..systems.continuum import Continuum
from ..systems.spaces import by_species, is_grid
from .rows import Action, overlap
from .terms import Densities, Density, OfDensity, Term, pairs_of


def _total(parts: Iterable[T]) -> T:
    return reduce(operator.add, parts)


def _on_sites(real: Banded, imaginary: Banded | None, rows: Split) -> Split:
    image = rows.map(real.apply)
    return image if imaginary is None else image - rows.map(imaginary.apply).times_minus_i()


def _as_action(h: Array | Action, width: int | None = None) -> Action:
    if callable(h):
        return h
    return eqx.Partial(_on_sites, banded(h.real, width), banded(h.imag, width) if jnp.iscomplexobj(h) else None)


def _from_beyond(v: Continuum, partners: Scalar, density: Density) -> Density:
    return partners / (partners + 1) * v.potential(partners * density)


class Energy(eqx.Module):
    """E(φ) = ⟨φ|h|φ⟩ + its terms, at one time."""

    h: Action
    terms: tuple[Term, ...]
    continuum: PyTree = None  # From the density to the potential of the momenta beyond a grid, if they count.

    @staticmethod
    def of(h: Array | Action, v: Interaction, partners: Scalar, further: Sequence[Term] = ()) -> "Energy":
        continuum = eqx.Partial(_from_beyond, v, partners) if isinstance(v, Continuum) else None
        return Energy(_as_action(h), (pairs_of(v, partners), *further), continuum)

    def __call__(self, phi: Split) -> Array:
        return overlap(phi, self.h(phi)).real[0] + self.interaction(phi)

    def interaction(self, phi: Split) -> Array:
        return _total(term.energy(phi) for term in self.terms)

    def mean_field(self, phi: Split) -> Split:
        """The force of the interaction."""
        return _total(term.force(phi) for term in self.terms)

    def force(self, phi: Split) -> Split:
        """∂E/∂φ*, which is the right-hand side of the Gross-Pitaevskii equation."""
        return self.h(phi) + self.mean_field(phi)

    def stiffening(self, phi: Split, change: Split) -> Split:
        """The change of the `mean_field`."""
        return _total(term.curvature(phi, change) for term in self.terms)

    def beyond(self, phi: Split) -> Density | None:
        return None if self.continuum is None else like(self.continuum(phi.square), phi.real)

    # Where all terms are of the density

    @property
    def is_of_density(self) -> bool:
        return all(isinstance(term, OfDensity) for term in self.terms)

    @property
    def of_density(self) -> tuple[OfDensity, ...]:
        return cast(tuple[OfDensity, ...], self.terms)

    def potential(self, density: Density) -> Density:
        return _total(term.potential(density) for term in self.of_density)

    def stiffness(self, density: Density, changes: Densities) -> Densities:
        return _total(term.stiffness(density, changes) for term in self.of_density)


def _on_grid(system: System, t: Scalar, rows: Split) -> Split:
    return Split(*system.one_body(t, rows.stacked))


def fields_at(system: System, t: Scalar, densities: Densities) -> Densities:
    return system.fields(t, densities)


def elements_of(system: System, t: Scalar) -> tuple[Action, Interaction]:
    """h and v over all sites or points. On a grid, no matrix is formed."""
    if not is_grid(system.space):
        matrix, v = map(jnp.asarray, system.at(t))
        return _as_action(matrix, system.hopping_width), as_interaction(v)
    h, fields = eqx.Partial(_on_grid, system, t), eqx.Partial(fields_at, system, t)
    if not system.space.names and system.coupling.is_contact:
        return h, OnSite(fields(jnp.ones((1, system.space.size)))[0])
    return h, Applied(fields)


def _without_own(system: System, t: Scalar, counts: Array, densities: Densities) -> Densities:
    parts = by_species(system.space, densities)
    own = [part.fields(t, parts[:, s]) / like(counts[s], densities) for s, part in enumerate(system.components)]
    return system.fields(t, densities) - jnp.concatenate(own, -1)


def energy_of(system: System, t: Scalar, counts: Array) -> Energy:
    """With so many atoms of each species. The component of a species has the norm √(its share of them)."""
    (h, v), particles = elements_of(system, t), counts.sum()
    further = system.further_terms(t, particles)
    if not system.space.names:
        return Energy.of(h, v, particles - 1, further)
    # An atom meets all of another species, and one less of its own.
    if is_grid(system.space):
        return Energy.of(h, Applied(eqx.Partial(_without_own, system, t, counts)), particles, further)
    species = np.repeat(np.arange(len(counts)), system.space.base.size)
    met = 1 - (species[:, None] == species) / counts[species]
    return Energy.of(h, v.times(met if v.values.ndim == 2 else met[..., None, None]), particles, further)
