"""Single shots: what an experiment sees once, as one sample of a Wigner ensemble has it."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import TINY, Array, Split, as_count, by_rows, check_takes, check_type
from ..states.abilities import Ensemble
from ..states.run import Run
from ..states.state import Measurable, State, check_source
from ..systems.grids import FourierGrid
from ..systems.interactions import is_uniform
from ..systems.spaces import grid_of, shaped

FRINGES = "fringes"  # The name under which a case observes them.


def count_samples(source: Measurable) -> int:
    check_source(source)
    if isinstance(representation := source.representation, Ensemble):
        return representation.samples
    if isinstance(source, Run) and isinstance(source.solved, Ensemble):
        raise ValueError("This run kept its samples only at the last time. Use result.state, or solve with observe.")
    raise ValueError('Only the order "wigner" has single shots. Prepare the state at that order.')


def as_shot(source: Measurable, shot: int) -> int:
    if as_count("shot", shot, 0) >= (samples := count_samples(source)):
        raise ValueError(f"shot = {shot}, but the samples are numbered from 0 to {samples - 1}.")
    return int(shot)


def fields_of(state: State) -> Array:
    """Rows over the points, whose squares count atoms."""
    return cast(Ensemble, state.representation).fields(state.coefficients)


def _shots(state: State, f: Callable[[Array], PyTree]) -> PyTree:
    roots = np.sqrt(state.space.weights).ravel()
    return jax.vmap(lambda row: f(shaped(state.space, row / roots)))(fields_of(state))


def shots(f: Callable[[Array], PyTree], source: Measurable) -> PyTree:
    """The value of a function in each sample of a Wigner ensemble, as single shots of an experiment give it.

    Args:
        f: A function of one field ψ, which has the shape of `density()`. |ψ|² is the sample's density of atoms, with
            half a quantum in each mode.
        source: A state of the order "wigner", or a result that has kept its samples.

    Returns:
        The values, with the samples along a new first axis. For a result, time comes before that.

    Examples:
        >>> ensemble = bb.condensate(bb.bose_hubbard(2), 1000, "wigner", samples=64)
        >>> bb.shots(lambda psi: abs(psi[0]) ** 2, ensemble).shape
        (64,)
    """
    check_type("f", f, Callable, "a function of a sample's field")
    check_takes("f", f, 1, "the field alone")
    count_samples(source)
    return source.map(_shots, f)


def fringes(state: State) -> Array:
    """⟨ψ₁†(x + d) ψ₂(x + d) ψ₂†(x) ψ₁(x)⟩ over the densities, both summed over x, for d up to half the grid."""
    count_samples(state)
    if len(state.space.names) != 2 or not state.on_grid or len(state.space.base.shape) > 1:
        raise ValueError("fringes needs two components on a grid in 1D. Elsewhere, use shots from Python.")
    grid = grid_of(state.space)
    if not is_uniform(grid):
        raise ValueError("fringes needs points at equal distances. Use a sine or a Fourier grid.")
    length = grid.size * (1 if isinstance(grid.axes[0], FourierGrid) else 2)  # Between walls, nothing wraps round.

    def correlated(rows: Array) -> Array:
        return jnp.fft.ifft(Split.of(jnp.fft.fft(rows, length)).square).real[..., : grid.size // 2 + 1]

    first, second = jnp.split(fields_of(state), 2, -1)
    counts = [Split.of(x).square - 1 / 2 for x in (first, second)]
    found = by_rows(correlated, first.conj() * second).mean(0)
    found = found.at[0].set((counts[0] * counts[1]).sum(1).mean())  # At one point, the order of the operators matters.
    return found / correlated(jnp.sqrt(jnp.maximum(counts[0].mean(0) * counts[1].mean(0), TINY)))
