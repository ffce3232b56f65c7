"""The distributions of a condensate and of its depleted atoms. They are what a long run on all modes keeps."""

import dataclasses
from typing import Self, cast

from ..base import Array
from ..systems.spaces import by_species
from .representation import Distributed


class Profiled(Distributed):
    """A gas on all the points of its space, for which no matrix over them is formed unless a user asks for one."""

    dense_order = 0

    def profiles(self, coefficients: Array) -> Array:
        """Fractions of the atoms, of shape (2, 2, points): the condensed and the depleted, over points and momenta."""
        return coefficients

    def distributions(self, coefficients: Array, orbitals: Array | None) -> Array:
        return self.profiles(coefficients).sum(0)

    def depletion(self, coefficients: Array) -> Array:
        return self.profiles(coefficients)[1, 0].sum()

    @property
    def summary(self) -> "Profiles":
        """The representation of its `profiles`, which is the least that a run keeps."""
        return cast(Profiles, self)

    def condensate(self, coefficients: Array) -> Array:
        """The orbital of the condensate, over all points."""
        raise ValueError(self.order_remedy)


class Profiles(Profiled):
    """The coefficients are the `profiles`, and determine no RDM."""

    description = "The distributions of a run"
    order_remedy = (
        "This run kept only the depletion and the distributions at each time, and the last state. "
        "Measure result.state, or solve with observe or with keep=2."
    )

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, 2, self.modes

    def species(self, coefficients: Array, index: int) -> tuple[Array, Self]:
        counts = self.basis.particle_counts(1)
        own = by_species(self.space, coefficients)[..., index, :] * sum(counts) / counts[index]
        return own, dataclasses.replace(self, basis=self.basis.of_species(index))
