"""The cache of compiled programs. It is a setting of the whole process, so most of these tests start one."""

import json
import os
import subprocess
import sys

import pytest

from bbgky_jax.base import cache

# It prints its value, JAX's folder and the programs that it did not find there. A warning would end it.
SCRIPT = """
import json, sys, warnings
import jax, numpy as np
import bbgky_jax as bb

assert jax.config.jax_compilation_cache_dir == {folder!r}
warnings.simplefilter("error")
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
{before}
value = bb.map_devices(lambda x: {formula}, np.arange(1.0, 4.0))
misses = events.count("compile_requests_use_cache") - events.count("cache_hits")
print(json.dumps([value.tolist(), jax.config.jax_compilation_cache_dir, misses]))
"""


def started(home, formula="x**2", before="", **variables):
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(home), **variables}
    script = SCRIPT.format(formula=formula, before=before, folder=variables.get("JAX_COMPILATION_CACHE_DIR"))
    return subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE, text=True)


def outcome(process):
    printed = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(printed)


def run(*arguments, **options):
    return outcome(started(*arguments, **options))


def entries(home):
    return list(home.rglob("jit__mapped-*"))


def test_a_second_process_finds_its_program_and_a_changed_function_does_not(tmp_path):
    both = [started(tmp_path) for _ in range(2)]  # They fill the cache at once.
    assert [outcome(process)[0] for process in both] == [[1, 4, 9]] * 2
    run(tmp_path)  # One may have deleted what the other was writing.
    (entry,) = entries(tmp_path)
    written = entry.stat().st_mtime_ns
    value, folder, misses = run(tmp_path)
    assert value == [1, 4, 9] and folder == str(entry.parent) and entry.stat().st_mtime_ns == written
    changed, _, more_misses = run(tmp_path, "x**3")
    assert changed == [1, 8, 27] and more_misses == misses + 1 and len(entries(tmp_path)) == 2


def test_a_full_disk_leaves_a_torn_entry_and_the_next_process_replaces_it(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))"
    assert run(tmp_path, before=full)[0] == [1, 4, 9]
    (entry,) = entries(tmp_path)
    assert entry.stat().st_size == 200
    assert run(tmp_path, before='warnings.simplefilter("ignore")')[0] == [1, 4, 9]
    assert entry.stat().st_size > 200


@pytest.mark.slow
def test_the_settings_of_jax_come_first(tmp_path):
    assert run(tmp_path / "home", JAX_ENABLE_COMPILATION_CACHE="0")[1] is None
    assert run(tmp_path / "home", JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own"))[1] == str(tmp_path / "own")
    assert entries(tmp_path / "own") and not (tmp_path / "home").exists()
    run(tmp_path / "home", JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="100")
    assert not entries(tmp_path / "home")


@pytest.mark.slow
def test_a_process_prunes_what_all_machines_have_left(tmp_path):
    (other := tmp_path / "bbgky_jax" / "another-machine").mkdir(parents=True)
    other.parent.chmod(0o700)
    with open(other / "old-cache", "wb") as file:
        file.truncate(cache.LIMIT)
    os.utime(other / "old-cache", (1, 1))
    run(tmp_path)
    assert entries(tmp_path) and not (other / "old-cache").exists()


def test_pruning_keeps_what_was_used_last(tmp_path):
    for name, read, written in (("read", 9, 1), ("old", 2, 2), ("new", 3, 8)):
        (tmp_path / f"{name}-cache").write_bytes(bytes(2**18))
        os.utime(tmp_path / f"{name}-cache", (read, written))
    (tmp_path / "oversize-cache").write_bytes(bytes(2**20))
    cache.prune(tmp_path, 2**19)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new-cache", "read-cache"]


def test_there_is_no_cache_without_a_private_home_to_write_to(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # Permissions would not stop root.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert cache.default_folder() is None
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.default_folder().parent == tmp_path / "bbgky_jax"
    (tmp_path / "bbgky_jax").chmod(0o777)
    assert cache.default_folder() is None


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere each host has its own folder.")
def test_only_like_machines_share_a_folder(tmp_path, monkeypatch):
    def folder(flags, cores, clock):
        (tmp_path / "cpuinfo").write_text(f"model name : a chip\ncpu MHz : {clock}\nflags : {flags}\n")
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)))
        return cache.default_folder()

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "PROCESSORS", tmp_path / "cpuinfo")
    assert folder("avx2", 4, 2100) == folder("avx2", 4, 2900)
    assert len({folder("avx2", 4, 2100), folder("avx2 avx512f", 4, 2100), folder("avx2", 64, 2100)}) == 3
