"""Small gases for the conformance suite. Each builds our problem, and solves it by brute force."""

import dataclasses
from functools import cache, cached_property

import numpy as np
import scipy

import bbgky_jax as bb
from models import hamiltonian, noise
from second_quantised import Exact, FockSpace, evolve
from spinors import SPINS, X, Y

DURATION = 0.7
NAMES = ("a", "b")


@dataclasses.dataclass(frozen=True)
class Gas:
    """The parameter `tilt` enters both the potential and the initial orbitals."""

    counts: tuple[int, ...]
    grid: bool = False
    interacts: float = 1.0  # A factor on all couplings. At 0, every order is exact.
    jumps: str = ""  # Any of "d" for dephasing, "1" for the loss of single atoms and "2" for that of pairs.
    points: int = 3
    spinor: bool = False  # If so, its one species has two components, with a Raman term and spin exchange.

    @property
    def mixed(self):
        return len(self.counts) > 1

    @property
    def size(self):
        return self.points * self.components

    @property
    def components(self):
        return 2 if self.spinor else len(self.counts)

    @cached_property
    def space(self):
        return bb.FourierGrid(self.points, -1.5, 1.5) if self.grid else bb.bose_hubbard(self.points).space

    @property
    def x(self):
        return self.space.coordinates[0]

    @property
    def cell(self):
        return self.space.weights[0]

    @property
    def fourier(self):
        """From the points of all species to their momenta."""
        one = np.exp(-1j * np.outer(self.space.momenta[0], self.x)) / np.sqrt(self.points)
        return np.kron(np.eye(self.components), one)

    def _terms(self, species):
        """h without the tilt, and v."""
        if not self.grid:
            return hamiltonian(np.random.default_rng(species), self.points, 0.2 * self.interacts)
        one, fourier = np.eye(self.points), self.fourier[: self.points, : self.points]
        kinetic = fourier.conj().T @ np.diag(self.space.momenta[0] ** 2 / (2 + species)) @ fourier
        return kinetic + np.diag(self.x**2), 0.6 * self.interacts / self.cell * np.einsum("ij,iq,ip->ijqp", *[one] * 3)

    def _orbital(self, species, tilt):
        values = noise(np.random.default_rng(5 + species), self.points) + tilt * self.x
        return values * np.array([[1], [0.6j]]) + self.x if self.spinor else values

    @property
    def _rates(self):
        return {kind: np.random.default_rng(ord(kind)).uniform(0.1, 0.6, self.size) for kind in self.jumps}

    def _by_species(self, values):
        return dict(zip(NAMES, values)) if self.mixed else values[0]

    # Ours

    def _part(self, species, tilt):
        if self.grid:
            contact = bb.Contact(0.6 * self.interacts)
            return bb.GridSystem(self.space, lambda x, t: x**2 + tilt * x, contact, mass=1 + species / 2)
        h, v = self._terms(species)
        return bb.ModeSystem(h + tilt * np.diag(self.x), v)

    def system(self, tilt):
        parts, g = dict(zip(NAMES, [self._part(s, tilt) for s in range(self.components)])), 0.4 * self.interacts
        couplings = {NAMES: bb.Contact(g) if self.grid else g}
        if self.spinor:
            return bb.Spinor(parts, couplings, rabi=lambda x, t: X / 2 + x * Y, exchange=bb.Contact(-2 * g))
        return bb.Mixture(parts, couplings) if self.mixed else parts["a"]

    def state(self, tilt, order, **how):
        orbital = self._by_species([self._orbital(s, tilt) for s in range(len(self.counts))])
        how = ({"modes": self.size if self.spinor else self.points} if self.grid else {}) | how
        return bb.condensate(self.system(0.0), self._by_species(self.counts), order, orbital=orbital, **how)

    @property
    def dissipation(self):
        kinds = {"d": bb.Dephasing, "1": bb.Loss, "2": lambda rate: bb.Loss(rate, bodies=2)}
        return [kinds[kind](rate) for kind, rate in self._rates.items()]

    # Brute force

    @cached_property
    def fock(self):
        return FockSpace(self.size, sum(self.counts))

    @cache  # noqa: B019, as the gases live as long as the tests.
    def exact_hamiltonian(self, tilt):
        hs, vs = zip(*map(self._terms, range(self.components)))
        v = np.zeros((self.size,) * 4, complex)
        for s, block in enumerate(vs):
            v[(slice(s * self.points, (s + 1) * self.points),) * 4] = block
        total = self.fock.two_body(v)
        total += self.fock.one_body(scipy.linalg.block_diag(*(h + tilt * np.diag(self.x) for h in hs)))
        numbers = [b.T @ b for b in self.fock.b]
        for a, b in zip(numbers, numbers[self.points :]):
            total += 0.4 * self.interacts / self.cell * a @ b
        if self.spinor:
            total += self.fock.one_body(np.kron(X / 2, np.eye(self.points)) + np.kron(Y, np.diag(self.x)))
            local = np.stack([np.kron(spin, np.diag(here)) for spin in SPINS[2] for here in np.eye(self.points)])
            total -= 0.8 * self.interacts / self.cell * self.fock.two_body(np.einsum("kiq,kjp->ijqp", local, local))
        return total

    @cache  # noqa: B019
    def exact(self, tilt, duration=DURATION):
        kinds = {"d": lambda b: b.T @ b, "1": lambda b: b, "2": lambda b: b @ b}
        jumps = [np.sqrt(r) * kinds[kind](b) for kind, rates in self._rates.items() for r, b in zip(rates, self.fock.b)]
        species = np.eye(len(self.counts))
        start = self.fock.condensates(
            [np.kron(x, self._orbital(s, tilt).ravel()) for s, x in enumerate(species)], self.counts
        )
        return Exact(self.fock, evolve(start, self.exact_hamiltonian(tilt), jumps, duration) if duration else start)

    @cache  # noqa: B019
    def uncorrelated(self, tilt):
        """All atoms of one species in the exact condensate: the best that a mean field could give."""
        owners = np.repeat(np.eye(len(self.counts)), self.size // len(self.counts), 1)
        orbitals = [np.linalg.eigh(self.exact(tilt).rho1 * np.outer(own, own))[1][:, -1] for own in owners]
        return Exact(self.fock, self.fock.condensates(orbitals, self.counts))
