"""Each kernel that is written by hand equals the one that is derived from the energy."""

import jax
import numpy as np
import pytest

from bbgky_jax.base import Split
from bbgky_jax.fields.rows import Quasiparticles, across
from bbgky_jax.fields.terms import DensityPairs, OfDensity, Pairs, Term
from bbgky_jax.fock.interactions import DensityDensity, General
from models import close, hamiltonian, hermitian, noise

RNG = np.random.default_rng(0)
ORBITAL = noise(RNG, 4)
PHI = Split.of(ORBITAL / np.linalg.norm(ORBITAL))
DELTA_PHI, V = (across(PHI, Split.of(0.3 * noise(RNG, rows, 4))) for rows in (1, 3))
CLOUD = Quasiparticles(
    DELTA_PHI, Split.of((hermitian(RNG, 3).real + 1j * np.eye(3)) @ V.whole), V
)  # ⟨bb⟩ must be symmetric.


class Cubic(OfDensity):
    def of_density(self, density):
        return (density**3).sum() + (density[0] * density[2] ** 2)


class Derived(Term):
    term: Term

    def energy(self, phi):
        return self.term.energy(phi)


TERMS = [Pairs(General(hamiltonian(RNG, 4, 1.0)[1]), 3.0), DensityPairs(DensityDensity(hermitian(RNG, 4).real), 3.0)]


def same(first, second, tolerance=1e-12):
    close(*(np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)]) for tree in (first, second)), tolerance)


@pytest.mark.parametrize("term", [*TERMS, Cubic()], ids=lambda term: type(term).__name__)
def test_it_equals_the_derived_one(term):
    @jax.jit
    def all_of(term):
        return term.force(PHI), term.curvature(PHI, CLOUD.u[0]), term.on_quasiparticles(PHI, CLOUD)

    same(all_of(term), all_of(Derived(term)))
