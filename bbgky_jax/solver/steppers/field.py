"""Steps of one classical field on a grid, by a splitting."""

from typing import cast

import jax.numpy as jnp

from ...base import Array, Scalar, full_products, held, rounded
from ...dynamics.field_equation import FieldEquation
from ...fields.splitting import SIXTH_ORDER, Scheme, in_double
from ..schedule import Span
from ..term import Segment
from .base import AbstractOneStep


class FieldSplitting(AbstractOneStep):
    """It takes two half steps. Their distance from one whole step gives their error."""

    def order(self, terms: object) -> int:
        return SIXTH_ORDER.order + 1  # That of the error of one step.

    def advance(self, terms: object, t0: Scalar, t1: Scalar, y0: Array, args: Segment) -> tuple[Array, Array]:
        equation = cast(FieldEquation, args.equation)
        kind = equation.representation

        def moved(equation: FieldEquation, span: Span, y: Array, scheme: Scheme) -> Array:
            coefficients, orbitals = cast(tuple[Array, Array], kind.unflatten(y))
            with full_products(equation.precision):
                start = equation.field(coefficients, orbitals)
                phi, stages = equation.motion(span.time, span.duration).step(scheme, rounded(start, equation.precision))
            return kind.flatten(*equation.parts(coefficients, in_double(start, phi, stages.gained)))

        span = Span(args.clock, t0, t1)
        fine = moved(equation, span, y0, SIXTH_ORDER.in_halves())
        distance = args.for_error(fine - moved(*args.for_error((equation, span, y0)), SIXTH_ORDER))
        # Richardson's factor holds for a short step. For one that resolves nothing, the whole distance is the error.
        return fine, distance * (1 / (2**SIXTH_ORDER.order - 1) + jnp.linalg.norm(held(distance)))
