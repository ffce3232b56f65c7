"""The paper's fixed-basis equations, written literally in NumPy: the baseline for values and speed.

Number states are ordered as itertools.combinations_with_replacement gives them, so
(o, 0, ..., 0) comes first. m counts modes, n particles; o, p and q are orders. A `rho` is
a dict from order to matrix, as `family` returns it.
"""

from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb, prod

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp


@lru_cache(None)
def states(m, o):
    return [tuple(c.count(r) for r in range(m)) for c in combinations_with_replacement(range(m), o)]


@lru_cache(None)
def index(m, o):
    return {s: i for i, s in enumerate(states(m, o))}


@lru_cache(None)
def merge(m, p, q):
    """Sparse map |a>|c> -> sqrt(prod binom(a+c, c)) |a+c>."""
    at, rows, vals = index(m, p + q), [], []
    for a in states(m, p):
        for c in states(m, q):
            rows.append(at[tuple(x + y for x, y in zip(a, c))])
            vals.append(prod(comb(x + y, y) for x, y in zip(a, c)) ** 0.5)
    return sp.csr_matrix((vals, (rows, np.arange(len(rows)))), shape=(len(at), len(rows)))


@lru_cache(None)
def lower(m, o):
    """The annihilators from o to o-1 particles."""
    return [merge(m, o - 1, 1)[:, r::m].T.tocsr() for r in range(m)]


def join(a, b, m, p, q):
    s = merge(m, p, q)
    return (s @ (s @ np.kron(a, b)).T).T


def trace1(b, m, o):
    return sum((a @ (a @ b).T).T for a in lower(m, o)) / o


def raise1(b, m, o):
    return sum((a.T @ (a.T @ b).T).T for a in lower(m, o + 1)) / (o + 1)


def family(top, m, o):
    out = {o: top}
    for k in range(o, 0, -1):
        out[k - 1] = trace1(out[k], m, k)
    return out


def reducible(traces, m, o):
    total = 0
    for k in range(o):
        term = traces[k]
        for j in range(k, o):
            term = raise1(term, m, j)
        total = total - (-1) ** (o + k) * comb(o, k) ** 2 / comb(2 * o + m - 2, o - k) * term
    return total


def partitions(n, largest):
    if n == 0:
        yield ()
    for first in range(min(n, largest), 0, -1):
        for rest in partitions(n - first, first):
            yield (first, *rest)


def clusters(rho, m, top):
    """Clusters up to `top` and eta_{top+1}, by the paper's sum over integer partitions."""
    f = {(1,): rho[1]}
    for o in range(2, top + 2):
        eta = 0
        for part in partitions(o, o - 1):
            s, n = part[0], part.count(part[0])
            if n == len(part):
                f[part] = join(f[part[1:]], f[(s,)], m, o - s, s) / n
            else:
                f[part] = join(f[part[n:]], f[part[:n]], m, o - n * s, n * s)
            eta = eta + f[part]
        if o <= top:
            f[(o,)] = rho[o] - eta
    return {o: f[(o,)] for o in range(1, top + 1)}, eta


def closure(rho, m, o):
    eta = clusters(rho, m, o)[1]
    traces = family(eta, m, o + 1)
    return eta + reducible({k: rho[k] - traces[k] for k in range(o + 1)}, m, o + 1)


@lru_cache(None)
def hops(m, o):
    a = lower(m, o)
    return np.array([[(a[i].T @ a[j]).toarray() for j in range(m)] for i in range(m)])


def hamiltonian(h, v, m, o):
    e = hops(m, o)
    out = np.einsum("ij,ijab->ab", h - 0.5 * np.einsum("ijjp->ip", v), e).astype(complex)
    return out + 0.5 * np.einsum("iqab,iqbc->ac", e, np.einsum("ijqp,jpbc->iqbc", v, e), optimize=True)


def collision(above, v, n, m, o):
    a, w = lower(m, o + 1), np.einsum("qjpi,qpab->ijab", v, hops(m, o), optimize=True)
    out = 0
    for i in range(m):
        left = a[i] @ above
        for j in range(m):
            x = (a[j] @ left.T).T
            out = out + w[i, j] @ x - x @ w[i, j]
    return (n - o) / (o + 1) * out


def rdm_rate(rho, h, v, n, m, o):
    big = hamiltonian(h, v, m, o)
    out = big @ rho[o] - rho[o] @ big
    if o < n:
        out = out + collision(closure(rho, m, o), v, n, m, o)
    return -1j * out


def product_basis(rho2, m):
    """rho_2 as a tensor [i, j, k, l] = <ij|rho_2|kl>."""
    s = merge(m, 1, 1).toarray() / 2**0.5
    return (s.T @ rho2 @ s).reshape(m, m, m, m)


def k_matrix(rho1, rho2, n, m):
    k = n * (n - 1) * product_basis(rho2, m).transpose(2, 1, 0, 3)
    k = k + n * np.einsum("bd,ca->abcd", np.eye(m), rho1) - n**2 * np.einsum("ba,cd->abcd", rho1, rho1)
    return k.reshape(m * m, m * m) / (n * (n + m - 1) - n**2 * np.trace(rho1 @ rho1).real)


def rdm_of(psi, n, m, o):
    x = (merge(m, o, n - o).T @ psi).reshape(len(states(m, o)), -1)
    return x @ x.conj().T / comb(n, o)


def hubbard(m, u, j=1.0, tilt=0.0):
    v = np.zeros((m,) * 4)
    v[(np.arange(m),) * 4] = u
    return -j * (np.eye(m, k=1) + np.eye(m, k=-1)) + tilt * np.diag(np.arange(m)), v


def condensate(m, o):
    rho = np.zeros((len(states(m, o)),) * 2, complex)
    rho[0, 0] = 1
    return rho


def hermitian(a):
    return (a + a.conj().T) / 2


def evolve(h, v, n, o, times, rho0=None, tol=1e-12):
    m = len(h)
    rho0 = condensate(m, o) if rho0 is None else rho0

    def rate(t, y):
        rho = family(hermitian(y.reshape(rho0.shape)), m, o)
        return hermitian(rdm_rate(rho, h, v, n, m, o)).ravel()

    sol = solve_ivp(rate, (times[0], times[-1]), rho0.ravel(), "DOP853", times, rtol=tol, atol=tol)
    return [family(y.reshape(rho0.shape), m, o) for y in sol.y.T]


def exact(h, v, n, times):
    e, u = np.linalg.eigh(hamiltonian(h, v, len(h), n))
    return [u @ (np.exp(-1j * e * t) * u[0].conj()) for t in times]
