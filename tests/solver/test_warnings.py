import warnings

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import example_text
from bbgky_jax.fock.interactions import as_interaction
from bbgky_jax.methods.hierarchy.stability import may_grow, spurious_growth
from models import REFERENCE, dimer, expects, hamiltonian, harmonic_interaction, josephson, unitary, wide_trap


def solved(*arguments, **options):
    """The result, which must hold just the warnings that were issued, and for the line that called."""
    if isinstance(arguments[1].order, int) and not arguments[1].space.names:
        options = {"closure": bb.ClusterClosure(), **options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = bb.solve(*arguments, **options)
    assert [(str(w.message), w.category, w.filename) for w in caught] == [
        (text, bb.AccuracyWarning, __file__) for text in result.warnings
    ]
    return result


def warned(*arguments, **options):
    return " ".join(solved(*arguments, **options).warnings)


@pytest.mark.parametrize("order, rate", [(2, 11), pytest.param(3, 19, marks=pytest.mark.slow), (4, 22)])
def test_the_cluster_closure_warns_only_where_it_is_spuriously_unstable(order, rate):
    times = np.linspace(0, 2, 11)
    text = warned(*josephson(order), times)
    assert "UrsellClosure" in text and float(text.split("exp(")[1].split()[0]) == pytest.approx(rate, rel=0.1)
    silent = [dimer(10, order), dimer(100, order), dimer(100, order, 0.3), josephson(order, 0.3), josephson(order, -2)]
    for problem in silent:
        assert "spurious" not in warned(*problem, 50 * times)


@pytest.mark.slow
def test_a_trapped_gas_warns_unless_the_closure_is_ursell():
    state, times = bb.ground_state(wide_trap(0.1), 200, "full", modes=2).truncate(2), np.linspace(0, 40, 11)
    (only,) = solved(wide_trap(0.13), state, np.linspace(0, 40, 401)).warnings  # Its consequences are not told.
    assert "spuriously unstable" in only
    assert "UrsellClosure" in warned(wide_trap(0.13), state, times, keep=0)
    (only,) = solved(wide_trap(0.13), state, times, closure=bb.UrsellClosure()).warnings
    assert "leave out much of the depletion" in only  # Two orbitals hold a quarter of it.


@pytest.mark.filterwarnings("default::bbgky_jax.AccuracyWarning")
def test_the_command_line_says_so_too(tmp_path, capsys):
    case = tmp_path / "case.toml"
    case.write_text(example_text("josephson").replace('"ursell"', '"cluster"').replace("order = 3", "order = 2"))
    assert main(["run", str(case), "-o", str(tmp_path / "out.h5"), "-q", "--no-plot"]) == 0
    assert "UrsellClosure" in capsys.readouterr().err


def test_an_unphysical_result_warns():
    times = np.linspace(0, 160, 11)
    assert "not physical" in warned(*dimer(), times) and not warned(*dimer(), times / 100)


@pytest.mark.slow
def test_an_unphysical_member_of_a_sweep_warns():
    with pytest.warns(bb.AccuracyWarning, match="1 of the members are not physical, the first at {'coupling': 0.1}"):
        bb.sweep(
            lambda coupling: dimer(10, 2, coupling), {"coupling": [0.0, 0.1]}, [0, 160], closure=bb.ClusterClosure()
        )


def test_a_sweep_stores_the_warnings_of_its_members(tmp_path):
    with pytest.warns(bb.AccuracyWarning, match="2 of the members .* {'coupling': 8}: The cluster closure") as caught:
        bb.sweep(
            lambda coupling: josephson(2, coupling),
            {"coupling": [0.1, 8, 10]},
            [0, 2],
            closure=bb.ClusterClosure(),
            path=tmp_path / "s.h5",
        )
    loaded = bb.load(tmp_path / "s.h5")
    assert [len(loaded[k].warnings) for k in range(3)] == [0, 1, 1]
    assert loaded.warnings == [str(w.message) for w in caught] and "spuriously" in bb.plot(loaded).get_supxlabel()


def test_warnings_are_stored_and_drawn(tmp_path):
    times = np.linspace(0, 2, 11)
    result, calm = solved(*josephson(2), times), solved(*josephson(2, 0.1), times)
    result.save(tmp_path / "result.h5")
    loaded = bb.load(tmp_path / "result.h5")
    assert loaded.warnings == result.warnings and len(loaded.warnings) == 1 and loaded.closure == "ClusterClosure"
    assert "spuriously unstable" in bb.plot(loaded).get_supxlabel() and not bb.plot(calm).get_supxlabel()
    both = jax.tree.map(lambda *x: np.stack(x), result, calm)
    assert both.closure == "ClusterClosure" and jax.tree.map(lambda x: x[0], both).warnings == result.warnings


def test_a_run_warns_once_its_condensate_is_gone():
    times = np.linspace(0, 30, 11)
    result = solved(*dimer(), times)
    (text,), onset = result.warnings, times[np.argmax(bb.depletion(result) > 0.15)]
    assert f"condensate that order 2 assumes is gone from t = {onset:g}:" in text and 0 < onset < 30
    assert not warned(*dimer(10, "full"), times) and not warned(*dimer(2, 2, 1.0), times)
    ideal = bb.bose_hubbard(2)
    assert not warned(ideal, bb.number_state(ideal, [5, 5], 2), times)


@pytest.mark.slow
def test_so_does_a_pair_of_solitons():
    system = bb.GridSystem(bb.FourierGrid(512, -30, 30), lambda x, t: 0 * x, bb.Contact(-0.002))
    x = system.grid.x
    orbitals = np.stack([1 / np.cosh(x - 4) + sign / np.cosh(x + 4) for sign in (1, -1)], 1)
    orbitals /= np.sqrt(system.grid.weights @ orbitals**2)
    state = bb.from_rdm(system, np.diag([1.0, 0, 0]), 2000, orbitals=orbitals)
    result = solved(system, state, [0, *REFERENCE["soliton_pair"]["times"]], closure=bb.UrsellClosure())
    assert sum("condensate that order 2 assumes is gone" in text for text in result.warnings) == 1


@pytest.mark.slow
def test_one_species_of_a_mixture_is_enough():
    pair = bb.Mixture({"a": bb.bose_hubbard(2), "b": dimer()[0]})
    state = bb.condensate(pair, {"a": 1000, "b": 10}, 2, orbital={"b": [1, 0]})
    assert "is gone" in warned(pair, state, np.linspace(0, 30, 11))


@pytest.mark.slow
def test_a_run_that_has_gone_astray_is_not_told_to_take_more_steps():
    system, times = harmonic_interaction(0.5), np.linspace(0, 20, 201)  # Some come before the steps run out.
    state = bb.ground_state(system, 10, "full", modes=6).truncate(2)
    result = solved(system, state, times, closure=bb.UrsellClosure(), max_steps=3000)
    assert not result.ok and "unphysical" in result.message and "loosen" not in result.message
    assert len(result.warnings) == 1 and "correction" not in result.warnings[0]


def test_nor_is_one_that_went_astray_between_two_saves():
    system, state = dimer()
    late = solved(system, state, [0, 160])
    astray = solved(system, state, [0, 160], max_steps=int(0.95 * late.steps))
    assert "unphysical" in astray.message and "Raise it" not in astray.message
    assert "Raise it" in solved(system, state, [0, 160], max_steps=5).message


def test_a_thermal_state_is_no_wavefunction():
    with pytest.raises(ValueError, match="never mixed"):
        bb.thermal_state(dimer()[0], 4, "full", 1.0)


def test_energies_in_joules_get_a_hint():
    system = bb.bose_hubbard(2, J=1e-31, U=1e-33)
    assert "ħ = 1" in warned(system, bb.condensate(system, 10, 2), np.linspace(0, 0.1, 11))


@expects("edge")
@pytest.mark.slow
def test_a_hard_wall_is_named():
    system = bb.GridSystem(bb.FourierGrid(32, -2, 2), lambda x, t: 1e10 * (abs(x) > 1), bb.Contact(0.1))
    with pytest.warns(bb.AccuracyWarning, match="reaches 1e.10.*wall.*SineGrid"):
        result = bb.solve(system, bb.condensate(system, 10, 2, modes=2, orbital=lambda x: np.exp(-(x**2))), [0, 1])
    assert not result.ok and "wall" in result.message


@pytest.mark.slow
def test_the_quick_test_for_stability_passes_only_what_the_full_one_does():
    rng, verdicts = np.random.default_rng(0), set()
    growth = jax.jit(spurious_growth, static_argnums=4)
    for _ in range(300):
        modes, order = rng.integers(2, 5, 2)
        strength = 10 ** rng.uniform(-2, 1)
        h, dense = hamiltonian(rng, modes, strength / modes**2)
        v, natural = as_interaction(dense if rng.random() < 0.5 else strength * np.ones(modes)), unitary(rng, modes)
        rho1 = np.outer(natural[:, -1], natural[:, -1].conj())
        verdicts.add((not may_grow(h, v.bound, rho1, order), bool(growth(h, v, 1.0, rho1, int(order)) > 0)))
    assert verdicts == {(True, False), (False, False), (False, True)}
