"""The state object, and the measurements that it shares with a result."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import as_count, check_choice, check_type, is_traced
from ..base.compiling import program
from ..base.linalg import eigh
from ..base.memory import magnitude, require
from ..dynamics.bases import Basis
from ..dynamics.representations.base import Representation
from ..fock.basis import dimension
from ..fock.packing import unpack
from ..systems.spaces import Space, Stacked, by_species, is_grid

Order = int | Literal["full", "wigner"]


class Measurable(eqx.Module):
    """A state, or the states along a run. In the second case every value has time as its first axis."""

    if TYPE_CHECKING:

        @property
        def representation(self) -> Representation: ...

    @abc.abstractmethod
    def map(self, f: Callable[..., Any], *arguments: Any) -> Any:
        """f(state, *arguments), compiled, for each state that this holds."""

    @property
    def modes(self) -> int:
        return self.representation.modes

    @property
    def space(self) -> Space:
        """The grid, or the sites of a fixed basis."""
        return self.representation.space

    @property
    def on_grid(self) -> bool:
        return is_grid(self.space)

    @property
    def atoms(self) -> Array:
        """The mean number of atoms that are left."""
        return self.map(tuples_left, 1)

    @property
    def spare_populations(self) -> np.ndarray:
        """For each species with several orbitals, the share of it in the least occupied one, along the last axis."""
        return spare_populations(np.asarray(self.rdm(1)), self.representation.basis)

    def available(self, order: Any, lowest: int = 1) -> int:
        """`order` as an integer, if the RDM of that order is known here."""
        order, top = as_count("the order of the RDM", order, lowest), self.representation.order
        if order > top:
            remedy = self.representation.order_remedy
            raise ValueError(f"The RDM of order {order} is not available: the highest is {top}. {remedy}")
        what = f"The RDM of order {order} ({magnitude(dimension(self.modes, order))} states)"
        require(self.representation.reduction_bytes(order), what, "Lower the order.")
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
        return self.map(_orbitals) if self.on_grid else None


class State(Measurable):
    """The coefficients of some representation, and on a grid the orbitals. Make one with `condensate` or its kin."""

    coefficients: Any
    packed_orbitals: Any
    count: Any  # N, as a float so that it is traced.
    representation: Representation = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"State(particles={self.particles}, order={self.order!r}, modes={self.modes}, space={self.space})"

    @property
    def order(self) -> Order:
        return self.representation.label

    @property
    def particles(self) -> Any:
        if isinstance(space := self.space, Stacked):
            return {name: x.particles for name, x in zip(space.names, self.representation.basis.species)}
        if self.order == "full":
            return self.representation.order
        return self.count if is_traced(self.count) or np.ndim(self.count) else int(self.count)

    @property
    def wavefunction(self) -> Array:
        """The amplitudes of the number states, up to a global phase. Only for order "full"."""
        return self.representation.amplitudes(self.coefficients)

    @property
    def mode_functions(self) -> Array:
        """The modes as orthonormal rows over the points of the space."""
        return self.representation.basis.functions(self.packed_orbitals)

    @property
    def vector(self) -> Any:
        """The real numbers that are propagated."""
        return self.representation.flatten(self.coefficients, self.packed_orbitals)

    @property
    def pair_tensor(self) -> Array:
        """⟨ij|ρ₂|qp⟩."""
        return unpack(self.representation.pair_tensor(self.coefficients).reshape(self.modes**2, -1)).reshape(
            (self.modes,) * 4
        )

    def packed(self, order: int) -> Array:
        return self.representation.reduce(self.coefficients, order)

    def map(self, f: Callable[..., Any], *arguments: Any) -> Any:
        return map_states(f, (self,), arguments)

    def species(self, name: str) -> "State":
        """One species of a mixture, to which the usual observables apply."""
        return self.map(_species, species_index(self.space, name))

    def truncate(self, order: int) -> "State":
        """The state that holds only the RDMs up to `order`."""
        return self.map(_truncate, self.available(order))


@program
def map_states(f: Callable[..., Any], states: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
    """f(*states, *arguments) over the leading axes of the states, a bounded number at a time."""
    batch = states[0].coefficients.shape[: -len(states[0].representation.shape)]
    if not batch:
        return f(*states, *arguments)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), states)
    each = sum(
        s.representation.size + s.representation.reduction_bytes(min(2, s.representation.order)) // 48 for s in states
    )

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


def diagonal(state: State, rows: Array) -> Array:
    """⟨x|ρ₁|x⟩, where the modes are given by `rows` over the points x."""
    return ((_rdm(state, 1).T @ rows) * rows.conj()).real.sum(0)


def spare_populations(rho1: np.ndarray, basis: Basis) -> np.ndarray:
    rho1 = np.nan_to_num(rho1)
    spectra = [np.linalg.eigvalsh(rho1[..., own, :][..., own]) for own in basis.owners if own.sum() > 1]
    return np.stack([np.zeros(rho1.shape[:-2]), *(x[..., 0] / (x.sum(-1) + 1e-300) for x in spectra)], -1)


def tuples_left(state: State, order: int) -> Any:
    """The mean number of ways to pick this many of the atoms that are left, in order."""
    survival = state.representation.survival(state.coefficients, order)
    return math.prod(state.count - k for k in range(order)) * (1.0 if survival is None else survival)


def modes_by_species(basis: Basis) -> Any:
    """As the argument `modes` gives them."""
    return dict(zip(basis.space.names, basis.mode_counts)) if isinstance(basis.space, Stacked) else basis.modes


def species_index(space: Space, name: str) -> int:
    if not isinstance(space, Stacked):
        raise ValueError(f"This is not a mixture, so it has no species {name!r}. Measure it directly.")
    check_choice("species", name, space.names)
    return space.names.index(name)


def _species(state: State, index: int) -> State:
    whole: Any = state.representation
    coefficients, representation = whole.species(state.coefficients, index)
    orbitals = state.packed_orbitals
    if orbitals is not None:
        orbitals = by_species(state.space, orbitals)[:, whole.basis.owners[index], index]
    return State(coefficients, orbitals, 0 * state.count + whole.basis.species[index].particles, representation)


def _rdm(state: State, order: int) -> Array:
    return unpack(state.packed(order))


def _populations(state: State, order: int) -> Array:
    return eigh(_rdm(state, order))[0][::-1]


def _natural_orbitals(state: State, order: int) -> Array:
    vectors = eigh(_rdm(state, order))[1][:, ::-1]
    return state.representation.basis.values(vectors.T @ state.mode_functions) if order == 1 else vectors


def _density(state: State) -> Array:
    if state.on_grid:
        return diagonal(state, state.mode_functions).reshape(state.space.shape) / state.space.weights
    return state.representation.basis.shaped(jnp.diagonal(state.packed(1)))


def _orbitals(state: State) -> Array:
    return state.representation.basis.values(state.mode_functions)


def _truncate(state: State, order: int) -> State:
    representation = state.representation
    coefficients = representation.truncate(state.coefficients, order)
    return State(coefficients, state.packed_orbitals, state.count, representation.lowered(order))
