"""A one-body unitary, and its action on a state. Those of a run are data, however many they are."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..base import (
    Array,
    Scalar,
    T,
    allowance,
    array_module,
    as_array,
    as_scalar,
    check_takes,
    is_function,
    is_traced,
    show,
    transform,
)
from ..fock.components import Matrices, at_each_point
from ..fock.packing import to_complex, to_parts
from ..systems.matrices import at_all_points
from ..systems.spaces import Space
from .representation import Layout, Representation


class Pulse(eqx.Module):
    values: Array  # A matrix over the modes, or one over the components at each point.

    @property
    def is_local(self) -> bool:
        return self.values.ndim == 3

    def __call__(self, rows: Array) -> Array:
        """Apply the unitary to complex rows over the points of a fixed basis."""
        return at_each_point(self.values, rows) if self.is_local else rows @ self.values.T

    def on_state(
        self, representation: Representation, coefficients: Array, orbitals: Array | None
    ) -> tuple[Array, Array | None]:
        """Moving orbitals take all of it."""
        if orbitals is None:
            return representation.acted_on(coefficients, self.__call__), None
        if self.is_local:
            return coefficients, to_parts(self(to_complex(orbitals)))
        return coefficients, transform(self.values.T, orbitals)


class PulseTrain(eqx.Module):
    """The pulses of a run. Those of one shape are stacked, so only the shapes are compiled."""

    times: Array
    stacks: tuple[Array, ...]
    places: Array  # For each pulse, its stack and its row there.

    @staticmethod
    def of(times: Sequence[Array], pulses: Sequence[Pulse]) -> "PulseTrain":
        """A pulse that comes again is stored once."""
        rows: dict[tuple[int, ...], list[Array]] = {x.values.shape: [] for x in pulses}
        places = {}
        for key, pulse in {id(x): x for x in pulses}.items():
            stack = rows[pulse.values.shape]
            places[key] = list(rows).index(pulse.values.shape), len(stack)
            stack.append(pulse.values + 0j)
        stacks = tuple(array_module(stack).stack(stack) for stack in rows.values())
        return PulseTrain(array_module(times).array(times, float), stacks, np.array([places[id(x)] for x in pulses]))

    def act(self, index: Array, f: Callable[[Pulse, T], T], y: T) -> T:
        """f(the pulse with this index, y), or y as it is for −1."""
        stack, row = jnp.asarray(self.places)[index]

        def of_stack(values: Array, y: T) -> T:
            return f(Pulse(jnp.asarray(values)[row]), y)

        branches: list[Callable[[T], T]] = [lambda y: y, *(partial(of_stack, values) for values in self.stacks)]
        return jax.lax.switch(jnp.where(index < 0, 0, stack + 1), branches, y)


PulseLike = ArrayLike | Callable[..., ArrayLike]
Pulses = Mapping[float, PulseLike] | Sequence[tuple[Scalar, PulseLike]] | None
_UNITARY = 1e-8  # The defect of u†u that is forgiven.


def _diagonal(values: Array, space: Space) -> Matrices:
    count = len(space.names) or 1
    return np.eye(count)[..., None] * (values * np.ones(space.shape)).reshape(count, 1, -1)


def _of_place(name: str, f: Callable[..., ArrayLike], space: Space) -> Matrices:
    check_takes(name, f, len(space.coordinates), "one array for each coordinate")
    at_one_point = np.squeeze(jax.tree.map(lambda x: np.zeros(np.shape(x)), f(*(x.flat[0] for x in space.coordinates))))
    if at_one_point.ndim == 2 and space.names:
        return as_array(name, at_all_points(name, f, space))
    if at_one_point.ndim:
        raise ValueError(f"{name} must give one phase factor a point, or with several components a matrix over them.")
    return _diagonal(as_array(name, f(*space.coordinates)), space)


def _check(name: str, pulse: Pulse, representation: Layout) -> None:
    if is_traced(pulse):
        return
    u = np.asarray(pulse.values)
    u = np.moveaxis(u, -1, 0) if pulse.is_local else u
    defect = np.abs(u.conj().swapaxes(-1, -2) @ u - np.eye(u.shape[-1])).max()
    if defect > allowance(u, _UNITARY):
        raise ValueError(
            f"{name} is not unitary: u†u differs from 1 by up to {defect:.3g}. "
            "Give exp(−i θ σ / 2) for a rotation, or exp(1j * phase) for a phase."
        )
    alike = np.eye(u.shape[-1]) if pulse.is_local else representation.basis.alike
    if representation.basis.species and np.abs(u * (1 - alike)).max() > _UNITARY:
        raise ValueError(f"{name} turns one species into another, which a Mixture forbids. Use a Spinor.")


def as_pulse(name: str, u: PulseLike, representation: Layout) -> Pulse:
    space = representation.space
    count = len(representation.space.names)
    modes = representation.modes
    values = _of_place(name, u, space) if is_function(u) else as_array(name, u)
    if is_function(u):
        pulse = Pulse(values)
    elif count and values.shape == (count, count):
        pulse = Pulse(values[..., None])
    elif values.shape == (modes, modes):
        pulse = Pulse(values)
    elif values.shape in (space.shape, space.base.shape):
        pulse = Pulse(_diagonal(values, space))
    else:
        matrices = f"{(modes, modes)} over the modes"
        if count:
            matrices = f"{(count, count)} over the components, {matrices}"
        raise ValueError(
            f"{name} has shape {values.shape}. Give a matrix, {matrices}, or a function of the coordinates."
        )
    _check(name, pulse, representation)
    return pulse


def timed_pulses(given: Pulses | PulseTrain, representation: Layout) -> PulseTrain | None:
    """The pulses of a run, from its option `pulses`."""
    if isinstance(given, PulseTrain):  # That of an earlier run.
        return given
    pairs = list(given.items()) if isinstance(given, Mapping) else given or []
    if not isinstance(pairs, tuple | list) or not all(isinstance(x, tuple | list) and len(x) == 2 for x in pairs):
        raise TypeError(f"pulses must be a dict from times to unitaries, or a list of such pairs, not {show(given)}.")
    if not pairs:
        return None
    times = [as_scalar("the time of a pulse", t) for t, _ in pairs]
    distinct = {id(u): u for _, u in pairs}
    pulses = {key: as_pulse("A pulse", u, representation) for key, u in distinct.items()}
    return PulseTrain.of(times, [pulses[id(u)] for _, u in pairs])
