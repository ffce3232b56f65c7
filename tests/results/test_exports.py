import functools
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
import xarray

import bbgky_jax as bb
from bbgky_cli.main import main
from models import close

GRID = bb.ProductGrid(bb.FourierGrid(20, -6, 6), bb.HarmonicGrid(12))
STORED = sorted((Path(__file__).parents[1] / "data").rglob("*.h5"))


@functools.cache
def lattice_run():
    system = bb.bose_hubbard(3, J=np.exp(0.3j), U=0.02, periodic=True)
    observe = {"=1+1": bb.depletion, "energy": lambda state: state.rdm(1)[0, 1], "g2": bb.g2}
    return bb.solve(system, bb.condensate(system, 9, 2, orbital=[1, 2, 1j]), np.linspace(0, 1, 4), observe=observe)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lattice_run().save("run.h5")


def test_pandas_reads_the_same_numbers():
    assert main(["export", "run.h5"]) == 0
    table, result = pandas.read_csv("run.csv"), lattice_run()
    assert np.array_equal(table["time"], result.times) and np.array_equal(table["energy"], result.energy)
    assert np.array_equal(table["'=1+1"], result.observables["=1+1"])
    assert np.array_equal(table["energy_observed_imag"], result.observables["energy"].imag)
    close(table["density[x=2]"], result.density()[:, 2], 1e-15)
    close(table["g2[x=0 x_2=1]"], result.observables["g2"][:, 0, 1], 1e-15)
    assert not any(name.startswith(tuple("=+-@")) for name in table.columns)


def test_xarray_reads_the_same_numbers():
    assert main(["export", "run.h5", "-o", "run.nc"]) == 0
    result = lattice_run()
    with xarray.open_dataset("run.nc") as stored:
        for data in (stored, result.to_xarray()):
            close(data.momentum_distribution.sel(kx=0).values, bb.momentum_distribution(result)[:, 1], 1e-15)
            close(data.natural_populations.values, result.natural_populations(), 1e-14)
            assert data.g2.dims == ("time", "x", "x_2") and data.attrs["particles"] == 9
        assert any(np.array_equal(x.values, result.observables["=1+1"]) for x in stored.data_vars.values())


def test_nothing_is_overwritten_unasked_and_the_source_never(capsys):
    before = Path("run.h5").read_bytes()
    os.link("run.h5", "alias.csv")
    for output in ("run.h5", "./run.h5", "alias.csv"):
        assert main(["export", "run.h5", "-o", output, "--overwrite"]) == 2
        assert "the result itself" in capsys.readouterr().err
    assert Path("run.h5").read_bytes() == before
    assert [main(["export", "run.h5", *more]) for more in ([], [], ["--overwrite"], ["-o", "run.xlsx"])] == [0, 2, 0, 2]


@pytest.mark.slow
def test_momenta_have_their_axes_on_a_grid():
    system = bb.GridSystem(GRID, lambda x, y, t: (x**2 + y**2) / 2, bb.Contact(0))
    state = bb.condensate(system, 5, 1, modes=1, orbital=lambda x, y: np.exp(-(x**2 + y**2) / 2 + 0.5j * x))
    bb.solve(system, state, [0, 0.1], observe={"k": bb.momentum_distribution}).save("grid.h5")
    first = bb.load("grid.h5").to_xarray().isel(time=0)
    gaussian = np.exp(-((first.kx - 0.5) ** 2) - first.ky**2) / np.pi
    assert abs(first.momentum_distribution - gaussian).max() < 1e-5 and first.k.dims == ("kx", "ky")
    with h5py.File("grid.h5") as file:
        close(file["grid/kx"][()], GRID.axes[0].k, 0)
        close(np.sum(file["observables/k"][0] * file["grid/momentum_weights"][()]), 1)


@pytest.mark.slow
@pytest.mark.tiny
@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_earlier_releases_are_exported_and_drawn(path, capsys):
    shutil.copy(path, "old.h5")
    assert main(["plot", "old.h5"]) == 0
    old, status = bb.load("old.h5"), main(["export", "old.h5"])
    if isinstance(old, bb.Result):
        np.testing.assert_allclose(pandas.read_csv("old.csv")["depletion"], bb.depletion(old), atol=1e-12)
    else:
        assert status == 2 and "not a single run" in capsys.readouterr().err


@pytest.mark.slow
def test_names_that_meet_are_all_kept():
    def constant(value):
        return lambda state: value + 0 * state.atoms

    values = {"c": 1 + 2j, "c_real": 3.0, "ρ₁": 4.0, "ρ₂": 5.0, "rho1": 6.0, "Δ": 7.0}
    observe = {name: constant(value) for name, value in values.items()}
    observe |= {"energy": bb.depletion, "energy_error": lambda state: bb.sampling_error(bb.depletion, state)}
    system = bb.bose_hubbard(3, U=0.01)
    state = bb.condensate(system, 100, "wigner", samples=64)
    result = bb.solve(system, state, [0, 1], observe=observe)
    result.save("names.h5")
    assert main(["export", "names.h5"]) == main(["export", "names.h5", "-o", "names.nc"]) == 0

    table = pandas.read_csv("names.csv").iloc[-1]
    assert table[["c_complex_real", "c_complex_imag", "c_real", "ρ₁", "ρ₂"]].tolist() == [1, 2, 3, 4, 5]
    close(table["energy_observed_error"], result.observables["energy_error"][-1], 1e-15)
    assert "energy_error" not in table
    with xarray.open_dataset("names.nc") as stored:
        assert [stored[name].values[-1] for name in ("c_real", "rho1_", "rho2", "rho1", "Delta")] == [3, 4, 5, 6, 7]


def test_a_spreadsheet_is_told_the_encoding_and_netcdf_refuses_what_it_cannot_hold(tmp_path, monkeypatch):
    from bbgky_jax.results import export

    system = bb.bose_hubbard(2)
    result = bb.solve(system, bb.condensate(system, 5, 1), [0, 1], observe={"ρ₁": bb.depletion})
    export.export(result, tmp_path / "run.csv")
    written = (tmp_path / "run.csv").read_bytes()
    assert written.startswith(b"\xef\xbb\xbftime,") and "ρ₁".encode() in written
    monkeypatch.setattr(export, "_NETCDF_BYTES", 20)
    with pytest.raises(ValueError, match="under 2 GiB a variable"):
        export.export(result, tmp_path / "run.nc")
    assert not (tmp_path / "run.nc").exists()
