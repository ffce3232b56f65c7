"""Splitting schemes: how a step is shared out among potential steps by the potentials and kinetic steps."""

from typing import NamedTuple

import numpy as np

MOST_KINETIC_STEPS = 12  # In a stretch: some equal steps in a row, which is what the solver takes at a time.


class Stage(NamedTuple):
    """A potential step and the kinetic step after it, in fractions of a stretch."""

    reached: np.ndarray
    potential: np.ndarray
    earlier: np.ndarray  # The part of the potential step that belongs to the kinetic step before it.
    kinetic: np.ndarray


class Scheme(NamedTuple):
    """Fractions of a step. It begins and ends with a potential step, and has a kinetic step between each two."""

    order: int
    potential_steps: tuple[float, ...]
    kinetic_steps: tuple[float, ...]

    def stages(self, steps: int) -> np.ndarray:
        """A row for each `Stage` of so many steps, padded with zeros. The potential steps between two steps are one.

        Cut at `earlier`, a scheme is a product of steps of first order and of their adjoints. So it keeps its order
        with further flows between the potential steps and the kinetic steps, if they come in the opposite order on the
        two sides.
        """
        kinetic_steps = np.append(np.tile(self.kinetic_steps, steps), 0) / steps
        potential_steps = (np.append(np.tile(self.potential_steps[:-1], steps), 0)) / steps
        potential_steps[len(self.kinetic_steps) :: len(self.kinetic_steps)] += self.potential_steps[-1] / steps
        reached = np.cumsum(kinetic_steps) - kinetic_steps
        reached[-1] = 1.0
        earlier = reached - (np.cumsum(potential_steps) - potential_steps)
        return np.pad(
            np.stack([reached, potential_steps, earlier, kinetic_steps], 1),
            ((0, MOST_KINETIC_STEPS + 1 - len(potential_steps)), (0, 0)),
        )

    def response(self, phases: np.ndarray) -> np.ndarray:
        """The mean, as the potential steps take it, of a wave that turns by these phases in a step.

        The true mean is sinc(phase / 2).
        """
        return np.cos(np.multiply.outer(phases, np.cumsum([-0.5, *self.kinetic_steps]))) @ self.potential_steps


def _mirrored(first: list[float], middle: int) -> tuple[float, ...]:
    """The weights of a symmetric scheme, with so many equal ones in the middle, which make the sum 1."""
    return *first, *[(1 - 2 * sum(first)) / middle] * middle, *first[::-1]


def _lobatto(kinetic_steps: int) -> Scheme:
    polynomial = np.polynomial.Legendre.basis(kinetic_steps)
    nodes = np.r_[-1, polynomial.deriv().roots().real, 1]  # From NumPy 2.5 on, real roots have a complex type too.
    potential_steps = 1 / (kinetic_steps * (kinetic_steps + 1) * polynomial(nodes) ** 2)
    return Scheme(2, tuple(potential_steps.tolist()), tuple((np.diff(nodes) / 2).tolist()))


STRANG = Scheme(2, (0.5, 0.5), (1.0,))

# SRKN₆ᵇ, SRKN₁₁ᵇ and S₁₀ of Blanes and Moan, J. Comput. Appl. Math. 142, 313. Their potential steps all fall within the
# step.
FOURTH_ORDER = Scheme(
    4,
    _mirrored([0.0829844064174052, 0.396309801498368, -0.0390563049223486], 1),
    _mirrored([0.245298957184271, 0.604872665711080], 2),
)
# Its order needs potential steps that only turn the phase.
SIXTH_ORDER = Scheme(
    6,
    _mirrored([0.0414649985182624, 0.198128671918067, -0.0400061921041533, 0.0752539843015807, -0.0115113874206879], 2),
    _mirrored([0.123229775946271, 0.290553797799558, -0.127049212625417, -0.246331761062075, 0.357208872795928], 1),
)
GENERAL_SIXTH_ORDER = Scheme(
    6,
    _mirrored([0.0502627644003922, 0.413514300428344, 0.0450798897943977, -0.188054853819569, 0.541960678450780], 1),
    _mirrored([0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175], 2),
)

# Potential steps at Lobatto's nodes (Laskar and Robutel, Celest. Mech. Dyn. Astron. 80, 39). They are positive, as
# noise needs. To first order in the potentials it has the order 20, so it follows fast pairs with the fewest kinetic
# steps.
LOBATTO = _lobatto(10)
