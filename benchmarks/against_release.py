"""Solves and gradients beside those of an earlier commit: `python against_release.py COMMIT`."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]


def checkout(commit: str, folder: str) -> str:
    subprocess.run(["git", "archive", "-o", f"{folder}/old.tar", commit, "bbgky_jax"], cwd=ROOT, check=True)
    with tarfile.open(f"{folder}/old.tar") as archive:
        archive.extractall(folder, filter="data")
    return folder


def in_turns(script: str, packages: list[str], name: str, rounds: int) -> list[list[Any]]:
    """Each package serves the case in a process of its own. They take turns, so a slow spell hits both alike."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, script, "--serve", name]
    workers = [subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, **pipes) for path in packages]

    def ask(worker: Any) -> Any:
        print(file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    answers = [[ask(worker) for worker in workers] for _ in range(rounds + 1)]
    for worker in workers:
        worker.communicate()
    return [list(column) for column in zip(*answers)]


def serve(make: Any) -> None:
    import jax

    warnings.simplefilter("ignore")
    f = make()
    for _ in sys.stdin:
        start = time.perf_counter()
        jax.block_until_ready(f())
        print(time.perf_counter() - start, flush=True)


def case(name: str) -> Any:
    import jax
    import jax.numpy as jnp

    import bbgky_jax as bb

    def build(u: Any) -> tuple[Any, ...]:
        if "trap" in name:
            shake = 0.1 if "driven" in name else None
            system = bb.GridSystem(
                bb.HarmonicGrid(48), lambda x, t: x**2 / 2 + (shake * x * jnp.sin(2 * t) if shake else 0), bb.Contact(u)
            )
            return system, bb.condensate(system, 20, 2, modes=4), np.linspace(0, 5, 21)
        sites = 2 if "dimer" in name else 4
        tilt = (lambda t: 0.3 * jnp.sin(1.5 * t) * np.arange(sites)) if "driven" in name else None
        system = bb.bose_hubbard(sites, U=u, potential=tilt)
        state = bb.condensate(system, 20, "full" if "full" in name else 4, orbital=np.arange(1, sites + 1))
        return system, state, np.linspace(0, 50, 101) if sites == 2 else np.linspace(0, 10, 21)

    if "gradient" in name:
        gradient = jax.jit(jax.grad(lambda u: bb.depletion(bb.solve(*build(u)))[-1]))
        return lambda: gradient(0.01)
    problem = build(0.01)
    return lambda: bb.solve(*problem)


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve(lambda: case(sys.argv[2]))
        sys.exit()
    from harness import table, verdict

    names = ["dimer", "driven dimer", "chain", "driven chain", "full chain", "trap", "driven trap"]
    names += [f"gradient, {name}" for name in ("dimer", "driven dimer", "chain", "driven trap")]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        packages = [checkout(sys.argv[1], folder), str(ROOT)]
        for name in sys.argv[2:] or names:
            old, new = in_turns(__file__, packages, name, 25 if "dimer" in name else 5)
            ratio = verdict(min(new) / min(old), at_most=1.2 if "gradient" in name else 1.1)
            rows.append([name, min(old), min(new), ratio, old[0] - min(old), new[0] - min(new)])
    table(f"Beside {sys.argv[1]}", ["case", "then / s", "now / s", "ratio", "compilation then", "now"], rows)
