"""Many modes, many atoms and many runs. Name parts to run only those: modes, chain, atoms, limit, sweep."""

import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from bbgky_jax.plots.canvas import canvas
from harness import CLUSTER, best, dense_problem, dimer, fresh, looped, peak_gib, save, table, timed, trap, verdict


class General(bb.ClusterClosure):
    """A subclass is never contracted."""


def chain(sites: int) -> tuple[Any, bb.State]:
    system, rng = bb.bose_hubbard(sites, U=0.01), np.random.default_rng(0)
    first, second = (
        bb.condensate(system, 100, 2, orbital=rng.normal(size=(sites, 2)) @ [1, 1j]).rdm(2) for _ in range(2)
    )
    return system, bb.from_rdm(system, 0.9 * first + 0.1 * second, 100)


def memory(sites: int) -> float:
    timed(looped(*chain(sites), 1))
    return peak_gib()


def part_modes() -> None:
    sizes = (9, 12, 16, 24, 32)
    seconds = (
        np.array(
            best(*(looped(*chain(m), 4) for m in sizes), *(looped(*chain(m), 4, closure=General()) for m in sizes[:3]))
        )
        / 4
    )
    ours, general = seconds[:5], seconds[5:]
    difference = abs(
        bb.derivative(*chain(16), closure=CLUSTER).rdm(2) - bb.derivative(*chain(16), closure=General()).rdm(2)
    ).max()
    header = [
        "16 sites / ms",
        "general path / ms",
        "times faster",
        "difference",
        "32 sites / ms",
        "power of m",
        "peak GiB",
    ]
    row = [
        1e3 * ours[2],
        1e3 * general[2],
        verdict(general[2] / ours[2], at_least=20),
        verdict(difference, at_most=1e-11),
    ]
    row += [1e3 * ours[4], verdict(np.log2(ours[4] / ours[2]), at_most=5.3), verdict(fresh(memory, 32), at_most=2)]
    table("The contracted right-hand side", header, [row])
    figure, (axes,) = canvas(1, "One right-hand side at order 2", columns=1)
    axes.loglog(sizes, ours, "o-", label="contracted")
    axes.loglog(sizes[:3], general, "s-", label="general")
    axes.set(xlabel="sites", ylabel="seconds")
    axes.legend()
    save(figure, "modes")


def part_chain() -> None:
    """A uniform condensate on a ring, after its interaction is switched on."""
    system, times, field = bb.bose_hubbard(32, U=0.1 * 32 / 1000, periodic=True), np.linspace(0, 5, 11), 0.1
    options = {"keep": 0, "observe": {"momenta": bb.momentum_distribution}}
    result, seconds = timed(lambda: bb.solve(system, bb.condensate(system, 1000, 2), times, **options))
    k = np.delete(system.space.momenta[0], 16)
    energy = np.sqrt((2 - 2 * np.cos(k)) * (2 - 2 * np.cos(k) + 2 * field))
    theory, ours = (
        (field * np.sin(energy * times[:, None]) / energy) ** 2,
        1000 * np.delete(result.observables["momenta"], 16, axis=1),
    )
    row = [
        seconds,
        result.steps,
        ours[-1].sum(),
        theory[-1].sum(),
        verdict(abs(ours - theory).max() / theory.max(), at_most=0.01),
    ]
    table(
        "32 sites, N = 1000, to t = 5",
        ["from cold / s", "steps", "depleted atoms", "Bogoliubov", "largest difference in n_k"],
        [row],
    )
    figure, (axes,) = canvas(1, "32 sites, N = 1000: order 2 (dots) and Bogoliubov theory", columns=1)
    axes.plot(times, theory[:, 16:20], times, ours[:, 16:20], "k.")
    axes.set(xlabel="t", ylabel="atoms in the lowest momenta")
    save(figure, "chain")


def part_atoms() -> None:
    """The references are exact runs at two smaller N, continued linearly in 1/N."""
    times, sizes, grid = np.linspace(0, 10, 11), (10**3, 10**4, 10**5, 10**6), bb.HarmonicGrid(32)
    grounds = {n: bb.ground_state(trap(2 / (n - 1), grid), n, 3, modes=2) for n in sizes}
    grounds4 = {n: bb.ground_state(trap(2 / (n - 1), grid), n, 4, modes=2) for n in (10**3, 10**6)}

    def gas(n: int, order: Any) -> tuple[Any, bb.State]:
        if order == "full":
            return trap(4 / (n - 1), grid), bb.ground_state(trap(2 / (n - 1), grid), n, order, modes=2)
        return trap(4 / (n - 1), grid), grounds4[n] if order == 4 else grounds[n].truncate(order)

    figure, panels = canvas(2, "N times the depletion, with default settings")
    rows = []
    for axes, name, problem, anchors, target in zip(
        panels, ("dimer", "trap"), (dimer, gas), ((500, 1000), (100, 200)), (1e-3, 1e-2)
    ):
        low, high = (n * np.asarray(bb.depletion(bb.solve(*problem(n, "full"), times)))[1:] for n in anchors)
        for order in (2, 3, 4):
            errors, costs, some = [], [], grounds4 if name == "trap" and order == 4 else sizes
            for n in some:
                arguments = (*problem(n, order), times)
                reference = high + (low - high) * (anchors[1] / n - 1)
                errors.append(abs(n * bb.depletion(bb.solve(*arguments))[1:] / reference - 1).max())
                costs += best(lambda arguments=arguments: bb.solve(*arguments), rounds=2)
            rows.append(
                [name, order, verdict(max(errors), at_most=target), verdict(max(costs) / min(costs), at_most=10)]
            )
            axes.loglog(list(some), errors, "o-", label=f"order {order}")
        axes.set(title=name, xlabel="N", ylabel="relative error")
        axes.legend()
    table("N from 1e3 to 1e6", ["system", "order", "largest relative error", "ratio of costs"], rows)
    save(figure, "atoms")


def products(program: Any) -> Iterator[Any]:
    for step in program.eqns:
        if step.primitive.name == "dot_general":
            yield [x.aval.shape for x in step.invars], step.params["dimension_numbers"]
        for inner in step.params.values():
            if hasattr(inner, "jaxpr"):
                yield from products(inner.jaxpr)


def part_limit() -> None:
    """The limit is the same matrix products, read off the traced program, with nothing between them."""
    system, state = dense_problem(4, 7)
    found = list(products(jax.make_jaxpr(lambda s: bb.derivative(system, s, closure=CLUSTER).rate)(state).jaxpr))
    rng = np.random.default_rng(0)
    operands = [[jnp.asarray(rng.normal(size=shape)) for shape in shapes] for shapes, _ in found]
    alone = jax.jit(lambda operands: [jax.lax.dot_general(*pair, axes) for pair, (_, axes) in zip(operands, found)])
    ours, limit = best(looped(system, state, 10), lambda: [alone(operands) for _ in range(10)], rounds=15)
    flops = sum(2 * math.prod(a) * math.prod(b) / math.prod(a[i] for i in axes[0][0]) for (a, b), axes in found)
    row = [100 * ours, 100 * limit, len(found), flops / 1e6, verdict(ours / limit, at_most=3)]
    table("4 modes, order 7", ["right-hand side / ms", "its products alone / ms", "products", "Mflop", "ratio"], [row])


def part_sweep() -> None:
    warnings.filterwarnings("ignore", ".*The condensate that order")  # Each solve of the loop would print its own.
    couplings, times, rows = np.linspace(0.01, 0.1, 256), np.linspace(0, 40, 101), []
    figure, (axes,) = canvas(1, "256 dimers", columns=1)
    for order in (2, 4):
        problems = {float(c): dimer(10, order, c) for c in couplings}

        def swept(problems: Any = problems) -> Any:
            return bb.sweep(lambda coupling: problems[coupling], {"coupling": couplings}, times)

        cold = timed(swept)[1]
        batched, loop = best(
            swept, lambda problems=problems: [bb.solve(*p, times) for p in problems.values()], rounds=2
        )
        rows.append([order, batched, loop, verdict(loop / batched, at_least=5), cold - batched])
        axes.bar([f"sweep\norder {order}", f"loop\norder {order}"], [batched, loop])
    axes.set(ylabel="seconds")
    table("256 dimers to t = 40", ["order", "sweep / s", "loop / s", "times faster", "compilation / s"], rows)
    save(figure, "sweep")


if __name__ == "__main__":
    parts = {"modes": part_modes, "chain": part_chain, "atoms": part_atoms, "limit": part_limit, "sweep": part_sweep}
    for part in sys.argv[1:] or parts:
        parts[part]()
