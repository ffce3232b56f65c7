"""The state object, and the measurements that it shares with a result."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import as_count, check_type, is_traced, namespace
from ..base.compiling import program
from ..base.linalg import eigh
from ..base.memory import magnitude, require
from ..dynamics.layout import Layout
from ..fock.basis import dimension
from ..fock.packing import to_complex, unpack
from ..systems.grids import AbstractGrid, Space

Order = int | Literal["full"]


class Measurable(eqx.Module):
    """A state, or the states along a run. In the second case every value has time as its first axis."""

    if TYPE_CHECKING:

        @property
        def layout(self) -> Layout: ...

    @abc.abstractmethod
    def map(self, f: Callable[..., Any], *arguments: Any) -> Any:
        """f(state, *arguments), compiled, for each state that this holds."""

    @property
    def modes(self) -> int:
        return self.layout.modes

    @property
    def space(self) -> Space:
        """The grid, or the sites of a fixed basis."""
        return self.layout.space

    def available(self, order: Any, lowest: int = 1) -> int:
        """`order` as an integer, if the RDM of that order is known here."""
        order, top = as_count("the order of the RDM", order, lowest), self.layout.order
        if order > top:
            remedy = "That is the number of particles." if self.layout.wave else "Solve at, and keep, a higher order."
            raise ValueError(f"The RDM of order {order} is not available: the highest is {top}. {remedy}")
        size = dimension(self.modes, order)
        pieces = size * dimension(self.modes, top - order) if self.layout.wave else 0
        require(48 * (size**2 + pieces), f"The RDM of order {order} ({magnitude(size)} states)", "Lower the order.")
        return order

    def rdm(self, order: int) -> Array:
        """ρ_o over number states, with trace 1. On a grid, these are number states of the `orbitals`."""
        return self.map(_rdm, self.available(order, 0))

    def natural_populations(self, order: int = 1) -> Array:
        """The eigenvalues of ρ_o, descending."""
        return self.map(_populations, self.available(order))

    def natural_orbitals(self, order: int = 1) -> Array:
        """The eigenvectors of ρ_o along the last axis, in the order of `natural_populations`.

        They are vectors over number states, except on a grid at order 1, where they are functions like `orbitals`.
        """
        return self.map(_natural_orbitals, self.available(order))

    def density(self) -> Array:
        """The one-body density. It sums to 1 over the modes of a fixed basis, and integrates to 1 on a grid."""
        return self.map(_density)

    @property
    def orbitals(self) -> Array | None:
        """On a grid, the values φ_j(x), of shape (*grid.shape, modes)."""
        return self.map(_orbitals) if self.layout.moving else None


class State(Measurable):
    """The top RDM or the wavefunction, and on a grid the orbitals. Make one with `condensate` or its kin."""

    body: Any
    frame: Any
    count: Any  # N, as a float so that it is traced.
    layout: Layout = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"State(particles={self.particles}, order={self.order!r}, modes={self.modes}, space={self.space})"

    @property
    def order(self) -> Order:
        return "full" if self.layout.wave else self.layout.order

    @property
    def particles(self) -> Any:
        if self.layout.wave:
            return self.layout.order
        return self.count if is_traced(self.count) or np.ndim(self.count) else int(self.count)

    @property
    def wavefunction(self) -> Array:
        """The amplitudes of the number states, up to a global phase. Only for order "full"."""
        if not self.layout.wave:
            raise ValueError(f'A state of order {self.order} has no wavefunction. Use order="full".')
        return to_complex(jnp.moveaxis(self.body, -2, 0))

    @property
    def basis(self) -> Array:
        """The modes as orthonormal rows over the points of the space."""
        if not self.layout.moving:
            return jnp.eye(self.modes, dtype=complex)
        if self.frame is None:
            raise ValueError("This result kept no orbitals. Solve with keep=1 or higher, or use observe.")
        return to_complex(jnp.asarray(self.frame))

    @property
    def vector(self) -> Any:
        """The real numbers that are propagated."""
        parts = [part.ravel() for part in (self.body, self.frame) if part is not None]
        return namespace(parts).concatenate(parts)

    def packed(self, order: int) -> Array:
        return self.layout.reduce(self.body, order)

    def map(self, f: Callable[..., Any], *arguments: Any) -> Any:
        return map_states(f, (self,), arguments)

    def truncate(self, order: int) -> "State":
        """The state that holds only the RDMs up to `order`."""
        return self.map(_truncate, self.available(order))


@program
def map_states(f: Callable[..., Any], states: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
    """f(*states, *arguments) over the leading axes of the states, a bounded number at a time."""
    batch = states[0].body.shape[:-2]
    if not batch:
        return f(*states, *arguments)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), states)
    each = sum(s.layout.size * (s.modes**2 if s.layout.wave else 1) for s in states)

    def one(members: tuple[Any, ...]) -> Any:
        return f(*members, *arguments)

    out = jax.vmap(one)(flat) if each < 2**10 and each * math.prod(batch) < 2**21 else jax.lax.map(one, flat)
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), out)


def check_state(state: Any) -> None:
    check_type("state", state, State, "a State, from condensate, from_rdm, result.state or the like")


def check_source(source: Any, order: int = 1) -> None:
    """Check that `source` is a state or a result, and that it holds the RDM of this order."""
    check_type("source", source, Measurable, "a State or a Result")
    source.available(order)


def on_points(state: State, rows: Array) -> Array:
    """Functions stored as rows of √w φ, as columns of their values."""
    space = state.space
    if not isinstance(space, AbstractGrid):
        return rows.T
    return rows.T.reshape(*space.shape, -1) / np.sqrt(space.weights)[..., None]


def diagonal(state: State, rows: Array) -> Array:
    """⟨x|ρ₁|x⟩, where the modes are given by `rows` over the points x."""
    return ((_rdm(state, 1).T @ rows) * rows.conj()).real.sum(0)


def _rdm(state: State, order: int) -> Array:
    return unpack(state.packed(order))


def _populations(state: State, order: int) -> Array:
    return eigh(_rdm(state, order))[0][::-1]


def _natural_orbitals(state: State, order: int) -> Array:
    vectors = eigh(_rdm(state, order))[1][:, ::-1]
    return on_points(state, vectors.T @ state.basis) if order == 1 else vectors


def _density(state: State) -> Array:
    space = state.space
    if isinstance(space, AbstractGrid):
        return diagonal(state, state.basis).reshape(space.shape) / space.weights
    return jnp.diagonal(state.packed(1))


def _orbitals(state: State) -> Array:
    return on_points(state, state.basis)


def _truncate(state: State, order: int) -> State:
    layout = dataclasses.replace(state.layout, order=order, wave=False)
    return State(state.packed(order), state.frame, state.count, layout)
