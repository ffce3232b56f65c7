"""A user's function of time, frozen into a program whose numbers are data.

JAX caches compiled code by the identity of a function. So a new lambda would compile again, and worse,
an old one whose global variables have changed would silently keep its old values. A snapshot does neither.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .checks import is_traced


def _hides_data(program: core.Jaxpr) -> bool:
    """Whether the program holds something that its printed form leaves out."""
    for step in program.eqns:
        if any(isinstance(x, core.Literal) and np.ndim(x.val) for x in step.invars) or "callback" in step.params:
            return True
        for inner in jax.tree.leaves(list(step.params.values())):
            if isinstance(inner, core.ClosedJaxpr) and (inner.consts or _hides_data(inner.jaxpr)):
                return True
            if isinstance(inner, core.Jaxpr) and _hides_data(inner):
                return True
    return False


class _Code:
    """A program that equals any other with the same steps."""

    def __init__(self, program: core.Jaxpr) -> None:
        self.program = program
        self.key = id(self) if _hides_data(program) else str(program)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class Snapshot(eqx.Module):
    """f(t), as it is now."""

    numbers: tuple[Any, ...]
    code: _Code = eqx.field(static=True)

    def __init__(self, f: Callable[[Any], Any]) -> None:
        traced = jax.make_jaxpr(lambda t: jnp.asarray(f(t)))(np.float64(0))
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

    def __call__(self, t: Any) -> Any:
        return jax.core.eval_jaxpr(self.code.program, self.numbers, jnp.asarray(t, float))[0]

    @property
    def output(self) -> Any:
        """The shape and dtype of f's value."""
        return self.code.program.outvars[0].aval

    @property
    def uses_time(self) -> bool:
        program = self.code.program
        used = [*program.outvars, *(x for step in program.eqns for x in step.invars)]
        return any(x is program.invars[0] for x in used)
