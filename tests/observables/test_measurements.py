import numpy as np
import pytest

import bbgky_jax as bb
import literal
from models import brute_hamiltonian, close, expects, hamiltonian, mixed_rdm, noise, small_trap, trap

N = 5


def random_wave(rng, modes):
    return np.linalg.qr(noise(rng, bb.fock.dimension(modes, N), 1))[0][:, 0]


def test_lattice_observables_equal_second_quantisation():
    rng = np.random.default_rng(0)
    (h, v), psi, hops = hamiltonian(rng, 3, 1.0), random_wave(rng, 3), literal.hops(3, N)
    state = bb.from_wavefunction(bb.bose_hubbard(3), psi, N, "full")
    for operator, big in ((h, brute_hamiltonian(h, 0 * v, N)), (v, brute_hamiltonian(0 * h, v, N))):
        mean = psi.conj() @ big @ psi
        close(bb.expectation(state, operator), mean)
        close(bb.variance(state, operator), psi.conj() @ big @ big @ psi - mean**2, 1e-9)
    one = np.einsum("a,ijab,b->ij", psi.conj(), hops, psi)  # ⟨a_i† a_j⟩
    n, counts = np.diagonal(one).real, bb.fock.number_states(3, N)
    both = (counts.T * abs(psi) ** 2) @ counts
    close(bb.expectation(state, np.eye(3, k=1)), one[0, 1] + one[1, 2])
    close(bb.g1(state), one.T / np.sqrt(np.outer(n, n)))
    close(bb.g2(state), (both - np.diag(n)) / np.outer(n, n))
    close(bb.g2(state, at=1), bb.g2(state)[:, 1])
    close(bb.density_covariance(state), both - np.outer(n, n))
    waves = np.exp(1j * np.outer(2 * np.pi / 3 * np.array([-1, 0, 1]), np.arange(3)))
    close(bb.momentum_distribution(state), np.einsum("ki,ij,kj->k", waves, one, waves.conj()) / 3 / N)
    close(bb.fock_distribution(state), abs(psi) ** 2)
    populations = np.linalg.eigvalsh(one / N)
    close(bb.depletion(state), 1 - populations[-1])
    close(bb.entropy(state), -populations @ np.log(populations))


@pytest.mark.parametrize("grid", [bb.HarmonicGrid(50), bb.SineGrid(60, -8, 9), bb.FourierGrid(64, -8, 9)])
def test_a_moving_gaussian(grid):
    state = bb.condensate(trap(0, grid), N, 2, modes=1, orbital=lambda x: np.exp(-((x - 1) ** 2) / 2 + 0.7j * x))
    close(bb.momentum_distribution(state), np.exp(-((grid.k - 0.7) ** 2)) / np.sqrt(np.pi), 1e-9)
    close([bb.expectation(state, lambda x: x), bb.variance(state, lambda x: x)], [N, N / 2], 1e-9)
    close(bb.variance(state, bb.OfMomentum(lambda p: p)), N / 2, 1e-9)
    close(bb.expectation(state, bb.OfPairs(lambda x, y: (x - y) ** 2)), 10, 1e-9)
    close(bb.expectation(state, bb.PairPotential(lambda r, t: np.exp(-(r**2)))), 10 / np.sqrt(3), 1e-9)
    close(bb.g2(state, at=30)[25:35], 1 - 1 / N)
    close(grid.weights @ bb.density_covariance(state), 0, 1e-9)


@pytest.mark.parametrize(
    "axes",
    [
        (bb.FourierGrid(5, 0, 3), bb.SineGrid(4, -1, 1)),
        (bb.HarmonicGrid(4), bb.FourierGrid(6, 0, 3)),
        (bb.SineGrid(3, 0, 1), bb.FourierGrid(4, 0, 2), bb.SineGrid(2, 0, 1)),
    ],
)
def test_product_grids_equal_their_dense_matrices(axes):
    rng, grid = np.random.default_rng(1), bb.ProductGrid(*axes)
    points = [np.broadcast_to(x, grid.shape).ravel() for x in grid.coordinates]
    gaps = [abs(x[:, None] - x) for x in points]
    gaps = [np.minimum(d, a.high - a.low - d) if isinstance(a, bb.FourierGrid) else d for d, a in zip(gaps, axes)]
    w = np.exp(-np.sqrt(sum(d**2 for d in gaps)))
    h = np.diag(points[0] * points[1])
    for a, axis in enumerate(axes):
        h += (
            np.kron(
                np.kron(np.eye(np.prod(grid.shape[:a], dtype=int)), axis.kinetic_matrix),
                np.eye(np.prod(grid.shape[a + 1 :], dtype=int)),
            )
            / 2
        )
    system = bb.GridSystem(grid, lambda x, y, *rest: x * y, bb.PairPotential(lambda r, t: np.exp(-r)), mass=2)
    phi, rho = np.linalg.qr(noise(rng, grid.size, 2))[0], mixed_rdm(rng, 2, 2)
    state = bb.from_rdm(system, rho, N, orbitals=phi.reshape(*grid.shape, 2) / np.sqrt(grid.weights)[..., None])
    modes = bb.ModeSystem(
        phi.conj().T @ h @ phi, np.einsum("xi,yj,xy,xq,yp->ijqp", phi.conj(), phi.conj(), w, phi, phi)
    )
    close(bb.derivative(system, state, gauge="zero").rdm(2), bb.derivative(modes, bb.from_rdm(modes, rho, N)).rdm(2))
    lowest = bb.number_state(system, [1, 1, 1], 2)
    close(bb.expectation(lowest, h), np.linalg.eigvalsh(h)[:3].sum(), 1e-9)


def test_eigenstates_of_a_tilted_ellipse():
    grid = bb.ProductGrid(bb.FourierGrid(40, -7, 7), bb.FourierGrid(40, -7, 7))
    system = bb.GridSystem(grid, lambda x, y, t: (x**2 + y**2 + x * y) / 2, bb.Contact(0))
    slow, fast = np.sqrt([0.5, 1.5])
    close(bb.energy(system, bb.number_state(system, [1, 1, 1, 1], 2)), 2 * (slow + fast) + 3 * slow + fast, 1e-8)


def test_lattices_of_any_shape():
    h, w = bb.bose_hubbard(3, [1j, 2], 0.5, V=[0.1, 0.2], bonds=[(0, 1), (2, 0)], potential=[1, 2, 3]).at(0)
    close(h, [[1, -1j, -2], [1j, 2, 0], [-2, 0, 3]])
    close(w, [[0.5, 0.1, 0.2], [0.1, 0.5, 0], [0.2, 0, 0.5]])
    close(bb.bose_hubbard((2, 2), J=[1, 3]).at(0)[0][0], [0, -3, -1, 0])


@pytest.mark.slow
def test_a_run_can_keep_observables_in_place_of_states(tmp_path):
    system, times = small_trap(), np.linspace(0, 1, 4)
    state = bb.condensate(system, N, 3, modes=2)
    whole = bb.solve(system, state, times)
    lean = bb.solve(system, state, times, keep=0, observe={"width": lambda s: bb.variance(s, lambda x: x)})
    lean.save(tmp_path / "lean.h5")
    for result in (lean, bb.load(tmp_path / "lean.h5")):
        close(result.observables["width"], bb.variance(whole, lambda x: x))
        close(result.natural_populations(1), whole.natural_populations(1))
        close(result.state.density(), whole.density()[-1])
    with pytest.raises(ValueError, match="kept no orbitals"):
        lean.density()


@pytest.mark.parametrize(
    "orbital, words",
    [
        (lambda x: np.exp(-((x - 4.5) ** 2)), "edge of the grid in position"),
        (lambda x: np.exp(-(x**2) / 4 + 5j * x), "edge of the grid in momentum"),
    ],
)
def test_edge_warnings(orbital, words):
    with pytest.warns(bb.AccuracyWarning) as caught:
        bb.solve(small_trap(), bb.condensate(small_trap(), N, 2, modes=2, orbital=orbital), [0, 1e-3])
    assert words in " ".join(str(warning.message) for warning in caught)


@expects("edge", "momentum")
def test_orbital_warning():
    state = bb.condensate(small_trap(), N, 2, modes=2)
    assert not bb.solve(small_trap(0.05), state, [0, 1]).warnings
    with pytest.warns(bb.AccuracyWarning, match="too few"):
        bb.solve(small_trap(1.5), state, [0, 1])
