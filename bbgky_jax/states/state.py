"""The state object, and the measurements that it shares with a result."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import (
    TINY,
    Array,
    Scalar,
    as_count,
    check_choice,
    check_type,
    eigh,
    in_reach,
    is_traced,
    magnitude,
    require,
)
from ..base.compiling import brief_program
from ..fock.basis import dimension
from ..fock.interactions import Interaction
from ..fock.packing import unpack
from ..systems.spaces import Space, by_name, by_species, function_values, is_grid, is_spinor, shaped
from .abilities import Hierarchy, Pure
from .arguments import ModeCounts, Particles
from .bases import Basis, Potentials
from .profiles import Profiled
from .representation import Order, Representation, with_ability

# The rows of a state's `distributions`.
POINTS = 0
MOMENTA = 1
# What a state's `made_under` counts. The first is for none, and the last for any that is not listed.
KNOWN_CLOSURES = (
    "",
    "ClusterClosure",
    "UrsellClosure",
    "LearnedClosure",
    "LearnedUrsellClosure",
    "AlternativeClosure",
    "CumulantClosure",
    "a closure of your own",
)
# Numbers in one state and in all, up to which vmap beats a loop.
_VECTORISED = 2**10
_ALL_VECTORISED = 2**21


class Measurable(eqx.Module):
    """A state, or the states along a run. In the second case every value has time as its first axis."""

    if TYPE_CHECKING:

        @property
        def representation(self) -> Representation: ...

    @abc.abstractmethod
    def map(self, f: Callable[..., PyTree], *arguments: object) -> PyTree:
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
        """For each species with several orbitals, the fraction of it in the least occupied one, along the last axis."""
        if not self.representation.basis.moves:
            return np.zeros((*np.shape(self.atoms), 1))
        return spare_populations(np.asarray(self.rdm(1)), self.representation.basis)

    def check_order(self, order: int, lowest: int = 1) -> int:
        """`order` as an integer, if the means of operators on that many particles are known here."""
        if self.representation.order == 0:
            raise ValueError(self.representation.order_remedy)
        order = as_count("the order of the RDM", order, lowest)
        top = self.representation.order
        if order > top:
            remedy = self.representation.order_remedy
            raise ValueError(f"The RDM of order {order} is not available: the highest is {top}. {remedy}")
        return order

    def available(self, order: int, lowest: int = 1) -> int:
        """`order` as an integer, if that RDM is known here and fits in memory."""
        order = self.check_order(order, lowest)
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
        """The values φ_j(x) of moving orbitals, of shape (*grid.shape, modes)."""
        return self.map(_orbitals) if self.representation.basis.moves else None


class State(Measurable):
    """The state of a gas: the coefficients of some representation, and on a grid the orbitals.

    Make one with `condensate`, `ground_state` or their kin. It is a pytree.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(state.natural_populations().round(3) + 0.0)
        [1. 0.]
    """

    coefficients: Array
    packed_orbitals: PyTree  # None on a fixed basis.
    count: Array  # N, as a float so that it is traced.
    representation: Representation = eqx.field(static=True)
    made_under: Array  # The closure that has made it. As a number, it keeps all states one kind of pytree.

    def __init__(
        self,
        coefficients: Array,
        packed_orbitals: Array | None,
        count: Array,
        representation: Representation,
        made_under: Array | None = None,
    ) -> None:
        self.coefficients = coefficients
        self.packed_orbitals = packed_orbitals
        self.count = count
        self.representation = representation
        self.made_under = np.zeros(np.shape(count)) if made_under is None else made_under

    def __repr__(self) -> str:
        return f"State(particles={self.particles}, order={self.order!r}, modes={self.modes}, space={self.space})"

    @property
    def order(self) -> Order:
        return self.representation.label

    @property
    def particles(self) -> Particles:
        if species := self.representation.basis.species:
            return by_name(self.space, [x.particles for x in species])
        if isinstance(self.representation, Pure):
            return self.representation.order
        return self.count if is_traced(self.count) or np.ndim(self.count) else int(self.count)

    @property
    def wavefunction(self) -> Array:
        """The amplitudes of the number states, up to a global phase. Only for order "full"."""
        return with_ability("Asking for the wavefunction", self.representation, Pure).amplitudes(self.coefficients)

    @property
    def mode_functions(self) -> Array:
        """The modes as orthonormal rows over the points of the space."""
        return self.representation.basis.functions(self.packed_orbitals)

    @property
    def vector(self) -> Array:
        """The real numbers that are propagated."""
        representation = self.representation
        batch = self.coefficients.shape[: -len(representation.shape)]
        return representation.flatten(self.coefficients, self.packed_orbitals).reshape(*batch, -1)

    @property
    def factors(self) -> tuple[Array, Array]:
        """Rows over the points with ρ₁ = Σ_k |left_k⟩⟨right_k| − `floor`."""
        return self.representation.factors(self.coefficients, self.packed_orbitals)

    @property
    def floor(self) -> Scalar:
        return self.representation.floor(self.coefficients)

    @property
    def distributions(self) -> Array:
        """The fraction of the atoms at each position (row 0) and at each momentum (row 1)."""
        return self.representation.distributions(self.coefficients, self.packed_orbitals)

    @property
    def has_points(self) -> bool:
        """Whether it is known over the points, which it is not if a run has left out its orbitals."""
        return self.packed_orbitals is not None or not self.representation.basis.moves

    def pair_mean(self, v: Interaction) -> Array:
        """⟨Σ_{i<j} v⟩."""
        return self.representation.pair_mean(self.coefficients, v, self.count)

    def interaction(self, fields: Potentials) -> Interaction:
        """An interaction between the densities at the points, in the form that `pair_mean` takes."""
        return self.representation.interaction(fields, self.packed_orbitals)

    def with_vector(self, vector: Array) -> "State":
        representation = self.representation
        if vector.shape[-1] == representation.size:
            vector = vector.reshape(*vector.shape[:-1], *representation.vector_shape)
        return State(*representation.unflatten(vector), self.count, representation)

    def packed(self, order: int) -> Array:
        return self.representation.reduce(self.coefficients, order)

    def map(self, f: Callable[..., PyTree], *arguments: object) -> PyTree:
        return in_reach(map_states(f, (self,), arguments))

    def species(self, name: str) -> "State":
        """One species of a mixture, to which the usual observables apply."""
        return self.map(_species, species_index(self.space, name))

    def truncate(self, order: int) -> "State":
        """The state that holds only the RDMs up to `order`."""
        return self.map(_truncate, self.available(order))


@brief_program
def map_states(f: Callable[..., PyTree], states: tuple[PyTree, ...], arguments: tuple[object, ...]) -> PyTree:
    """f(*states, *arguments) over the leading axes of the states, a bounded number at a time.

    After the first of `states`, an array with the same leading axes may stand in for one.
    """
    batch = states[0].coefficients.shape[: -len(states[0].representation.shape)]
    if not batch:
        return f(*states, *arguments)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), states)
    kinds = [state.representation for state in states if isinstance(state, State)]
    each = sum(x.size + dimension(x.modes, min(2, x.order)) ** 2 for x in kinds)

    def one(members: tuple[PyTree, ...]) -> PyTree:
        return f(*members, *arguments)

    small = each < _VECTORISED and each * math.prod(batch) < _ALL_VECTORISED
    out = jax.vmap(one)(flat) if small else jax.lax.map(one, flat)
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), out)


def noting_closure(state: State, name: str) -> State:
    """The state, marked as coming from the closure whose class has this name."""
    index = KNOWN_CLOSURES.index(name) if name in KNOWN_CLOSURES else len(KNOWN_CLOSURES) - 1
    return dataclasses.replace(state, made_under=np.full(np.shape(state.count), float(index)))


def check_state(state: object) -> None:
    check_type("state", state, State, "a State, from condensate, from_rdm, result.state or the like")


def check_source(source: Measurable, order: int | None = None) -> None:
    """Check that `source` is a state or a result, and that it can give the RDM of this order."""
    check_type("source", source, Measurable, "a State or a Result")
    if order is not None:
        source.available(order)


def spare_populations(rho1: Array, basis: Basis) -> np.ndarray:
    rho1 = np.nan_to_num(rho1)
    spectra = [np.linalg.eigvalsh(rho1[..., own, :][..., own]) for own in basis.owners if own.sum() > 1]
    return np.stack([np.zeros(rho1.shape[:-2]), *(x[..., 0] / (x.sum(-1) + TINY) for x in spectra)], -1)


def tuples_left(state: State, order: int) -> Array:
    """The mean number of ways to pick this many of the atoms that are left, in order."""
    survival = state.representation.survival(state.coefficients, order)
    return jnp.asarray(math.prod(state.count - k for k in range(order)) * survival)


def kept_as(own: Representation, keep: int | None) -> Representation:
    """The representation in which a run stores its states."""
    if keep is None:
        return own
    if keep == 0 and isinstance(own, Profiled):
        return cast(Representation, own.summary)
    return own.lowered(max(keep, 1))


def as_kept(state: State, keep: int | None) -> State:
    """What a run stores of a state. With 0, that is ρ₁ without the orbitals, or the distributions alone."""
    if keep is None:
        return state
    own = state.representation
    kept = kept_as(state.representation, keep)
    if kept.order == 0:
        return State(cast(Profiled, own).profiles(state.coefficients), None, state.count, kept)
    lower = state.truncate(kept.order)
    return lower if keep else State(lower.coefficients, None, lower.count, kept)


def modes_by_species(basis: Basis) -> ModeCounts:
    """The numbers of modes, in the form of the argument `modes`."""
    return by_name(basis.space, basis.mode_counts)


def species_index(space: Space, name: str) -> int:
    if is_spinor(space):
        raise ValueError(
            f"The component {name!r} of a Spinor has no state of its own, as its atoms are not conserved. "
            "density() has the components as its first axis. For more, use OfSpin, or species= of g1 and g2."
        )
    return component_index(space, name)


def component_index(space: Space, name: str) -> int:
    if not space.names:
        raise ValueError(f"This is not a mixture, so it has no species {name!r}. Measure it directly.")
    check_choice("species", name, space.names)
    return space.names.index(name)


def _species(state: State, index: int) -> State:
    whole = state.representation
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
    if order > 1:
        return vectors
    return function_values(state.space, state.representation.basis.functions(state.packed_orbitals, vectors.T))


def _density(state: State) -> Array:
    return shaped(state.space, state.distributions[POINTS] / state.space.weights.ravel())


def _orbitals(state: State) -> Array:
    return function_values(state.space, state.mode_functions)


def _truncate(state: State, order: int) -> State:
    own = state.representation
    lower = cast(Hierarchy, own.lowered(order))
    if isinstance(own, Hierarchy):
        return State(own.truncate(state.coefficients, order), state.packed_orbitals, state.count, lower)
    rdms = own.rdms(state.coefficients, order)
    if own.lossy:
        rdms = [rho * own.survival(state.coefficients, k) for k, rho in enumerate(rdms)]
    return State(lower.from_rdms(rdms), state.packed_orbitals, state.count, lower)
