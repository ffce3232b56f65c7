"""A stored sweep is carried on only by the problem that made it."""

import h5py
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import example_text


def run(path, wave=jnp.sin, U=2.0e-8, middle=1.0, **options):
    def build(a):
        system = bb.bose_hubbard(2, U=U, potential=lambda t: (middle if a == 2 else a) * wave(t) * np.array([1, 0]))
        return system, bb.condensate(system, 1e6, 2)

    return bb.sweep(build, {"a": [1, 2, 3]}, [0, 1, 2], path=path, **options)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["this", "another"])
def test_every_member_is_recognised_by_all_that_defines_it(tmp_path, release):
    path = tmp_path / "sweep.h5"
    first = run(path).collect(bb.depletion)
    if release == "another":
        with h5py.File(path, "r+") as file:
            for member in file["members"].values():
                del member["definition"]
    with h5py.File(path):  # A file that is open elsewhere is still the same file.
        assert np.array_equal(run(path).collect(bb.depletion), first)
    for change in ({"wave": jnp.cos}, {"U": 2.4e-8}, {"middle": 1.5}, {"observe": {"depletion": bb.depletion}}):
        with pytest.raises(FileExistsError, match="another problem"):
            run(path, **change)
    assert np.array_equal(bb.load(path).collect(bb.depletion), first)


@pytest.mark.slow
def test_a_changed_data_file_is_noticed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    case = example_text("dimer").replace("[1, 0]", '"orbital.npy"').replace("t_end = 50", "t_end = 1")
    (tmp_path / "case.toml").write_text(case + "[sweep]\nsystem.J = [1, 2]")
    for orbital, status in (([1, 0], 0), ([1, 0], 0), ([1, 0.5], 2)):
        np.save("orbital.npy", orbital)
        assert main(["sweep", "case.toml", "-q", "--no-plot"]) == status
    assert "another problem" in capsys.readouterr().err
