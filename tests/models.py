"""Systems and states that the tests share, and first-quantised brute force to compare with."""

import json
from functools import partial, reduce
from itertools import combinations, combinations_with_replacement, permutations, product
from pathlib import Path

import numpy as np
import pytest

import bbgky_jax as bb

DATA = Path(__file__).parent / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text(encoding="utf-8"))
# How the warning of each cause begins.
WARNINGS = {
    "closure": "The cluster closure is spuriously unstable",
    "condensate": "The condensate that order",
    "negative": "The .-RDM is not physical",
    "edge": "The cloud reaches the edge of the grid in position",
    "momentum": "The cloud reaches the edge of the grid in momentum",
    "orbitals": "The least occupied orbital",
    "healing": "The grid does not resolve the healing length",
    "beyond": "The grid leaves over half",
    "thermal": "The thermal cloud does not fit",
    "modes": "The orbitals leave out much",
    "correction": "The correction did not meet",
    "degenerate": "The lowest eigenstate of h is degenerate",
    "drift": "This ground state drifts",
    "variance": "A variance is negative",
    "shift": "The 1/N correction to the condensate",
    "energy": "The energy drifts",
    "vacuum": "The (Wigner ensemble does not hold|vacuum of the ensemble)",
    "members": r"\d+ of the members",
}


def expects(*causes):
    """A mark that lets these warnings pass. Any other is an error."""
    return pytest.mark.filterwarnings(f"ignore:({'|'.join(WARNINGS[x] for x in causes)}):bbgky_jax.AccuracyWarning")


# The paper's equations are those of the cluster closure.
solve_paper = partial(bb.solve, closure=bb.ClusterClosure())
derivative_paper = partial(bb.derivative, closure=bb.ClusterClosure())


def close(actual, expected, tolerance=1e-11):
    assert np.isfinite(np.asarray(actual)).all()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def hermitian(rng, size):
    a = noise(rng, size, size)
    return (a + a.conj().T) / 2


def unitary(rng, size):
    return np.linalg.qr(noise(rng, size, size))[0]


def hamiltonian(rng, modes, strength=0.05):
    v = noise(rng, *(modes,) * 4)
    v = v + v.transpose(1, 0, 3, 2)
    return hermitian(rng, modes), strength * (v + v.transpose(2, 3, 0, 1).conj()) / 2


def mixed_rdm(rng, modes, order, rank=3):
    x = noise(rng, bb.fock.dimension(modes, order), rank)
    return x @ x.conj().T / np.linalg.norm(x) ** 2


def dimer(particles=10, order=2, coupling=0.1):
    system = bb.bose_hubbard(2, U=2 * coupling / (particles - 1))
    return system, bb.condensate(system, particles, order, orbital=[1, 0])


def imbalance(result):
    return result.density()[..., 0] - result.density()[..., 1]


def trap(g=0.2, grid=None):
    return bb.GridSystem(grid or bb.FourierGrid(128, -8, 8), lambda x, t: x**2 / 2, bb.Contact(g))


def small_trap(g=0.2):
    return trap(g, bb.HarmonicGrid(24))


def mean_x2(result):
    return (result.density() * result.space.weights * result.space.x**2).sum(-1)


def symmetriser(modes, order):
    """Columns are the number states, written over product states."""
    rows = {labels: i for i, labels in enumerate(product(range(modes), repeat=order))}
    states = list(combinations_with_replacement(range(modes), order))
    s = np.zeros((modes**order, len(states)))
    for column, labels in enumerate(states):
        s[[rows[p] for p in set(permutations(labels))], column] = 1
    return s / np.linalg.norm(s, axis=0)


def first_quantised(op, modes, order):
    s = symmetriser(modes, order)
    return s @ op @ s.T


def bosonic(op, modes, order):
    s = symmetriser(modes, order)
    return s.T @ op @ s


def brute_trace(op, modes, order, k=1):
    kept = modes ** (order - k)
    big = first_quantised(op, modes, order).reshape(kept, modes**k, kept, modes**k)
    return bosonic(np.einsum("acbc->ab", big), modes, order - k)


def brute_rotation(u, order):
    return symmetriser(u.shape[0], order).T @ reduce(np.kron, [u] * order) @ symmetriser(u.shape[1], order)


def on_particles(op, where, modes, particles):
    """A first-quantised operator acting on the given particles."""
    rest = [p for p in range(particles) if p not in where]
    big = np.kron(op.reshape(modes ** len(where), -1), np.eye(modes ** len(rest))).reshape((modes,) * 2 * particles)
    axes = np.argsort([*where, *rest])
    return big.transpose(*axes, *(axes + particles)).reshape(modes**particles, -1)


def brute_hamiltonian(h, v, particles):
    m = len(h)
    total = sum(on_particles(h, [i], m, particles) for i in range(particles))
    total = total + sum(on_particles(v, pair, m, particles) for pair in combinations(range(particles), 2))
    return bosonic(total, m, particles)


def wide_trap(g, rise=0.0):
    """A gas of 200 atoms in this trap at g = 0.1 has a mean field of about ten level spacings."""

    def potential(x, t):
        return x**2 / (2 * 2.6**2) + (rise * t * np.exp(-(x**2) / (2 * 2.6**2)) if rise else 0)

    return bb.GridSystem(bb.HarmonicGrid(40, length=2), potential, bb.Contact(g))


def josephson(order, coupling=10, particles=200):
    system = bb.bose_hubbard(2, U=2 * coupling / (particles - 1))
    return system, bb.condensate(system, particles, order)


def harmonic_interaction(strength, points=128):
    return bb.GridSystem(
        bb.FourierGrid(points, -8, 8), lambda x, t: x**2 / 2, bb.PairPotential(lambda r, t: strength * r**2)
    )


def depleted(source):
    return np.asarray(source.atoms * bb.depletion(source))


LAB = bb.Units("Rb87")
AXIAL = 2 * np.pi * 20 * LAB.Hz


def rubidium_tube(a=100 * LAB.a0, grid=None, across=2 * np.pi * LAB.kHz):
    """That of docs/laboratory.md."""
    contact = LAB.contact(a, across=(across, across))
    return bb.GridSystem(grid or bb.FourierGrid(160, -40, 40), lambda x, t: LAB.mass * (AXIAL * x) ** 2 / 2, contact)
