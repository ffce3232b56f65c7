"""Tools to judge a closure."""

from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..base import Array, as_count, check_type, dagger
from ..closures.base import AbstractClosure, Closure
from ..closures.ursell import AbstractUrsellClosure
from ..dynamics.bases import FixedBasis
from ..dynamics.representations.rdm import Rdm
from ..fock.basis import dimension
from ..fock.dense import as_matrix
from ..fock.kernels import family, partial_trace
from ..fock.operators import change_basis
from ..fock.packing import pack, unpack
from ..fock.sectors import product_wave
from ..observables.spectra import trace_norm
from ..states.state import Measurable, State, check_source
from ..systems.spaces import Sites
from .proposals import cumulant_defects, cumulant_misfit, require_room


def check_is_closure(closure: Closure) -> None:
    check_type("closure", closure, Closure, "a closure, such as ClusterClosure() or LearnedClosure(2)")


def _check(closure: Closure, modes: int, order: int) -> None:
    check_is_closure(closure)
    closure.check(modes, order)
    if isinstance(closure, AbstractUrsellClosure):
        require_room(modes, order)
    else:
        representation = Rdm(FixedBasis(Sites((modes,)), modes), order)
        representation.require(representation.forming_workspace(1))


def _apply(state: State, closure: AbstractClosure, order: int) -> Array:
    return unpack(closure.extend(state.packed(order), state.modes, order, state.count))


def apply_closure(closure: AbstractClosure, source: Measurable, order: int) -> Array:
    """The compatible RDM of order + 1 that the closure makes from the RDM of this order."""
    check_source(source, order)
    if isinstance(closure, AbstractUrsellClosure):
        raise ValueError(
            f"{type(closure).__name__} closes cumulants of labelled particles, and proposes no RDM over number "
            "states. To judge it, use closure_error or converge."
        )
    _check(closure, source.modes, order)
    return source.map(_apply, closure, int(order))


def misfit(state: State, closure: Closure, order: int) -> Array:
    """The closure's RDM of order + 1 less the true one. An Ursell closure's is over labelled particles."""
    if isinstance(closure, AbstractUrsellClosure):
        return as_matrix(cumulant_misfit(state, closure, order))
    return _apply(state, cast(AbstractClosure, closure), order) - state.rdm(order + 1)


def _error(state: State, closure: Closure, order: int) -> Array:
    return trace_norm(misfit(state, closure, order)) / 2


def closure_error(closure: Closure, exact: Measurable, order: int) -> Array:
    """The trace distance between the closure at this order and the true RDM of order + 1, along a "full" run."""
    check_source(exact, as_count("order", order) + 1)
    _check(closure, exact.modes, order)
    if isinstance(closure, AbstractUrsellClosure) and exact.representation.basis.species:
        raise ValueError("A proposed cumulant is for one species. Pass exact.species(name).")
    return exact.map(_error, closure, int(order))


class ClosureDefects(NamedTuple):
    """The largest element by which each property fails. About 1e-13 means that it holds."""

    hermiticity: float  # Of the proposal. The solver uses its Hermitian part.
    proposal_compatibility: float  # How much the library has to repair.
    compatibility: float
    covariance: float
    condensate: float  # The error on a pure condensate.


def _condensate(orbital: Array, order: int) -> Array:
    psi = product_wave(orbital, order)
    return psi[:, None] * psi.conj()


def _rdm_defects(closure: AbstractClosure, rho: Array, u: Array, order: int, particles: Array) -> list[Array]:
    m = len(u)

    def extended(rho: Array) -> Array:
        return unpack(closure.extend(pack(rho), m, order, particles))

    proposal = closure.propose(family(rho, m, order), particles)
    below, above, closed = change_basis(u, order), change_basis(u, order + 1), extended(rho)
    return [
        proposal - dagger(proposal),
        partial_trace(proposal, m, order + 1) - rho,
        partial_trace(closed, m, order + 1) - rho,
        extended(below @ rho @ dagger(below)) - above @ closed @ dagger(above),
        extended(_condensate(u[:, 0], order)) - _condensate(u[:, 0], order + 1),
    ]


@eqx.filter_jit
def _defects(closure: Closure, rho: Array, u: Array, order: int, particles: Array) -> list[Array]:
    if isinstance(closure, AbstractUrsellClosure):
        differences = cumulant_defects(closure, rho, _condensate(u[:, 0], order), u, order, particles)
    else:
        differences = _rdm_defects(cast(AbstractClosure, closure), rho, u, order, particles)
    return [jnp.abs(x).max() for x in differences]


def check_closure(closure: Closure, modes: int, order: int, *, particles: int = 20, seed: int = 0) -> ClosureDefects:
    """Test a closure on a random complex RDM, and under a random change of basis."""
    modes, order, rng = as_count("modes", modes), as_count("order", order), np.random.default_rng(seed)
    _check(closure, modes, order)
    x, u = (rng.normal(size=s) + 1j * rng.normal(size=s) for s in ((dimension(modes, order), 3), (modes, modes)))
    rho, count = x @ dagger(x) / np.linalg.norm(x) ** 2, np.asarray(float(as_count("particles", particles, order + 1)))
    return ClosureDefects(*map(float, _defects(closure, rho, np.linalg.qr(u)[0], order, count)))
