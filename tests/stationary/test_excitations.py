import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import example_text
from bbgky_jax.methods.hierarchy import response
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


@pytest.mark.slow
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


def spectrum(system, particles, order, count, **how):
    return bb.excitations(system, bb.ground_state(system, particles, order, **how), count)


@pytest.mark.parametrize("order", [2, pytest.param(3, marks=slow)])
@pytest.mark.slow
def test_the_main_mode_is_reported_once(order):
    close(spectrum(bb.bose_hubbard(2, U=-0.003), 1000, order, 1, closure=URSELL).frequencies, 2.2268, 2e-4)
    found = spectrum(bb.bose_hubbard(2, U=0.4), 1000, order, 2, closure=URSELL)
    close(found.frequencies[0], 28.267, 1e-3)
    close(found.frequencies[1] / 56.43, 1, 3e-3 if order == 2 else 1e-4)
    # The sum rule of the imbalance, whose double commutator is the hopping energy.
    close(found.energies @ found.weights([1, -1]) / bb.expectation(found.state, [[0, 2], [2, 0]]), 1, 1e-3)


@slow
@pytest.mark.parametrize("u", [-0.0019, 0.05, 1.0])
def test_at_any_coupling(u):
    system = bb.bose_hubbard(2, U=u)
    exact, ours = (spectrum(system, 1000, order, 2, closure=URSELL).frequencies for order in ("full", 2))
    close(ours[0] / exact[0], 1, 2e-3)
    close(ours[1] / exact[1], 1, 0.05)  # Order 2 has the pair of quasiparticles, but hardly their interaction.


@slow
def test_the_checks_notice_a_mode_that_is_missing(monkeypatch):
    system, modes_by_band = bb.bose_hubbard(2, U=0.02), response.modes_by_band

    def without_band(dropped):
        return lambda *arguments: [[] if k == dropped else band for k, band in enumerate(modes_by_band(*arguments))]

    monkeypatch.setattr(response, "modes_by_band", without_band(0))
    with pytest.warns(bb.AccuracyWarning, match="Bogoliubov's theory has near .* is missing"):
        spectrum(system, 200, 2, 2, closure=URSELL)

    def weakened(*arguments):
        return [
            [mode._replace(amplitudes=0.8 * mode.amplitudes) for mode in band] for band in modes_by_band(*arguments)
        ]

    monkeypatch.setattr(response, "modes_by_band", weakened)
    with pytest.warns(bb.AccuracyWarning, match="miss the energy-weighted sum rule"):
        spectrum(system, 200, 2, 2, closure=URSELL)


def double_well(height):
    return bb.GridSystem(bb.SineGrid(64, -6, 6), lambda x, t: height * (x**2 / 4 - 1) ** 2, bb.Contact(0.001))


@slow
def test_a_soft_mode_is_no_zero_mode():
    close(spectrum(double_well(30), 1000, 1, 2, modes=1).frequencies / [3.77e-4, 7.3124], 1, 1e-3)
    link = bb.bose_hubbard(4, J=[1, 1e-8, 1], U=0.002, bonds=[(0, 1), (1, 2), (2, 3)])
    close(spectrum(link, 1000, 1, 1).frequencies / np.sqrt(1e-8 * 0.002 * 999 / 2), 1, 1e-3)  # Josephson's plasma mode.


@slow
def test_one_that_is_too_soft_is_named_unless_a_symmetry_explains_it():
    link = bb.bose_hubbard(4, J=[1, 1e-15, 1], U=0.002, bonds=[(0, 1), (1, 2), (2, 3)])
    with pytest.warns(bb.AccuracyWarning, match="are left out, and this state has 1"):
        spectrum(link, 1000, 1, 1)
    free = bb.GridSystem(bb.FourierGrid(128, -12, 12), lambda x, t: 0 * x, bb.Contact(-2 / 999))
    close(spectrum(free, 1000, 1, 1, modes=1).frequencies, 0.5, 1e-6)  # The continuum begins at −μ.


def current(sites, winding, count):
    ring = bb.bose_hubbard(sites, U=0.002, periodic=True)
    orbital = np.exp(2j * np.pi * winding * np.arange(sites) / sites)
    return bb.excitations(ring, bb.condensate(ring, 1000, 1, orbital=orbital), count)


@pytest.mark.slow
def test_a_mode_of_negative_energy(tmp_path):
    with pytest.warns(bb.AccuracyWarning, match="no minimum: a mode has the negative energy -0.3847"):
        found = current(8, 1, 3)
    close(found.energies, [0.2309, -0.3848, 1.6152], 1e-4)
    close(found.frequencies, abs(found.energies), 0)
    # The wave with one quantum less is reached by exp(−ikx), and the state that is reached lies lower.
    assert found.weights(np.exp(-2j * np.pi * np.arange(8) / 8))[1] > 500
    found.save(tmp_path / "new.h5")
    loaded = bb.load(tmp_path / "new.h5")
    assert list(loaded.energies) == list(found.energies) and loaded.warnings == found.warnings != ()
    assert "no minimum" in bb.plot(loaded).get_supxlabel()
    with pytest.warns(bb.AccuracyWarning, match="no minimum: a faster mode"):
        current(8, 1, 1)


@slow
def test_all_energies_of_a_current():
    k, q = 2 * np.pi / 6, 2 * np.pi * np.arange(1, 6) / 6
    gaps = 2 * np.cos(k) * (1 - np.cos(q))
    with pytest.warns(bb.AccuracyWarning, match="no minimum"):
        energies = current(6, 1, 5).energies
    close(np.sort(energies), np.sort(2 * np.sin(k) * np.sin(q) + np.sqrt(gaps * (gaps + 4 * 0.999 / 6))), 1e-8)
