import jax
import numpy as np
import pytest
import scipy.optimize

import bbgky_jax as bb
import literal
from bbgky_cli.main import main
from bbgky_jax.cases.case import example_text
from models import (
    brute_rotation,
    close,
    derivative_paper,
    dimer,
    expects,
    hamiltonian,
    hermitian,
    mixed_rdm,
    noise,
    small_trap,
    solve_paper,
    unitary,
)

N = 6


def defective(modes, order, parity=False, seed=0):
    """A system, and an RDM with a negative eigenvalue."""
    rng, sign = np.random.default_rng(seed), (-1) ** np.arange(modes)
    (h, v), psi = hamiltonian(rng, modes), noise(rng, bb.fock.dimension(modes, N))
    if parity:
        h, v = h * (np.outer(sign, sign) > 0), v * (np.einsum("i,j,k,l", *[sign] * 4) > 0)
        psi = psi * (np.prod(sign ** bb.fock.number_states(modes, N), axis=1) > 0)
    rho = literal.rdm_of(psi / np.linalg.norm(psi), N, modes, order)
    values, vectors = np.linalg.eigh(rho)
    rho = rho - (values[0] + 0.01) * np.outer(vectors[:, 0], vectors[:, 0].conj())
    return bb.ModeSystem(h, v), rho / np.trace(rho)


def k_of(rho2, modes):
    return literal.k_matrix(literal.trace1(rho2, modes, 2), rho2, N, modes)


def appendix_system(system, rho, parity, off_diagonal=2**-0.5):
    """The unknowns, the fixed rows of A, and a row and an eigenvector for each negative eigenvalue."""
    m, size = system.modes, len(rho)
    unknowns = []
    for i, j in zip(*np.triu_indices(size)):
        for value in (1,) if i == j else (off_diagonal, 1j * off_diagonal):
            unknowns.append(np.zeros((size, size), complex))
            unknowns[-1][i, j], unknowns[-1][j, i] = value, np.conj(value)
    unknowns = np.array(unknowns)
    traces = np.array([literal.trace1(c, m, 2) for c in unknowns])
    fixed = [traces[:, i, j].real if i <= j else traces[:, i, j].imag for i in range(m) for j in range(m)]
    fixed.append(np.einsum("kab,ba->k", unknowns, literal.hamiltonian(np.zeros((m, m)), system.v, m, 2)).real)
    if parity:
        odd = bb.fock.number_states(m, 2)[:, 1::2].sum(1) % 2
        for i, j in zip(*np.nonzero(np.triu(odd[:, None] != odd))):
            fixed += [unknowns[:, i, j].real, unknowns[:, i, j].imag]
    rho1, rows = literal.trace1(rho, m, 2), []
    deltas = np.array([literal.k_matrix(rho1, rho + c, N, m) - k_of(rho, m) for c in unknowns])
    for kind, matrix, changes in (("D", rho, unknowns), ("K", k_of(rho, m), deltas)):
        for value, x in zip(np.linalg.eigh(matrix)[0], np.linalg.eigh(matrix)[1].T):
            if value < -1e-10:
                rows.append((kind, value, x, np.einsum("a,kab,b->k", x.conj(), changes, x).real))
    return unknowns, fixed, rows


@pytest.mark.parametrize("modes, parity, counts", [(2, False, (9, 5)), (3, False, (36, 10)), (4, True, (100, 17 + 48))])
def test_kkt_solution_equals_a_dense_solve(modes, parity, counts):
    system, rho = defective(modes, 2, parity)
    unknowns, fixed, rows = appendix_system(system, rho, parity)
    assert (len(unknowns), len(fixed)) == counts and np.linalg.matrix_rank(fixed) <= counts[1] and rows
    rate = literal.rdm_rate(literal.family(rho, modes, 2), system.h, system.v, N, modes, 2)
    rates = {"D": rate, "K": k_of(rho + 1e-6 * rate, modes) / 2e-6 - k_of(rho - 1e-6 * rate, modes) / 2e-6}
    b = [0] * len(fixed) + [-7 * value - (x.conj() @ rates[kind] @ x).real for kind, value, x, _ in rows]
    c = np.linalg.lstsq(np.array(fixed + [row[-1] for row in rows]), b)[0]
    correction = bb.EomCorrection(7.0, symmetry=[1, -1, 1, -1] if parity else None)
    ours = derivative_paper(system, bb.from_rdm(system, rho, N), correction=correction).rdm(2)
    close(ours - rate, np.tensordot(c, unknowns, 1), 1e-8)


@pytest.mark.slow
@expects("condensate", "negative")
@pytest.mark.parametrize("order", [2, 3])
def test_a_negative_eigenvalue_decays_exponentially(order):
    (system, rho), times = defective(3, order), np.linspace(0, 0.5, 6)
    result = solve_paper(
        system, bb.from_rdm(system, rho, N), times, correction=bb.EomCorrection(4.0, width=0), rtol=1e-10
    )
    lowest = result.natural_populations(order)[:, -1]
    close(lowest / lowest[0], np.exp(-4 * times), 1e-5)
    close(result.energy, result.energy[0], 1e-9)
    assert (result.correction_size[1:] > 0).all() and not result.correction_failed.any()


@pytest.mark.slow
@expects("correction", "negative")
def test_contradictory_constraints_give_a_flag_and_no_nan():
    system = bb.bose_hubbard(2, U=0.1)
    state = bb.from_rdm(system, np.diag([1.2, -0.15, -0.05]), 10)  # Even ρ₁ is negative.
    result = solve_paper(system, state, [0, 1e-3], correction=bb.EomCorrection(), dt=1e-4)
    assert result.correction_failed[1] and np.isfinite(result.rdm(2)).all() and "constraints" in repr(result)
    assert solve_paper(system, state, [0, 0.1], correction=bb.EomCorrection(), max_steps=2000).ok
    cut = solve_paper(system, state, [0, 1, 2], correction=bb.EomCorrection(), max_steps=20)
    assert cut.t_end == 0 and cut.correction_failed.tolist() == [False, True, False]


@pytest.mark.slow
@expects("condensate", "correction")
def test_a_correction_that_fails_keeps_the_run():
    result = solve_paper(*dimer(10, 4), np.linspace(0, 200, 201), correction=bb.EomCorrection(), max_steps=3000)
    assert not result.ok and result.t_end > 0 and np.isfinite(result.state.rdm(4)).all()


@expects("condensate", "negative")
@pytest.mark.parametrize("order, options", [(2, {}), (2, {"norm": 1}), (2, {"scheme": "mazziotti"}), (3, {})])
def test_purification_restores_positivity(order, options):
    system, rho = defective(3, order)
    state = bb.from_rdm(system, rho, N)
    result = solve_paper(system, state, [0, 1e-9, 2e-9], correction=bb.Purification(2e-9, **options))
    assert result.natural_populations(order)[1, -1] < -1e-3 and not result.correction_failed.any()
    assert min(result.natural_populations(order)[2, -1], bb.condition_spectrum(result, "K")[2, -1]) > -1e-10
    close(result.rdm(1)[2], state.rdm(1), 1e-7)
    close(result.correction_size[2], np.linalg.norm(result.rdm(order)[2] - rho), 1e-7)
    assert (abs(result.energy[2] - result.energy[0]) < 1e-9) == ("scheme" not in options)


@expects("negative", "correction")
def test_one_norm_step_is_the_linear_program():
    system, rho = defective(3, 2)
    unknowns, fixed, rows = appendix_system(system, rho, False, off_diagonal=1)
    a, b = np.array(fixed + [row[-1] for row in rows]), [0] * len(fixed) + [-row[1] for row in rows]
    least = scipy.optimize.linprog(np.ones(2 * len(unknowns)), A_eq=np.hstack([a, -a]), b_eq=b).fun
    correction = bb.Purification(1e-12, norm=1, max_iterations=1)
    result = solve_paper(system, bb.from_rdm(system, rho, N), [0, 1e-12], correction=correction)
    change = np.triu(result.rdm(2)[1] - rho)
    close(np.abs(change.real).sum() + np.abs(change.imag).sum(), least, 1e-8)
    assert result.correction_failed[1]  # One step does not converge.


@pytest.mark.parametrize("order", [2, 4])
def test_flow_is_covariant_and_spares_the_energy_and_the_one_body_equation(order):
    def change(h, v, rho):
        system = bb.ModeSystem(h, v)
        state = bb.from_rdm(system, rho, N)
        return derivative_paper(system, state, correction=bb.PositivityFlow()).rdm(order) - derivative_paper(
            system, state
        ).rdm(order)

    system, rho = defective(3, order)
    flow = np.asarray(change(system.h, system.v, rho))
    close(literal.family(flow, 3, order)[1], 0)
    close(np.vdot(literal.hamiltonian(system.h, system.v, 3, order), flow), 0)
    lowest = np.linalg.eigh(rho)[1][:, 0]
    assert (lowest.conj() @ flow @ lowest).real > 0.01
    u = unitary(np.random.default_rng(1), 3)
    big, v = brute_rotation(u, order), np.einsum("ai,bj,ijqp,cq,dp->abcd", u, u, system.v, u.conj(), u.conj())
    close(change(u @ system.h @ u.conj().T, v, big @ rho @ big.conj().T), big @ flow @ big.conj().T, 1e-10)
    close(change(1e3 * system.h, 1e3 * system.v, rho), 1e3 * flow, 1e-7)  # It follows the units.
    physical = literal.family(mixed_rdm(np.random.default_rng(2), 3, N), 3, N)[order]
    close(change(system.h, system.v, physical), 0)


@pytest.mark.slow
@expects("condensate", "correction", "negative")
@pytest.mark.parametrize("order, correction, floor", [(2, bb.EomCorrection(), -1e-4), (6, bb.PositivityFlow(), -1e-3)])
def test_the_dimer_stays_physical(order, correction, floor):
    result = solve_paper(*dimer(10, order), np.linspace(0, 150, 301), correction=correction)
    assert (
        result.ok and result.natural_populations(2).min() > floor and bb.condition_spectrum(result, "K").min() > floor
    )
    close(result.energy, 1, 1e-9)


@expects("edge")
@pytest.mark.slow
def test_parity_on_a_grid():
    system = small_trap(0.5)
    state = bb.condensate(system, 10, 2, modes=3)
    result = solve_paper(system, state, np.linspace(0, 2, 5), correction=bb.EomCorrection(symmetry="parity"))
    assert result.correction_size.sum() > 1e-6 and result.natural_populations(2).min() > -1e-4
    close(result.density(), result.density()[:, ::-1], 1e-7)


def test_parity_on_a_lattice_projects_onto_reflection_symmetric_changes():
    system, mirror = bb.bose_hubbard(3, U=0.3), brute_rotation(np.eye(3)[::-1], 2)
    rho = np.eye(6) / 6 + 0.2 * hermitian(np.random.default_rng(0), 6)
    state = bb.from_rdm(system, (rho + mirror @ rho @ mirror) / 2 / np.trace(rho), N)
    named, free, plain = (
        derivative_paper(system, state, correction=c).rdm(2)
        for c in (bb.PositivityFlow(symmetry="parity"), bb.PositivityFlow(), None)
    )
    close(named, free, 1e-9)
    assert abs(named - plain).max() > 0.1


def test_corrections_in_a_case_file(tmp_path):
    case = example_text("dimer").replace("order = 4", "order = 2").replace("t_end = 50", "t_end = 90")
    (tmp_path / "case.toml").write_text(
        case + '[correction]\nkind = "purification"\ninterval = 0.25\nmax_iterations = 20'
    )
    assert main(["run", str(tmp_path / "case.toml"), "-o", str(tmp_path / "out.h5"), "-q", "--no-plot"]) == 0
    result = bb.load(tmp_path / "out.h5")
    assert result.correction_size.sum() > 0 and not result.correction_size[:3].any()
    for text, expected in (
        ('"eom"\nrate = 3\nwidth = 0', bb.EomCorrection(3, width=0)),
        ('"flow"\nleak = 0.5', bb.PositivityFlow(leak=0.5)),
    ):
        (tmp_path / "case.toml").write_text(f"{case}[correction]\nkind = {text}")
        read = bb.read_case(tmp_path / "case.toml").options["correction"]
        assert jax.tree.flatten(read) == jax.tree.flatten(expected)


TILTED = bb.GridSystem(bb.HarmonicGrid(24), lambda x, t: x**2 / 2 + t * x**3 / 100, bb.Contact(0.1))


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: bb.EomCorrection(rate=-1), "rate must not be negative"),
        (lambda: bb.PositivityFlow(rate=-1), "rate must not be negative"),
        (lambda: bb.Purification(0.1, norm=3), "norm = 3 is unknown"),
        (lambda: bb.Purification(0), "interval must be greater than 0"),
        (lambda: bb.EomCorrection(symmetry=[0, np.pi]), "one factor"),
        (lambda: solve_paper(*dimer(10, "full"), [0, 1], correction=bb.PositivityFlow()), "order 2 or higher"),
        (lambda: solve_paper(*dimer(), [0, 1], correction=bb.EomCorrection(symmetry="parity")), "but the state"),
        (lambda: solve_paper(*dimer(), [0, 1], correction=bb.EomCorrection(symmetry=[1, -1])), "one-body Hamiltonian"),
        (
            lambda: solve_paper(
                TILTED, bb.condensate(TILTED, 5, 2, modes=2), [0, 1], correction=bb.PositivityFlow(symmetry="parity")
            ),
            "the potential",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
