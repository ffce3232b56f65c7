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
