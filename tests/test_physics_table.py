"""The README's table of methods against physics is true."""

import numpy as np
import pytest

import bbgky_jax as bb
import physics_table as table

pytestmark = [pytest.mark.slow, pytest.mark.tiny, pytest.mark.filterwarnings("ignore::bbgky_jax.AccuracyWarning")]


def test_the_pages_hold_the_table_that_the_methods_give():
    wanted = table.markdown()
    for page in table.PAGES:
        assert table.TABLE.findall(page.read_text(encoding="utf-8")) == [wanted], "Run tests/physics_table.py."


@pytest.mark.parametrize("order", table.ORDERS)
@pytest.mark.parametrize("name", table.PHYSICS)
def test_each_cell_runs_or_is_refused_in_words(name, order):
    physics = table.PHYSICS[name]
    for space in table.spaces_of(physics):

        def run(space=space):
            return bb.solve(*table.problem(physics, order, space), [0, 0.02], dissipation=physics.jumps)

        if table.is_accepted(physics, order, space):
            result = run()
            assert result.ok and np.isfinite(result.energy).all()
        else:
            with pytest.raises(ValueError, match="(?i)loss|dissipation|dephasing|lee_huang_yang"):
                run()


@pytest.mark.parametrize("order", table.ORDERS)
def test_the_thermal_row(order):
    def coherence(u):
        return bb.thermal_state(bb.bose_hubbard(2, U=u), 200, order, 10.0).rdm(1)[0, 1].real

    if table.warm(order) == "–":
        with pytest.raises(ValueError, match="never mixed"):
            coherence(0.0)
    else:
        assert abs(coherence(0.05) - coherence(0.0)) > 1e-3
