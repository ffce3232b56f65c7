import warnings

import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.cases.case import example_text
from bbgky_jax.cli.main import main
from models import dimer, josephson, wide_trap


def warned(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bb.solve(*arguments, **options)
    return " ".join(str(w.message) for w in caught if w.category is bb.AccuracyWarning)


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
    assert "UrsellClosure" in warned(wide_trap(0.13), state, times)
    assert "UrsellClosure" in warned(wide_trap(0.13), state, times, keep=0)
    assert not warned(wide_trap(0.13), state, times, closure=bb.UrsellClosure())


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
        bb.sweep(lambda coupling: dimer(10, 2, coupling), {"coupling": [0.0, 0.1]}, [0, 160])


def test_energies_in_joules_get_a_hint():
    system = bb.bose_hubbard(2, J=1e-31, U=1e-33)
    assert "ħ = 1" in warned(system, bb.condensate(system, 10, 2), np.linspace(0, 0.1, 11))


@pytest.mark.slow
def test_a_hard_wall_is_named():
    system = bb.GridSystem(bb.FourierGrid(32, -2, 2), lambda x, t: 1e10 * (abs(x) > 1), bb.Contact(0.1))
    with pytest.warns(bb.AccuracyWarning, match="reaches 1e.10.*wall.*SineGrid"):
        result = bb.solve(system, bb.condensate(system, 10, 2, modes=2, orbital=lambda x: np.exp(-(x**2))), [0, 1])
    assert not result.ok and "wall" in result.message
