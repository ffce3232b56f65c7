"""The picture of one run."""

from functools import partial

import numpy as np

from ..observables.sampling import is_sampled
from ..observables.spectra import depletion
from ..observables.time_of_flight import FLIGHT
from ..results.result import Result
from ..states.profiles import Profiled
from ..systems.spaces import is_spinor
from . import clouds, coherence, series, shots, spinors, waves
from .canvas import Figure, Panel, filled, titled
from .labels import heading

_NONE = 1e-8  # A depletion that is only the error of the integration.


def _densities(result: Result) -> list[Panel]:
    panels: list[Panel] = []
    if result.states.has_points:
        panels.append(partial(clouds.carpet, result, result.density()))
    elif "density" in result.observed:
        panels.append(partial(clouds.carpet, result, result.observables["density"]))
    if len(result.space.shape) > 1:
        parts = (0, 1) if isinstance(result.solved, Profiled) else (None,)
        panels += [partial(clouds.last_density, result, part) for part in parts]
    return panels


def _in_space(result: Result, uniform: bool) -> list[Panel]:
    panels = [] if uniform else _densities(result)
    if len(result.space.shape) > 1 and coherence.has_phase(result):
        panels.append(partial(coherence.phase_panel, result))
    if result.space.size > clouds.FEW or "momentum_distribution" in result.observed:  # A few modes may be no sites.
        panels.append(partial(clouds.momentum_panel, result))
    return panels


def _correlations(result: Result) -> list[Panel]:
    orders = range(1, result.representation.dense_order + 1)
    panels: list[Panel] = [partial(series.populations_panel, result, order) for order in orders]
    # At single points, the noise of a few random columns is larger than g² − 1 itself.
    if result.solved.order > 1 and result.space.size > 2 and not clouds.is_speckled(result):
        panels.append(partial(coherence.pair_cuts if len(result.space.shape) > 1 else coherence.pair_map, result))
    return panels


def _is_one_orbital(result: Result) -> bool:
    """Whether it is a mean field, whose depletion and populations would be flat lines."""
    return result.solved.order == 1 and bool(np.nanmax(np.abs(depletion(result))) < _NONE)


def _species_panels(whole: Result, name: str, uniform: bool) -> list[Panel]:
    result = whole.species(name)
    panels = _in_space(result, uniform)
    if is_sampled(result.solved) or not result.representation.dense_order:
        panels.append(partial(series.depletion_panel, result))
    elif result.modes > 1:  # One orbital has all the atoms.
        panels.append(partial(series.populations_panel, result, 1))
    return [partial(titled, name, draw) for draw in panels]


def flight_panels(result: Result) -> list[Panel]:
    if result.flight is None:
        return []
    drawers = [clouds.flight_profile]
    if len(result.flight[1].axes) > 1:
        drawers.append(clouds.flight_image)
    return [partial(draw, result, FLIGHT) for draw in drawers]


def draw_run(result: Result) -> Figure:
    """What was asked for comes first, and the checks last."""
    panels = [*series.observed_panels(result).values(), *flight_panels(result), *shots.panels(result)]
    uniform = waves.is_uniform(result)
    panels += waves.panels(result, uniform)
    if not result.space.names:
        correlated = not _is_one_orbital(result)
        panels += [partial(series.depletion_panel, result)] * correlated
        panels += [*_in_space(result, uniform), *(_correlations(result) if correlated else [])]
    elif is_spinor(result.space):
        panels += spinors.panels(result, uniform)
    elif hasattr(result.representation, "species"):
        panels += [panel for name in result.space.names for panel in _species_panels(result, name, uniform)]
    return filled(panels + series.conserved_panels(result), heading(result), result.warnings)
