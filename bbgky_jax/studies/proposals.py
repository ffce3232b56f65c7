"""What an Ursell closure proposes, beside the true cumulant and beside what a cumulant must satisfy."""

import jax.numpy as jnp

from ..base import Array, dagger
from ..closures.ursell import AbstractUrsellClosure
from ..dynamics.bases import FixedBasis
from ..dynamics.representations.cumulants import Cumulants
from ..fock.dense import adjoint, conjugated, from_dense, to_dense
from ..fock.kernels import family
from ..fock.operators import change_basis
from ..fock.packing import pack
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


def cumulant_misfit(state: State, closure: AbstractUrsellClosure, order: int) -> Array:
    """The closure's c_{ō+1} less the true one, as a dense tensor. Their ρ_{ō+1} differ by the same."""
    m, own = state.modes, state.representation
    if isinstance(own, Cumulants):
        *lower, true = own.split(state.coefficients, order + 1)
    else:
        *lower, true = _cumulants(state.packed(order + 1), m, order + 1)
    return to_dense(closure.next_cumulant(lower, m, state.count) - true, m, order + 1)


def cumulant_defects(
    closure: AbstractUrsellClosure, rho: Array, pure: Array, u: Array, order: int, particles: Array
) -> list[Array]:
    """In the order of `ClosureDefects`, from a mixed RDM, that of a condensate, and a change of basis."""
    m, turn = len(u), change_basis(u, order)

    def closed(rho: Array) -> Array:
        return to_dense(closure.next_cumulant(_cumulants(pack(rho), m, order), m, particles), m, order + 1)

    proposal, kept = closure.proposal(_cumulants(pack(rho), m, order), m, particles), closed(rho)
    return [
        proposal - adjoint(proposal),
        jnp.trace(to_dense(from_dense(proposal), m, order + 1)),
        jnp.trace(kept),
        closed(turn @ rho @ dagger(turn)) - conjugated(u, kept),
        closed(pure),
    ]
