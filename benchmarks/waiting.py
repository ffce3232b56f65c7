"""Where users wait, beside an earlier commit: `python waiting.py COMMIT [first gradients atoms cores]`."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from against_release import ROOT, checkout
from harness import best, dense_problem, table, timed, trap, verdict

ROUNDS = 3


def loss_of(name: str) -> Callable[[Any], Any]:
    """The last depletion, as a function of a factor on the interaction."""

    def build(x: Any) -> tuple[Any, ...]:
        if name == "trap":
            grid = bb.HarmonicGrid(64)
            return trap(0.2 * x, grid), bb.condensate(trap(0, grid), 10, 2, modes=4), np.linspace(0, 4, 21)
        sites, particles, order, times = {
            "dimer": (2, 20, 3, np.linspace(0, 40, 101)),
            "chain": (4, 20, 3, np.linspace(0, 10, 21)),
            "bogoliubov": (64, 6400, "bogoliubov", np.linspace(0, 4, 11)),
        }[name]
        state = bb.condensate(bb.bose_hubbard(sites), particles, order, orbital=1 + np.arange(sites) / sites)
        return bb.bose_hubbard(sites, U=0.01 * x), state, times

    return lambda x: bb.depletion(bb.solve(*build(x)))[-1]


def gradient(name: str) -> list[float]:
    """Seconds for the first gradient, a solve and a gradient, and the gradient itself."""
    forward, reverse = jax.jit(loss_of(name)), jax.jit(jax.grad(loss_of(name)))
    value, first = timed(lambda: reverse(1.0))
    return [first, *best(lambda: forward(1.0), lambda: reverse(1.0), rounds=15), float(value)]


def soliton_pair() -> tuple[Any, ...]:
    """Phys. Rev. Lett. 106, 240401."""
    system = bb.GridSystem(bb.FourierGrid(512, -30, 30), lambda x, t: 0 * x, bb.Contact(-0.002))
    x = system.grid.x
    orbitals = np.stack([1 / np.cosh(x - 4) + sign / np.cosh(x + 4) for sign in (1, -1)], 1)
    orbitals /= np.sqrt(system.grid.weights @ orbitals**2)
    return system, bb.from_wavefunction(system, np.eye(1, 2001)[0], 2000, "full", orbitals=orbitals), [0, 1, 10, 20, 30]


def barrier_ramp() -> tuple[Any, ...]:
    """Phys. Rev. Lett. 99, 030402."""

    def wide_trap(rise: float) -> bb.GridSystem:
        def potential(x: Any, t: Any) -> Any:
            return x**2 / (2 * 2.6**2) + rise * t * jnp.exp(-(x**2) / 13.52)

        return bb.GridSystem(bb.FourierGrid(256, -25, 25), potential, bb.Contact(0.1))

    return wide_trap(1.2), bb.ground_state(wide_trap(0), 200, "full", modes=2), np.linspace(0, 25, 11)


def many_atoms(name: str, tolerances: list[float]) -> list[Any]:
    """For each tolerance: seconds, steps, and the second population at each time."""
    problem, rows = globals()[name](), []
    bb.solve(*problem, max_steps=3)  # It compiles.
    for rtol in tolerances:
        runs = [timed(lambda rtol=rtol: bb.solve(*problem, rtol=rtol))]
        while sum(seconds for _, seconds in runs) < 2:
            runs.append(timed(lambda rtol=rtol: bb.solve(*problem, rtol=rtol)))
        result = runs[0][0]
        assert result.ok, result.message
        rows.append([min(x for _, x in runs), int(np.sum(result.steps)), result.natural_populations()[:, 1].tolist()])
    return rows


def right_hand_side() -> float:
    """Its milliseconds at 4 modes and order 4, in a loop inside a user's jit."""
    count, arguments = 500, jax.device_put(dense_problem(4, 4))

    @jax.jit
    def loop(system: Any, state: Any) -> Any:
        def step(_: Any, state: Any) -> Any:
            return jax.tree.map(lambda x, dx: x + 1e-15 * dx, state, bb.derivative(system, state).rate)

        return jax.lax.fori_loop(0, count, step, state)

    return 1e3 * best(lambda: loop(*arguments))[0] / count


def under(package: str, function: Callable[..., Any], *arguments: Any, one_core: bool = False) -> Any:
    """function(*arguments) in a new process, with that package and with no cache."""
    command = [sys.executable, __file__, "--call", function.__name__, json.dumps(arguments)]
    environment = os.environ | {"PYTHONPATH": package, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    pin = (lambda: os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})) if one_core else None
    return json.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, preexec_fn=pin).stdout
    )


def first(old: str) -> None:
    from checks import run_example

    with tempfile.TemporaryDirectory() as folder:
        turns = [[run_example(x, "condensate-quench", folder)[0] for x in (old, str(ROOT))] for _ in range(ROUNDS)]
    then, now = np.min(turns, 0)
    row = ["condensate-quench", then, now, verdict(then / now, at_least=1.5)]
    table("From launch to picture, with no cache", ["example", "then / s", "now / s", "times faster"], [row])


def gradients(old: str) -> None:
    rows = []
    for name in ("dimer", "chain", "trap", "bogoliubov"):
        first_now, solve, warm, value = under(str(ROOT), gradient, name)
        rows.append([name, solve, verdict(warm / solve, at_most=4.5), first_now])
        if name == "bogoliubov":  # It is newer than the last release.
            rows[-1] += [""] * 4
            continue
        first_then, solve_then, warm_then, value_then = under(old, gradient, name)
        faster = verdict(first_then / first_now, at_least=1.5) if name == "dimer" else first_then / first_now
        rows[-1] += [faster, warm_then / solve_then, warm_then / warm, abs(value / value_then - 1)]
    header = ["case", "solve / s", "solves a gradient", "first / s", "first: times faster", "solves then"]
    table("Reverse gradients", [*header, "warm: times faster", "difference"], rows)


def atoms(old: str) -> None:
    """Each run is judged by the earlier commit at a tight tolerance. Ours must then be at least as close."""
    rows = []
    for name, theirs, allowed in (
        ("soliton_pair", [1e-8], np.inf),
        ("barrier_ramp", [1e-5, 1e-6, 1e-7, 1e-8], 1e-6),
    ):
        *before, (_, _, exact) = under(old, many_atoms, name, [*theirs, 1e-11])
        after = under(str(ROOT), many_atoms, name, [1e-5, 1e-6, 1e-7, 1e-8, 1e-9])
        before, after = ([(t, n, np.abs(np.subtract(x, exact)).max()) for t, n, x in runs] for runs in (before, after))
        print(name, before, after, file=sys.stderr)
        then = min(run for run in before if run[2] <= allowed)
        now = min((run for run in after if run[2] <= (then[2] if np.isinf(allowed) else allowed)), default=after[-1])
        rows.append([name, *then, *now, then[0] / now[0]])
    table(
        '"full" with many atoms, warm',
        ["case", "then / s", "steps", "error", "now / s", "steps", "error", "times faster"],
        rows,
    )


def cores(old: str) -> None:
    rows = []
    for name, package in (("then", old), ("now", str(ROOT))):
        one, two = np.min(
            [[under(package, right_hand_side, one_core=x) for x in (True, False)] for _ in range(ROUNDS)], 0
        )
        rows.append([name, one, two, verdict(two / one, at_most=1.1)])
    table(
        "A right-hand side at 4 modes and order 4, inside a user's jit",
        ["", "one core / ms", "all / ms", "ratio"],
        rows,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "--call":
        print(json.dumps(globals()[sys.argv[2]](*json.loads(sys.argv[3]))))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        released = checkout(sys.argv[1], folder)
        for part in sys.argv[2:] or ("first", "gradients", "atoms", "cores"):
            globals()[part](released)
