"""Correlations of one-body operators at equal and at different times.

To leading order in 1/N, an observable is linear in the noise that has entered: that of the first state, and that of
each loss since. Its coefficients are the gradients of its mean by the field. docs/theory.md has the formula.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ...api.problem import check_pair, make_problem
from ...api.solve import solve
from ...base import (
    TINY,
    Array,
    Cause,
    Diagnostic,
    Split,
    array_module,
    collecting,
    is_traced,
    is_transformed,
    program,
    require,
    show,
    stop_gradient,
    warn,
)
from ...fields.splitting import splits
from ...methods.table import method_of
from ...observables.operators import Observable, OfComponents, OneBody, as_operator, converts
from ...observables.spin import HALVES, has_two_levels
from ...observables.two_times import Correlations
from ...solver.problem import Problem, check_pulses
from ...solver.split_step.solver import SplitStep
from ...states.state import State
from ...systems.base import System
from .flows import Flow, OfField, OfWavefunction
from .passes import Route, choose_steps, kept_fields
from .starts import Start, as_start

Operators = Sequence[Observable] | Mapping[str, Observable] | None
OPTIONS = ("dissipation", "pulses", "rtol", "atol", "dt", "max_step", "max_steps", "units")
_LINEAR = 0.02  # The fraction of the atoms that one fluctuation may move. For a spin, that is a spread of 0.3 radians.
_SUMMED = 0.02  # Of a variance: how far the two rules for its noise may differ. Simpson's is then right to about 1e-3.
_UNSEEN = 1e-9  # The atoms of the condensate, roughly, below which an operator sees none.
_COPIES = 6  # Of the gradients and of the correlations, in a step back.


def _named(operators: Operators, state: State) -> dict[str, OneBody]:
    if operators is None:
        if not has_two_levels(state) or (state.on_grid and not state.space.names):
            raise ValueError("operators must list the one-body operators. Only two components or modes have a default.")
        return {f"J_{axis}": OfComponents(half[..., None], True) for axis, half in zip("xyz", HALVES)}
    if not isinstance(operators, Mapping | tuple | list | np.ndarray | jax.Array) or not len(operators):
        raise TypeError(f"operators must be a list of one-body operators, or a dict of them, not {show(operators)}.")
    given = operators if isinstance(operators, Mapping) else dict(enumerate(operators))
    found = {}
    for name, operator in given.items():
        found[str(name)] = form = as_operator(operator, state)
        if form.bodies != 1 or not (form.hermitian or is_traced(form)):
            raise ValueError(f"correlations takes Hermitian one-body operators, and operators[{name!r}] is none.")
        if converts(form, state.space):
            raise ValueError(f"operators[{name!r}] turns one species into another, which a Mixture forbids.")
    return cast(dict[str, OneBody], found)


def _grouped(operators: Sequence[OneBody]) -> tuple[OneBody, ...]:
    """Neighbours of one form are stacked, so that they are compiled once."""

    def form(operator: OneBody) -> PyTree:
        return jax.tree.structure(operator), [(x.shape, x.dtype) for x in jax.tree.leaves(operator)]

    return tuple(
        jax.tree.map(lambda *x: array_module(x).stack(x), *group) for _, group in itertools.groupby(operators, form)
    )


class _Found(NamedTuple):
    atoms: Array
    means: Array
    values: Array
    moved: Array  # For each time and operator, the fraction of the atoms that its fluctuation moves,
    unsure: Array  # and the fraction of its variance by which the two rules for the noise differ.
    blind: Array  # For each operator, whether it sees no condensate at any time.


@program
def _computed(flow: Flow, problem: Problem, start: Start) -> _Found:
    y = start.vector()
    count = start.state.count
    stops = problem.stops
    steps, legs = choose_steps(stop_gradient(problem))
    # The steps are fractions of their legs, whose ends keep their derivatives.
    arrivals = jnp.where(stops.idle, problem.times[0], stops.time)
    legs = legs._replace(clock=legs.clock._replace(start=jnp.append(problem.times[0], arrivals[:-1]), stop=stops))
    route = Route(flow, steps)
    starts, arrived = route.onward(legs, y)
    saved = arrived[problem.slots]
    means, of_means = jax.lax.map(flow.measured, saved)
    found = route.backward(legs, starts, arrived, of_means)
    amplitudes = start.amplitudes(y, found.slopes)
    values = (amplitudes @ amplitudes.conj().T + count * found.noise).reshape(*means.shape, *means.shape)

    variances = jnp.einsum("titi->ti", values).real
    left = saved.square.sum(1)
    moved = variances / (count**2 * left[:, None] * of_means.square.sum(-1) + TINY)
    unsure = count * jnp.abs(jnp.diagonal(found.noise).real - found.rough).reshape(means.shape) / (variances + TINY)
    known = jnp.where(legs.ended[problem.slots], 1.0, np.nan)
    values = values * known[:, None, None, None] * known[:, None]
    uniform = Split.of(jnp.full(y.real.shape, len(y.real) ** -0.5 + 0j))
    seen = stop_gradient(count * of_means.square.sum(-1).max(0) / (flow.measured(uniform)[1].square.sum(-1) + TINY))
    blind = (seen < _UNSEEN) & (not start.is_exact)
    means = jnp.where(blind, np.nan, known[:, None] * count * means)
    values = jnp.where(blind[:, None, None] | blind, np.nan, values)
    return _Found(known * count * left, means, values, stop_gradient(moved), stop_gradient(unsure), blind)


def _diagnostics(times: np.ndarray, found: _Found, names: list[str], exact: bool) -> list[Diagnostic]:
    diagnostics = []
    if not exact and (late := np.argwhere(np.asarray(found.moved) > _LINEAR)).size:
        index, operator = late[0]
        largest = np.nanmax(found.moved)
        text = (
            f"The fluctuations are too large to be linear from t = {times[index]:g} on, first those of the operator "
            f"{names[operator]}: they move up to {largest:.0%} of the atoms. Distrust the correlations from then on. "
            'On few modes, use "full" or "wigner".'
        )
        diagnostics.append(Diagnostic(Cause.NONLINEAR, text))
    if np.isnan(found.atoms).any():
        first = times[np.isnan(found.atoms)][0]
        text = f"The gradients ran out of steps before t = {first:g}. Raise rtol, or shorten the run."
        diagnostics.append(Diagnostic(Cause.STEPS, text))
    elif (unsure := np.max(found.unsure)) > _SUMMED:
        text = f"The steps are too long for the noise of the loss, which may be {unsure:.0%} off. Lower rtol or dt."
        diagnostics.append(Diagnostic(Cause.STEPS, text))
    return diagnostics


def _padded(found: _Found, missing: int) -> tuple[Array, Array, Array]:
    if not missing:
        return found.atoms, found.means, found.values
    atoms, means, values = (
        np.pad(x, [(0, missing * (1 - axis % 2)) for axis in range(x.ndim)], constant_values=np.nan) for x in found[:3]
    )
    return atoms, means, values


def _with_tolerance(options: dict[str, PyTree], start: Start) -> dict[str, PyTree]:
    for name in options.keys() - set(OPTIONS):
        raise TypeError(f"correlations takes no option '{name}'. It takes {', '.join(OPTIONS)}.")
    if options.get("rtol") is None and options.get("atol") is None:
        return options | {"rtol": start.tolerance}
    return options


def _flow_of(problem: Problem, start: Start, operators: Sequence[OneBody]) -> Flow:
    equation = problem.equation
    count = len(problem.times) * len(operators)
    if equation.dissipation is not None and 0 in equation.dissipation.bodies:
        raise ValueError("Dephasing destroys the condensate, about which correlations expands. Leave it out.")
    points = start.length
    fields = _COPIES * count + 2 * len(problem.stops.time) + 2 * kept_fields(points)
    what = f"The correlations of {len(operators):,} operators at {len(problem.times):,} times"
    require(16 * (_COPIES * count**2 + fields * points), what, "Ask for fewer times or fewer operators.")
    if start.is_exact:
        return OfWavefunction(equation.hoisted(), _grouped(operators))
    solver = problem.stepping.solver
    splitting = (solver, stop_gradient(problem.stepping.limits)) if isinstance(solver, SplitStep) else None
    return OfField(equation, _grouped(operators), splitting)


def _problem(system: System, state: State, times: ArrayLike, options: dict[str, PyTree]) -> Problem:
    """A problem whose steps suit gradients with a part in every wave: those of the split-step method, or of Dopri8."""
    solver = None if splits(system, 0.0, state.count) else diffrax.Dopri8()
    problem = make_problem(system, state, times, solver=solver, keep=0, **options)
    return eqx.tree_at(lambda x: x.stepping.limits.derivative_in_all_waves, problem, np.True_)


def correlations(
    system: System, state: State, times: ArrayLike, operators: Operators = None, **options: object
) -> Correlations:
    """The correlations ⟨δO_i(t) δO_j(s)⟩ of one-body operators, at all pairs of times. It is differentiable.

    Each operator at each time costs about one run up to that time.

    Args:
        system: The Hamiltonian.
        state: A condensate of order 1, whose atoms are uncorrelated, or a state of the order "bogoliubov": the
            correlations and the means are then those of the leading order in 1/N. With "full" on a fixed basis they are
            exact.
        times: The times at which the state is saved, rising. The run starts at the first.
        operators: A list or a dict of Hermitian one-body operators, as `expectation` takes them. For two components or
            two modes, the default is J_x, J_y and J_z.
        options: Of those of `solve`: `dissipation`, `pulses`, `rtol`, `atol`, `dt`, `max_step`, `max_steps` and
            `units`.

    Returns:
        A `Correlations`, whose `values` have the shape (times, operators, times, operators).

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=1e-4)
        >>> found = bb.correlations(system, bb.condensate(system, 1000, 1, orbital=[1, 0]), [0.0, 0.5, 1.0])
        >>> print(f"{found.covariances[0, 0, 0]:.1f}")  # The projection noise N / 4 of J_x.
        250.0
    """
    check_pair(system, state)
    start = as_start(state)
    named = _named(operators, state)
    given = _with_tolerance(options, start)
    plain = method_of(state.representation).mean_field_of(state)
    problem = _problem(system, plain, times, given)
    check_pulses(problem)
    flow = _flow_of(problem, start, list(named.values()))
    asked = problem.times
    about = tuple(named), operators is None, problem.notes.legend.in_laboratory
    if is_traced(problem, flow, state) or is_transformed():
        return Correlations(asked, *_padded(_computed(flow, problem, start), 0), *about)

    with collecting() as diagnostics:
        run = solve(system, plain, asked, keep=0, **given)  # For its checks: of the grid, the drives and the units.
        if not run.ok:
            warn([Diagnostic(Cause.STATE, f"The correlations end at t = {run.t_end:g}. {run.message}")])
            problem = _problem(system, plain, asked[asked <= run.t_end], given)
        found = jax.device_get(_computed(flow, problem, start))
        for name in itertools.compress(named, found.blind):
            raise ValueError(
                f"The operator {name} sees no condensate, as in an empty component, so it has no part of the leading "
                'order in 1/N. Take its expectation and variance from a run at the order "bogoliubov" or "wigner".'
            )
        warn(_diagnostics(np.asarray(problem.times), found, list(named), start.is_exact))
    arrays = _padded(found, len(asked) - len(problem.times))
    return Correlations(asked, *arrays, *about, tuple(diagnostic.text for diagnostic in diagnostics))
