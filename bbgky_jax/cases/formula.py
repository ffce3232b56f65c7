"""Formulas in case files. They are parsed into a tree of whitelisted operations, and never run as code."""

import ast
import dataclasses
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar, array_module, nearest, show
from ..base.text import FORTRAN_NUMBER
from ..systems.table import OutOfRange, Table
from ..systems.units import FURTHER_NAMES, NAMES

MAX_LENGTH = 2000
MAX_DEPTH = 100
CONSTANTS = {"pi": math.pi, "e": math.e}
_UNITS = {name.lower() for name in (*NAMES, *FURTHER_NAMES)} - {"mass"}  # No hint offers one: it would be off by far.


_PLAIN = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil arcsin arccos arctan".split()
# The functions that users may call: name -> (number of arguments, name in NumPy and jax.numpy).
FUNCTIONS = {name: (1, name) for name in _PLAIN} | {
    "asin": (1, "arcsin"),
    "acos": (1, "arccos"),
    "atan": (1, "arctan"),
    "atan2": (2, "arctan2"),
    "min": (2, "minimum"),
    "max": (2, "maximum"),
    "clip": (3, "clip"),
    "where": (3, "where"),
    "step": (1, "step"),
}
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "mod",
    ast.USub: "negative",
    ast.UAdd: "positive",
}
_COMPARISONS = {ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal"}

# A tree is the index of a constant, the name of a variable, or (operation, *operands).
Tree = int | str | tuple["Tree", ...]
Names = Mapping[str, float | Table]  # What a formula may use besides its variables.


def _apply(operation: str, operands: list[PyTree]) -> Array:
    if operation == "table":
        return operands[0](operands[1])
    xp = array_module(operands)
    with np.errstate(all="ignore"):
        if operation == "step":
            return 1.0 * (operands[0] >= 0)
        if operation == "where":
            return xp.where(operands[0] != 0, *operands[1:])
        return 1.0 * getattr(xp, operation)(*operands)


def _evaluate(tree: Tree, constants: Sequence[Array], variables: Mapping[str, PyTree]) -> Array:
    if isinstance(tree, tuple):
        return _apply(str(tree[0]), [_evaluate(operand, constants, variables) for operand in tree[1:]])
    return constants[tree] if isinstance(tree, int) else variables[tree]


def _variables(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(_variables, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def _calls_table(tree: Tree) -> bool:
    return isinstance(tree, tuple) and (tree[0] == "table" or any(map(_calls_table, tree[1:])))


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of its `variables`, in that order."""

    constants: tuple[PyTree, ...]  # Arrays and tables.
    tree: Tree
    variables: tuple[str, ...]

    def __call__(self, *values: Scalar) -> Array:
        return _evaluate(self.tree, self.constants, dict(zip(self.variables, values, strict=True)))

    @property
    def used(self) -> set[str]:
        return _variables(self.tree)

    def jumps(self) -> list[float]:
        """The times at which a comparison, step, sign, min, max or clip switches, where that is linear in t."""
        found: list[float] = []

        def visit(tree: Tree) -> None:
            if not isinstance(tree, tuple):
                return
            switches: list[Tree] = []
            if tree[0] in ("step", "sign", "abs"):
                switches = [tree[1]]
            elif tree[0] in (*_COMPARISONS.values(), "minimum", "maximum", "clip"):
                switches = [("subtract", tree[1], other) for other in tree[2:]]
            for switch in switches:
                if _variables(switch) == {"t"} and not _calls_table(switch):
                    probes = np.array([0.0, 1.0, -7.3, 1234.5])
                    y = _evaluate(switch, self.constants, {"t": probes}).real
                    if np.isfinite(y).all() and y[1] != y[0] and np.allclose(y, y[0] + (y[1] - y[0]) * probes, 1e-9, 0):
                        root = y[0] * probes[3] / (y[0] - y[3])
                        miss = _evaluate(switch, self.constants, {"t": root}).real
                        found.append(float(root - miss / (y[1] - y[0])))
            for operand in tree[1:]:
                visit(operand)

        visit(self.tree)
        return found


class _Reader:
    def __init__(self, variables: tuple[str, ...], numbers: Names, fail: Callable[[str], ValueError]) -> None:
        self.variables = variables
        self.fail = fail
        self.tables = {name: x for name, x in numbers.items() if isinstance(x, Table)}
        self.numbers = CONSTANTS | {name: x for name, x in numbers.items() if not isinstance(x, Table)}
        self.constants: list[PyTree] = []

    def constant(self, value: Array | complex) -> Tree:
        if not np.isfinite(value):
            raise self.fail("a part of it overflows or is undefined")
        self.constants.append(np.asarray(value))
        return len(self.constants) - 1

    def operation(self, name: str, operands: list[Tree]) -> Tree:
        """Operations on numbers alone are done at once, in floating point, so a huge power just overflows."""
        if not all(isinstance(operand, int) for operand in operands):
            return (name, *operands)
        values = [self.constants.pop() for _ in operands][::-1]
        try:
            return self.constant(_apply(name, values))
        except TypeError:
            raise self.fail(f"{name} is not defined for complex numbers") from None
        except OutOfRange as error:
            raise self.fail(str(error)[:-1]) from None

    def read(self, node: ast.AST, depth: int = 0) -> Tree:
        if depth > MAX_DEPTH:
            raise self.fail(f"it is nested more than {MAX_DEPTH} deep")

        def each(*nodes: ast.AST) -> list[Tree]:
            return [self.read(child, depth + 1) for child in nodes]

        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            node.func.id = node.func.id[1:]
        elif isinstance(node, ast.Name):
            node.id = node.id[1:]
        match node:
            case ast.Constant(value=int() | float() | complex() as value) if not isinstance(value, bool):
                return self.constant(float(str(value)) if isinstance(value, int) else value)
            case ast.Name(id=name) if name in self.variables:
                return name
            case ast.Name(id=name) if name in self.numbers:
                return self.constant(self.numbers[name])
            case ast.Name(id=name) if name in self.tables:
                raise self.fail(f"the table '{name}' is a function. Call it, as in {name}(t)")
            case ast.Name(id=name) if name.replace("μ", "u") in _UNITS:
                if (spelled := name.replace("μ", "u")) not in self.numbers:
                    raise self.fail(f"'{name}' is a unit, which needs a table [units], such as atom = \"Rb87\"")
                return self.constant(self.numbers[spelled])
            case ast.Name(id=name):
                hint = nearest(name, [*self.variables, *self.numbers], never=_UNITS)
                raise self.fail(f"'{name}' is unknown here. {hint[:-1]}")
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self.operation(_OPERATORS[type(op)], each(left, right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self.operation(_OPERATORS[type(op)], each(operand))
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                return self.operation(_COMPARISONS[type(op)], each(left, right))
            case ast.Compare():
                raise self.fail("compare with one of <, <=, > and >= at a time, as in (1 < t) * (t < 2)")
            case ast.Call(ast.Name(id=name), arguments, []):
                functions = dict.fromkeys(self.tables, (1, "table")) | FUNCTIONS
                if name not in functions:
                    raise self.fail(f"the function '{name}' is unknown. {nearest(name, functions)[:-1]}")
                count, operation = functions[name]
                if len(arguments) != count:
                    raise self.fail(
                        f"{name} takes {count}, not {len(arguments)} arguments. Decimals take a point, not a comma"
                    )
                if name in self.tables:
                    self.constants.append(self.tables[name])
                    return self.operation(operation, [len(self.constants) - 1, *each(*arguments)])
                return self.operation(operation, each(*arguments))
            case ast.Tuple():
                raise self.fail(
                    "a comma is ambiguous. Write decimals with a point, as in 0.5, and no thousands separator"
                )
        raise self.fail("only numbers, names, + - * / ^ %, comparisons and the listed functions are allowed")


def parse_formula(key: str, text: str, variables: tuple[str, ...], numbers: Names) -> Formula:
    """`text` as a function of `variables`. It may also use the named `numbers`. Letter case is ignored."""

    def fail(reason: str) -> ValueError:
        return ValueError(f"{key} = {show(text)} is not a valid formula: {reason}.")

    if len(text) > MAX_LENGTH:
        raise fail(f"it is longer than {MAX_LENGTH} characters")
    if "#" in text:  # Python's parser would silently drop the rest.
        raise fail("it holds a '#'. Put comments outside the quotes")
    source = re.sub(FORTRAN_NUMBER, r"\1e\2", " ".join(text.lower().split()))
    source = source.translate(str.maketrans({"^": "**", "²": "**2", "³": "**3", "×": "*", "·": "*", "π": "pi"}))
    # A prefix lets names such as lambda through Python's parser.
    source = re.sub(r"(?<![\w.])[^\W\d]", r"_\g<0>", source)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # The parser warns about text such as "1if".
            node = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        if re.search(r"\d,\d", source):
            raise fail("it cannot be parsed. Write decimals with a point, not a comma") from None
        raise fail("it cannot be parsed. Check the brackets, and write products with *, as in 2*x") from None
    reader = _Reader(variables, numbers, fail)
    tree = reader.read(node)
    return Formula(tuple(reader.constants), tree, variables)
