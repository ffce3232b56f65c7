"""A term from outside the package, as docs/architecture.md describes it: the force g₃ δ(x − y) δ(x − z)."""

import bbgky_jax as bb
from bbgky_jax.fields.terms import OfDensity


class ThreeBody(OfDensity):
    couplings: object  # At each point, with the count of the partners.

    def of_density(self, density):
        return self.couplings @ density**3 / 6


class WithThreeBody(bb.GridSystem):
    g3: float

    def __init__(self, *arguments, g3):
        super().__init__(*arguments)
        self.g3 = g3

    def further_terms(self, t, particles):
        return (ThreeBody(self.g3 * (particles - 1) * (particles - 2) / self.grid.weights.ravel() ** 2),)
