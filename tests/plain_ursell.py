"""The hierarchy under the Ursell closure, in plain NumPy: right, slow, and an oracle for tests.

An RDM of order o is a real symmetric tensor with o axes over a Hermitian basis of one-particle operators.
"""

from itertools import combinations

import numpy as np
from scipy.integrate import solve_ivp


def operator_basis(m):
    """m² orthonormal Hermitian matrices. The coordinates of a matrix in them are its Re + Im, flattened."""
    units = np.eye(m * m).reshape(-1, m, m)
    return (units + units.swapaxes(1, 2)) / 2 + 1j * (units - units.swapaxes(1, 2)) / 2


def liouvillians(basis, one, two):
    """The real tensors of the maps `one` and `two`, which act on stacks of one- and two-particle matrices."""
    d, m = basis.shape[:2]
    pairs = np.einsum("aij,bkl->abikjl", basis, basis).reshape(d * d, m * m, m * m)
    l1 = np.einsum("aij,bji->ab", basis, one(basis)).real
    return l1, np.einsum("aij,bji->ab", pairs, two(pairs), optimize=True).real.reshape(d, d, d, d)


def family(top, trace):
    rdms = [top]
    while rdms[-1].ndim:
        rdms.append(rdms[-1] @ trace)
    return rdms[::-1]


def closure(rdms):
    """The RDM above the top one, with a vanishing cumulant. Each term picks the cluster that holds particle 0."""
    cumulants, eta = [None], 0.0
    for o in range(1, len(rdms)):
        cumulants.append(rdms[o] - eta)
        eta = sum(
            np.moveaxis(np.multiply.outer(cumulants[k], rdms[o + 1 - k]), range(1, k), partners)
            for k in range(1, o + 1)
            for partners in combinations(range(1, o + 1), k - 1)
        )
    return eta


def rate(top, l1, l2, trace, particles):
    o, above = top.ndim, closure(family(top, trace))
    collision = np.einsum("b,abcd->acd", trace, l2)
    own = np.tensordot(l1, top, 1) + (particles - o) * np.tensordot(collision, above, 2)
    total = sum(np.moveaxis(own, 0, i) for i in range(o))
    if o > 1:
        pair = np.tensordot(l2, top, 2)
        total = total + sum(np.moveaxis(pair, (0, 1), ij) for ij in combinations(range(o), 2))
    return total


def run(h, v, particles, order, orbital, times, tolerance=1e-10):
    """ρ₁ at each time, from a pure condensate. v[i, j, q, p] = ⟨ij|v|qp⟩."""
    basis = operator_basis(len(h))
    v, trace = v.reshape(len(basis), -1), np.einsum("aii->a", basis).real
    l1, l2 = liouvillians(basis, lambda x: -1j * (h @ x - x @ h), lambda x: -1j * (v @ x - x @ v))
    top = one = np.einsum("aij,j,i->a", basis, orbital, np.conj(orbital)).real
    for _ in range(order - 1):
        top = np.multiply.outer(top, one)

    def field(t, y):
        return rate(y.reshape(top.shape), l1, l2, trace, particles).ravel()

    ys = solve_ivp(field, (times[0], times[-1]), top.ravel(), "DOP853", times, rtol=tolerance, atol=tolerance).y
    return np.array([np.tensordot(family(y.reshape(top.shape), trace)[1], basis, 1) for y in ys.T])
