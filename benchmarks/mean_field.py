"""A 3D mean field, warm and on one core: beside XMDS2 where that is installed."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import bbgky_jax as bb
from harness import fresh, peak_gib, table, timed, verdict

ATOMS, COUPLING, TIMES = 1001, 0.4, [0, 1, 2, 3]
WIDTHS = np.array([1, 3.2284214, 3.2484601, 1.6452233])  # ⟨x²⟩ at those times, from XMDS2 3.1.0 with 900 steps.
LOOSE = 1e-3  # The tolerance at which the last width is about as good as that of XMDS2 with 300 steps.
XMDS = """<?xml version="1.0" encoding="UTF-8"?>
<simulation xmds-version="2">
  <name>quench</name>
  <features><auto_vectorise /><fftw plan="measure" /></features>
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    <transverse_dimensions>AXES</transverse_dimensions>
  </geometry>
  <vector name="trap" type="real">
    <components>V</components>
    <initialisation><![CDATA[ V = (x*x + 1.2*y*y + 1.5*z*z) / 2 - 6; ]]></initialisation>
  </vector>
  <vector name="field" type="complex">
    <components>psi</components>
    <initialisation><![CDATA[ psi = exp(-(x*x + y*y + z*z) / 4) / pow(2*M_PI, 0.75); ]]></initialisation>
  </vector>
  <sequence>
    <integrate algorithm="RK4" interval="3" steps="300">
      <samples>3</samples>
      <operators>
        <operator kind="ip" type="imaginary">
          <operator_names>T</operator_names>
          <![CDATA[ T = -i * (kx*kx + ky*ky + kz*kz) / 2; ]]>
        </operator>
        <dependencies>trap</dependencies>
        <integration_vectors>field</integration_vectors>
        <![CDATA[ dpsi_dt = T[psi] - i * (V + 400 * mod2(psi)) * psi; ]]>
      </operators>
    </integrate>
  </sequence>
  <output format="ascii">
    <sampling_group basis="x(0) y(0) z(0)" initial_sample="yes">
      <moments>width</moments>
      <dependencies>field</dependencies>
      <![CDATA[ width = x*x * mod2(psi); ]]>
    </sampling_group>
  </output>
</simulation>
""".replace("AXES", "".join(f'<dimension name="{x}" lattice="64" domain="(-8, 8)" />' for x in "xyz"))


def trap(g: float = COUPLING, points: int = 64) -> bb.GridSystem:
    grid = bb.ProductGrid(*[bb.FourierGrid(points, -8, 8)] * 3)
    return bb.GridSystem(grid, lambda x, y, z, t: (x**2 + 1.2 * y**2 + 1.5 * z**2) / 2, bb.Contact(g))


def start(system: bb.GridSystem) -> bb.State:
    return bb.condensate(system, ATOMS, 1, modes=1, orbital=lambda x, y, z: np.exp(-(x**2 + y**2 + z**2) / 4))


def widths(result: bb.Result) -> jax.Array:
    return bb.expectation(result, lambda x, y, z: x**2) / ATOMS


def quench(rtol: float | None, points: int = 64, end: float = 1.0) -> dict[str, float]:
    """`end` is the share of the run that is taken."""
    system = trap(points=points)
    state = start(system)
    bb.solve(system, state, 1e-6 * np.array(TIMES), rtol=rtol)
    result, seconds = timed(lambda: bb.solve(system, state, end * np.array(TIMES), rtol=rtol))
    errors = np.abs(widths(result) - WIDTHS).tolist()
    return {"seconds": seconds, "steps": int(result.steps), "last": errors[-1], "most": max(errors), "GiB": peak_gib()}


def ground() -> float:
    return [timed(lambda: bb.ground_state(trap(), ATOMS, 1, modes=1))[1] for _ in range(2)][1]


def gradient() -> float:
    state = start(trap())
    slope = jax.jit(jax.grad(lambda g: widths(bb.solve(trap(g), state, TIMES))[-1])).lower(COUPLING).compile()
    return timed(lambda: slope(COUPLING))[1]


def xmds(folder: str) -> dict[str, float]:
    (Path(folder) / "quench.xmds").write_text(XMDS)
    environment = os.environ | {"PATH": os.defpath}  # It needs the system's own Python.

    def run(*command: str) -> None:
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)

    run("xmds2", "quench.xmds")
    seconds = [timed(lambda: run("./quench"))[1] for _ in range(2)][1]  # The first plans its FFTs.
    rows = re.findall(r"(?m)^\S+e\+00 (\S+)$", (Path(folder) / "quench.xsil").read_text())
    errors = np.abs(np.array(rows, float) - WIDTHS)
    return {"seconds": seconds, "steps": 300, "last": errors[-1], "most": errors.max()}


def main(folder: str) -> None:
    loose, default = fresh(quench, LOOSE), fresh(quench, None)
    runs = {f"rtol = {LOOSE:g}": loose, "default": default}
    if shutil.which("xmds2"):
        runs["XMDS2"] = xmds(folder)
    rows = [[name, x["seconds"], x["steps"], x["last"], x["most"]] for name, x in runs.items()]
    table("The quench on 64³ points", ["run", "seconds", "steps", "error of ⟨x²⟩ at the end", "at most"], rows)

    large, minimum = fresh(quench, None, 128, 0.02), fresh(ground)
    dearer = large["seconds"] / large["steps"] / (default["seconds"] / default["steps"])
    rows = [
        ["peak GiB", verdict(default["GiB"], at_most=1)],
        ["the ground state / s", minimum],
        ["a step on 128³ points, in steps on 64³", verdict(dearer, at_most=12)],
        ["its peak GiB", verdict(large["GiB"], at_most=3)],
        ["a gradient by g, in solves", verdict(fresh(gradient) / default["seconds"], at_most=5)],
    ]
    if "XMDS2" in runs:
        rows.append(["times faster than XMDS2", verdict(runs["XMDS2"]["seconds"] / loose["seconds"], at_least=2)])
    table("Its costs", ["figure", "value"], rows)


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        main(folder)
