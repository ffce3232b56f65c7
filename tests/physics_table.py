"""The table of methods against physics. `python tests/physics_table.py` writes it into the README and the manual.

Each cell is the answer that the table of methods gives to a small problem, before anything is solved.
"""

import re
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bbgky_jax as bb
from bbgky_jax.api.problem import make_equation
from bbgky_jax.methods.table import method_for, order_words
from bbgky_jax.solver.options import Options
from bbgky_jax.states.abilities import Hierarchy, Sampled

PAGES = [Path(__file__).parent.parent / name for name in ("README.md", "docs/choosing.md")]
TABLE = re.compile(r"\| physics \|.*?\n(?=\n)", re.DOTALL)
ORDERS = [1, 2, *order_words()]
SPACES = ("sites", "grids")


class Physics(NamedTuple):
    kind: type | None = None  # That of a system of two components.
    jumps: tuple = ()
    lee_huang_yang: bool = False


PHYSICS = {
    "one species": Physics(),
    "spinors": Physics(bb.Spinor),
    "mixtures": Physics(bb.Mixture),
    "loss of one or two atoms": Physics(jumps=(bb.Loss(0.1), bb.Loss(0.01, bodies=2))),
    "loss of three": Physics(jumps=(bb.Loss(1e-4, bodies=3),)),
    "loss in a mixture": Physics(bb.Mixture, (bb.Loss(0.01, bodies=2),)),
    "dephasing": Physics(jumps=(bb.Dephasing(0.1),)),
    "the Lee-Huang-Yang term": Physics(lee_huang_yang=True),
}


@cache
def gas(space, lee_huang_yang=False):
    if lee_huang_yang:
        grid = bb.ProductGrid(*[bb.HarmonicGrid(3)] * 3)
        return bb.GridSystem(grid, lambda x, y, z, t: (x**2 + y**2 + z**2) / 2, bb.Contact(0.01), lee_huang_yang=True)
    if space == "sites":
        return bb.bose_hubbard(2, U=0.01)
    return bb.GridSystem(bb.HarmonicGrid(4), lambda x, t: x**2 / 2, bb.Contact(0.01))


def orbitals(order, space):
    return {"modes": 2} if space == "grids" and order in (2, "full") else {}


@cache
def start(kind, lee_huang_yang, order, space):
    system, particles, how = gas(space, lee_huang_yang), 6, orbitals(order, space)
    if kind is not None:
        system = kind({"a": system, "b": system}, {})
    if kind is bb.Mixture:
        particles, how = {"a": 4, "b": 3}, {key: {"a": value, "b": value} for key, value in how.items()}
    how |= {"samples": 64} if order == "wigner" else {}
    how |= {"spin": [1, 1]} if kind is bb.Spinor else {}
    return system, bb.condensate(system, particles, order, **how)


def problem(physics, order, space):
    return start(physics.kind, physics.lee_huang_yang, order, space)


def spaces_of(physics):
    return SPACES[physics.lee_huang_yang :]


def is_accepted(physics, order, space):
    try:
        make_equation(*problem(physics, order, space), np.array([0.0, 1.0]), Options(dissipation=physics.jumps))
    except ValueError:
        return False
    return True


def cell(physics, order):
    found = [space for space in spaces_of(physics) if is_accepted(physics, order, space)]
    return "yes" if len(found) == len(SPACES) else "".join(found) or "–"


def warm(order):
    kind = method_for(order).plain
    return "yes" if issubclass(kind, Sampled) else "ideal or small" if issubclass(kind, Hierarchy) else "–"


def markdown():
    rows = [["physics", "order 1", "2, 3, …", *(f'`"{word}"`' for word in order_words())]]
    rows += [[name, *(cell(physics, order) for order in ORDERS)] for name, physics in PHYSICS.items()]
    rows += [["a thermal start", *map(warm, ORDERS)]]
    header, *lines = (f"| {' | '.join(row)} |\n" for row in rows)
    return "".join([header, "|---" * len(rows[0]) + "|\n", *lines])


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)  # The gases are tiny.
    table = markdown()
    for page in PAGES:
        page.write_text(TABLE.sub(table, page.read_text(encoding="utf-8")), encoding="utf-8")
    print(table)
