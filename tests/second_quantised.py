"""Brute force for the conformance suite: dense ladder operators on all states of up to N atoms."""

from itertools import combinations_with_replacement

import numpy as np
import scipy

from models import symmetriser


class FockSpace:
    def __init__(self, modes, most):
        tuples = [x for n in range(most + 1) for x in combinations_with_replacement(range(modes), n)]
        place = {x: k for k, x in enumerate(tuples)}
        self.b = np.zeros((modes, len(tuples), len(tuples)))
        for x, column in place.items():
            for mode in set(x):
                rest = x[: x.index(mode)] + x[x.index(mode) + 1 :]
                self.b[mode, place[rest], column] = np.sqrt(x.count(mode))
        self.atoms, self.modes = np.array([len(x) for x in tuples]), modes
        self.pairs = self.b[:, None] @ self.b

    def one_body(self, a):
        return np.tensordot(self.b, np.tensordot(a, self.b, 1), ([0, 1], [0, 1]))

    def two_body(self, v):
        return np.tensordot(self.pairs, np.tensordot(v, self.pairs, 2), ([0, 1, 2], [0, 1, 2])) / 2

    def condensates(self, orbitals, counts):
        psi = np.eye(len(self.atoms))[0]
        for orbital, count in zip(orbitals, counts):
            psi = np.linalg.matrix_power(np.tensordot(orbital, self.b, 1).T, count) @ psi
        return np.outer(psi, psi.conj()) / np.vdot(psi, psi)


def evolve(rho, hamiltonian, jumps, duration):
    """By the master equation."""
    if not jumps:
        unitary = scipy.linalg.expm(-1j * duration * hamiltonian)
        return unitary @ rho @ unitary.conj().T
    effective = hamiltonian - 0.5j * sum(jump.T @ jump for jump in jumps)

    def rate(t, x):
        x = x.reshape(rho.shape)
        return np.ravel(-1j * (effective @ x - x @ effective.conj().T) + sum(jump @ x @ jump.T for jump in jumps))

    solution = scipy.integrate.solve_ivp(rate, (0, duration), rho.ravel() + 0j, "DOP853", rtol=1e-12, atol=1e-14)
    return solution.y[:, -1].reshape(rho.shape)


class Exact:
    """A density matrix, and its moments."""

    def __init__(self, fock, rho):
        self.fock, self.rho = fock, rho
        self.first = np.tensordot(fock.b @ rho, fock.b, ([1, 2], [1, 2]))  # [i, j] = ⟨b_j† b_i⟩
        self.second = np.tensordot(fock.pairs @ rho, fock.pairs, ([2, 3], [2, 3]))  # [i, j, q, p] = ⟨b_q† b_p† b_j b_i⟩
        self.counts, self.pair_counts = np.diagonal(self.first).real, np.einsum("ijij->ij", self.second).real
        self.atoms = self.counts.sum()
        self.rho1 = self.first / self.atoms
        onto = symmetriser(fock.modes, 2)
        self.rho2 = onto.T @ self.second.reshape(fock.modes**2, -1) @ onto / self.pair_counts.sum()

    def mean(self, operator):
        return np.trace(operator @ self.rho)

    def variance(self, operator):
        return (self.mean(operator @ operator) - self.mean(operator) ** 2).real
