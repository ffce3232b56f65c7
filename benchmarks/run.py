"""Measure every table of docs/benchmarks.md again, by the commands that the page gives."""

import argparse
import datetime
import importlib.metadata
import os
import platform
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
PACKAGES = ("bbgky_jax", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy", "qutip", "quspin")
# The second trains new weights, and measures nothing that ships. The third needs a GPU, and picks its devices itself.
NO_TABLE = ("run.py", "train_dimer.py", "device.py")
PLATFORMS = {"cpu": "cpu", "gpu": "cuda,cpu", "tpu": "tpu,cpu"}  # The first is the default device.


def commands() -> dict[str, str]:
    """Each command, with the heading that it stands under."""
    found = {}
    for section in re.split(r"^#+ ", (HERE.parent / "docs" / "benchmarks.md").read_text(), flags=re.MULTILINE):
        for command in re.findall(r"`((?:python|pytest) [^`]+)`", section):
            if command.split()[1] not in NO_TABLE:
                found.setdefault(" ".join(command.split()), section.partition("\n")[0])
    return found


def version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "absent"


def machine(environment: dict[str, str], device: str | None) -> str:
    code = "import jax; found = jax.devices(); print(f'{found[0].platform}: {len(found)} × {found[0].device_kind}')"
    devices = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    if devices.returncode or not devices.stdout.startswith(device or ""):  # Without a GPU, JAX quietly takes the CPU.
        sys.exit(f"JAX finds no {device or 'device'} here. {devices.stdout or devices.stderr}".strip())
    cpus = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    commit = subprocess.run(["git", "describe", "--always", "--dirty"], cwd=HERE, capture_output=True, text=True)
    facts = {
        "date": datetime.date.today().isoformat(),
        "commit": commit.stdout.strip() or "unknown",
        "devices": devices.stdout.strip(),
        "processor": f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores",
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "packages": ", ".join(f"{name} {version(name)}" for name in PACKAGES),
    }
    return "# Benchmarks\n\n" + "".join(f"- {name}: {fact}\n" for name, fact in facts.items())


def measure(command: str, environment: dict[str, str]) -> tuple[str, bool]:
    program, *arguments = shlex.split(command)
    start, is_test = time.perf_counter(), program == "pytest"
    words = [sys.executable, *["-m", "pytest", "-q"] * is_test, *arguments]
    done = subprocess.run(
        words, cwd=HERE.parent if is_test else HERE, env=environment, stdout=subprocess.PIPE, text=True
    )
    outcome = f"FAILED with status {done.returncode} after" if done.returncode else "took"
    return f"`{command}` {outcome} {time.perf_counter() - start:.0f} s.\n\n{done.stdout}", done.returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the commands that hold one of these, or whose heading does")
    parser.add_argument("--device", choices=PLATFORMS, help="by default, that which JAX prefers")
    parser.add_argument("--output", type=Path, default=HERE / "output" / "report.md", help="the report's file")
    parser.add_argument("--list", action="store_true", help="print the commands, and run none")
    given = parser.parse_args()
    chosen = {
        command: heading
        for command, heading in commands().items()
        if any(word.lower() in f"{command} {heading}".lower() for word in given.words or [""])
    }
    if not chosen:
        parser.error(f"no command or heading holds {' or '.join(given.words)}. See --list.")
    if given.list:
        print("\n".join(f"{heading}: {command}" for command, heading in chosen.items()))
        return 0
    environment = os.environ | ({"JAX_PLATFORMS": PLATFORMS[given.device]} if given.device else {})
    report, failed = machine(environment, given.device), 0
    given.output.parent.mkdir(parents=True, exist_ok=True)
    print(report)
    for command, heading in chosen.items():
        text, succeeded = measure(command, environment)
        print(text, flush=True)
        report, failed = f"{report}\n## {heading}\n\n{text}", failed + (not succeeded)
        given.output.write_text(report)  # An interrupted run keeps what it has measured.
    print(f"Wrote {given.output}. Of {len(chosen)} commands, {failed} failed.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
