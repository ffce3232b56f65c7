"""Traced programs on disk. JAX's own cache spares a repeated run the compilation, and this spares it the tracing."""

import contextlib
import hashlib
import importlib.metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from ..base.compiling import compiler_options
from ..base.files import replacing
from ..solver.problem import Problem
from ..solver.schedule import Stops
from ..solver.streaming import Advance, advance
from ..states.cursor import Cursor
from ..states.state import State
from .case import Case


def _key(case: Case, problem: Problem, arrays: list[Any]) -> str:
    """All that decides the program. The numbers in it are arguments."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "equinox")]
    shapes = [(x.shape, x.dtype.name) for x in arrays]
    inputs = [hashlib.sha256(data).digest() for data in case.sources.files.values()]
    facts = (case.text, inputs, problem.representation, problem.equation.closed, shapes, sources, versions, _platform())
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _platform() -> str:
    return getattr(jax.default_device.value, "platform", None) or jax.default_backend()


def _program(case: Case, folder: Path, arguments: tuple[Problem, Cursor, Stops]) -> Any:
    dynamic, static = eqx.partition(arguments, eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)
    path = folder / f"{_key(case, arguments[0], arrays)}.program"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return jax.export.deserialize(bytearray(stored[32:]))

    def plain(*arrays: Any) -> Any:
        problem, cursor, stops = eqx.combine(jax.tree.unflatten(structure, arrays), static)
        cursor, records = problem.advance(cursor, stops)
        states = records["states"]
        return jax.tree.leaves(cursor), records | {
            "states": (states.coefficients, states.packed_orbitals, states.count)
        }

    program = jax.export.export(jax.jit(plain))(*arrays).serialize()
    with contextlib.suppress(OSError), replacing(path) as scratch:
        scratch.write_bytes(hashlib.sha256(program).digest() + program)
    return jax.export.deserialize(program)


def cached_advance(case: Case) -> Advance:
    """`streaming.advance` for this case, through the folder of JAX's compilation cache if there is one."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    calls_the_host = getattr(case.options["correction"], "norm", None) == 1
    if not folder or calls_the_host or _platform() != jax.default_backend():
        return advance
    compiled: list[Any] = []

    def call(problem: Problem, cursor: Cursor, stops: Stops) -> tuple[Cursor, dict[str, Any]]:
        if not compiled:
            exported = _program(case, Path(folder), (problem, cursor, stops))
            compiled.append(jax.jit(exported.call, compiler_options=compiler_options()))
        leaves, records = compiled[0](*filter(eqx.is_array, jax.tree.leaves((problem, cursor, stops))))
        coefficients, orbitals, count = records["states"]
        states = State(coefficients, orbitals, count, problem.kept)
        return jax.tree.unflatten(jax.tree.structure(cursor), leaves), records | {"states": states}

    return call
