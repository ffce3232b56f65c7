import os
import re
import subprocess
import sys
import tomllib

import h5py
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import example_names, example_text
from models import REFERENCE, close, dimer, expects, hamiltonian, imbalance

DIMER = example_text("dimer")
WARNED_EXAMPLES = {"dimer": "condensate", "condensate-quench": "modes", "splitting": "modes", "vortex": "modes"}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_dimer_example(tmp_path, capsys):
    assert main(["run", "--example", "dimer"]) == 0
    printed = capsys.readouterr()
    assert "Finished at t = 50" in printed.out and "100%" in printed.err
    assert (tmp_path / "dimer.png").read_bytes().startswith(b"\x89PNG")
    close(
        imbalance(bb.load("dimer.h5"))[np.array([100, 250, 500])], REFERENCE["dimer_imbalance"]["imbalance"]["4"], 1e-8
    )
    with h5py.File("dimer.h5") as file:
        assert file.attrs["format_version"] == 1 and file.attrs["case"] == DIMER and "jax_version" in file.attrs
        close(file["times"][()], np.linspace(0, 50, 501))
        close(file["energy"][()], 1)
        close(file["natural_populations/1"][()].sum(1), 1)
    assert main(["plot", "dimer.h5", "-o", "again.svg"]) == 0 and (tmp_path / "again.svg").exists()
    # A second run takes a new name, and a path that is asked for is not overwritten unasked.
    assert main(["run", "--example", "dimer", "-q", "--no-plot"]) == 0 and (tmp_path / "dimer-2.h5").exists()
    assert main(["run", "--example", "dimer", "-o", "dimer.h5"]) == 2 and "--overwrite" in capsys.readouterr().err


@pytest.mark.slow
def test_the_cache_follows_the_case(tmp_path):
    """Each run is a new process, so the second can have its program only from the disk."""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    for closure, compiled in (("cluster", True), ("cluster", False), ("alternative", True)):
        text = DIMER.replace("order = 4", "order = 2")
        (tmp_path / "case.toml").write_text(text.replace('"cluster"', f'"{closure}"'))
        command = [sys.executable, "-m", "bbgky_jax", "run", "case.toml", "--overwrite", "-q", "--no-plot"]
        log = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
        assert ("cache hit for 'jit_advance'" in log) != compiled
        error = abs(imbalance(bb.load("case.h5"))[-1] - REFERENCE["dimer_imbalance"]["imbalance"]["2"][-1])
        assert (error < 1e-8) == (closure == "cluster")


@pytest.mark.parametrize(
    "words, status, printed",
    [
        ("--help", 0, "converge"),
        ("--version", 0, bb.__version__),
        ("examples", 0, "dimer"),
        ("run a --quite", 2, "--quite"),
    ],
)
def test_what_needs_no_physics_needs_no_jax(words, status, printed):
    code = "import sys; sys.modules['jax'] = None; from bbgky_cli.main import main; sys.exit(main())"
    done = subprocess.run([sys.executable, "-c", code, *words.split()], capture_output=True, text=True)
    assert done.returncode == status and printed in done.stdout + done.stderr


def test_examples_are_listed_and_printed(capsys):
    assert main(["examples"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == example_names()
    assert main(["examples", "dimer"]) == 0 and capsys.readouterr().out == DIMER
    assert main(["examples", "dimmer"]) == 2 and "Did you mean 'dimer'" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("default::bbgky_jax.AccuracyWarning")
@pytest.mark.parametrize("name", example_names())
def test_every_example_runs_and_only_the_known_ones_warn(name, capsys):
    assert main(["run", "--example", name, "-q"]) == 0
    printed, result = "".join(capsys.readouterr()), bb.load(f"{name}.h5")
    causes = [WARNED_EXAMPLES[name]] if name in WARNED_EXAMPLES else []
    assert [diagnostic.cause for diagnostic in result.diagnostics] == causes and printed.count("arning") == len(causes)
    assert "Ursell closure" not in printed


@pytest.mark.slow
@pytest.mark.filterwarnings("default::bbgky_jax.AccuracyWarning")
@pytest.mark.parametrize("name", example_names())
def test_the_start_of_every_example(name, tmp_path):
    """As it ships, but for its first twentieth."""
    end = tomllib.loads(example_text(name))["solve"]["t_end"] / 20
    text = re.sub(r"(?m)^save_every = .*", "", example_text(name))
    (tmp_path / "case.toml").write_text(re.sub(r"(?m)^t_end = .*", f"t_end = {end}\nsave_every = {end / 2}", text))
    assert main(["run", "case.toml", "-q"]) == 0 and (tmp_path / "case.png").exists()
    assert {diagnostic.cause for diagnostic in bb.load("case.h5").diagnostics} <= {WARNED_EXAMPLES.get(name)}


def test_a_blow_up_exits_with_3_and_is_saved(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(DIMER.replace("order = 4", "order = 6").replace("t_end = 50", "t_end = 90"))
    assert main(["run", "case.toml", "-q"]) == 3 and "blew up" in capsys.readouterr().out
    result = bb.load("case.h5")
    assert 57 < result.t_end < 61 and np.isnan(result.energy[-1]) and "blew up" in result.message


@expects("negative")
def test_arrays_are_found_beside_the_case(tmp_path):
    h, v = hamiltonian(np.random.default_rng(0), 3)
    (tmp_path / "inputs").mkdir()
    np.save("inputs/h.npy", h)
    np.savez("inputs/all.npz", v=v, other=h)
    (tmp_path / "inputs/case.toml").write_text(
        '[system]\nkind = "modes"\nh = "h.npy"\nv = "all.npz"\n[state]\nparticles = 8\n[solve]\norder = 2\nt_end = 1'
    )
    assert main(["run", "inputs/case.toml", "-q", "--no-plot"]) == 0
    (tmp_path / "inputs/h.npy").unlink()  # The result carries its inputs.
    assert main(["resume", "case.h5", "--t-end", "2", "-q", "--no-plot"]) == 0
    system = bb.ModeSystem(h, v)
    close(bb.load("case.h5").rdm(2), bb.solve(system, bb.condensate(system, 8, 2), np.linspace(0, 2, 201)).rdm(2), 1e-9)


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("particles", "partciles", "state.partciles is unknown. Did you mean 'particles'"),
        ("[solve]", "[solver]", "Did you mean 'solve'"),
        ("bose-hubbard", "bose-hubard", "Did you mean 'bose-hubbard'"),
        ("order = 4", "order = 11", "order = 11 is above particles = 10"),
        ("order = 4", 'order = "fill"', "Did you mean 'full'"),
        ("order = 4", "", "lacks solve.order"),
        ("t_end = 50", "t_end = -1", "solve.t_end must be greater"),
        ("J = 1.0", "J = nan", "system.J is not finite"),
        ("J = 1.0", "J = true", "system.J must be a number"),
        ("J = 1.0", "J = 1,5", "`J = 1,5`. A comma is ambiguous"),
        ("J = 1.0", 'J = "1,5"', "system.J = '1,5' is not a valid formula: a comma"),
        ("J = 1.0", 'J = "9**9**9**9"', "overflows"),
        ("J = 1.0", "J = sin(t)", "quotes"),
        ("J = 1.0", "J = \"__import__('os').mkdir('evil')\"", "not a valid formula"),
        ("J = 1.0", 'J = "missing.npy"', "does not exist"),
        ("J = 1.0", 'J = "pickled.npy"', "pickled data is never loaded"),
        ("J = 1.0", "J = 1.0\nj = 2.0", "given twice"),
        ("J = 1.0", "J = " + "[" * 5000 + "]" * 5000, "nests"),
        ("J = 1.0", "#" * 2**20, "1 MiB"),
        ("sites = 2", "sites = 1e9", "too large"),
        ("save_every = 0.1", "save_every = 1e-12", "saves"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_cases_exit_with_2(tmp_path, capsys, old, new, words):
    np.save("pickled.npy", np.array([{}], dtype=object))
    (tmp_path / "case.toml").write_text(DIMER.replace(old, new))
    assert main(["run", "case.toml"]) == 2
    assert words in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["case.toml", "pickled.npy"]


@pytest.mark.slow
def test_a_case_follows_the_result_file_that_it_starts_from(tmp_path):
    start = DIMER.split("[state]")[0] + '[state]\nkind = "result"\nfile = "start.h5"\n[solve]\norder = 2\nt_end = 5'
    (tmp_path / "case.toml").write_text(start.replace('"0.2 / (N - 1)"', '"0.2 / (N - 1) + 0 * t"'))
    for particles in (10, 40):
        bb.solve(*dimer(particles), [0.0]).save("start.h5", overwrite=True)
        subprocess.run([sys.executable, "-m", "bbgky_jax", "run", "case.toml", "--overwrite", "-q"], check=True)
        close(bb.load("case.h5").state.rdm(2), bb.solve(*dimer(particles), [0, 5]).state.rdm(2), 1e-8)


@pytest.mark.slow
def test_a_run_on_all_modes_is_resumed_and_drawn(tmp_path):
    case = example_text("rubidium-tube").replace("t_end = 32", "t_end = 0.8")
    (tmp_path / "short.toml").write_text(case)
    (tmp_path / "long.toml").write_text(case.replace("t_end = 0.8", "t_end = 1.6"))
    assert main(["run", "short.toml", "-q"]) == main(["resume", "short.h5", "--t-end", "1.6", "-q"]) == 0
    assert main(["run", "long.toml", "-q"]) == 0
    resumed, whole = bb.load("short.h5"), bb.load("long.h5")
    np.testing.assert_allclose(bb.depletion(whole)[0], 0.0193967579, 1e-3)
    np.testing.assert_allclose(bb.depletion(resumed), bb.depletion(whole), 1e-7)
    np.testing.assert_allclose(resumed.observables["width_squared"], bb.expectation(whole, lambda x: x**2) / 1000)

    panels = {axes.get_title(): axes for axes in bb.plot(resumed).axes}
    np.testing.assert_allclose(panels["Depletion"].lines[0].get_ydata(), bb.depletion(whole), 1e-7)
    drawn = panels["Momentum distribution"].lines[2].get_ydata()
    np.testing.assert_allclose(drawn, bb.momentum_distribution(whole)[-1], 1e-4)
    assert np.nanmin(panels["g² − 1 at t = 1.6 ms"].collections[0].get_array()) < 0
