"""Steps of one classical field on a grid, by a splitting."""

from typing import cast

import jax.numpy as jnp
from jaxtyping import PyTree

from ...base import DOUBLE, Array, Scalar, full_products, held, rounded
from ...dynamics.field_equation import FieldEquation, as_field, as_orbitals
from ...fields.splitting import SIXTH_ORDER, Motion, Scheme
from ..schedule import Span
from ..term import Segment
from .base import AbstractOneStep


class FieldSplitting(AbstractOneStep):
    """It takes two half steps. Their distance from one whole step gives their error."""

    def order(self, terms: object) -> int:
        return SIXTH_ORDER.order + 1  # That of the error of one step.

    def advance(self, terms: object, t0: Scalar, t1: Scalar, y0: Array, args: Segment) -> tuple[Array, Array]:
        equation = cast(FieldEquation, args.equation)
        kind, counts = equation.representation, equation.counts
        coefficients, orbitals = kind.unflatten(y0)

        def moved(equation: FieldEquation, span: Span, orbitals: PyTree, scheme: Scheme) -> Array:
            motion = Motion(equation.system, equation.energy_at, span.time, span.duration)
            with full_products(equation.precision):
                phi = motion.step(scheme, rounded(as_field(orbitals, counts), equation.precision))[0]
            return as_orbitals(rounded(phi, DOUBLE), counts)

        span = Span(args.clock, t0, t1)
        fine = moved(equation, span, orbitals, SIXTH_ORDER.in_halves())
        distance = held(fine - moved(held(equation), held(span), held(orbitals), SIXTH_ORDER))
        # Richardson's factor holds for a short step. For one that resolves nothing, the whole distance is the error.
        error = distance * (1 / (2**SIXTH_ORDER.order - 1) + jnp.linalg.norm(distance))
        return kind.flatten(coefficients, fine), kind.flatten(0 * coefficients, error)
