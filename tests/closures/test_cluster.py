from functools import reduce

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.fock.packing import pack, unpack
from models import bosonic, brute_rotation, brute_trace, close, first_quantised, mixed_rdm, on_particles, unitary


def set_partitions(labels):
    if not labels:
        yield []
        return
    for rest in set_partitions(labels[1:]):
        yield [[labels[0]], *rest]
        for i in range(len(rest)):
            yield [*rest[:i], [labels[0], *rest[i]], *rest[i + 1 :]]


def brute_clusters(rho, modes, order):
    """The clusters and η, from the sum over all ways to group labelled particles."""
    clusters = {}
    for o in range(1, order + 2):
        terms = [
            reduce(
                np.matmul, [on_particles(first_quantised(clusters[len(g)], modes, len(g)), g, modes, o) for g in groups]
            )
            for groups in set_partitions(list(range(o)))
            if len(groups) > 1
        ]
        eta = bosonic(sum(terms), modes, o) if terms else 0
        if o <= order:
            clusters[o] = brute_trace(rho, modes, order, order - o) - eta
    return clusters, eta


@pytest.mark.parametrize("modes, order", [(3, 1), (3, 2), (2, 4), (3, 3), (4, 2)])
def test_closure_equals_brute_force_and_is_covariant(modes, order):
    rng = np.random.default_rng(0)
    rho = mixed_rdm(rng, modes, order)
    eta = brute_clusters(rho, modes, order)[1]
    # The compatible operator that is nearest to η, by least squares.
    units = np.eye(eta.size).reshape(-1, *eta.shape)
    trace = np.array([brute_trace(unit, modes, order + 1).ravel() for unit in units]).T
    expected = eta + np.linalg.lstsq(trace, rho.ravel() - trace @ eta.ravel())[0].reshape(eta.shape)
    closure = jax.jit(lambda rho: unpack(bb.ClusterClosure().extend(pack(rho), modes, order, 10.0)))
    close(closure(rho), expected)
    u = unitary(rng, modes)
    below, above = brute_rotation(u, order), brute_rotation(u, order + 1)
    close(closure(below @ rho @ below.conj().T), above @ expected @ above.conj().T)


def test_cluster_norms():
    rho = mixed_rdm(np.random.default_rng(1), 3, 3)
    expected = [np.abs(np.linalg.eigvalsh(c)).sum() for c in brute_clusters(rho, 3, 3)[0].values()]
    close(bb.cluster_norms(bb.from_rdm(bb.bose_hubbard(3), rho, 5)), expected)
