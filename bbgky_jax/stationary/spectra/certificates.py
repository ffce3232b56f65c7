"""Checks on the spectrum of a wavefunction or a mean field."""

import numpy as np

from ...base import Cause, Doubt
from ...systems.base import System
from ...systems.grids import FourierGrid
from ...systems.spaces import is_grid
from ...systems.spectrum import initial_value
from ..magnetisation import conserves_magnetisation
from ..search.chart import Chart
from ..search.curvature import FLAT, least_curvature
from .normal_modes import Modes, curve, smooth, uncurve

_SLACK = 1e-3  # The share of a sum rule that the errors of the modes may explain.


def _noise(chart: Chart) -> np.ndarray:
    return np.random.default_rng(1).normal(size=chart.origin.shape)


def _is_round(part: System) -> bool:
    """Whether the potential commutes with L_z, as judged on a Gaussian in the middle of the grid."""
    grid, potential = part.grid, initial_value("potential", part.potential).ravel()
    width = min(np.ptp(x) for x in grid.coordinates[:2]) / 8
    probe = np.ravel(np.exp(-sum(x**2 for x in grid.coordinates[:2]) / width**2) * np.sqrt(grid.weights))
    torque = grid.curl(potential * probe) - potential * grid.curl(probe)
    return bool(np.linalg.norm(torque) <= 1e-3 * np.linalg.norm((potential - potential.min()) * probe))


def continuous_symmetries(system: System) -> int:
    """The translations, and the rotation about z, that leave the system as it is. And the turns of a spin."""
    spins = len(system.components) - 1 if conserves_magnetisation(system) else 0
    if not is_grid(system.space):
        return spins
    axes = system.components[0].grid.axes
    potentials = [initial_value("potential", part.potential) for part in system.components]
    flat = [all(np.ptp(potential, axis=a).max() == 0 for potential in potentials) for a in range(len(axes))]
    translations = sum(isinstance(axis, FourierGrid) and free for axis, free in zip(axes, flat))
    return spins + translations + (len(axes) > 1 and all(map(_is_round, system.components)))


def _breaks_sum_rules(chart: Chart, modes: Modes, complete: bool) -> bool:
    """For a random smooth operator, what the modes leave of Σ E |⟨n|A|0⟩|² must lie above the highest of them.

    That sum is the double commutator. The sums with 1/E, 1/E³ and 1/E⁵ follow from static responses, and each ratio
    bounds the frequency of the rest more sharply.
    """
    noise = _noise(chart)
    probe = smooth(chart, smooth(chart, noise[0] + 1j * noise[1]))
    weights = np.abs(2 * (modes.shapes[:, 0] @ probe.real + modes.shapes[:, 1] @ probe.imag)) ** 2
    total = np.vdot(1j * probe, curve(chart, 1j * probe)).real
    rest = total - weights @ modes.frequencies
    if modes.left_out:  # A zero mode takes a part of the first sum, and makes the second infinite.
        return bool(rest < -_SLACK * total)
    if complete:
        return bool(abs(rest) > _SLACK * total)
    top = modes.frequencies[-1]
    for power in (1, 3, 5):
        response = uncurve(chart, probe, 1e-12)
        if not np.linalg.norm(curve(chart, response) - probe) <= _SLACK * np.linalg.norm(probe):
            return True  # What cannot be shown does not count as met.
        lower_total = np.vdot(probe, response).real
        lower_rest = lower_total - weights @ modes.frequencies**-power
        if top**2 * abs(lower_rest) > rest + _SLACK * (total + top**2 * lower_total):
            return True
        probe, total, rest = 1j * response, lower_total, abs(lower_rest)
    return False


def check_modes(chart: Chart, modes: Modes, count: int, anchored: Chart | None = None) -> list[Doubt]:
    """`modes` are the stable ones that are reported. The first doubt is given, as the others would follow from it.

    A droplet need only be a minimum where it is `anchored`, as the points of a grid pull it a little.
    """
    if np.any(modes.signs < 0):
        return []  # The caller says so, and the sum rules then bound nothing.
    if modes.left_out > continuous_symmetries(chart.variational.system):
        text = (
            f"Modes slower than {modes.zero:.2g} are left out, and this state has {modes.left_out}. They belong to a "
            "degeneracy, or are too soft to resolve, as for tunnelling through a high barrier."
        )
    elif not len(modes.frequencies):
        return []
    elif least_curvature(anchored or chart, _noise(chart)) < -FLAT:
        text = "The state is no minimum: a faster mode than these has a negative energy, or is unstable. Raise count."
    elif _breaks_sum_rules(chart, modes, len(modes.frequencies) < count):
        text = "The modes are not seen to meet the energy-weighted sum rule, so one may be missing. Raise count."
    else:
        return []
    return [Doubt(Cause.SPECTRUM, text)]
