"""Two components, loss and correlations, warm and on one core: beside XMDS2 where that is installed."""

import re
import shutil
import sys
import tempfile
import warnings
from functools import partial

import numpy as np

import bbgky_jax as bb
from harness import best, fresh, on_one_core, peak_gib, run_xmds, table, timed, verdict

LAB, ATOMS = bb.Units("Rb87"), 55_000
AXES = (("x", 8, 9.10), ("y", 8, 8.83), ("z", 64, 75.48))  # With the points and the length of each.
OMEGAS = 2 * np.pi * LAB.Hz * np.array([97.0, 99.91, 11.69])
LENGTHS = {"11": 100.4, "12": 98.0, "22": 95.44}
K111, K12, K22 = 5.4e-30 * LAB.cm**6 / LAB.s, 1.51e-14 * LAB.cm**3 / LAB.s, 8.1e-14 * LAB.cm**3 / LAB.s
LOSSES = [LAB.loss(K111, 3, of="a"), LAB.loss(K12, of=("a", "b")), LAB.loss(K22, 2, of="b")]
TIMES = np.linspace(0, 1300, 11)
XMDS = """<?xml version="1.0" encoding="UTF-8"?>
<simulation xmds-version="2">
  <name>ramsey</name>
  <features><auto_vectorise /><fftw plan="measure" /></features>
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    <transverse_dimensions>{axes}</transverse_dimensions>
  </geometry>
  <vector name="trap" type="real">
    <components>V</components>
    <initialisation><![CDATA[ V = {potential} - {chemical}; ]]></initialisation>
  </vector>
  <vector name="field" type="complex">
    <components>a b</components>
    <initialisation><![CDATA[
      static const double start[] = {{ {start} }};
      a = b = start[(_index_x * 8 + _index_y) * 64 + _index_z];
    ]]></initialisation>
  </vector>
  <sequence>
    <integrate algorithm="RK4" interval="1300" steps="{steps}">
      <samples>10</samples>
      <operators>
        <operator kind="ip" type="imaginary">
          <operator_names>T</operator_names>
          <![CDATA[ T = -i * (kx*kx + ky*ky + kz*kz) / (2 * {mass}); ]]>
        </operator>
        <dependencies>trap</dependencies>
        <integration_vectors>field</integration_vectors>
        <![CDATA[
          const double na = mod2(a), nb = mod2(b);
          da_dt = T[a] - complex(({k111} * na * na + {k12} * nb) / 2, V + {g11} * na + {g12} * nb) * a;
          db_dt = T[b] - complex(({k22} * nb + {k12} * na) / 2, V + {g22} * nb + {g12} * na) * b;
        ]]>
      </operators>
    </integrate>
  </sequence>
  <output format="ascii">
    <sampling_group basis="x(0) y(0) z(0)" initial_sample="yes">
      <moments>Na Nb Cr Ci</moments>
      <dependencies>field</dependencies>
      <![CDATA[ Na = mod2(a); Nb = mod2(b); Cr = Re(conj(a) * b); Ci = Im(conj(a) * b); ]]>
    </sampling_group>
  </output>
</simulation>
"""


def ends(points: int, length: float) -> tuple[float, float]:
    """The points are the centres of the cells."""
    return length / 2 * (1 / points - 1), length / 2 * (1 / points + 1)


def trap(length: float, scale: int = 1) -> bb.GridSystem:
    grid = bb.ProductGrid(*(bb.FourierGrid(scale * n, *ends(scale * n, box)) for _, n, box in AXES))

    def potential(x: np.ndarray, y: np.ndarray, z: np.ndarray, t: float) -> np.ndarray:
        return LAB.mass * sum((w * r) ** 2 for w, r in zip(OMEGAS, (x, y, z))) / 2

    return bb.GridSystem(grid, potential, LAB.contact(length * LAB.a0))


def gas(scale: int = 1, rabi: np.ndarray | None = None) -> tuple[bb.Spinor, bb.State]:
    parts = {"a": trap(LENGTHS["11"], scale), "b": trap(LENGTHS["22"], scale)}
    system = bb.Spinor(parts, {("a", "b"): LAB.contact(LENGTHS["12"] * LAB.a0)}, rabi=rabi)
    return system, bb.embed(system, bb.ground_state(parts["a"], ATOMS, 1), spin=[1, 1])


def measured(result: bb.Result) -> np.ndarray:
    """The visibility, and the share of the upper component's atoms that is left."""
    coherence, upper = (bb.expectation(result, bb.OfSpin(x)) for x in ([[0, 1], [0, 0]], [[0, 0], [0, 1]]))
    return np.stack([2 * np.abs(coherence) / result.atoms, upper / (ATOMS / 2)])


def xmds(folder: str, state: bb.State, steps: int) -> tuple[np.ndarray, float]:
    """With the same start, and with N − 1 partners an atom as we have them."""
    partners, start = 1 - 1 / ATOMS, np.sqrt(ATOMS * np.asarray(state.density()[0])).ravel()
    couplings = {f"g{pair}": partners * 4 * np.pi * length * LAB.a0 / LAB.mass for pair, length in LENGTHS.items()}
    text = XMDS.format(
        axes="".join(f'<dimension name="{x}" lattice="{n}" domain="{ends(n, box)}" />' for x, n, box in AXES),
        potential=" + ".join(f"{LAB.mass * w**2 / 2} * {x}*{x}" for w, (x, _, _) in zip(OMEGAS, AXES)),
        chemical=couplings["g11"] * 2 * start.max() ** 2,  # Without this phase, its steps can be longer.
        start=", ".join(map(str, start)),
        **dict(k111=partners**3 * K111, k12=partners * K12, k22=partners * K22, mass=LAB.mass, steps=steps),
        **couplings,
    )
    output, seconds = run_xmds(folder, "ramsey", text)
    rows = re.findall(r"(?m)^\S+e[+-]\d+ (\S+) (\S+) (\S+) (\S+)$", output)
    lower, upper, real, imaginary = np.array(rows, float).T
    return np.stack([2 * np.hypot(real, imaginary) / (lower + upper), upper / (ATOMS / 2)]), seconds


def ramsey() -> None:
    """Each program takes its cheapest setting that is within the error."""
    system, state = gas()
    run = partial(bb.solve, system, state, TIMES, dissipation=LOSSES)
    exact, ours, theirs = measured(run(rtol=1e-7)), {}, {}
    for rtol in (3e-2, 3e-3, 1e-3, None):
        result, seconds = timed(partial(run, rtol=rtol))
        ours[f"rtol = {rtol}"] = seconds, float(np.abs(measured(result) - exact).max())
    with tempfile.TemporaryDirectory() as folder:
        for steps in (5000, 5500, 12_500, 13_500) if shutil.which("xmds2") else ():
            found, seconds = xmds(folder, state, steps)
            theirs[f"XMDS2, {steps} steps"] = seconds, float(np.abs(found - exact).max())
    rows: list[list[object]] = [[name, *x] for name, x in (ours | theirs).items()]
    for allowed in (1e-3, 1e-5) if theirs else ():
        own, other = (min(seconds for seconds, error in x.values() if error < allowed) for x in (ours, theirs))
        rows.append(["times faster", verdict(other / own, at_least=1.5), allowed])
    table("Ramsey's fringes to 1.3 s", ["run", "seconds", "error"], rows)


def a_step() -> None:
    rows = []
    for scale, steps in ((1, 100), (3, 4)):
        alone = trap(LENGTHS["11"], scale)
        runs = [(alone, bb.ground_state(alone, ATOMS, 1)), gas(scale), gas(scale, np.array([[0, 0.1], [0.1, 0]]))]
        one, two, driven = best(*(lambda x=x, n=steps: bb.solve(*x, [0, 0.05 * n], dt=0.05) for x in runs), rounds=3)
        ratios = verdict(two / one / 2, at_most=1.3), verdict(driven / one / 2, at_most=2)
        rows.append([alone.space.size, 1e3 * one / steps, *ratios])
    table("A step, for each point", ["points", "one component / ms", "two, over one", "with a Rabi term"], rows)


def correlated(end: float) -> list[float]:
    (system, state), times = gas(), np.linspace(0, end, 11)
    calls = [lambda f=f: f(system, state, times, dissipation=LOSSES) for f in (bb.solve, bb.correlations)]
    return [*best(*calls, rounds=1), peak_gib()]


def two_times() -> None:
    found = {end: fresh(correlated, end) for end in (20, 60)}
    rows = [[end, run, whole, verdict(whole / run, at_most=60), peak] for end, (run, whole, peak) in found.items()]
    table("J_x, J_y and J_z at ten times", ["to t / ms", "a solve / s", "correlations / s", "solves", "peak GiB"], rows)


warnings.simplefilter("ignore", bb.AccuracyWarning)  # The grid is coarse on purpose.
if __name__ == "__main__":
    on_one_core()
    for name in sys.argv[1:] or ("ramsey", "a_step", "two_times"):
        globals()[name]()
