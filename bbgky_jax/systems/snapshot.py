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
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import Array, is_traced
from .table import SWING, note_tables, tables_called

# A function with one of these steps has derivative rules of its own, which only JAX can apply. It stays whole.
_OPAQUE = ("custom_", "closed_call", "core_call", "shard_map", "linear_call")


_COMPARISONS = ("lt", "le", "gt", "ge")
_LINEAR = ("add", "sub", "neg", "copy")
_POLYNOMIAL = (*_LINEAR, "mul", "square", "broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "select_n")


class _Step(NamedTuple):
    primitive: Primitive
    parameters: dict[str, object]
    inputs: tuple[int, ...]  # Places in the list of all values: the numbers, the arguments, and each step's results.
    results: range


def _needed(steps: list[_Step], places: Iterable[int]) -> list[_Step]:
    """The steps that the values at these places depend on."""
    wanted = set(places)
    found = []
    for step in reversed(steps):
        if not wanted.isdisjoint(step.results):
            wanted.update(step.inputs)
            found.append(step)
    return found[::-1]


def _is_opaque(steps: list[_Step]) -> bool:
    return any(step.primitive.name.startswith(_OPAQUE) for step in steps)


def _interpret(steps: list[_Step], places: Sequence[int], inputs: list[Array]) -> list[Array]:
    values = dict(enumerate(inputs))
    for step in steps:
        results = step.primitive.bind(*(values[i] for i in step.inputs), **step.parameters)
        values.update(zip(step.results, results if step.primitive.multiple_results else [results]))
    return [values[place] for place in places]


def _read(traced: ClosedJaxpr) -> tuple[list[Array], list[_Step], int, list[PyTree]]:
    """The numbers of a jaxpr, with its literals among them; its steps; the place of its value; and all types."""
    # From JAX 0.12 on, a jaxpr holds its constants by itself.
    program = traced if isinstance(traced, Jaxpr) else traced.jaxpr
    operands = [*(x for step in program.eqns for x in step.invars), program.outvars[0]]
    literals: Iterable[PyTree] = {id(x): x for x in operands if isinstance(x, Literal)}.values()
    names = [*program.constvars, *literals, *program.invars]
    ends = np.cumsum([len(names), *(len(step.outvars) for step in program.eqns)])
    names += [x for step in program.eqns for x in step.outvars]
    place = {id(name): index for index, name in enumerate(names)}
    steps = [
        _Step(step.primitive, step.params, tuple(place[id(x)] for x in step.invars), range(first, last))
        for step, first, last in zip(program.eqns, ends, ends[1:])
    ]
    numbers = [*traced.consts, *(np.asarray(x.val, x.aval.dtype) for x in literals)]
    return numbers, steps, place[id(program.outvars[0])], [name.aval for name in names]


def _linear_comparisons(steps: list[_Step], argument: int, scalars: set[int]) -> list[tuple[int, ...]]:
    """The two sides of each comparison of numbers that are linear in the argument, such as t < t0 + width."""
    degree = defaultdict(int, {argument: 1})
    found = []
    for step in steps:
        name = step.primitive.name
        degrees = [degree[i] for i in step.inputs]
        if name in _COMPARISONS and max(degrees) == 1 and scalars.issuperset(step.inputs):
            found.append(step.inputs)
        is_linear = name in _LINEAR or (name == "mul" and min(degrees) == 0) or (name == "div" and degrees[1] == 0)
        is_linear |= name == "convert_element_type" and scalars.issuperset(step.results)
        own = max(degrees, default=0)
        degree.update(dict.fromkeys(step.results, own if is_linear else 2 * own))
    return found


def _factors(steps: list[_Step], argument: int, single: set[int]) -> list[int]:
    """The single numbers through which arrays depend on the argument, if they are polynomials in those. Else none."""
    moving = {argument}
    found = set()
    for step in steps:
        if moving.isdisjoint(step.inputs):
            continue
        name = step.primitive.name
        parameters = step.parameters
        if not single.issuperset((*step.inputs, *step.results)):
            is_power = name == "integer_pow" and cast(int, parameters["y"]) > 0
            is_scaling = name == "div" and step.inputs[1] not in moving - single
            if not (name in _POLYNOMIAL or is_power or is_scaling or parameters.get("name") == "_where"):
                return []
            found |= moving & single & set(step.inputs)
        moving.update(step.results)
    return sorted(found)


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
    module = getattr(f, "__module__", None)
    name = getattr(f, "__name__", "")
    importable = module != "__main__" and getattr(sys.modules.get(module or ""), name, None) is f
    return _Import(f"{module}:{name}") if importable and not inspect.isfunction(f) else f


class _Program:
    """run(numbers, arguments). It equals any other that has the same steps and the same derivatives."""

    def __init__(self, f: Callable[[PyTree], ArrayLike], example: PyTree) -> None:
        self.f = f
        self.example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), float), example)
        leaves, structure = jax.tree.flatten(self.example)
        arguments = [np.zeros(x.shape) for x in leaves]
        with tables_called() as self.tables:
            once, hoisted = jax.closure_convert(lambda xs: jnp.asarray(f(jax.tree.unflatten(structure, xs))), arguments)
        traced, value = jax.make_jaxpr(lambda xs: once(xs, *hoisted), return_shape=True)(arguments)
        numbers, steps, output, types = _read(traced)
        single = {index for index, x in enumerate(types) if x.shape == ()}
        scalars = {index for index in single if types[index].dtype == float}
        self.output = jax.ShapeDtypeStruct(value.shape, value.dtype)
        read = {output, *(i for step in steps for i in step.inputs)}
        self.uses_argument = not read.isdisjoint(range(len(numbers), len(numbers) + len(arguments)))
        self.outline = output, tuple((step.primitive, step.inputs) for step in steps)
        self.settings: object
        if _is_opaque(steps):
            self.run = lambda data, xs: once(xs, *data)
            self.data = list(hoisted)
            self.settings = object()
            sources = list(hoisted)
        else:
            self.data = [x if is_traced(x) else np.array(x) for x in numbers if _is_data(x)]
            self.run = lambda data, xs: self.values_at([output], data, xs)[0]
            sources = [x for x in numbers if _is_data(x)]
            fixed = [None if _is_data(x) else x for x in numbers]
            self.settings = [step.parameters for step in steps], [x if x is None else _content(x) for x in fixed]
        # Each number is a constant of the program, or stands at some place in its data.
        place = {id(x): index for index, x in enumerate(sources)}
        self.numbers = [(place[id(x)], None) if id(x) in place else (None, x) for x in numbers]
        self.steps = steps
        swings = [step.results for step in steps if step.parameters.get("name") == SWING]
        self.swings = [x[0] for x in swings if not _is_opaque(_needed(steps, x))]
        comparisons = _linear_comparisons(_needed(steps, [output]), len(numbers), scalars)
        self.comparisons = [x for x in comparisons if not _is_opaque(_needed(steps, x))]
        self.factors = [] if _is_opaque(steps) else _factors(_needed(steps, [output]), len(numbers), single)
        self.shapes = [_shape(x) for x in self.data], leaves
        self.closes_over_tracers = sum(map(is_traced, numbers)) > sum(map(is_traced, self.data))

    def values_at(self, places: Sequence[int], data: Sequence[Array], arguments: list[Array]) -> list[Array]:
        numbers: list[PyTree] = [x if index is None else data[index] for index, x in self.numbers]
        # The swings of tables go along, so that a snapshot of a function that calls this one has them too.
        steps = _needed(self.steps, [*places, *self.swings])
        return _interpret(steps, places, [*numbers, *arguments])

    @functools.cached_property
    def digest(self) -> str | None:
        """A digest of the lowered program and its derivative. None if their text would leave something out."""

        def differentiated(*inputs: PyTree) -> PyTree:
            moving, constant = eqx.partition(inputs, eqx.is_inexact_array)
            return jax.jvp(lambda moving: self.run(*eqx.combine(moving, constant)), (moving,), (moving,))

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

    def swings(self, t: Array) -> list[Array]:
        """For a function of t: the `swing` of each table that it calls with one number."""
        return self.program.values_at(self.program.swings, self.numbers, [jnp.asarray(t, float)])

    def factors(self, t: Array) -> list[Array]:
        """For a function of t, such as an envelope times a profile: the few numbers that change its many values."""
        return self.program.values_at(self.program.factors, self.numbers, [jnp.asarray(t, float)])

    @property
    def jumps(self) -> Array:
        """For a function of t: the times at which a comparison that is linear in t changes its outcome."""
        if not self.program.comparisons:
            return np.zeros(0)

        def gaps(t: Array) -> Array:
            sides = self.program.values_at(np.ravel(self.program.comparisons).tolist(), self.numbers, [t])
            return jnp.stack(sides[::2]) - jnp.stack(sides[1::2])

        with self._at_once():
            gap, slope = jax.jvp(gaps, (jnp.zeros(()),), (jnp.ones(()),))
            crosses = (slope != 0) & jnp.isfinite(gap)
            times = -jnp.where(crosses, gap, 0.0) / jnp.where(crosses, slope, 1.0)
        return times

    def _at_once(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if is_traced(self.numbers) else jax.ensure_compile_time_eval()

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
        with self._at_once():
            return self(0.0)
