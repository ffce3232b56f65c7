"""Compiler options for our own programs. They are given program by program, so that nobody else's change."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

# XLA's older CPU code generator compiles a solve in two thirds of the time, and the result runs no slower.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def compiler_options() -> dict[str, Any] | None:
    """The options, or None if this version of XLA does not know them."""
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _OPTIONS


def _transformed() -> bool:
    """Whether jit, grad or vmap is at work. The arguments cannot tell: they may be constants, or close over tracers."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


def program(f: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit`, with our options wherever `f` is the outermost program. JAX allows them only there."""
    jit: Any = eqx.filter_jit  # Its signature leaves out the keywords that it passes on to JAX.
    nested, outermost = jit(f), functools.cache(lambda: jit(f, compiler_options=compiler_options()))

    @functools.wraps(f)
    def call(*arguments: Any) -> Any:
        return (nested if _transformed() else outermost())(*arguments)

    return call
