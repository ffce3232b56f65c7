"""Compiler options for our own programs. They are given program by program, so that nobody else's change."""

import functools
import threading
from collections.abc import Callable

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from .cache import keep_programs
from .devices import local_devices
from .memory import allocating

# XLA's older CPU code generator compiles a solve in two thirds of the time, and the result runs no slower.
# JAX 0.11 no longer has it.
_OPTIONS: dict[str, int] = {"xla_cpu_use_fusion_emitters": False}
# LLVM's higher levels take a tenth longer, and on a CPU their code is no faster. With gathers it is often slower.
_ON_CPU = {"xla_backend_optimization_level": 1}
# Unoptimised code compiles in half the time, and runs half as fast. That pays for a brief program, used only once.
_HASTY = {"xla_backend_optimization_level": 0}
_BRIEF = 2**15  # Numbers among the arguments, up to which a search or a measurement runs for less than it compiles.
_single_use = threading.Event()


def expect_single_use() -> None:
    """Say that this process solves one problem and ends."""
    _single_use.set()


@functools.cache
def _is_known(name: str, value: int) -> bool:
    """Whether this version of XLA takes the option."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(on_cpu: bool, hasty: bool) -> dict[str, int] | None:
    wanted = _OPTIONS | (_ON_CPU if on_cpu else {}) | (_HASTY if hasty else {})
    return {name: value for name, value in wanted.items() if _is_known(name, value)} or None


def is_transformed() -> bool:
    """Whether jit, grad or vmap is at work. The arguments cannot tell: they may be constants, or close over tracers."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


class Program:
    """`eqx.filter_jit`, with our options wherever `f` is the outermost program. JAX allows them only there."""

    def __init__(self, f: Callable[..., PyTree], brief: bool = False) -> None:
        """`brief` says that `f` runs for a short time if its arguments are small, as a solve need not."""
        jit: Callable[..., PyTree] = eqx.filter_jit  # Its signature leaves out the keywords that it passes on to JAX.

        @functools.cache
        def with_options(on_cpu: bool, hasty: bool) -> PyTree:
            return jit(f, compiler_options=compiler_options(on_cpu, hasty))

        self._nested = jit(f)
        self._with_options = with_options
        self._brief = brief
        functools.update_wrapper(self, f)

    def _outermost(self, arguments: PyTree) -> PyTree:
        may_hurry = self._brief and _single_use.is_set()
        hasty = may_hurry and sum(getattr(x, "size", 0) for x in jax.tree.leaves(arguments)) < _BRIEF
        hasty |= jax.config.read("jax_disable_most_optimizations")  # Our level would override that setting.
        return self._with_options(local_devices()[0].platform == "cpu", hasty)

    def __call__(self, *arguments: object) -> PyTree:
        keep_programs()
        if is_transformed():
            return self._nested(*arguments)
        with allocating():
            return jax.block_until_ready(self._outermost(arguments)(*arguments))

    def memory(self, *arguments: object) -> int:
        """The bytes that a call will allocate, or 0 if they are not known. The call reuses this compilation."""
        if is_transformed():
            return 0
        keep_programs()
        with allocating():
            sizes = self._outermost(arguments).lower(*arguments).compile().compiled.memory_analysis()
        if sizes is None:
            return 0
        # Values come back as copies on the host, and the runtime keeps buffers of its own for matrix products.
        working = 1.35 * sizes.temp_size_in_bytes + 2**24
        return int(working + sizes.argument_size_in_bytes + 2 * sizes.output_size_in_bytes)


program = Program
brief_program = functools.partial(Program, brief=True)
