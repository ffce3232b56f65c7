import errno
import re
import subprocess
import sys

import jax
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.base import memory, replacing
from bbgky_jax.cases import running
from bbgky_jax.cases.case import example_text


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
    (tmp_path / "case.toml").write_text(case.replace("orbital = [1, 0]", "").replace('"cluster"', f'"{closure}"'))
    command = ["bash", "-c", 'ulimit -v 4194304 && exec "$0" -m bbgky_jax run case.toml -q', sys.executable]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode in (2, 3) and "memory" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("gpu, host", [(2**37, 2**28), (2**28, 2**37)])
def test_a_gpu_and_its_host_each_have_their_own_limit(monkeypatch, gpu, host):
    system = bb.GridSystem(bb.FourierGrid(2048, -9, 9), lambda x, t: x**2, bb.Contact(0.1))
    monkeypatch.setattr(memory, "gpu_room", lambda: gpu)
    monkeypatch.setattr(memory, "_host_room", lambda: host)
    with pytest.raises(bb.base.TooLarge, match="0.2 GiB are left"):
        memory.require(2**30, "A table", "")
    assert memory.capacity() == gpu
    where = "host" if host < gpu else "GPU"
    with pytest.raises(bb.base.TooLarge, match=rf"0.2 GiB are left on the {where}. The largest that fits") as refusal:
        bb.condensate(system, 100, "bogoliubov")
    points = int(re.search(r"about ([\d,]+) points", str(refusal.value))[1].replace(",", ""))
    assert points > 500
    bb.condensate(
        bb.GridSystem(bb.FourierGrid(points - 1, -9, 9), lambda x, t: x**2, bb.Contact(0.1)), 100, "bogoliubov"
    )


@pytest.mark.parametrize("room, remedy", [(0, "Hardly any memory is left"), (2**27, r"has about [1-9][\d,]+ points")])
@pytest.mark.parametrize("samples", [None, 8])
def test_the_remedy_for_a_lack_of_memory_can_work(monkeypatch, room, remedy, samples):
    grid = bb.ProductGrid(*[bb.FourierGrid(64, -9, 9)] * 3)
    system = bb.GridSystem(grid, lambda x, y, z, t: x**2 + y**2 + z**2, bb.Contact(0.1))
    monkeypatch.setattr(memory, "_host_room", lambda: room)
    with pytest.raises(bb.base.TooLarge, match=remedy):
        bb.condensate(system, 100, "bogoliubov", samples=samples)


@pytest.mark.slow
def test_a_limit_on_the_size_of_files_names_the_file(tmp_path):
    command = ["bash", "-c", 'ulimit -f 16 && exec "$0" -m bbgky_jax run --example dimer -q', sys.executable]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode in (2, 3) and "Traceback" not in done.stderr, done.stderr
    assert "dimer.h5 cannot be written" in done.stderr and "ulimit -f" in done.stderr, done.stderr


@pytest.mark.parametrize("number, remedy", [(errno.EFBIG, "ulimit -f"), (errno.EDQUOT, "quota")])
def test_a_lack_of_room_names_the_file_and_spares_the_old_one(tmp_path, number, remedy):
    (tmp_path / "out.h5").write_text("old")
    with pytest.raises(OSError, match=f"out.h5 cannot be written.*{remedy}"), replacing(tmp_path / "out.h5"):
        raise OSError(number, "no room")
    assert (tmp_path / "out.h5").read_text() == "old"
