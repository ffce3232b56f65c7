"""Time dependence."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import (
    SINGLE_PRECISION,
    SYMMETRIC,
    TINY,
    Array,
    Scalar,
    array_module,
    as_array,
    check_takes,
    check_type,
    flat_column,
    is_function,
    is_traced,
)
from ..fock.kernels import computed_once
from .snapshot import Snapshot
from .table import OutOfRange, tables_called

_COORDINATES = ("x", "y", "z")
_LIBRARIES = ("jax", "numpy", "scipy", "bbgky_jax")


class Drive(eqx.Module):
    """A function of time, together with the times at which it jumps.

    Args:
        f: The function, written with `jax.numpy`.
        breaks: The times of its jumps. The integrator stops at each, so a jump costs no steps, a pulse is seen however
            short it is, and the gradient by a jump's time is right.

    Examples:
        >>> quench = bb.Drive(lambda t: jnp.where(t < 1.0, 0.0, 0.1), breaks=[1.0])
        >>> system = bb.bose_hubbard(2, J=1.0, U=quench)
    """

    f: Callable[..., PyTree]
    breaks: ArrayLike

    def __init__(self, f: Callable[..., ArrayLike], breaks: ArrayLike | Sequence[Scalar] = ()) -> None:
        check_type("Drive's f", f, Callable, "a function of t")
        self.f = f
        self.breaks = as_array("breaks", breaks, real=True).reshape(-1)

    def __call__(self, *arguments: Scalar) -> Array:
        return self.f(*arguments)


Term = Array | Drive  # A part of a Hamiltonian, once it has been checked.
TermLike = ArrayLike | Sequence[object] | Callable[..., ArrayLike]  # The same as users give it.


def value_at(term: Term, t: Scalar) -> Array:
    if not isinstance(term, Drive):
        return term
    value = jnp.asarray(term(t)) * 1.0
    # In a compiled program, XLA would evaluate the drive again for each element that it multiplies.
    return computed_once(value) if is_traced(t) else value


def shape_of(term: Term) -> tuple[int, ...]:
    return jax.eval_shape(lambda t: value_at(term, t), 0.0).shape if isinstance(term, Drive) else term.shape


def breaks_of(*terms: object) -> Array:
    breaks = [term.breaks for term in terms if isinstance(term, Drive)]
    return array_module(breaks).concatenate([np.zeros(0), *breaks])


def _own_names(value: object) -> list[str]:
    """The parameters of a function that a user wrote. A library's call theirs x, whatever it stands for."""
    f = value.f if isinstance(value, Drive) else value
    if not inspect.isfunction(f) or (f.__module__ or "").partition(".")[0] in _LIBRARIES:
        return []
    return list(inspect.signature(f).parameters)


def as_term(name: str, value: TermLike, *, real: bool = False) -> Term:
    """A value, a function of t or a Drive: as an array if it is constant, and else as a Drive of its snapshot."""
    if not is_function(value):
        return flat_column(as_array(name, value, real=real))
    if (first := _own_names(value)[:1]) and first[0] in _COORDINATES:
        raise TypeError(
            f"{name} is a function of {first[0]}, but it would be called with the time. Name its argument t if that is "
            "meant. For values that depend on the place, give an array, or on a grid a function of the coordinates "
            "and t."
        )
    check_takes(name, value.f if isinstance(value, Drive) else value, 1, "the time t alone, if it is a function")
    try:
        snapshot = Snapshot(value, np.float64(0))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{name} uses t in a way that JAX cannot trace. Use jax.numpy in place of numpy or math, "
            "and jnp.where in place of `if`."
        ) from error
    if not snapshot.uses_argument:
        return as_array(name, snapshot.constant, real=real)
    if real and snapshot.output.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but it returns complex values.")
    named = breaks_of(value)
    return Drive(snapshot, named if len(named) else snapshot.jumps)


def _sampled(name: str, f: Callable[..., ArrayLike], points: tuple[np.ndarray, ...], t: Scalar) -> Array:
    values = f(*points, t)
    shape = np.broadcast_shapes(*(x.shape for x in points))
    if np.ndim(values) not in (0, len(shape)) or any(n not in (1, m) for n, m in zip(np.shape(values), shape)):
        raise ValueError(f"{name} gives shape {np.shape(values)}, but it needs one value a point: shape {shape}.")
    return array_module(values).broadcast_to(values, shape)


def as_field(name: str, f: Callable[..., ArrayLike], points: tuple[np.ndarray, ...], arguments: str) -> Term:
    """A real function of the points and t, as a term that holds its values on those points."""
    check_type(name, f, Callable, f"a function of ({arguments})")
    try:
        with np.errstate(all="ignore"):
            return as_term(name, Drive(partial(_sampled, name, f, points), breaks_of(f)), real=True)
    except TypeError as error:
        raise TypeError(f"{name} must work as a function of ({arguments}), on arrays: {error}") from error


class OverPoints(eqx.Module):
    """A function of the coordinates and t, until the points are known."""

    f: Callable[..., ArrayLike]


def takes_coordinates(value: object) -> bool:
    """Whether it is a function that needs more than t."""
    if isinstance(value, OverPoints) or not is_function(value):
        return isinstance(value, OverPoints)
    try:
        parameters = inspect.signature(value.f if isinstance(value, Drive) else value, follow_wrapped=False).parameters
    except (TypeError, ValueError):  # Some built-in functions do not tell.
        return False
    if (names := _own_names(value)) and names[0] in _COORDINATES and "t" in names:  # Its t may have a default.
        return True
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return sum(x.kind in positional and x.default is x.empty for x in parameters.values()) > 1


def point_arguments(points: Sequence[np.ndarray]) -> str:
    return ", ".join("xyz"[: len(points)])


def as_local(name: str, value: TermLike | OverPoints) -> Term | OverPoints:
    """A real term that may depend on the place."""
    if isinstance(value, OverPoints):
        return value
    return OverPoints(cast(Drive, value)) if takes_coordinates(value) else as_term(name, value, real=True)


def on_points(name: str, value: Term | OverPoints, points: tuple[np.ndarray, ...]) -> Term:
    if not isinstance(value, OverPoints):
        return value
    return as_field(name, value.f, points, f"{point_arguments(points)}, t")


def _combined(rule: Callable[..., Array], terms: tuple[Term, ...], t: Scalar) -> Array:
    return rule(*(value_at(term, t) for term in terms))


def combine(rule: Callable[..., Array], *terms: Term) -> Term:
    """The term whose value is `rule` of the values of `terms`."""
    if any(isinstance(term, Drive) for term in terms):
        return Drive(jax.tree_util.Partial(partial(_combined, rule), terms), breaks_of(*terms))
    return rule(*terms)


@eqx.filter_jit
def _values_at(term: Drive, times: Array) -> Array:
    return jax.lax.map(lambda t: value_at(term, t), times)


def samples(name: str, term: Term, times: Array) -> list[tuple[str, Array]]:
    """A Drive's values at some times, to be checked, each with a name for messages.

    It must be finite at the first. If it turns NaN later, the run stops there and keeps what it has.
    """
    if not isinstance(term, Drive):
        return []
    with jax.ensure_compile_time_eval():
        values = np.asarray(_values_at(term, np.asarray(times)))
    labels = [f"{name} at t = {t:g}" for t in times]
    return [(label, as_array(label, value, finite=not k)) for k, (label, value) in enumerate(zip(labels, values))]


def check_tables(terms: Iterable[Term], times: Array) -> None:
    """Raise unless the tables that these terms call reach over these times. Beyond their points, they give NaN."""
    for term in terms:
        if not isinstance(term, Drive) or is_traced(term, times):
            continue
        with tables_called() as tables:
            shape_of(term)
        if not tables:
            continue
        with jax.ensure_compile_time_eval():
            values = _values_at(term, np.asarray(times))
        if is_traced(values):  # A term that combines others hides their numbers.
            continue
        undefined = np.isnan(np.reshape(values, (len(times), -1))).any(1)
        if undefined.any():
            raise OutOfRange(
                f"A drive has no value at t = {times[undefined][-1]:g}, as it leaves the range of "
                f"{' or '.join(sorted(tables))}. Extend the table, or clip its argument to hold the values at its ends."
            )


def tolerance_of(term: Term) -> float:
    """The relative error by which a Drive may miss a symmetry. Numbers in single precision have more."""
    single = any(x.dtype in (np.float32, np.complex64) for x in jax.tree.leaves(term))
    return SINGLE_PRECISION if single else SYMMETRIC


def keeps(term: Term, t: Scalar, images: Callable[[Array], Iterable[Array]]) -> Array | bool:
    """Whether a term equals its images at this time. NaN passes, and so do constants, which were checked at once."""
    if not isinstance(term, Drive):
        return True
    x = value_at(term, t)
    defect = jnp.array([jnp.abs(x - image).max() for image in images(x)]).max()
    return ~(defect > tolerance_of(term) * jnp.abs(x).max() + TINY)
