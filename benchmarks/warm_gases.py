"""Wigner ensembles on grids, warm and on one core: beside XMDS2 where that is installed."""

import re
import shutil
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import bbgky_jax as bb
from bbgky_jax.observables.shots import fringes
from bbgky_jax.observables.spin import visibility
from components import ATOMS, LENGTHS, LOSSES, gas, trap
from harness import best, fresh, on_one_core, peak_gib, run_xmds, table, timed, verdict

MASS, G, HEAT, PARTICLES, POINTS, LENGTH = 1.3685, 0.09, 6.5, 6790, 256, 100.0
SAMPLES, END, STEPS = 1024, 3.0, np.array([8, 16, 32, 64])  # The fringes are compared at so many points apart.
ERROR = 1e-3  # Of the steps, in the fringes. That of the samples is about four times as large.
XMDS = """<?xml version="1.0" encoding="UTF-8"?>
<simulation xmds-version="2">
  <name>split</name>
  <features>
    <auto_vectorise /><fftw plan="measure" />
    <globals><![CDATA[ double start[{samples}][2][{points}][2]; int path = -1; ]]></globals>
  </features>
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    <transverse_dimensions><dimension name="x" lattice="{points}" domain="(0, {length})" /></transverse_dimensions>
  </geometry>
  <driver name="multi-path" paths="{samples}" />
  <vector name="field" type="complex">
    <components>a b</components>
    <initialisation><![CDATA[
      if (_index_x == 0 && ++path == 0) fread(start, sizeof start, 1, fopen("start.bin", "rb"));
      a = complex(start[path][0][_index_x][0], start[path][0][_index_x][1]);
      b = complex(start[path][1][_index_x][0], start[path][1][_index_x][1]);
    ]]></initialisation>
  </vector>
  <computed_vector name="product" type="complex">
    <components>c</components>
    <evaluation><dependencies>field</dependencies><![CDATA[ c = conj(a) * b; ]]></evaluation>
  </computed_vector>
  <sequence>
    <integrate algorithm="RK4" interval="{end}" steps="{steps}">
      <samples>1</samples>
      <operators>
        <operator kind="ip" type="imaginary">
          <operator_names>T</operator_names>
          <![CDATA[ T = -i * kx * kx / (2 * {mass}); ]]>
        </operator>
        <integration_vectors>field</integration_vectors>
        <![CDATA[
          da_dt = T[a] - i * ({g} * (mod2(a) - {density})) * a;
          db_dt = T[b] - i * ({g} * (mod2(b) - {density})) * b;
        ]]>
      </operators>
    </integrate>
  </sequence>
  <output format="ascii">
    <sampling_group basis="kx" initial_sample="no">
      <moments>power</moments>
      <dependencies>product</dependencies>
      <![CDATA[ power = mod2(c); ]]>
    </sampling_group>
  </output>
</simulation>
"""


def ring() -> bb.GridSystem:
    return bb.GridSystem(bb.FourierGrid(POINTS, 0, LENGTH), lambda x, t: 0 * x, bb.Contact(G), mass=MASS)


def xmds(folder: str, steps: int) -> tuple[np.ndarray, float]:
    """The fringes of the samples in that folder, without their norm. The mean density only shifts the phase."""
    numbers = dict(samples=SAMPLES, points=POINTS, length=LENGTH, end=END, mass=MASS, g=G, steps=steps)
    output, seconds = run_xmds(folder, "split", XMDS.format(density=PARTICLES / LENGTH / 2, **numbers))
    rows = re.findall(r"(?m)^(\S+e[+-]\d+) (\S+) \S+$", output)
    momenta, power = np.array(rows, float).T
    return np.cos(np.outer(STEPS * LENGTH / POINTS, momenta)) @ power * 2 * np.pi / LENGTH, seconds


def split_gas() -> None:
    """Both programs move the same samples, each at its cheapest setting that is within the error."""
    halves, draw = bb.Spinor({"a": ring(), "b": ring()}, {}), partial(bb.thermal_state, ring(), PARTICLES, "wigner")
    draw(HEAT, samples=SAMPLES)
    warm, seconds = timed(lambda: draw(HEAT, samples=SAMPLES))
    state, rows = bb.embed(halves, warm, spin=[1, 1]), [["the thermal state", seconds, "", ""]]
    last = bb.solve(halves, state, [0, END], rtol=1e-6).state
    exact, densities = fringes(last)[STEPS], np.asarray(last.atoms * last.density())

    for rtol in (2e-2, 1e-2, 7e-3, 5e-3, 3e-3, 2e-3, None):
        run = partial(bb.solve, halves, state, [0, END], rtol=rtol)
        result, (seconds,) = run(), best(run, rounds=2)
        error = float(np.abs(fringes(result.state)[STEPS] - exact).max())
        rows.append([f"rtol = {rtol}", seconds, int(result.steps), error])
    ours = min(seconds for _, seconds, _, error in rows[1:] if error < ERROR)

    root = np.sqrt(densities.prod(0))
    norms = np.array([root @ np.roll(root, step) for step in STEPS]) * LENGTH / POINTS
    with tempfile.TemporaryDirectory() as folder:
        np.asarray(bb.shots(lambda psi: psi, state)).tofile(Path(folder) / "start.bin")
        for steps in (25, 30, 40, 50, 65, 80, 100, 130) if shutil.which("xmds2") else ():
            found, seconds = xmds(folder, steps)
            rows.append(["XMDS2", seconds, steps, float(np.abs(found / norms - exact).max())])
            if rows[-1][-1] < ERROR:
                rows.append(["times faster", verdict(seconds / ours, at_least=3), "", ""])
                break
    table(f"{SAMPLES} samples of a split gas", ["run", "seconds", "steps", "error"], rows)


def a_step() -> None:
    rows = []
    for scale, steps in ((1, 8), (2, 1)):
        system, field = gas(scale)
        alone = bb.condensate(trap(LENGTHS["11"], scale), ATOMS, "wigner", samples=32)
        ensemble, run = bb.embed(system, alone, spin=[1, 1]), partial(bb.solve, system, dt=0.05)
        one, plain, lossy = best(
            partial(run, field, [0, 0.05 * steps * 32]),
            partial(run, ensemble, [0, 0.05 * steps]),
            partial(run, ensemble, [0, 0.05 * steps], dissipation=LOSSES),
            rounds=2,
        )
        ratios = verdict(plain / one, at_most=1.3), verdict(lossy / one, at_most=2)
        rows.append([system.space.size, 1e3 * one / steps / 32, *ratios])
    table("A step of one field in 3D", ["points", "mean field / ms", "a sample, over that", "with loss"], rows)


def ramsey() -> None:
    """What the fluctuations do to the revivals. The order "bogoliubov" takes no loss."""
    system, times, rows = gas(1)[0], [0, 130, 390, 650], []
    for order, losses in ((1, LOSSES), ("wigner", LOSSES), (1, None), ("wigner", None), ("bogoliubov", None)):
        drawn = {} if order == 1 else {"samples": 8}
        state = bb.embed(system, bb.ground_state(system.components[0], ATOMS, order, **drawn), spin=[1, 1])
        result = bb.solve(system, state, times, dissipation=losses, observe={"seen": visibility})
        error = float(bb.sampling_error(visibility, result.state)) if drawn else ""
        atoms = float(bb.expectation(result.state, bb.OfSpin(np.diag([0, 1]))))
        rows.append([order, bool(losses), *map(float, result.observed["seen"][1:]), error, atoms])
    table("Ramsey's visibility", ["order", "loss", "130 ms", "390 ms", "650 ms", "its error", "atoms of 2"], rows)


def with_samples(samples: int) -> list[float]:
    state = bb.condensate(ring(), PARTICLES, "wigner", samples=samples)
    run = partial(bb.solve, ring(), state, np.linspace(0, 1, 11))
    return [*best(run, rounds=1), run().states.coefficients.nbytes / 2**20, peak_gib()]


def more_samples() -> None:
    few, many = fresh(with_samples, 512), fresh(with_samples, 5120)
    rows = [[512, *few, ""], [5120, *many, verdict(many[0] / few[0], at_most=12)]]
    table("Ten times the samples", ["samples", "seconds", "kept MiB", "peak GiB", "times the time"], rows)


warnings.simplefilter("ignore", bb.AccuracyWarning)  # The 3D grids are coarse on purpose.
if __name__ == "__main__":
    on_one_core()
    for name in sys.argv[1:] or ("split_gas", "a_step", "more_samples", "ramsey"):
        globals()[name]()
