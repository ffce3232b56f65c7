import subprocess
import sys

import jax
import pytest

import bbgky_jax as bb
from bbgky_jax.base import memory
from bbgky_jax.cases import running
from bbgky_jax.cases.case import example_text
from bbgky_jax.cli.main import main


@pytest.mark.parametrize(
    "line, name",
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/slurm/job/step", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_an_enclosing_cgroup_counts(tmp_path, monkeypatch, line, name):
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).write_text(f"{2**33}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"9:cpu,cpuacct:/other\n{line}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert 0 < memory.capacity() < 2**33


def test_a_failed_allocation_keeps_the_work_so_far(tmp_path, monkeypatch, capsys):
    def failing(*arguments, stream=running.stream, **options):
        for piece in stream(*arguments, **options):
            yield piece
            if piece.cursor.saved_t > 1:
                with memory.allocating():
                    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 bytes.")

    monkeypatch.setattr(running, "stream", failing)
    assert main(["run", "--example", "dimer", "-o", str(tmp_path / "out.h5"), "-q"]) == 3
    assert "memory ran out" in capsys.readouterr().err and bb.load(tmp_path / "out.h5").t_end > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "sites, order, closure", [(16, 3, "cluster"), (12, 3, "cluster"), (12, 4, "cluster"), (72, 2, "ursell")]
)
def test_an_oversize_case_under_ulimit_ends_in_words(tmp_path, sites, order, closure):
    case = example_text("dimer").replace("sites = 2", f"sites = {sites}").replace("order = 4", f"order = {order}")
    (tmp_path / "case.toml").write_text(case.replace("orbital = [1, 0]", "") + f'[closure]\nkind = "{closure}"')
    command = ["bash", "-c", 'ulimit -v 4194304 && exec "$0" -m bbgky_jax run case.toml -q', sys.executable]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode in (2, 3) and "memory" in done.stderr and "Traceback" not in done.stderr
