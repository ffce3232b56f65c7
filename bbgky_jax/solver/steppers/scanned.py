"""Runge-Kutta steps of the whole state."""

from functools import partial
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import DOUBLE, ROUNDING, TINY, Array, Scalar, like, rounded, stop_gradient, tree_add
from ...states.cursor import CORRECTION_TOTALS
from ..probe import Probed, probe_tolerance, split_probe
from ..term import TERM, Segment
from .base import AbstractOneStep, Cotangents, Posed
from .stages import Butcher, backwards, butcher, forwards, mixed, stable_reach

_STABLE = 0.97  # Of the longest stable step: where one is rejected. The control aims a tenth lower.


class Scanned(AbstractOneStep):
    """The steps of an explicit solver, from its tableau.

    diffrax's own loop over the stages keeps checkpoints, which make a reverse gradient slow to compile.
    """

    solver: diffrax.AbstractERK
    adaptive: bool = eqx.field(static=True, default=True)  # If not, the stages for the error are left out.
    precision: np.dtype = eqx.field(static=True, default=DOUBLE)  # That of the stages. They are added to a double.

    def order(self, terms: diffrax.ODETerm) -> int | None:
        return self.solver.order(terms)

    @property
    def counted(self) -> Butcher:
        """The stages that the result depends on."""
        return butcher(self.solver, with_error=False)

    def blank_note(self, vector: Array) -> PyTree:
        """The state of each stage."""
        return jnp.zeros((len(self.counted.nodes), *vector.shape))

    def advance_noting(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: PyTree, args: PyTree) -> PyTree:
        method = butcher(self.solver, self.adaptive or isinstance(y0, Probed))
        step = t1 - t0

        @partial(jax.checkpoint, prevent_cse=False)  # Storing what a gradient needs of it is no faster.
        def change(fraction: Array, y: PyTree) -> tuple[PyTree, None]:
            return jax.tree.map(lambda x: like(step, x) * x, terms.vf(t0 + fraction * step, y, args)), None

        start = rounded(y0, self.precision)
        changes = forwards(method, change, start, method.nodes)[0]
        states = split_probe(y0)[0] + jnp.tensordot(method.lower[: len(self.counted.nodes)], split_probe(changes)[0], 1)
        change_of_y, error = (mixed(0.0, weights, start, changes) for weights in (method.weights, method.errors))
        if isinstance(y0, Probed) and self.adaptive and not args.equation.smooth:
            error = error._replace(probe=self._with_stability(method, start.probe, changes.probe, error.probe, args))
        return tree_add(y0, change_of_y), rounded(error, DOUBLE), states

    def _with_stability(self, method: Butcher, probe: Array, changes: jax.Array, error: Array, args: Segment) -> Array:
        """The probe's error, raised above its tolerance if the step is near the limit of its stability.

        A correction is stiff. Error control alone settles on steps at which the watched tangent happens to stay quiet,
        while others grow. The last two stages give hλ of the stiffest mode.
        """
        changes = changes.at[:, -CORRECTION_TOTALS:].set(0.0)
        gap = (method.lower[-1] - method.lower[-2]) @ changes
        stiffness = jnp.maximum((changes[-2] - changes[-1]) @ gap, 0.0) / (gap @ gap + ROUNDING**4)
        size = jnp.linalg.norm(error) + TINY
        least = (stiffness / (_STABLE * stable_reach(method))) ** cast(int, self.order(TERM))
        allowed = probe_tolerance(args.equation, args.limits.atol) * jnp.linalg.norm(probe)
        return error * stop_gradient(jnp.maximum(1.0, least * allowed / size))

    advance_probed = advance_noting  # The term moves the probe, and shares the work of each stage with it.

    def advance(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree) -> tuple[Array, Array]:
        return self.advance_noting(terms, t0, t1, y0, args)[:2]

    def retreat(self, problem: Posed, t0: Array, t1: Array, note: PyTree, after: Cotangents) -> Cotangents:
        """The transpose of a step. With the state of each stage at hand, the step need not be taken again."""
        step = t1 - t0

        def change(fraction: Array, numbers: PyTree, y: Array) -> Array:
            return step * TERM.vf(t0 + fraction * step, y, problem.segment(numbers))

        def pull_back(stage: tuple[Array, Array], of_change: Array) -> PyTree:
            fraction, state = stage
            return *jax.vjp(partial(change, fraction), problem.numbers, state)[1](of_change), None

        return Cotangents(*backwards(self.counted, pull_back, *after, (self.counted.nodes, note))[:2])
