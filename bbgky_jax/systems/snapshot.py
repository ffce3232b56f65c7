"""A user's function, frozen into a program whose numbers are data.

JAX caches compiled code by the identity of a function. So a new lambda would compile again, and worse,
an old one whose global variables have changed would silently keep its old values. A snapshot does neither.
"""

from collections.abc import Callable, Iterator
from hashlib import sha256
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..base.checks import is_traced


def _hidden(program: core.Jaxpr) -> Iterator[Any]:
    """What the program holds that its printed form leaves out."""
    for step in program.eqns:
        yield from (x.val for x in step.invars if isinstance(x, core.Literal) and np.ndim(x.val))
        if "callback" in step.params:
            yield step.params["callback"]
        for inner in jax.tree.leaves(list(step.params.values())):
            if isinstance(inner, core.ClosedJaxpr):
                yield from inner.consts
                inner = inner.jaxpr
            if isinstance(inner, core.Jaxpr):
                yield from _hidden(inner)


class _Code:
    """A program that equals any other with the same steps."""

    def __init__(self, program: core.Jaxpr) -> None:
        self.program = program
        hidden = (
            id(x) if callable(x) or is_traced(x) else sha256(np.asarray(x).tobytes()).digest() for x in _hidden(program)
        )
        self.key = (str(program), *hidden)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class Snapshot(eqx.Module):
    """A function as it is now, for arguments shaped like `example`. It returns one array."""

    numbers: tuple[Any, ...]
    code: _Code = eqx.field(static=True)

    def __init__(self, f: Callable[[Any], Any], example: Any) -> None:
        traced = jax.make_jaxpr(lambda x: jnp.asarray(f(x)))(example)
        names, numbers = list(traced.jaxpr.constvars), list(traced.consts)

        def hoisted(x: Any) -> Any:
            if not isinstance(x, core.Literal) or np.asarray(x.val).dtype.kind not in "fc":
                return x
            names.append(core.Var(x.aval))
            numbers.append(np.asarray(x.val, x.aval.dtype))  # type: ignore[attr-defined]
            return names[-1]

        steps = [step.replace(invars=list(map(hoisted, step.invars))) for step in traced.jaxpr.eqns]
        self.code = _Code(traced.jaxpr.replace(constvars=names, eqns=steps))
        self.numbers = tuple(x if is_traced(x) else np.array(x) for x in numbers)

    def __call__(self, argument: Any) -> Any:
        return jax.core.eval_jaxpr(
            self.code.program, self.numbers, *(jnp.asarray(x, float) for x in jax.tree.leaves(argument))
        )[0]

    @property
    def output(self) -> Any:
        """The shape and dtype of f's value."""
        return self.code.program.outvars[0].aval

    @property
    def uses_argument(self) -> bool:
        program = self.code.program
        used = [*program.outvars, *(x for step in program.eqns for x in step.invars)]
        return any(x is argument for x in used for argument in program.invars)
