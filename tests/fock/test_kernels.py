from itertools import combinations_with_replacement
from math import comb

import jax
import numpy as np
import pytest

from bbgky_jax import fock
from bbgky_jax.fock.operators import change_basis
from models import bosonic, brute_rotation, brute_trace, close, first_quantised, noise, unitary


def operator(rng, modes, order):
    return noise(rng, *(fock.dimension(modes, order),) * 2)


def compiled(kernel, *arrays_then_sizes):
    arrays = [a for a in arrays_then_sizes if not isinstance(a, int)]
    return jax.jit(lambda *a: kernel(*a, *arrays_then_sizes[len(arrays) :]))(*arrays)


@pytest.mark.parametrize("modes, order", [(1, 3), (2, 5), (3, 0), (4, 4), (7, 3)])
def test_number_states_follow_itertools(modes, order):
    expected = [[c.count(r) for r in range(modes)] for c in combinations_with_replacement(range(modes), order)]
    assert fock.number_states(modes, order).tolist() == expected
    assert fock.state_index(expected).tolist() == list(range(len(expected)))


@pytest.mark.parametrize("modes, p, q", [(2, 3, 2), (3, 1, 2), (3, 2, 2), (4, 3, 1), (5, 2, 1), (3, 0, 2), (1, 2, 1)])
def test_join_trace_and_raise_equal_brute_force(modes, p, q):
    rng = np.random.default_rng(0)
    a, b, c = operator(rng, modes, p), operator(rng, modes, q), operator(rng, modes, p + q)
    big = first_quantised(a, modes, p)
    joined = comb(p + q, p) * bosonic(np.kron(big, first_quantised(b, modes, q)), modes, p + q)
    close(compiled(fock.join, a, b, modes, p, q), joined)
    close(compiled(fock.partial_trace, c, modes, p + q, q), brute_trace(c, modes, p + q, q))
    close(compiled(fock.raise_order, a, modes, p, q), bosonic(np.kron(big, np.eye(modes**q)), modes, p + q))


@pytest.mark.parametrize("modes, order", [(2, 4), (3, 3), (5, 3)])
def test_invariant_decomposition(modes, order):
    rng = np.random.default_rng(1)
    op, u = operator(rng, modes, order), brute_rotation(unitary(rng, modes), order)
    split = jax.jit(lambda x: [fock.component(x, modes, order, k) for k in range(order + 1)])
    components = split(op)
    close(sum(components), op)
    close(components[-1], compiled(fock.irreducible, op, modes, order))
    for k, (part, rotated) in enumerate(zip(components, split(u @ op @ u.conj().T))):
        close(rotated, u @ part @ u.conj().T)
        close([np.vdot(part, other) for other in components[:k]], np.zeros(k))
        if k:
            close(brute_trace(np.asarray(part), modes, order, order - k + 1), 0)


def test_change_of_basis_into_more_modes():
    u = noise(np.random.default_rng(2), 4, 3)
    close(compiled(change_basis, u, 3), brute_rotation(u, 3))


def test_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"shape \(6, 6\), not \(5, 5\)"):
        fock.partial_trace(np.eye(5), 3, 2)
