"""Input checks. They look at values only where those are concrete, so they also pass under jit and grad."""

import difflib
import inspect
import numbers
from collections.abc import Callable, Collection, Iterable
from types import ModuleType
from typing import TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .numbers import Array

SINGLE_PRECISION = 1e-5  # The relative error of numbers that have been through some sums in float32.
SYMMETRIC = 1e-10  # That by which doubles may miss a symmetry: far above rounding, and far below a typing error.


class AccuracyWarning(UserWarning):
    """The warning that a run has finished, but that something suggests that its numbers are not converged.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", bb.AccuracyWarning)
        ...     bb.condensate(bb.bose_hubbard(2, J=0.0), 10, 2)
        Traceback (most recent call last):
        bbgky_jax.base.checks.AccuracyWarning: The lowest eigenstate of h is degenerate, ...
    """


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: object) -> ModuleType:
    """NumPy for concrete input, because eager JAX compiles each operation; else jax.numpy."""
    return jnp if is_traced(*trees) else np


def stop_gradient(tree: PyTree) -> PyTree:
    """The tree without its derivatives. Its leaves need not be arrays."""
    # Outside jit, a number comes back as the Python float that it was, which would no longer count as an array.
    return jax.tree.map(lambda x: jnp.asarray(jax.lax.stop_gradient(x)) if is_traced(x) else x, tree)


def show(value: object) -> str:
    text = " ".join(repr(value.item() if isinstance(value, np.generic) else value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def is_qobj(value: object) -> bool:
    """QuTiP's arrays are known by their attributes, so that it need not be imported."""
    return hasattr(value, "full") and hasattr(value, "isket")


def is_function(value: object) -> TypeGuard[Callable[..., PyTree]]:
    return callable(value) and not is_qobj(value)


def _dense(value: PyTree) -> object:
    if is_qobj(value):
        array = value.full().ravel() if value.isket else value.full()
        return array if array.imag.any() else array.real
    if isinstance(value, list | tuple) and any(map(is_qobj, value)):
        return [_dense(x) for x in value]
    return value.toarray() if hasattr(value, "toarray") else value  # SciPy's sparse matrices have it.


def flat_column(array: Array) -> Array:
    """A column vector as a plain one, and anything else as it is."""
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 < len(array) else array


def pairs_apart(value: PyTree, modes: int) -> PyTree:
    """QuTiP's operator on two particles as the tensor ⟨ij|v|qp⟩, and anything else as it is."""
    is_pair = is_qobj(value) and value.dims == [[modes] * 2] * 2
    return np.reshape(np.asarray(_dense(value)), (modes,) * 4) if is_pair else value


def as_array(name: str, value: object, *, real: bool = False, finite: bool = True) -> Array:
    """`value` in double precision: a NumPy array of its own if concrete, else a tracer."""
    xp = array_module(value)
    try:
        array = xp.asarray(_dense(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a rectangular array of numbers, not {show(value)}.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a number or an array of numbers, not {show(value)}.")
    if real and array.dtype.kind == "c":
        if xp is jnp or np.any(array.imag != 0):
            raise ValueError(f"{name} must be real, but it is complex: {show(value)}.")
        array = array.real
    array = array.astype(complex if array.dtype.kind == "c" else float)
    if finite and xp is np and not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0]) if array.ndim else ()
        place = f" at index {where}" if where else ""
        raise ValueError(f"{name} is not finite: it holds {array[where]}{place}. Remove every NaN and infinity.")
    return array


def as_scalar(
    name: str, value: object, *, above: float | None = None, at_least: float | None = None, at_most: float | None = None
) -> Array:
    scalar = as_array(name, value, real=True)
    if scalar.shape != ():
        raise ValueError(f"{name} must be one number, but it has shape {scalar.shape}.")
    if not is_traced(scalar):
        if above is not None and not scalar > above:
            raise ValueError(f"{name} must be greater than {above:g}, not {scalar:g}.")
        if at_least is not None and not scalar >= at_least:
            bound = "must not be negative" if at_least == 0 else f"must be at least {at_least:g}"
            raise ValueError(f"{name} {bound}, but it is {scalar:g}.")
        if at_most is not None and not scalar <= at_most:
            raise ValueError(f"{name} must be at most {at_most:g}, not {scalar:g}.")
    return scalar


def as_count(name: str, value: object, at_least: int = 1) -> int:
    """A concrete whole number. 1e6 and 10.0 count as whole."""
    if is_traced(value):
        raise TypeError(f"{name} sets the size of arrays, so it cannot be traced. Pass a Python integer.")
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {show(value)}.")
    if not at_least <= float(value) <= 2**53 or float(value) % 1:
        raise ValueError(f"{name} must be a whole number from {at_least} to 2^53, not {show(value)}.")
    return int(float(value))


def allowance(array: Array, double: float) -> float:
    """The relative error to forgive in a concrete array: `double`, or more if its values came in single precision."""
    with np.errstate(over="ignore"):
        return SINGLE_PRECISION if np.array_equal(np.asarray(array).astype(np.complex64), array) else double


def check_hermitian(name: str, matrix: Array, tolerance: float = SYMMETRIC) -> None:
    if not is_traced(matrix):
        defect = np.abs(matrix - np.conj(matrix).T).max()
        if defect > allowance(matrix, tolerance) * np.abs(matrix).max():
            raise ValueError(
                f"{name} is not Hermitian: it differs from its conjugate transpose by up to {defect:.3g}. "
                "Check the signs and conjugates of its off-diagonal elements."
            )


def check_type(name: str, value: object, kind: object, example: str) -> PyTree:
    """The value, if it is of this class or union of classes."""
    if not isinstance(value, cast(type, kind)):
        raise TypeError(f"{name} must be {example}, not {show(value)}.")
    return value


def check_takes(name: str, f: Callable[..., object], count: int, what: str, keywords: Iterable[str] = ()) -> None:
    """Raise unless a user's function can be called with so many arguments, and these keywords."""
    try:
        signature = inspect.signature(f, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in functions do not tell.
        return
    try:
        signature.bind(*range(count), **dict.fromkeys(keywords))
    except TypeError:
        raise TypeError(f"{name} must take {what}, but it takes ({', '.join(signature.parameters)}).") from None


def nearest(word: str, known: Iterable[str], never: Collection[str] = ()) -> str:
    """A sentence that offers the closest known word, unless that is one to offer `never`, and then all."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    guess = f"Did you mean '{by_lower_case[close[0]]}'? " if close and close[0] not in never else ""
    return f"{guess}Choose from: {', '.join(by_lower_case.values()) or '(none)'}."


def check_choice(name: str, value: object, known: Iterable[str]) -> None:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name} = {show(value)} is unknown. {nearest(str(value), known)}")


def as_flag(name: str, value: object) -> bool:
    check_type(name, value, bool | np.bool_, "True or False")
    return bool(value)
