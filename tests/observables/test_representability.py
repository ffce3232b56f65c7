import numpy as np

import bbgky_jax as bb
import literal
from models import close, dimer, expects, noise, solve_paper


def test_matrices_equal_their_expectation_values():
    m, n = 3, 4
    psi = noise(np.random.default_rng(0), bb.fock.dimension(m, n))
    psi /= np.linalg.norm(psi)
    a = {o: np.array([x.toarray() for x in literal.lower(m, o)]) for o in range(n - 1, n + 3)}
    less, more = a[n] @ psi, psi @ a[n + 1]
    vectors = {
        "D": np.einsum("bxy,ay->abx", a[n - 1], less),
        "Q": np.einsum("bxy,ax->aby", a[n + 2], more),
        "G": np.einsum("bxy,ax->aby", a[n], less).conj(),
    }
    rho2 = literal.rdm_of(psi, n, m, 2)
    state = bb.from_rdm(bb.bose_hubbard(m), rho2, n)
    for kind, x in vectors.items():
        close(bb.condition_matrix(state, kind), x.reshape(m * m, -1) @ x.reshape(m * m, -1).conj().T)
    k = literal.k_matrix(literal.trace1(rho2, m, 2), rho2, n, m)
    close(bb.condition_matrix(state, "K"), k)
    close(bb.condition_spectrum(state, "K"), np.linalg.eigvalsh(k)[::-1])


@expects("negative")
def test_first_negative_times():
    result = solve_paper(*dimer(100, 2), np.linspace(0, 220, 2201))
    close([bb.first_negative(result, which) for which in (1, 2)], [215.7, 168.3], 1e-6)
    assert bb.first_negative(result, "K") < 168 and bb.first_negative(result, 1, -10) == np.inf
