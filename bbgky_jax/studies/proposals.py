"""What an Ursell closure proposes, beside the true cumulant and beside what a cumulant must satisfy."""

from typing import NamedTuple

import jax.numpy as jnp

from ..base import Array, dagger
from ..closures.base import Given
from ..closures.ursell import AbstractUrsellClosure
from ..fock.dense import adjoint, conjugated, from_dense, to_dense
from ..fock.kernels import family
from ..fock.operators import change_basis
from ..fock.packing import pack
from ..methods.hierarchy.cumulants import Cumulants
from ..states.bases import FixedBasis
from ..states.state import State
from ..systems.spaces import Sites


def _kind(modes: int, order: int) -> Cumulants:
    return Cumulants(FixedBasis(Sites((modes,)), modes), order)


def require_room(modes: int, order: int) -> None:
    kind = _kind(modes, order)
    kind.require(kind.workspace() + kind.proposal_bytes)


def _cumulants(packed: Array, modes: int, order: int) -> list[Array]:
    kind = _kind(modes, order)
    return kind.split(kind.from_rdms(family(packed, modes, order)))


def cumulant_misfit(state: State, closure: AbstractUrsellClosure, order: int, given: Given) -> Array:
    """The closure's c_{ō+1} less the true one, as a dense tensor. Their ρ_{ō+1} differ by the same."""
    m = state.modes
    own = state.representation
    if isinstance(own, Cumulants):
        *lower, true = own.split(state.coefficients, order + 1)
    else:
        *lower, true = _cumulants(state.packed(order + 1), m, order + 1)
    return to_dense(closure.next_cumulant(lower, m, state.count, **given) - true, m, order + 1)


class Probe(NamedTuple):
    """Random input for a closure."""

    rho: Array  # A mixed RDM of this order,
    pure: Array  # and that of a condensate.
    order: int
    particles: Array
    given: Given
    u: Array  # A change of basis,
    turned: Given  # and the Hamiltonian after it.


def cumulant_defects(closure: AbstractUrsellClosure, probe: Probe) -> list[Array]:
    """The defects of a proposed cumulant, in the order of `ClosureDefects`."""
    rho, pure, order, particles, given, u, turned = probe
    m = len(u)
    turn = change_basis(u, order)

    def closed(rho: Array, given: Given) -> Array:
        proposed = closure.next_cumulant(_cumulants(pack(rho), m, order), m, particles, **given)
        return to_dense(proposed, m, order + 1)

    proposal = closure.proposal(_cumulants(pack(rho), m, order), m, particles, **given)
    kept = closed(rho, given)
    return [
        proposal - adjoint(proposal),
        jnp.trace(to_dense(from_dense(proposal), m, order + 1)),
        jnp.trace(kept),
        closed(turn @ rho @ dagger(turn), turned) - conjugated(u, kept),
        closed(pure, given),
    ]
