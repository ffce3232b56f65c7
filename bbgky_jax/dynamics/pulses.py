"""A one-body unitary, and its action on a state. Those of a run are data, however many they are."""

from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, T, namespace, transform
from ..fock.components import at_each_point
from ..fock.packing import to_complex, to_parts
from .representations.base import Representation


class Pulse(eqx.Module):
    values: Array  # A matrix over the modes, or one over the components at each point.

    @property
    def is_local(self) -> bool:
        return self.values.ndim == 3

    def __call__(self, rows: Array) -> Array:
        """On complex rows over the points of a fixed basis."""
        return at_each_point(self.values, rows) if self.is_local else rows @ self.values.T

    def on_state(self, kind: Representation, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array | None]:
        """Moving orbitals take all of it."""
        if orbitals is None:
            return kind.acted_on(coefficients, self.__call__), None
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
        stacks = tuple(namespace(stack).stack(stack) for stack in rows.values())
        return PulseTrain(namespace(times).array(times, float), stacks, np.array([places[id(x)] for x in pulses]))

    def act(self, index: Array, f: Callable[[Pulse, T], T], y: T) -> T:
        """f(the pulse with this index, y), or y as it is for −1."""
        stack, row = jnp.asarray(self.places)[index]

        def of_stack(values: Array, y: T) -> T:
            return f(Pulse(jnp.asarray(values)[row]), y)

        branches: list[Callable[[T], T]] = [lambda y: y, *(partial(of_stack, values) for values in self.stacks)]
        return jax.lax.switch(jnp.where(index < 0, 0, stack + 1), branches, y)
