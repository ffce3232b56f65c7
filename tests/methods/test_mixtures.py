"""Mixtures against QuTiP, one species, and closed formulas."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip

import bbgky_jax as bb
from models import REFERENCE, close, expects, hamiltonian, small_trap

slow = pytest.mark.slow
TIMES = np.linspace(0, 1, 3)
ORBITALS = {"a": np.array([1, 0.5j, 0]), "b": np.array([0.3, 0, 1])}


def lattice(g=0.7):
    a = bb.bose_hubbard(3, J=np.exp(0.4j), U=0.5, periodic=True)
    return bb.Mixture(
        {"a": a, "b": bb.bose_hubbard(3, J=0.6j, U=-0.3, potential=[0, 1, 0])}, {("a", "b"): lambda t: g * (1 + t)}
    )


def in_qutip(system, counts):
    """The annihilators of each species, and the states along the run."""
    modes = qutip.enr_destroy([sum(counts) + 1] * 6, sum(counts))
    (a, b), n = (modes[:3], modes[3:]), [x.dag() * x for x in modes]
    still = sum(
        part.h[i, j] * x[i].dag() * x[j] + (i == j) * part.v[i] / 2 * x[i].dag() ** 2 * x[i] ** 2
        for part, x in zip(system.components, (a, b))
        for i in range(3)
        for j in range(3)
    )
    psi = qutip.enr_fock([sum(counts) + 1] * 6, sum(counts), [0] * 6)
    for x, orbital, count in zip((a, b), ORBITALS.values(), counts):
        psi = sum(c * y.dag() for c, y in zip(orbital, x)) ** count * psi
    between = [0.7 * sum(n[i] * n[i + 3] for i in range(3)), lambda t: 1 + t]
    return a, b, qutip.sesolve([still, between], psi.unit(), TIMES, options={"atol": 1e-13, "rtol": 1e-12}).states


@slow
@pytest.mark.parametrize("order, counts", [("full", (2, 2)), (3, (2, 1)), (4, (2, 2))])
def test_a_lattice_equals_qutip(order, counts, tmp_path):
    system = lattice()
    bb.solve(system, bb.condensate(system, dict(zip("ab", counts)), order, orbital=ORBITALS), TIMES).save(
        tmp_path / "r.h5"
    )
    result, (a, b, states) = bb.load(tmp_path / "r.h5"), in_qutip(system, counts)

    def mean(f):
        return np.moveaxis([[qutip.expect(f(i, j), states) for j in range(3)] for i in range(3)], -1, 0)

    for name, x, count in zip("ab", (a, b), counts):
        close(result.species(name).rdm(1), mean(lambda i, j, x=x: x[j].dag() * x[i]) / count, 1e-8)
    covariance = mean(lambda i, j: a[i].dag() * a[i] * b[j].dag() * b[j])
    covariance -= mean(lambda i, j: a[i].dag() * a[i]) * mean(lambda i, j: b[j].dag() * b[j])
    close(bb.density_covariance(result, species=("a", "b")), covariance, 1e-8)


@expects("negative")
@slow
def test_identical_species_are_one_species():
    one = small_trap(0.2)
    two = bb.Mixture({"a": one, "b": one}, {("a", "b"): bb.Contact(0.2)})
    mixed, single = bb.condensate(two, {"a": 5, "b": 3}, 1, modes=1), bb.condensate(one, 8, 1, modes=1)
    close(bb.solve(two, mixed, TIMES).species("b").density(), bb.solve(one, single, TIMES).density(), 1e-7)
    one = bb.ModeSystem(*hamiltonian(np.random.default_rng(0), 3, 0.2))
    two = bb.Mixture({"a": one, "b": one}, {("a", "b"): one.v})
    for order in (3, "full"):
        result = bb.solve(two, bb.condensate(two, {"a": 5, "b": 1}, order), TIMES)
        alone = bb.solve(one, bb.condensate(one, 6, order), TIMES, closure=bb.UrsellClosure())
        for name in "ab":
            close(result.species(name).rdm(1), alone.rdm(1), 1e-9)
        close(result.energy, alone.energy[0], 1e-9)


@expects("orbitals")
@slow
def test_moving_orbitals_at_order_n_are_full():
    light, heavy = (
        small_trap(0.5),
        bb.GridSystem(small_trap().grid, lambda x, t: (x - 0.3) ** 2, bb.Contact(0), mass=2.0),
    )
    before, after = (bb.Mixture({"a": light, "b": heavy}, {("a", "b"): bb.Contact(g)}) for g in (0.4, 1.0))
    ground = bb.ground_state(before, {"a": 2, "b": 1}, "full", modes={"a": 3, "b": 2})
    exact, ours = (bb.solve(after, state, TIMES, rtol=1e-10) for state in (ground, ground.truncate(3)))
    close(exact.energy, exact.energy[0], 1e-8)
    close(bb.g2(ours, at=12, species=("a", "b"))[:, 8:16], bb.g2(exact, at=12, species=("a", "b"))[:, 8:16], 1e-7)
    close(bb.trace_distance(ours.species("a"), exact.species("a"), 2), 0, 1e-8)


@slow
def test_the_harmonic_mixture():
    def pair(k):
        return bb.PairPotential(lambda r, t: k * r**2)

    a, b = (bb.GridSystem(bb.FourierGrid(32, -6, 6), lambda x, t: x**2 / 2, pair(k)) for k in (0.05, 0.0))
    system = bb.Mixture({"a": a, "b": b}, {("a", "b"): pair(0.1)})
    states = [bb.ground_state(system, {"a": 10, "b": 1}, "full", modes=modes) for modes in (1, 2, 4)]
    errors = [bb.energy(system, state) - REFERENCE["harmonic_mixture"]["energy"] for state in states]
    assert errors[0] > errors[1] > errors[2] > 0 and errors[2] < 1e-4
    close(bb.excitations(system, states[2], 1).frequencies, 1, 1e-5)


@slow
def test_the_error_of_a_quench_falls_with_the_order():
    def wells(g):
        return bb.Mixture({"a": bb.bose_hubbard(2, U=0.2), "b": bb.bose_hubbard(2, J=0.7, U=0.25)}, {("a", "b"): g})

    counts, times = {"a": 20, "b": 20}, np.linspace(0, 1, 11)
    runs = [bb.solve(wells(0.15), bb.ground_state(wells(0.05), counts, order), times) for order in ("full", 2, 3, 4)]
    errors = [bb.trace_distance(run.species("a"), runs[0].species("a")).max() for run in runs[1:]]
    print("errors at orders 2, 3, 4:", errors)
    assert errors[0] > errors[1] > errors[2]
    close(runs[2].energy, runs[0].energy, 1e-8)


@slow
def test_an_ursell_ground_state_stands_still():
    system = bb.Mixture({"a": bb.bose_hubbard(2, U=0.02), "b": bb.bose_hubbard(2, J=0.7, U=0.025)}, {("a", "b"): 0.005})
    exact, still = (bb.ground_state(system, {"a": 200, "b": 200}, 3, closure=x) for x in (None, bb.UrsellClosure()))
    depletion = bb.depletion(bb.solve(system, still, np.linspace(0, 20, 41)).species("b"))
    close(bb.depletion(exact), sum(bb.depletion(exact.species(name)) for name in "ab") / 2)
    close(depletion / bb.depletion(exact.species("b")), 1, 0.01)


@slow
def test_gradients_reach_couplings_and_rates_and_lower_for_cuda():
    def left(p):
        state = bb.condensate(lattice(), {"a": 30, "b": 1}, 2, orbital=ORBITALS)
        jumps = [bb.Loss({"a": p[1]}, 2), bb.Dephasing(lambda t: p[2] * t), bb.Loss(p[3])]
        return bb.expectation(
            bb.solve(lattice(p[0]), state, [0, 0.3], dissipation=jumps, dt=0.01).species("b"), [1, 0, 0]
        )[-1]

    point, value = np.array([0.1, 0.02, 0.5, 0.2]), jax.jit(left)
    differences = [(value(point + d) - value(point - d)) / 2e-5 for d in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(left)(point), differences, rtol=1e-5)
    assert "callback" not in jax.export.export(value, platforms=["cuda"])(jnp.asarray(point)).mlir_module()


def test_bad_mixtures():
    one, system = bb.bose_hubbard(3), lattice()
    for build, words in [
        (
            lambda: bb.Mixture(
                {"a": small_trap(), "b": bb.GridSystem(bb.HarmonicGrid(8), lambda x, t: x, bb.Contact(1))}
            ),
            "same grid",
        ),
        (lambda: bb.Mixture({"a": one, "b": one}, {("a", "c"): 1}), "'c' is unknown"),
        (lambda: bb.condensate(system, {"a": 3}, 2), "lacks the species 'b'"),
        (lambda: bb.thermal_state(system, {"a": 3, "b": 2}, 2, 1.0), "for one species"),
        (
            lambda: bb.solve(system, bb.condensate(system, {"a": 3, "b": 2}, 2), TIMES, closure=bb.ClusterClosure()),
            "UrsellClosure",
        ),
    ]:
        with pytest.raises(ValueError, match=words):
            build()


def test_an_operator_that_turns_one_species_into_the_other():
    pair = bb.Mixture({"a": bb.bose_hubbard(2), "b": bb.bose_hubbard(2)})
    flip = np.kron([[0, 0.5], [0.5, 0]], np.eye(2))
    close(bb.variance(bb.condensate(pair, {"a": 10, "b": 10}, 2), flip), 55)
    apart = bb.condensate(pair, {"a": 10, "b": 10}, 2, orbital={"a": [1, 1j], "b": [1, -1j]})
    close(bb.variance(apart, flip), 5)


@pytest.mark.slow
@pytest.mark.parametrize("counts, within", [((100, 100), 0.1), ((150, 30), 0.0)])
def test_a_mixture_is_told_of_missing_modes(counts, within):
    """The first is the README's gas, whose variance of Σx two orbitals each make three times too large."""
    gas = bb.GridSystem(bb.FourierGrid(64, -12, 12), lambda x, t: x**2 / (2 * 2.6**2), bb.Contact(within))
    mixture = bb.Mixture({"a": gas, "b": gas}, {("a", "b"): bb.Contact(0.1)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if within:
            bb.ground_state(mixture, dict(zip("ab", counts)), 2, modes=2)
        else:
            bb.solve(mixture, bb.condensate(mixture, dict(zip("ab", counts)), 2, modes=2), [0, 0.5])
    assert any("The orbitals leave out much of the depletion of a" in str(x.message) for x in caught)
