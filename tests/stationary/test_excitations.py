import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.cases.case import example_text
from bbgky_jax.cli.main import main
from models import REFERENCE, brute_hamiltonian, close, dimer, hamiltonian, josephson, noise

slow = pytest.mark.slow
URSELL = bb.UrsellClosure()


def test_a_lattice_has_its_exact_gaps_and_weights(tmp_path):
    rng = np.random.default_rng(0)
    (h, v), probe = hamiltonian(rng, 3, 0.5), noise(rng, 3, 3)
    system, (energies, vectors) = bb.ModeSystem(h, v), np.linalg.eigh(brute_hamiltonian(h, v, 4))
    bb.excitations(system, bb.ground_state(system, 4, "full"), 5).save(tmp_path / "spectrum.h5")
    found = bb.load(tmp_path / "spectrum.h5")
    close(found.frequencies, energies[1:6] - energies[0], 1e-8)
    close(
        found.weights(probe),
        abs(vectors[:, 1:6].conj().T @ brute_hamiltonian(probe, 0 * v, 4) @ vectors[:, 0]) ** 2,
        1e-5,
    )


def test_order_1_is_bogoliubov_theory_and_says_when_it_is_unstable():
    gaps = np.sort(2 - 2 * np.cos(2 * np.pi * np.arange(1, 6) / 6))
    ring = bb.bose_hubbard(6, U=6 * 4 / 999, periodic=True)
    found = bb.excitations(ring, bb.condensate(ring, 1000, 1), 5)
    close(found.frequencies, np.sqrt(gaps * (gaps + 8)), 1e-8)
    close(found.weights(np.cos(np.pi * np.arange(6) / 3))[:2].sum(), 500 / 3, 1e-5)  # The static structure factor.
    ring = bb.bose_hubbard(6, U=-6 / 999, periodic=True)
    with pytest.warns(bb.AccuracyWarning, match="unstable"):
        close(bb.excitations(ring, bb.condensate(ring, 1000, 1), 3).growth_rates, [1, 1], 1e-8)


@slow
def test_the_spectrum_of_a_trap():
    system, reference = (
        bb.GridSystem(bb.FourierGrid(64, -7, 7), lambda x, t: x**2, bb.Contact(0.1)),
        REFERENCE["trap_spectrum"],
    )
    for order, limit in (("full", 1e-6), (3, 1e-4)):
        found = bb.excitations(system, bb.ground_state(system, 10, order, modes=2, closure=URSELL), 5)
        close(found.frequencies, reference["frequencies"], limit)
        close(found.weights(lambda x: x), [10 / np.sqrt(8), 0, 0, 0, 0], 1e-4)
    close(bb.excitations(system, bb.ground_state(system, 100, 1, modes=2), 1).frequencies, np.sqrt(2), 1e-4)


@slow
@pytest.mark.parametrize("sites, particles, u", [(2, 200, 20 / 199), (3, 60, 1 / 3)])
def test_higher_orders_improve_on_bogoliubov(sites, particles, u):
    system = bb.bose_hubbard(sites, U=u, periodic=True)
    states = (bb.ground_state(system, particles, order, closure=URSELL) for order in ("full", 1, 2, 3))
    exact, *others = (bb.excitations(system, state, sites - 1).frequencies for state in states)
    errors = [abs(x / exact - 1).max() for x in others]
    print("errors at orders 1, 2, 3:", errors)
    assert errors[0] > errors[1] > 10 * errors[2]


def test_what_has_no_spectrum_is_refused():
    for problem in (dimer(10, "full"), josephson(2)):
        with pytest.raises(ValueError, match="not stationary"):
            bb.excitations(*problem, 1)
    with pytest.raises(ValueError, match="driven"):
        bb.excitations(bb.bose_hubbard(2, J=lambda t: 1 + t), dimer()[1], 1)


@slow
def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    case = example_text("josephson").replace('"condensate"', '"ground"').replace("t_end = 2", "")
    (tmp_path / "case.toml").write_text(case + "[spectrum]\ncount = 2")
    assert main(["spectrum", "case.toml"]) == 0 and "Frequencies: 6.6" in capsys.readouterr().out
    assert (tmp_path / "case-spectrum.png").exists() and main(["plot", "case-spectrum.h5", "-o", "again.png"]) == 0
