"""Brute force for the conformance suite: ladder operators on all states of up to N atoms."""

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
        ladders = [scipy.sparse.csr_array(b) for b in self.b]
        self.singles = scipy.sparse.vstack(ladders)
        self.pairs = scipy.sparse.vstack([first @ second for first in ladders for second in ladders])

    def _between(self, stacked, matrix):
        """Σ matrix[i, j] L_i† L_j, for the operators L that are stacked."""
        return (stacked.T @ scipy.sparse.kron(matrix, scipy.sparse.identity(len(self.atoms))) @ stacked).toarray() + 0j

    def one_body(self, a):
        return self._between(self.singles, a)

    def two_body(self, v):
        return self._between(self.pairs, v.reshape(self.modes**2, -1)) / 2

    def condensates(self, orbitals, counts):
        psi = np.eye(len(self.atoms))[0]
        for orbital, count in zip(orbitals, counts):
            creator = np.tensordot(orbital, self.b, 1).T
            for _ in range(count):
                psi = creator @ psi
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


def _moments(stacked, rho):
    """[i, j] = ⟨L_j† L_i⟩, for the operators L that are stacked."""
    return (stacked.reshape(-1, rho.size) @ (stacked @ rho).reshape(-1, rho.size).T).T


class Exact:
    """A density matrix, and its moments."""

    def __init__(self, fock, rho):
        self.fock, self.rho = fock, rho
        self.first = _moments(fock.singles, rho)  # [i, j] = ⟨b_j† b_i⟩
        self.second = _moments(fock.pairs, rho).reshape((fock.modes,) * 4)  # [i, j, q, p] = ⟨b_q† b_p† b_j b_i⟩
        self.counts, self.pair_counts = np.diagonal(self.first).real, np.einsum("ijij->ij", self.second).real
        self.atoms = self.counts.sum()
        self.rho1 = self.first / self.atoms
        onto = symmetriser(fock.modes, 2)
        self.rho2 = onto.T @ self.second.reshape(fock.modes**2, -1) @ onto / self.pair_counts.sum()

    def mean(self, operator):
        return np.sum(operator * self.rho.T)

    def covariance(self, a, b):
        product = scipy.sparse.csr_array(a) @ scipy.sparse.csr_array(b)
        return (self.mean(product.toarray()) - self.mean(a) * self.mean(b)).real

    def variance(self, operator):
        return self.covariance(operator, operator)
