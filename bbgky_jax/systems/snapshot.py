"""A user's function, frozen into a program whose numbers are data.

JAX caches compiled code by the identity of a function. So a new lambda would compile again, and worse,
an old one whose global variables have changed would silently keep its old values. A snapshot does neither.

It uses only what JAX documents: `closure_convert`, lowering, and the interpretation of a jaxpr step by step.
"""

import contextlib
import functools
import hashlib
import inspect
import pickle
import pkgutil
import sys
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Primitive
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import Array, is_traced
from .table import note_tables, tables_called

# A function with one of these steps has derivative rules of its own, which only JAX can apply. It stays whole.
_OPAQUE = ("custom_", "closed_call", "core_call", "shard_map", "linear_call")


class _Step(NamedTuple):
    primitive: Primitive
    parameters: dict[str, object]
    inputs: tuple[int, ...]  # Places in the list of all values: the numbers, the arguments, and each step's results.


def _interpret(steps: list[_Step], output: int, numbers: list[Array], arguments: list[Array]) -> Array:
    values = [*numbers, *arguments]
    for primitive, parameters, inputs in steps:
        results = primitive.bind(*(values[i] for i in inputs), **parameters)
        values.extend(results if primitive.multiple_results else [results])
    return values[output]


def _read(traced: ClosedJaxpr) -> tuple[list[Array], list[_Step], int]:
    """The numbers of a jaxpr, with its literals among them; its steps; and the place of its value."""
    program = traced.jaxpr
    operands = [*(x for step in program.eqns for x in step.invars), program.outvars[0]]
    literals: Iterable[PyTree] = {id(x): x for x in operands if isinstance(x, Literal)}.values()
    names = [*program.constvars, *literals, *program.invars, *(x for step in program.eqns for x in step.outvars)]
    place = {id(name): index for index, name in enumerate(names)}
    steps = [_Step(step.primitive, step.params, tuple(place[id(x)] for x in step.invars)) for step in program.eqns]
    numbers = [*traced.consts, *(np.asarray(x.val, x.aval.dtype) for x in literals)]
    return numbers, steps, place[id(program.outvars[0])]


def _is_data(x: Array) -> bool:
    """Integers and random keys stay in the program, where no transformation of a system meets them."""
    return is_traced(x) or (jnp.issubdtype(x.dtype, jnp.inexact))


def _content(x: Array) -> Hashable:
    x = jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
    return x.shape, x.dtype.name, np.asarray(x).tobytes()


def _shape(x: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x))


class _Import(NamedTuple):
    path: str

    def __reduce__(self) -> tuple[object, ...]:
        return pkgutil.resolve_name, (self.path,)


def _by_name(f: object) -> object:
    """A jitted function, such as jnp.sin, does not pickle by itself, though it can be imported."""
    module, name = getattr(f, "__module__", None), getattr(f, "__name__", "")
    importable = module != "__main__" and getattr(sys.modules.get(module or ""), name, None) is f
    return _Import(f"{module}:{name}") if importable and not inspect.isfunction(f) else f


class _Program:
    """run(numbers, arguments). It equals any other that has the same steps and the same derivatives."""

    def __init__(self, f: Callable[[PyTree], ArrayLike], example: PyTree) -> None:
        self.f, self.example = f, jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), float), example)
        leaves, structure = jax.tree.flatten(self.example)
        arguments = [np.zeros(x.shape) for x in leaves]
        with tables_called() as self.tables:
            once, hoisted = jax.closure_convert(lambda xs: jnp.asarray(f(jax.tree.unflatten(structure, xs))), arguments)
        traced, value = jax.make_jaxpr(lambda xs: once(xs, *hoisted), return_shape=True)(arguments)
        numbers, steps, output = _read(traced)
        self.output = jax.ShapeDtypeStruct(value.shape, value.dtype)
        read = {output, *(i for step in steps for i in step.inputs)}
        self.uses_argument = not read.isdisjoint(range(len(numbers), len(numbers) + len(arguments)))
        self.outline = output, tuple((step.primitive, step.inputs) for step in steps)
        self.settings: object
        if any(step.primitive.name.startswith(_OPAQUE) for step in steps):
            self.run = lambda data, xs: once(xs, *data)
            self.data, self.settings = list(hoisted), object()
        else:
            fixed = [None if _is_data(x) else x for x in numbers]

            def run(data: PyTree, xs: PyTree) -> Array:
                rest = iter(data)
                return _interpret(steps, output, [next(rest) if x is None else x for x in fixed], xs)

            self.run, self.data = run, [x if is_traced(x) else np.array(x) for x in numbers if _is_data(x)]
            self.settings = [step.parameters for step in steps], [x if x is None else _content(x) for x in fixed]
        self.shapes = [_shape(x) for x in self.data], leaves
        self.closes_over_tracers = sum(map(is_traced, numbers)) > sum(map(is_traced, self.data))

    @functools.cached_property
    def digest(self) -> str | None:
        """That of the lowered program and its derivative. None if their text would leave something out."""

        def differentiated(*inputs: PyTree) -> PyTree:
            moving, still = eqx.partition(inputs, eqx.is_inexact_array)
            return jax.jvp(lambda moving: self.run(*eqx.combine(moving, still)), (moving,), (moving,))

        if self.closes_over_tracers:
            return None
        try:
            text = jax.jit(differentiated).lower(*self.shapes).as_text()
        except (TypeError, ValueError, NotImplementedError):  # It has no forward derivative.
            return None
        return None if "callback" in text else hashlib.sha256(text.encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Program) or (self.outline, self.shapes) != (other.outline, other.shapes):
            return False
        # Steps that hold programs of their own, as `cond` does, have new parameters at each tracing.
        return self.settings == other.settings or (self.digest is not None and self.digest == other.digest)

    def __hash__(self) -> int:
        return hash(self.outline)

    def __deepcopy__(self, memo: object) -> "_Program":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return _reread, (jax.tree.map(_by_name, self.f), self.example, self.shapes, self.digest, jax.__version__)


def _reread(
    f: Callable[[PyTree], ArrayLike], example: PyTree, shapes: PyTree, digest: str | None, version: str
) -> _Program:
    """The snapshot keeps its own numbers, so only the steps have to be the same as when it was pickled."""
    program = _Program(f, example)
    if program.shapes != shapes or (version == jax.__version__ and program.digest != digest):
        raise pickle.UnpicklingError(
            "A function of this system has changed since it was built. Build the system again."
        )
    return program


class Snapshot(eqx.Module):
    """A function as it is now, for arguments shaped like `example`. It returns one array."""

    numbers: tuple[Array, ...]
    program: _Program = eqx.field(static=True)

    def __init__(self, f: Callable[[PyTree], ArrayLike], example: PyTree) -> None:
        self.program = _Program(f, example)
        self.numbers = tuple(self.program.data)

    def __call__(self, argument: PyTree) -> Array:
        note_tables(self.program.tables)
        return self.program.run(self.numbers, [jnp.asarray(x, float) for x in jax.tree.leaves(argument)])

    @property
    def output(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of f's value."""
        return self.program.output

    @property
    def uses_argument(self) -> bool:
        return self.program.uses_argument

    @property
    def constant(self) -> Array:
        """The value of a function of t that does not use it. It is concrete unless its numbers are traced."""
        with contextlib.nullcontext() if is_traced(self.numbers) else jax.ensure_compile_time_eval():
            return self(0.0)
