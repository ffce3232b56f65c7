"""The picture of one state, or of several side by side."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import PyTree

from ..base import is_traced
from ..states.state import MOMENTA, POINTS, State
from ..systems.spaces import grid_of, is_spinor, over_components
from . import clouds, coherence
from .canvas import Axes, Figure, Panel, dashes, filled, image, legend, refined, titled
from .labels import Labels, method

_POPULATIONS = 12  # The most natural populations that are drawn.
_EMPTY = 1e-12  # A population below this is rounding.


def _densities(state: State) -> dict[str, np.ndarray]:
    """The densities in atoms, by the name of the component."""
    space = state.space
    atoms = over_components(space, np.asarray(state.atoms * state.distributions[POINTS]))
    return dict(zip(space.names or ("",), atoms / space.base.weights.ravel()))


def _profile(state: State, axes: Axes) -> None:
    labels = Labels(state)
    space = state.space.base
    for (name, density), style in zip(_densities(state).items(), dashes()):
        x = space.coordinates[0].ravel()
        line = clouds.summed(space, density, 1)[0]
        axes.plot(
            *(refined(x, line, 0) if state.on_grid else (x, line)), style if state.on_grid else "o" + style, label=name
        )
    title = "Density" if len(space.shape) == 1 else f"Density along {labels.position(0)}"
    axes.set(title=title, xlabel=labels.position(0), ylabel=labels.density(1))
    axes.set_ylim(bottom=0)
    if state.space.names:
        legend(axes)


def _side_view(state: State, density: np.ndarray, axes: Axes) -> None:
    """Draw the density over x and z, summed along y."""
    labels = Labels(state)
    x, y, z = grid_of(state.space).axes
    fine_x, values = refined(x.x, np.tensordot(density.reshape(state.space.base.shape), y.cells, (1, 0)), 0)
    fine_z, values = refined(z.x, values, 1)
    image(axes, fine_x, fine_z, values, labels.density(2), vmin=clouds.lowest_shown(values))
    axes.set(title="Column density from the side", xlabel=labels.position(0), ylabel=labels.position(2), aspect="equal")


def _in_space(state: State, with_side: bool) -> list[Panel]:
    space = state.space.base
    dimensions = len(state.space.base.shape)
    if dimensions == 1:
        return [partial(_profile, state)]
    panels: list[Panel] = []
    for name, density in _densities(state).items():
        views: list[Callable[[Axes], PyTree]] = [
            partial(clouds.column, state, space, density, "Column density" if dimensions > 2 else "Density")
        ]
        if dimensions > 2 and state.on_grid and with_side:
            views.append(partial(_side_view, state, density))
        if not is_spinor(state.space) and coherence.has_phase(part := state.species(name) if name else state):
            views.append(partial(coherence.phase_panel, part))
        panels += [partial(titled, name, draw) if name else draw for draw in views]
    return panels


def _momenta(state: State, axes: Axes) -> None:
    labels = Labels(state)
    space = state.space.base
    momenta = space.momenta[0].ravel()
    curves = np.reshape(state.distributions[MOMENTA], (len(state.space.names) or 1, len(momenta), -1)).sum(-1)
    curves = curves / (grid_of(space).axes[0].momentum_cells if state.on_grid else 1.0)
    for name, curve, style in zip(state.space.names or ("",), curves, dashes()):
        axes.plot(momenta, curve, style if state.on_grid else "o" + style, label=name)
    clouds.frame_momenta(labels, momenta, axes)


def _populations(state: State, axes: Axes) -> None:
    populations = np.asarray(state.natural_populations(1))[:_POPULATIONS]
    shown = populations[populations > _EMPTY]
    axes.bar([str(k + 1) for k in range(len(shown))], shown, log=True)
    axes.set(title="Natural populations", xlabel="natural orbital", ylabel="fraction of the atoms")


def draw_state(state: State) -> Figure:
    if is_traced(state) or np.ndim(state.atoms):
        raise ValueError("plot draws one state, outside jit, grad and vmap. Take it from a run with state_at.")
    panels = _in_space(state, with_side=True)
    if len(state.space.base.shape) > 1:
        panels.append(partial(_profile, state))
    if state.space.base.size > clouds.FEW:  # A few modes may be no sites.
        panels.append(partial(_momenta, state))
    if state.representation.dense_order and state.order != 1 and not state.space.species:
        panels.append(partial(_populations, state))
    return filled(panels, f"{int(state.count):,} atoms: {method(state.representation)}")


def draw_states(states: Sequence[State]) -> Figure:
    """Draw the densities of some states, such as those that `local_minima` returns."""
    each = enumerate(states)
    panels = [partial(titled, f"[{k}]", draw) for k, state in each for draw in _in_space(state, with_side=False)]
    subject = "1 state" if len(states) == 1 else f"{len(states)} states"
    return filled(panels, f"{subject} of {int(states[0].count):,} atoms")
