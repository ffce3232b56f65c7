"""The hierarchy to first order in 1/N as equations for moments, in plain NumPy: an oracle for tests.

The library moves columns u and v. Here the state is φ with three moments of the field b across it: A = √N ⟨b⟩,
n = ⟨b†b⟩ and M = ⟨bb⟩. The interaction is ½ Σ V_xy a†_x a†_y a_y a_x.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import cholesky, eigh, null_space, solve_triangular


class Moments(NamedTuple):
    phi: np.ndarray
    A: np.ndarray
    n: np.ndarray
    M: np.ndarray


def ideal(orbital):
    m = len(orbital)
    return Moments(orbital / np.linalg.norm(orbital) + 0j, np.zeros(m), np.zeros((m, m)), np.zeros((m, m)))


class Plain(NamedTuple):
    h: np.ndarray
    V: np.ndarray
    particles: int

    def fields(self, phi):
        """The mean field w, the exchange X, the pairing Δ, and F = h + w − μ."""
        V = (self.particles - 1) * self.V
        w = V @ abs(phi) ** 2
        F = self.h + np.diag(w)
        F = F - np.vdot(phi, F @ phi).real * np.eye(len(phi))
        return w, V * np.outer(phi, phi.conj()), V * np.outer(phi, phi), F

    def force(self, phi, n, M):
        (w, X, delta, _), V = self.fields(phi), (self.particles - 1) * self.V
        collisions = V @ np.diag(n) * phi + (V * n) @ phi + (V * M) @ phi.conj()
        return collisions - np.trace(n) * w * phi - n @ X @ phi - M @ delta.conj() @ phi

    def rate(self, state):
        phi, A, n, M = state
        _, X, delta, F = self.fields(phi)
        velocity, Q = -1j * F @ phi, np.eye(len(phi)) - np.outer(phi, phi.conj())

        def moved(x, partner, force=0):
            return -1j * Q @ ((F + X) @ x + delta @ partner + force) - np.multiply.outer(phi, velocity.conj() @ x)

        dn, dM = moved(n, M.conj()), moved(M, (n + Q / 2).T)
        return Moments(velocity, moved(A, A.conj(), self.force(phi, n, M)), dn + dn.conj().T, dM + dM.T)

    def energy(self, state):
        phi, A, n, M = state
        w, X, delta, F = self.fields(phi)
        mean_field = self.particles * np.vdot(phi, self.h @ phi + w * phi / 2)
        return (mean_field + 2 * np.vdot(A, F @ phi) + np.trace((F + X) @ n) + np.vdot(delta, M)).real

    def rho1(self, state):
        """A turns the whole state."""
        (phi, A, n, _), count = state, self.particles
        new = (phi + A / count) / np.linalg.norm(phi + A / count)
        turn = np.eye(len(phi)) + 2 * np.outer(new, phi.conj())
        turn -= np.outer(phi + new, (phi + new).conj()) / (1 + np.vdot(phi, new))
        return turn @ ((count - np.trace(n)) * np.outer(phi, phi.conj()) + n) @ turn.conj().T / count

    def stationary(self, phi, temperature=0.0):
        """About a minimum of the mean field, by Colpa's method. With the frequencies."""
        (_, X, delta, F), B, d = self.fields(phi), null_space(phi.conj()[None]), len(phi) - 1
        L, D = B.conj().T @ (F + X) @ B, B.conj().T @ delta @ B.conj()
        hessian = np.block([[L, D], [D.conj(), L.conj()]])
        root = cholesky(hessian)
        frequencies, vectors = (x[..., d:] for x in eigh(root * np.repeat([1, -1], d) @ root.conj().T))
        u, v = np.split(solve_triangular(root, vectors) * np.sqrt(frequencies), 2)
        u, v, f = B @ u, B @ v.conj(), 1 / np.expm1(frequencies / temperature) if temperature else 0
        n, M = (u * f) @ u.conj().T + (v * (1 + f)) @ v.conj().T, (u * (1 + f)) @ v.T + (v * f) @ u.T
        force = B.conj().T @ self.force(phi, n, M)
        return Moments(phi, -B @ np.linalg.solve(hessian, np.r_[force, force.conj()])[:d], n, M), frequencies


def run(plain_at, state, times):
    """The state at each time. `plain_at(t)` gives the Hamiltonian."""
    m = len(state.phi)

    def read(y):
        return Moments(y[:m], y[m : 2 * m], *y[2 * m :].reshape(2, m, m))

    def flat(parts):
        return np.concatenate([np.ravel(x) for x in parts]).astype(complex)

    def field(t, y):
        return flat(plain_at(t).rate(read(y)))

    found = solve_ivp(field, (times[0], times[-1]), flat(state), "DOP853", times, rtol=1e-12, atol=1e-13)
    return [read(y) for y in found.y.T]


def variance(o, state, particles):
    """That of Σ o: the part that is linear in b, and Wick's theorem for the operator as the condensate screens it."""
    (phi, _, n, M), one = state, np.eye(len(o))
    turn = np.exp(-1j * np.angle(phi))
    moved = particles * (
        Plain(None, None, particles).rho1(state) - Plain(None, None, particles).rho1(state._replace(A=0))
    )
    o, n, moved = (turn[:, None] * x * turn.conj() for x in (o, n, moved))
    M, phi = turn[:, None] * M * turn, abs(phi)
    Q = one - np.outer(phi, phi)
    kick = Q @ o @ phi
    linear = (particles - np.trace(n)) * (kick.conj() @ (Q + 2 * n) @ kick + 2 * kick.conj() @ M @ kick.conj())
    density, phase = one + 2 * (n + M).real, one + 2 * (n - M).real
    change = np.linalg.solve(phase, density @ kick.real) - kick.real
    felt = o + np.diag(change * phi / (phi**2 + np.diag(n).real / (100 * particles)))
    felt = felt - phi @ felt @ phi * one
    return (linear + np.trace(felt @ n @ felt @ (n + Q) + felt @ M @ felt.T @ M.conj() + moved @ felt @ felt)).real
