"""Means and variances of one- and two-body operators."""

from ..base import Array, is_traced
from ..states.state import Measurable, State
from .operators import Observable, OneBody, TwoBody, as_operator


def _expectation(state: State, operator: OneBody | TwoBody) -> Array:
    return operator.mean(state).real if operator.hermitian else operator.mean(state)


def _variance(state: State, operator: OneBody | TwoBody) -> Array:
    return operator.variance(state)


def expectation(source: Measurable, operator: Observable) -> Array:
    """⟨Σ_i A_i⟩ of a one-body operator, or ⟨Σ_{i<j} B_ij⟩ of a two-body one. It is real if that is Hermitian.

    A one-body operator is a function of the coordinates (on a lattice, of the site indices), its values,
    an `OfMomentum`, or a matrix over the sites or grid points. A two-body operator is an `OfPairs`, a tensor
    ⟨ij|B|qp⟩ on a fixed basis, or a `Contact` or `PairPotential` on a grid.
    """
    form = as_operator(operator, source)
    if form.diagonal_in is None:
        source.holds(form.bodies)
    return source.map(_expectation, form)


def variance(source: Measurable, operator: Observable) -> Array:
    """The variance of the Hermitian sum whose mean `expectation` gives.

    That of a one-body operator needs order 2. That of a two-body operator needs order 4, and a fixed basis.
    """
    form = as_operator(operator, source)
    if not form.hermitian and not is_traced(form):
        raise ValueError("operator is not Hermitian, so it has no variance. Give its Hermitian part.")
    if form.bodies == 1:
        source.holds(2)
    elif source.representation.basis.moves:
        raise ValueError(
            "On a grid, the square of a two-body operator leaves the orbitals, so its variance is not known."
        )
    else:
        source.available(4)
    return source.map(_variance, form)
