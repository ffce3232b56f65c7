"""Compiler options for our own programs. They are given program by program, so that nobody else's change."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from .memory import allocating

# XLA's older CPU code generator compiles a solve in two thirds of the time, and the result runs no slower.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def compiler_options() -> dict[str, bool] | None:
    """The options, or None if this version of XLA does not know them."""
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _OPTIONS


def is_transformed() -> bool:
    """Whether jit, grad or vmap is at work. The arguments cannot tell: they may be constants, or close over tracers."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


class Program:
    """`eqx.filter_jit`, with our options wherever `f` is the outermost program. JAX allows them only there."""

    def __init__(self, f: Callable[..., PyTree]) -> None:
        jit: Callable[..., PyTree] = eqx.filter_jit  # Its signature leaves out the keywords that it passes on to JAX.
        self._nested, self._outermost = jit(f), functools.cache(lambda: jit(f, compiler_options=compiler_options()))
        functools.update_wrapper(self, f)

    def __call__(self, *arguments: object) -> PyTree:
        if is_transformed():
            return self._nested(*arguments)
        with allocating():
            return jax.block_until_ready(self._outermost()(*arguments))

    def memory(self, *arguments: object) -> int:
        """The bytes that a call will allocate, or 0 if they are not known. The call reuses this compilation."""
        if is_transformed():
            return 0
        with allocating():
            sizes = self._outermost().lower(*arguments).compile().compiled.memory_analysis()
        if sizes is None:
            return 0
        # Values come back as copies on the host, and the runtime keeps buffers of its own for matrix products.
        working = 1.35 * sizes.temp_size_in_bytes + 2**24
        return int(working + sizes.argument_size_in_bytes + 2 * sizes.output_size_in_bytes)


program = Program
