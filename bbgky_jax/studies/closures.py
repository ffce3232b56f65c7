"""Tools to judge a closure."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..base import Array, as_count, check_type, dagger
from ..closures.base import AbstractClosure, Closure, Subject
from ..dynamics.bases import FixedBasis
from ..dynamics.representations.rdm import Rdm
from ..fock.basis import dimension
from ..fock.kernels import family, partial_trace
from ..fock.operators import change_basis
from ..fock.packing import pack, unpack
from ..fock.sectors import product_wave
from ..observables.spectra import trace_norm
from ..states.state import Measurable, State, check_source
from ..systems.spaces import Sites


def check_proposes(closure: Closure) -> None:
    check_type("closure", closure, Closure, "a closure, such as ClusterClosure() or LearnedClosure(2)")
    if closure.closes is not Subject.RDMS:
        raise ValueError(
            f"{type(closure).__name__} propagates cumulants of labelled particles, and proposes no RDM over number "
            'states. To judge it, solve with it and take the trace_distance to a "full" run, or use converge.'
        )


def _check(closure: AbstractClosure, modes: int, order: int) -> None:
    check_proposes(closure)
    closure.check(modes, order)
    representation = Rdm(FixedBasis(Sites((modes,)), modes), order)
    representation.require(representation.forming_workspace(1))


def _apply(state: State, closure: AbstractClosure, order: int) -> Array:
    return unpack(closure.extend(state.packed(order), state.modes, order, state.count))


def apply_closure(closure: AbstractClosure, source: Measurable, order: int) -> Array:
    """The compatible RDM of order + 1 that the closure makes from the RDM of this order."""
    check_source(source, order)
    _check(closure, source.modes, order)
    return source.map(_apply, closure, int(order))


def _error(state: State, closure: AbstractClosure, order: int) -> Array:
    return trace_norm(_apply(state, closure, order) - state.rdm(order + 1)) / 2


def closure_error(closure: AbstractClosure, exact: Measurable, order: int) -> Array:
    """The trace distance between the closure at this order and the true RDM of order + 1, along a "full" run."""
    check_source(exact, as_count("order", order) + 1)
    _check(closure, exact.modes, order)
    return exact.map(_error, closure, int(order))


class ClosureDefects(NamedTuple):
    """The largest element by which each property fails. About 1e-13 means that it holds."""

    hermiticity: float  # Of the proposal. The solver uses its Hermitian part.
    proposal_compatibility: float  # How much the library has to repair.
    compatibility: float
    covariance: float
    condensate: float  # The error on a pure condensate.


@eqx.filter_jit
def _defects(closure: AbstractClosure, rho: Array, u: Array, order: int, particles: Array) -> list[Array]:
    m = len(u)

    def extended(rho: Array) -> Array:
        return unpack(closure.extend(pack(rho), m, order, particles))

    proposal = closure.propose(family(rho, m, order), particles)
    below, above, closed = change_basis(u, order), change_basis(u, order + 1), extended(rho)
    pure = [psi[:, None] * psi.conj() for psi in (product_wave(u[:, 0], o) for o in (order, order + 1))]
    differences = (
        proposal - dagger(proposal),
        partial_trace(proposal, m, order + 1) - rho,
        partial_trace(closed, m, order + 1) - rho,
        extended(below @ rho @ dagger(below)) - above @ closed @ dagger(above),
        extended(pure[0]) - pure[1],
    )
    return [jnp.abs(x).max() for x in differences]


def check_closure(
    closure: AbstractClosure, modes: int, order: int, *, particles: int = 20, seed: int = 0
) -> ClosureDefects:
    """Test a closure on a random complex RDM, and under a random change of basis."""
    modes, order, rng = as_count("modes", modes), as_count("order", order), np.random.default_rng(seed)
    _check(closure, modes, order)
    x, u = (rng.normal(size=s) + 1j * rng.normal(size=s) for s in ((dimension(modes, order), 3), (modes, modes)))
    rho, count = x @ dagger(x) / np.linalg.norm(x) ** 2, np.asarray(float(as_count("particles", particles, order + 1)))
    return ClosureDefects(*map(float, _defects(closure, rho, np.linalg.qr(u)[0], order, count)))
