"""Steps that suit a derivative too.

A state at rest lets the steps grow without bound. They would then lose the tangent, which still moves.
"""

import math
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import ROUNDING, TINY, Array, Scalar, held
from ...dynamics.field_equation import FieldEquation, as_field
from ...dynamics.right_hand_side import Equation
from ...states.state import State
from ...systems.spaces import grid_of
from .signals import derivative_orders, tangent_signal

_GRID_PHASE = 0.3  # Times the solver's order: what a step may advance the fastest state of a grid by.
_KICKS_REACH = 3.5  # The twenty kicks of a split step follow a phase this many times as large.
_JUMP = 100  # A step that is this many times shorter than the run counts less, so that one can pass a jump.
_STIR = 1e-15  # The size of rounding errors.


class Tangent(NamedTuple):
    """What is known of a derivative that may be taken."""

    taken: Array
    flags: PyTree = None  # For each number of the drives, the order of the derivative that it takes part in.
    size: PyTree = None  # The largest tangent signal.
    fastest: Scalar = 0.0  # On moving orbitals, the highest frequency of the grid that a step must follow.


def difference(degree: int) -> np.ndarray:
    """The weights of the finite difference that vanishes on polynomials below this degree."""
    return np.array([(-1.0) ** k * math.comb(degree, k) for k in range(degree + 1)])


def fastest(equation: Equation, state: State, times: Array, splits: bool) -> Array:
    """A tangent may live at momenta that the state does not. Lawson's method then withholds none, either."""
    system = equation.system
    masses = [part.mass for part in system.components]
    highest = grid_of(system.space).kinetic_levels.max() / jnp.stack(held(masses)).min()
    if not splits:
        return highest
    # A change of the interaction acts through the state. Where that turns the phase, the state's own error shows it.
    field = cast(FieldEquation, held(equation))
    of_one_body = system.terms[0], masses, state.packed_orbitals
    only_interaction = sum(jax.tree.leaves(derivative_orders(of_one_body))) == 0
    start, end = held(times[0]), held(times[-1])
    turned = field.energy_at(start).interaction(as_field(held(state.packed_orbitals), field.counts)) * (end - start)
    return jnp.where(only_interaction & (jnp.abs(turned) > 1), 0.0, highest / _KICKS_REACH)


def tangent_error(
    equation: Equation, tangent: Tangent, nodes: Array, step: Array, y: Array, tolerance: Array, share: Array
) -> Array:
    """The error of a step in the derivative, in units of the tolerance.

    The tangent oscillates at the Bogoliubov frequencies, and is forced by the derivative of the drives. `nodes` are
    evenly spaced times across the step, one more than the solver's order. `share` is the step's part of the run.
    """
    order, representation = len(nodes) - 1, equation.representation
    phase = 0.9 * (order / 2) ** 2 * tolerance ** (1 / order)  # What a step may advance an oscillation by.
    coefficients, orbitals = representation.unflatten(y)
    now = equation.elements(nodes[-1], orbitals)
    error = (step * representation.frequency(coefficients, now, equation.particles) / phase) ** order
    error += (step * tangent.fastest / (_GRID_PHASE * order)) ** order
    if tangent.flags is not None:
        forces = jax.vmap(partial(tangent_signal, equation.terms, tangent.flags, equation.particles))(nodes)
        roughness = jnp.maximum(jnp.abs(difference(order) @ forces) / (tangent.size + TINY) - ROUNDING, 0)
        error += roughness * jnp.minimum(1.0, _JUMP * share) * (order / phase) ** order
    return jnp.nan_to_num(error, posinf=0.0)


def stir(state: State, tangent: Tangent | None) -> Array:
    """Rounding errors for a state that may have none, so that the steps respect the tangent's stability too."""
    y = state.representation.flatten(state.coefficients, state.packed_orbitals)
    if tangent is None:
        return y
    magnitudes = state.representation.magnitudes(held(state.coefficients))
    noise = jnp.sin(jnp.arange(y.size) ** 2.0).reshape(y.shape)
    return y + tangent.taken * _STIR * noise * (1.0 if magnitudes is None else magnitudes)
