"""The CPU seconds of whole processes on one core, beside those of an earlier commit. Name that, or take 7e5efa3."""

import os
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import on_one_core, table, verdict
from heidelberg import THEIR_SECONDS

ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 3
_START = "import jax, numpy as np, bbgky_jax as bb\n"
SCRIPTS = {
    "the README's example": re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0],
    "order 3 on 4 sites": _START
    + """
system = bb.bose_hubbard(4, U=0.01)
state = bb.condensate(system, 100, 3, orbital=[1, 0, 0, 0])
print(bb.depletion(bb.solve(system, state, np.linspace(0, 5, 51))))
""",
    "order 3 on 3 moving orbitals": _START
    + """
system = bb.GridSystem(bb.FourierGrid(64, -8, 8), lambda x, t: x**2 / 2, bb.Contact(0.02))
state = bb.condensate(system, 100, 3, modes=3)
print(bb.depletion(bb.solve(system, state, np.linspace(0, 2, 21))))
""",
    "a gradient through PositivityFlow": _START
    + """
def depleted(coupling):
    system = bb.bose_hubbard(3, U=coupling)
    state = bb.condensate(system, 10, 2, orbital=[1, 0, 0])
    return bb.depletion(bb.solve(system, state, np.linspace(0, 2, 11), correction=bb.PositivityFlow()))[-1]

print(jax.grad(depleted)(0.05))
""",
}


def cpu_seconds(arguments: list[str], source: Path, cache: Path, scratch: Path) -> float:
    """With Python's bytecode on disk, as it is after an installation."""
    environment = {name: x for name, x in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment |= {
        "PYTHONPATH": os.pathsep.join([str(source), str(ROOT / "benchmarks")]),
        "PYTHONPYCACHEPREFIX": str(scratch / "bytecode"),
        "XDG_CACHE_HOME": str(cache),
        "JAX_ENABLE_COMPILATION_CACHE": "1",
    }
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], env=environment, cwd=scratch, capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def first_and_second(code: str, source: Path, scratch: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        return [cpu_seconds(["-c", code], source, Path(cache), scratch) for _ in range(2)]


def of_scripts(earlier: Path, scratch: Path) -> None:
    rows = []
    for name, code in SCRIPTS.items():
        rounds = [
            [x for source in (earlier, ROOT) for x in first_and_second(code, source, scratch)] for _ in range(ROUNDS)
        ]
        old_first, old_second, first, second = map(min, zip(*rounds))
        gains = verdict(old_first / first, at_least=1.5), verdict(old_second / second, at_least=3)
        rows.append([name, old_first, first, gains[0], old_second, second, gains[1]])
    header = [
        "script",
        "earlier, empty cache",
        "ours",
        "times faster",
        "earlier, second process",
        "ours",
        "times faster",
    ]
    table("Whole processes / s", header, rows)


def of_ground_states(scratch: Path) -> None:
    rows = []
    for name, theirs in THEIR_SECONDS.items():
        first, second = first_and_second(f"import heidelberg; heidelberg.ground_state({name!r})()", ROOT, scratch)
        rows.append([name, first, verdict(second, at_most=theirs)])
    table("The Heidelberg program's ground states / s", ["case", "empty cache", "second process"], rows)


def of_answers(scratch: Path) -> None:
    rows = []
    for words in (["--help"], ["examples"]):
        arguments = ["-c", "from bbgky_cli.main import main; main()", *words]  # That is the command.
        seconds = min(cpu_seconds(arguments, ROOT, scratch, scratch) for _ in range(ROUNDS))
        rows.append([" ".join(["bbgky", *words]), verdict(seconds, at_most=0.3)])
    table("Answers without physics / s", ["command", "seconds"], rows)


if __name__ == "__main__":
    on_one_core()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (earlier := scratch / "earlier").mkdir()
        archive = ["git", "archive", (sys.argv[1:] or ["7e5efa3"])[0], "bbgky_jax"]
        files = subprocess.run(archive, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x"], input=files, cwd=earlier, check=True)
        of_scripts(earlier, scratch)
        of_ground_states(scratch)
        of_answers(scratch)
