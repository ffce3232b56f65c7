"""A 3D mean field, warm and on one core: beside XMDS2 where that is installed."""

import re
import shutil
import tempfile
from functools import partial

import jax
import numpy as np

import bbgky_jax as bb
from harness import best, fresh, on_one_core, peak_gib, run_xmds, table, timed, verdict

ATOMS, COUPLING, TIMES = 1001, 0.4, [0, 1, 2, 3]
WIDTHS = np.array([1, 3.2284214, 3.2484601, 1.6452233])  # ⟨x²⟩ at those times, from XMDS2 3.1.0 with 900 steps.
ERROR = 1e-6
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
    <integrate algorithm="RK4" interval="3" steps="STEPS">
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


def quench(rtol: float | None) -> tuple[float, float]:
    """The seconds, and the largest error."""
    system = trap()
    run = partial(bb.solve, system, start(system), TIMES, rtol=rtol)
    return best(run, rounds=2)[0], float(np.abs(widths(run()) - WIDTHS).max())


def a_stretch(points: int) -> tuple[float, float]:
    """Its seconds, and the peak memory."""
    system = trap(points=points)
    run = partial(bb.solve, system, start(system), [0, 0.01], dt=0.002)
    return best(run, rounds=1)[0] / 5, peak_gib()


def ground() -> float:
    return [timed(lambda: bb.ground_state(trap(), ATOMS, 1, modes=1))[1] for _ in range(2)][1]


def gradient() -> float:
    state = start(trap())
    slope = jax.jit(jax.grad(lambda g: widths(bb.solve(trap(g), state, TIMES))[-1])).lower(COUPLING).compile()
    return best(lambda: slope(COUPLING), rounds=1)[0]


def xmds(folder: str, steps: int) -> tuple[float, float]:
    output, seconds = run_xmds(folder, "quench", XMDS.replace("STEPS", str(steps)))
    return seconds, float(np.abs(np.array(re.findall(r"(?m)^\S+e\+00 (\S+)$", output), float) - WIDTHS).max())


def beside_xmds(folder: str) -> None:
    """For the error 1e-6, each program takes its cheapest setting that reaches it."""
    ours = {f"rtol = {rtol}": quench(rtol) for rtol in (None, 7e-6, 5e-6, 3e-6, 1e-6)}
    theirs = {steps: xmds(folder, steps) for steps in (300, 780)} if shutil.which("xmds2") else {}
    rows = [[name, *x] for name, x in ours.items()] + [[f"XMDS2, {steps} steps", *x] for steps, x in theirs.items()]
    table("The quench on 64³ points", ["run", "seconds", "largest error of ⟨x²⟩"], rows)
    if theirs:
        default, exact = ours["rtol = None"], min(seconds for seconds, error in ours.values() if error < ERROR)
        rows = [
            ["default settings, times faster than 300 steps", verdict(theirs[300][0] / default[0], at_least=2)],
            ["times more exact", verdict(theirs[300][1] / default[1], at_least=1)],
            ["times faster at the error 1e-6", verdict(theirs[780][0] / exact, at_least=5)],
        ]
        table("Beside XMDS2", ["figure", "value"], rows)


def costs() -> None:
    (small, memory), (large, large_memory) = fresh(a_stretch, 64), fresh(a_stretch, 128)
    rows = [
        ["a gradient by g, in solves", verdict(gradient() / quench(None)[0], at_most=4)],
        ["the ground state / s", ground()],
        ["peak GiB", verdict(memory, at_most=1)],
        ["a step on 128³ points, in steps on 64³", verdict(large / small, at_most=12)],
        ["its peak GiB", verdict(large_memory, at_most=3)],
    ]
    table("Its costs", ["figure", "value"], rows)


if __name__ == "__main__":
    on_one_core()
    with tempfile.TemporaryDirectory() as folder:
        beside_xmds(folder)
    costs()
