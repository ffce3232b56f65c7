import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import close, expects

LATTICE = '[system]\nkind = "bose-hubbard"\nsites = 2\nU = "1 / N"\n'


@pytest.fixture
def case(tmp_path):
    def read(text, name="case.toml"):
        (tmp_path / name).write_text(text)
        return bb.read_case(tmp_path / name)

    return read


def test_a_quench_is_one_file(case):
    read = case(
        LATTICE + '[state]\nkind = "ground"\nparticles = 20\norder = 3\nsystem.U = 0.02\n[solve]\norder = 2\nt_end = 1'
    )
    assert read.state.order == 2
    close(read.system.v, 0.05)
    close(read.state.rdm(2), bb.ground_state(bb.bose_hubbard(2, U=0.02), 20, 3).rdm(2))


@expects("condensate")
@pytest.mark.slow
def test_a_run_starts_where_another_ended(case, tmp_path):
    first = case(
        LATTICE + '[state]\nkind = "number"\noccupations = [7, 3]\n[solve]\norder = 3\nt_end = 1\n'
        '[output]\nkeep = 0\nobservables = ["g2"]\nexpectations.left = [1, 0]'
    )
    assert main(["run", str(tmp_path / "case.toml"), "-o", str(tmp_path / "first.h5"), "-q"]) == 0
    direct, stored = bb.solve(first.system, first.state, first.times), bb.load(tmp_path / "first.h5")
    close(stored.observables["left"], 10 * direct.density()[:, 0], 1e-8)
    close(stored.observables["g2"], bb.g2(direct), 1e-8)
    second = case(LATTICE + '[state]\nkind = "result"\nfile = "first.h5"\n[solve]\norder = 2\nt_end = 1')
    close(second.state.rdm(2), direct.state.rdm(2), 1e-9)
    close(second.system.v, 0.1)


def test_drives_reveal_their_jumps(case):
    read = case(
        '[parameters]\nlambda = 0.3\n[system]\nkind = "bose-hubbard"\n'
        'sites = [2, 2]\nJ = ["exp(1j * t)", 2]\nbreaks = [7]\n'
        'potential = "lambda * (x + 2 * y) * step(3 * t - 1) * (t < 2)"\n'
        '[state]\nparticles = 4\norbital = "1 + x"\n[solve]\norder = 2\nt_end = 1'
    )
    assert sorted(set(read.system.breaks)) == pytest.approx([1 / 3, 2, 7], abs=1e-15)
    expected = bb.bose_hubbard((2, 2), [np.exp(1j), 2], potential=[0, 0.6, 0.3, 0.9])
    close(read.system.at(1.0)[0], expected.h)
    close(read.state.density(), [0.1, 0.1, 0.4, 0.4])


def test_thermal_state_on_a_grid(case):
    read = case(
        '[system]\nkind = "grid"\ngrid = {kind = "sine", points = 20, low = -5, high = 5}\n'
        'potential = "x^2"\nw = "exp(-r)"\n'
        '[state]\nkind = "thermal"\nparticles = 50\nmodes = 3\ntemperature = 2\nsystem.w = "0"\n'
        "[solve]\norder = 2\nt_end = 1"
    )
    system = bb.GridSystem(bb.SineGrid(20, -5, 5), lambda x, t: x**2, bb.PairPotential(lambda r, t: np.exp(-r)))
    ideal = bb.GridSystem(system.grid, lambda x, t: x**2, bb.Contact(0.0))
    close(bb.energy(read.system, read.state), bb.energy(system, bb.thermal_state(ideal, 50, 2, 2.0, modes=3)), 1e-9)
