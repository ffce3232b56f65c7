"""The samples, as the split-step solver moves them."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from ...base import Array, T, everywhere
from ...fields.draws import drawn
from ...fields.groups import each_sample
from ...fields.rows import Fields
from ...solver.equation import Equation
from ...solver.split_step.batches import OF_FIELDS, Batch, Stretch, moved
from ...systems.spaces import is_grid
from .representation import Samples, field_of, sample_of

_OF_SAMPLES = 1e-4  # The default tolerance on a grid, where the samples err far more by themselves.
# The most samples that are checked, and their points if there are several.
_MOST_MONITORED = 16
_MONITORED_POINTS = 2**10
_LEAST_UNIT = 0.01  # Of an ensemble's error, however little noise it has.


class SampleBatch(Batch):
    representation: Samples = eqx.field(static=True)

    pumping = 10.0  # Its tolerance refers to all atoms, of which the depletion is a small part.

    def _count(self, equation: Equation) -> int:
        representation = self.representation
        return int(np.clip(_MONITORED_POINTS // representation.modes, 1, min(_MOST_MONITORED, representation.samples)))

    def monitored(self, equation: Equation, y: Array) -> Fields:
        return Fields(jax.vmap(field_of)(everywhere(equation.placed(y)[: self._count(equation)], equation.mesh)))

    def monitored_fraction(self, equation: Equation) -> float:
        return self._count(equation) / self.representation.samples

    def each(self, f: Callable[..., T]) -> Callable[..., T]:
        return jax.vmap(f)

    def moved(self, equation: Equation, stretch: Stretch, y: Array) -> Array:
        def of_sample(shared: tuple[Equation, Stretch], sample: Array) -> Array:
            if equation.dissipation is None:
                return sample_of(moved(*shared, Fields(field_of(sample))).phi, sample[:, -1])
            onward, key = drawn(sample[:, -1])
            return sample_of(moved(*shared, Fields(field_of(sample)), key).phi, onward)

        return each_sample(of_sample, (equation, stretch), equation.placed(y))

    def tolerance(self, equation: Equation) -> float:
        return _OF_SAMPLES if is_grid(equation.system.space) else OF_FIELDS

    def unit(self, equation: Equation) -> float:
        """Errors count beside the vacuum's noise. The less there is of it, the more exactly the samples give a mean."""
        representation = self.representation
        fraction = representation.modes * representation.half
        return min(np.clip(80 * fraction, _LEAST_UNIT, 4.0), 15 * np.sqrt(fraction))
