"""The condensate with its mode functions u and v, as the split-step solver moves them."""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp

from ...base import TINY, Array, Scalar, Split, on_each
from ...fields.groups import through_modes
from ...fields.rows import Fields, Quasiparticles, inner, mixed_mode, size_of
from ...solver.equation import Equation
from ...solver.split_step.batches import OF_FIELDS, Batch, Stretch, aligned, moved
from .representation import Bogoliubov

_OF_SAMPLED_MODES = 1e-2  # The default tolerance of random mode functions, which err far more by themselves.
_CACHED = 2**13  # Mode functions times points in a block that stays in a CPU's cache.
# The weights of the errors of quasiparticles.
_OF_PAIRS = 0.06
_OF_DEPLETION = 0.2


class ModeBatch(Batch):
    """The mode functions all obey one linear equation, so the error of a mixture of them is that of all."""

    representation: Bogoliubov = eqx.field(static=True)

    pumping = 0.3

    def monitored(self, equation: Equation, y: Array) -> Fields:
        phi, quasiparticles = self.representation.parts(equation.placed(y))
        return Fields(phi, mixed_mode(quasiparticles))

    def monitored_fraction(self, equation: Equation) -> float:
        return 1.5 / self.representation.mode_pairs

    def moved(self, equation: Equation, stretch: Stretch, y: Array) -> Array:
        """Each block of mode functions takes the condensate along. That is cheaper than to keep all its stages."""
        representation = self.representation
        y = equation.placed(y)
        phi = representation.parts(y)[0]

        def follow(
            shared: tuple[Equation, Stretch, Split], quasiparticles: Quasiparticles, first: Scalar | None
        ) -> Quasiparticles:
            return cast(
                Quasiparticles, moved(*shared[:2], Fields(shared[2], quasiparticles), first=first).quasiparticles
            )

        quasiparticles = through_modes(
            follow, (equation, stretch, phi), representation.quasiparticles(y), representation.samples, _CACHED
        )
        phi = on_each(equation.mesh, moved, equation, stretch, Fields(phi)).phi
        return equation.placed(representation.joined(phi, quasiparticles, representation.beyond(y)))

    def distance(self, equation: Equation, rough: Fields, fine: Fields, slow: Array) -> Array:
        _, u, v = cast(Quasiparticles, fine.quasiparticles)
        _, of_u, of_v = jax.tree.map(jnp.subtract, aligned(equation, rough, fine).quasiparticles, fine.quasiparticles)
        # No unitary error in u changes a vacuum. It counts as far as there is a v to pair it with.
        in_norm = size_of(of_v) / (size_of(v) + TINY) + size_of(of_u) * size_of(v) / (size_of(u) ** 2 + TINY)
        # Most of that is in the phases of fast pairs, which average out. What changes the depletion does not.
        of_depletion = jnp.abs(inner(v, of_v)) / (size_of(v) ** 2 + TINY)
        of_phi = super().distance(equation, rough, fine, slow)
        if self.representation.samples:  # They blur the depletion, but not the condensate.
            of_phi *= _OF_SAMPLED_MODES / OF_FIELDS
        return jnp.maximum(of_phi, _OF_PAIRS * in_norm + _OF_DEPLETION * of_depletion)

    def tolerance(self, equation: Equation) -> float:
        return _OF_SAMPLED_MODES if self.representation.samples else OF_FIELDS
