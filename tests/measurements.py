"""Every observable, for the conformance suite: how we measure it, and what brute force says."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from gases import DURATION
from models import brute_rotation, hamiltonian, hermitian, noise


class Measurement(NamedTuple):
    ours: object  # A function of a state or a result.
    exact: object  # A function of an `Exact`.


def descending(matrix, count):
    return np.linalg.eigvalsh(matrix)[::-1][:count]


def trace_norm(matrix):
    return np.abs(np.linalg.eigvalsh(matrix)).sum()


def entropy(matrix):
    populations = np.maximum(np.linalg.eigvalsh(matrix), 1e-300)
    return -populations @ np.log(populations)


def projector(vector):
    return vector[..., :, None] * vector[..., None, :].conj()


def _of_one_body(gas):
    rng, n, fock = np.random.default_rng(1), gas.size, gas.fock
    diagonal, matrix, general = rng.normal(size=n), hermitian(rng, n), noise(rng, n, n)  # These mix the species.
    momenta = np.tile(gas.space.momenta[0], gas.components)
    operators = {
        "a function": (lambda x: x**2, np.diag(np.tile(gas.x**2, gas.components))),
        "a diagonal": (diagonal, np.diag(diagonal)),
        "a matrix": (matrix, matrix),
        "momentum": (bb.OfMomentum(lambda p: p), gas.fourier.conj().T @ np.diag(momenta) @ gas.fourier),
    }
    if gas.spinor:
        spin = hermitian(rng, 2)
        operators["a spin"] = bb.OfSpin(spin, lambda x: 1 + x), np.kron(spin, np.diag(1 + gas.x))
    for name, (operator, dense) in operators.items():
        total = fock.one_body(dense)
        yield f"mean of {name}", lambda s, a=operator: bb.expectation(s, a), lambda e, a=total: e.mean(a)
        yield f"variance of {name}", lambda s, a=operator: bb.variance(s, a), lambda e, a=total: e.variance(a)
    yield "complex mean", lambda s: bb.expectation(s, general), lambda e: e.mean(fock.one_body(general))


def _of_two_bodies(gas):
    one, x = np.eye(gas.size), np.tile(gas.x, gas.components)
    local = gas.fock.two_body(np.einsum("ij,iq,jp->ijqp", (x[:, None] - x) ** 2, one, one))
    yield "mean of pairs", lambda s: bb.expectation(s, bb.OfPairs(lambda a, b: (a - b) ** 2)), lambda e: e.mean(local)
    if gas.grid:
        operator, dense = bb.Contact(1.0), np.einsum("ij,iq,jp->ijqp", x[:, None] == x, one, one) / gas.cell
    else:
        operator = dense = hamiltonian(np.random.default_rng(2), gas.size, 1.0)[1]
    total = gas.fock.two_body(dense)
    yield "mean of an interaction", lambda s: bb.expectation(s, operator), lambda e: e.mean(total)
    yield "variance of an interaction", lambda s: bb.variance(s, operator), lambda e: e.variance(total)


def _of_spectra(gas):
    each = gas.size // len(gas.counts)
    blocks = [slice(k, k + each) for k in range(0, gas.size, each)]
    yield "populations", lambda s: s.natural_populations(1)[..., :2], lambda e: descending(e.rho1, 2)
    yield "pair populations", lambda s: s.natural_populations(2)[..., :3], lambda e: descending(e.rho2, 3)
    yield "depletion", bb.depletion, lambda e: 1 - sum(descending(e.rho1[own, own], 1)[0] for own in blocks)
    yield "entropy", bb.entropy, lambda e: entropy(e.rho1)
    yield "clusters", lambda s: bb.cluster_norms(s, 2)[..., 1], lambda e: trace_norm(e.rho2 - brute_rotation(e.rho1, 2))

    def leading(s):
        vector = s.natural_orbitals()[..., 0]
        return projector(vector.reshape(*np.shape(s.atoms), -1)) * gas.cell

    yield "natural orbital", leading, lambda e: projector(np.linalg.eigh(e.rho1)[1][:, -1])

    def g_matrix(e):
        one = np.eye(gas.size)
        return (np.einsum("bcad->abcd", e.second) + np.einsum("bd,ca->abcd", one, e.first)).reshape(gas.size**2, -1)

    yield "D", lambda s: bb.condition_spectrum(s, "D")[..., :2], lambda e: descending(e.rho2, 2) * e.pair_counts.sum()
    yield "G", lambda s: bb.condition_spectrum(s, "G")[..., 0], lambda e: descending(g_matrix(e), 1)


def _structure(gas, start):
    """On a grid, an ensemble knows only the inner two thirds of the momenta."""
    momenta = gas.space.momenta[0]
    reach = 2 / 3 if gas.grid and start.order == "wigner" else 1
    known = np.flatnonzero(np.abs(momenta) <= reach * np.abs(momenta).max())

    def exact(e):
        waves = np.tile(np.exp(1j * np.outer(momenta[known], gas.x)), gas.components)
        moments = e.pair_counts + np.diag(e.counts) - np.outer(e.counts, e.counts)
        return np.einsum("kx,xy,ky->k", waves, moments, waves.conj()).real / e.atoms

    return "structure", lambda s: bb.structure_factor(s)[..., known], exact


def _of_points(gas):
    """In a mixture, between its two species."""
    first, second = slice(gas.points), slice(-gas.points, None)
    how = {"species": ("a", "b")} if gas.components > 1 else {}

    def in_momentum(e):
        return np.diagonal(gas.fourier @ e.rho1 @ gas.fourier.conj().T).real / gas.space.momentum_weights[0]

    def g2(e):
        return (e.pair_counts / np.outer(e.counts, e.counts))[first, second]

    def covariance(e):
        return (e.pair_counts + np.diag(e.counts) - np.outer(e.counts, e.counts))[first, second] / gas.cell**2

    def between_momenta(e):
        numbers = [gas.fock.one_body(np.outer(row.conj(), row)) for row in gas.fourier]
        found = [[e.covariance(a, b) for b in numbers[second]] for a in numbers[first]]
        return np.array(found) / gas.space.momentum_weights[0] ** 2

    def current(e):
        if gas.grid:
            slope = (gas.fourier.conj().T * (1j * np.tile(gas.space.momenta[0], gas.components)) @ gas.fourier).real
            masses = np.repeat([part.mass for part in gas.system(0.0).components], gas.points)
            return np.diagonal(slope @ e.rho1).imag / gas.cell / masses
        h = np.asarray(gas.system(0.0).at(DURATION)[0])
        return (1j * h * e.rho1.T - 1j * h.T * e.rho1).real

    yield "current", lambda s: bb.current(s, gas.system(0.0), DURATION), current
    yield "atoms", lambda s: s.atoms, lambda e: e.atoms
    yield "density", lambda s: s.density(), lambda e: e.counts / e.atoms / gas.cell
    yield "momenta", bb.momentum_distribution, in_momentum
    yield "g1", bb.g1, lambda e: e.first / np.sqrt(np.outer(e.counts, e.counts))
    yield "g2", lambda s: bb.g2(s, **how), g2
    yield "g2 at a point", lambda s: bb.g2(s, 1, **how), lambda e: g2(e)[:, 1]
    yield "covariance", lambda s: bb.density_covariance(s, **how), covariance
    yield "covariance of momenta", lambda s: bb.momentum_covariance(s, **how), between_momenta


def _of_a_species(gas):
    own, matrix = slice(gas.points), hermitian(np.random.default_rng(3), gas.points)
    total = gas.fock.one_body(np.pad(matrix, (0, gas.size - gas.points)))

    def g1(e):
        return e.first[own, own] / np.sqrt(np.outer(e.counts[own], e.counts[own]))

    yield "atoms of a species", lambda s: s.species("a").atoms, lambda e: e.counts[own].sum()
    yield "g1 of a species", lambda s: bb.g1(s.species("a")), g1
    yield "variance of a species", lambda s: bb.variance(s.species("a"), matrix), lambda e: e.variance(total)


def _of_the_whole(gas, start):
    def energy(s):
        return s.energy if isinstance(s, bb.Result) else bb.energy(gas.system(0.0), s, DURATION)

    def distance(s):
        return s.map(lambda state, other: bb.trace_distance(state, other), start)

    def chances(e):
        return np.sort(np.diagonal(e.rho).real)[-5:]

    def fock_distribution(s):
        if gas.grid:  # Its number states are those of the moving orbitals, so only the total is known.
            return bb.fock_distribution(s).reshape(*np.shape(s.atoms), -1).sum(-1)
        return jnp.sort(bb.fock_distribution(s).reshape(*np.shape(s.atoms), -1))[..., -5:]

    yield "energy", energy, lambda e: e.mean(gas.exact_hamiltonian(0.0))
    yield "distance", distance, lambda e: trace_norm(e.rho1 - gas.exact(0.0, 0.0).rho1) / 2
    yield "number states", fock_distribution, (lambda e: 1.0) if gas.grid else chances


def measurements(gas, start):
    """By name. `start` is our initial state, without the tilt."""
    kinds = (_of_one_body, _of_two_bodies, _of_spectra, _of_points, _of_a_species)
    found = [*(entry for kind in kinds for entry in kind(gas)), *_of_the_whole(gas, start), _structure(gas, start)]
    return {name: Measurement(ours, exact) for name, ours, exact in found}
