"""Means and variances of one- and two-body operators."""

import numpy as np

from ..base import ROUNDING, Array, Cause, Diagnostic, is_traced, warn
from ..states.run import Run
from ..states.state import Measurable, State
from .operators import Observable, OneBody, TwoBody, as_operator, converts
from .sampling import is_sampled

_INTEGRATED = 1e-6  # Of the variance of uncorrelated atoms: how far below zero the integrator's errors may take a zero.
_SAMPLED = 0.25  # The same for samples, whose vacuum scatters by half an atom. It is in atoms squared.


def _expectation(state: State, operator: OneBody | TwoBody) -> Array:
    return operator.mean(state).real if operator.hermitian else operator.mean(state)


def _variance(state: State, operator: OneBody | TwoBody) -> Array:
    return operator.variance(state)


def _negative(source: Measurable, operator: OneBody | TwoBody, values: Array) -> list[Diagnostic]:
    lowest = np.fmin.reduce(np.ravel(values), initial=0.0)
    if not lowest < 0:
        return []
    atoms = np.nanmax(source.atoms)
    if operator.bodies == 1:
        largest = atoms * np.abs(np.asarray(operator.values)).max()
    else:
        largest = np.nanmax(np.abs(source.map(_expectation, operator)))
    sampled = is_sampled(source.solved if isinstance(source, Run) else source.representation)
    if lowest >= -(_INTEGRATED / atoms + sampled * _SAMPLED / atoms**2 + ROUNDING) * largest**2:
        return []
    if sampled:
        cause = "It is lost in the noise of the samples: raise samples."
    else:
        cause = 'The gas is more squeezed than this order can follow. Use "wigner" or "full".'
    return [Diagnostic(Cause.VARIANCE, f"A variance is negative: this one goes down to {lowest:.3g}. {cause}")]


def expectation(source: Measurable, operator: Observable) -> Array:
    """The mean ⟨Σ_i A_i⟩ of a one-body operator, or ⟨Σ_{i<j} B_ij⟩ of a two-body one.

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        operator: A one-body operator is a function of the coordinates (on a lattice, of the site indices), its values,
            an `OfMomentum`, an `OfSpin`, `AngularMomentum()`, or a matrix over the sites or grid points. A two-body
            operator is an `OfPairs`, a tensor ⟨ij|B|qp⟩ on a fixed basis, or a `Contact` or `PairPotential` on a grid.

    Returns:
        One number, which is real if the operator is Hermitian.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(f"{bb.expectation(state, [1, -1]):.1f}")
        10.0
    """
    form = as_operator(operator, source)
    if form.diagonal_in is None:
        source.check_order(form.bodies)
    return source.map(_expectation, form)


def variance(source: Measurable, operator: Observable) -> Array:
    """The variance of the Hermitian sum whose mean `expectation` gives.

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        operator: As in `expectation`. A one-body operator needs order 2. A two-body one needs order 4, and a fixed
            basis.

    Returns:
        One number.

    Examples:
        >>> state = bb.condensate(bb.bose_hubbard(2), 10, 2, orbital=[1, 1])
        >>> print(f"{bb.variance(state, [1, -1]):.1f}")  # N, for independent atoms
        10.0
    """
    form = as_operator(operator, source)
    if not form.hermitian and not is_traced(form):
        raise ValueError("operator is not Hermitian, so it has no variance. Give its Hermitian part.")
    representation = source.representation
    if (
        converts(form, source.space) and not representation.dense_order and not representation.has_vacuum
    ):  # Whole fields take any operator.
        raise ValueError("On all modes, the operator of a variance must not turn one species into another.")
    if form.bodies == 1:
        source.check_order(2)
    elif source.representation.basis.moves:
        raise ValueError(
            "On a grid, the square of a two-body operator leaves the orbitals, so its variance is not known."
        )
    else:
        source.available(4)
    values = source.map(_variance, form)
    if not is_traced(values, form):
        warn(_negative(source, form, values))
    return values
