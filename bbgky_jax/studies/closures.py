"""Tools to judge a closure."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..api.problem import check_pair
from ..base import Array, Scalar, as_count, check_type, dagger, program
from ..closures.base import AbstractClosure, Closure, Given, asked_by, given_to
from ..closures.ursell import AbstractUrsellClosure
from ..fock.basis import dimension
from ..fock.dense import as_matrix, conjugated
from ..fock.kernels import family, partial_trace
from ..fock.operators import change_basis
from ..fock.packing import pack, unpack
from ..fock.sectors import product_wave
from ..methods.hierarchy.rdm import Rdm
from ..observables.spectra import trace_norm
from ..results.result import Result
from ..states.bases import FixedBasis
from ..states.state import Measurable, State, check_source
from ..systems.base import System
from ..systems.spaces import Sites
from .proposals import Probe, cumulant_defects, cumulant_misfit, require_room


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


def _given_at(closure: Closure, system: System, state: State, t: Scalar) -> Given:
    now = state.representation.basis.elements(system, t, state.packed_orbitals)
    return given_to(closure, now.h, now.v)


def given_along(closure: Closure, system: System | None, source: Measurable) -> Given:
    """What the closure asks for of the Hamiltonian, at each time of a result. A state is at t = 0."""
    if not (asked := asked_by(closure)):
        return {}
    if system is None:
        raise ValueError(f"{type(closure).__name__} asks for {' and '.join(asked)}, so it needs the run's system too.")
    if isinstance(source, Result):
        check_pair(system, source.state_at(0))
        return jax.lax.map(lambda saved: _given_at(closure, system, *saved), (source.states, source.times))
    check_pair(system, cast(State, source))
    return _given_at(closure, system, cast(State, source), 0.0)


def _along(f: Callable[..., Array], source: Measurable, closure: Closure, order: int, system: System | None) -> Array:
    """f(state, closure, order, given), for each state of the source."""
    given = given_along(closure, system, source)
    if not given or not isinstance(source, Result):
        return source.map(f, closure, order, given)
    return source.masked(jax.lax.map(lambda saved: f(saved[0], closure, order, saved[1]), (source.states, given)))


def _apply(state: State, closure: AbstractClosure, order: int, given: Given) -> Array:
    return unpack(closure.extend(state.packed(order), state.modes, order, state.count, **given))


def apply_closure(closure: AbstractClosure, source: Measurable, order: int, *, system: System | None = None) -> Array:
    """The compatible RDM of order + 1 that a closure makes from the RDM of this order.

    Args:
        closure: A closure.
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        order: The order that is closed.
        system: Only a closure that asks for h or v needs it.

    Returns:
        A matrix over the number states of order + 1 particles.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.apply_closure(bb.ClusterClosure(), state, 2).shape
        (4, 4)
    """
    check_source(source, order)
    if isinstance(closure, AbstractUrsellClosure):
        raise ValueError(
            f"{type(closure).__name__} closes cumulants of labelled particles, and proposes no RDM over number "
            "states. To judge it, use closure_error or converge."
        )
    _check(closure, source.modes, order)
    return _along(_apply, source, closure, int(order), system)


def misfit(state: State, closure: Closure, order: int, given: Given) -> Array:
    """The closure's RDM of order + 1 less the true one. An Ursell closure's is over labelled particles."""
    if isinstance(closure, AbstractUrsellClosure):
        return as_matrix(cumulant_misfit(state, closure, order, given))
    return _apply(state, cast(AbstractClosure, closure), order, given) - state.rdm(order + 1)


def _error(state: State, closure: Closure, order: int, given: Given) -> Array:
    return trace_norm(misfit(state, closure, order, given)) / 2


def closure_error(closure: Closure, exact: Measurable, order: int, *, system: System | None = None) -> Array:
    """The trace distance between a closure's RDM of order + 1 and the true one, along an exact run.

    Args:
        closure: A closure.
        exact: A result of the order "full".
        order: The order that is closed.
        system: Only a closure that asks for h or v needs it.

    Returns:
        An array of shape (times,).

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> exact = bb.solve(system, bb.condensate(system, 10, "full", orbital=[1, 0]), np.linspace(0, 1, 11))
        >>> bool(bb.closure_error(bb.ClusterClosure(), exact, 2).max() < 1e-3)
        True
    """
    check_source(exact, as_count("order", order) + 1)
    _check(closure, exact.modes, order)
    if isinstance(closure, AbstractUrsellClosure) and exact.representation.basis.species:
        raise ValueError("A proposed cumulant is for one species. Pass exact.species(name).")
    return _along(_error, exact, closure, int(order), system)


class ClosureDefects(NamedTuple):
    """What `check_closure` returns: the largest element by which each property fails. About 1e-13 means that it holds.

    Examples:
        >>> defects = bb.check_closure(bb.ClusterClosure(), 2, 2)
        >>> bool(defects.covariance < 1e-12)
        True
    """

    hermiticity: float  # Of the proposal. The solver uses its Hermitian part.
    proposal_compatibility: float  # How much the library has to repair.
    compatibility: float
    covariance: float
    condensate: float  # The error on a pure condensate.


def _condensate(orbital: Array, order: int) -> Array:
    psi = product_wave(orbital, order)
    return psi[:, None] * psi.conj()


def _rdm_defects(closure: AbstractClosure, probe: Probe) -> list[Array]:
    rho, pure, order, particles, given, u, turned = probe
    m = len(u)

    def extended(rho: Array, given: Given) -> Array:
        return unpack(closure.extend(pack(rho), m, order, particles, **given))

    propose: Callable[..., Array] = closure.propose
    proposal = propose(family(rho, m, order), particles, **given)
    below = change_basis(u, order)
    above = change_basis(u, order + 1)
    closed = extended(rho, given)
    return [
        proposal - dagger(proposal),
        partial_trace(proposal, m, order + 1) - rho,
        partial_trace(closed, m, order + 1) - rho,
        extended(below @ rho @ dagger(below), turned) - above @ closed @ dagger(above),
        extended(pure, given) - _condensate(u[:, 0], order + 1),
    ]


@program
def _defects(closure: Closure, rho: Array, u: Array, order: int, particles: Array, given: Given) -> list[Array]:
    turned = {name: _turned(u, x) for name, x in given.items()}
    probe = Probe(rho, _condensate(u[:, 0], order), order, particles, given, u, turned)
    if isinstance(closure, AbstractUrsellClosure):
        differences = cumulant_defects(closure, probe)
    else:
        differences = _rdm_defects(cast(AbstractClosure, closure), probe)
    return [jnp.abs(x).max() for x in differences]


def _turned(u: Array, x: Array) -> Array:
    """h or v in another basis."""
    return u @ x @ dagger(u) if x.ndim == 2 else conjugated(u, x.swapaxes(1, 2)).swapaxes(1, 2)


def _noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _random_term(rng: np.random.Generator, name: str, modes: int, particles: float) -> np.ndarray:
    """h, or a v whose mean field is about as large."""
    if name == "h":
        h = _noise(rng, modes, modes)
        return (h + h.conj().T) / 2
    v = _noise(rng, *(modes,) * 4)
    v = v + v.transpose(1, 0, 3, 2)
    return (v + v.transpose(2, 3, 0, 1).conj()) / (4 * particles)


def check_closure(closure: Closure, modes: int, order: int, *, particles: int = 20, seed: int = 0) -> ClosureDefects:
    """Test a closure on a random complex RDM and Hamiltonian, and under a random change of basis.

    Args:
        closure: A closure.
        modes: The number of modes.
        order: The order that is closed.
        particles: The N that the closure is told.
        seed: For the random input.

    Returns:
        The `ClosureDefects`.

    Examples:
        >>> bool(bb.check_closure(bb.ClusterClosure(), 2, 2).compatibility < 1e-12)
        True
    """
    modes = as_count("modes", modes)
    order = as_count("order", order)
    rng = np.random.default_rng(seed)
    _check(closure, modes, order)
    count = float(as_count("particles", particles, order + 1))
    x = _noise(rng, dimension(modes, order), 3)
    u = np.linalg.qr(_noise(rng, modes, modes))[0]
    rho = x @ dagger(x) / np.linalg.norm(x) ** 2
    given = {name: _random_term(rng, name, modes, count) for name in asked_by(closure)}
    return ClosureDefects(*map(float, _defects(closure, rho, u, order, np.asarray(count), given)))
