"""Which mode keeps a condensate from having a ground state on all modes."""

import numpy as np

from ...base import Array
from ...fields.rows import across_complex
from ...fock.components import spin_matrices
from ...fock.packing import to_complex
from ...stationary.failure import NotConverged
from ...stationary.search.chart import FLAT, least_curvature
from ...stationary.search.landscape import Found, Landscape
from ...systems.base import System
from ...systems.spaces import grid_of, is_grid, is_spinor, over_components, species_count

GAP = 1e-7  # The least curvature that the residual of a mean field cannot explain, in units of the scale.
_NONE = 1e-5  # The size of a motion that is only the residual of the search.
_ALIKE = 0.9  # The overlap from which a mode is called a motion of the whole cloud.


def _motions(system: System, phi: Array) -> dict[str, list[np.ndarray]]:
    """The changes of φ under turns of the spin, translations and rotations, by what they change."""
    space = system.space
    parts = over_components(space, phi)
    found = {}
    rabi = system.rabi_at(0.0)
    # A Rabi coupling has pinned the spin already. What is still free is then a position, as that of stripes.
    if is_spinor(space) and (rabi is None or not np.any(np.asarray(rabi)[~np.eye(len(parts), dtype=bool)])):
        turns = [*map(np.diag, np.eye(len(parts))), *spin_matrices(len(parts))]
        name = f"the direction of the spin, or the relative phases of the components {', '.join(space.names)},"
        found[name] = [(turn @ parts).ravel() for turn in turns]
    if not is_grid(space):
        return found
    grid = grid_of(space)
    for a, (name, axis) in enumerate(zip("xyz", grid.axes), 1):
        slope = np.tensordot(axis.slope_matrix, parts.reshape(-1, *grid.shape), (1, a))
        found[f"the cloud's position along {name}"] = [np.moveaxis(slope, 0, a).ravel()]
    return found | ({"the cloud's angle about z": [np.ravel(grid.curl(parts))]} if len(grid.axes) > 1 else {})


def _peak(values: Array, coordinates: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> str:
    index = np.unravel_index(np.abs(values).argmax(), shape)
    return ", ".join(f"{np.broadcast_to(x, shape)[index]:.3g}" for x in coordinates)


def _described(system: System, phi: Array, mode: Array) -> str:
    space = system.space
    for name, motions in _motions(system, phi).items():
        _, sizes, rows = np.linalg.svd(
            across_complex(phi, np.stack(motions), species_count(space)), full_matrices=False
        )
        if np.linalg.norm(rows[sizes > _NONE].conj() @ mode) > _ALIKE * np.linalg.norm(mode):
            return f"The mode that changes {name}"
    place = _peak(mode, space.coordinates, space.shape)
    momentum = _peak(np.asarray(space.to_momentum(mode)), space.momenta, space.shape)
    whose = f"of {space.names[np.abs(mode).argmax() // space.base.size]!r} " if space.names else ""
    where = "position" if is_grid(space) else "site"
    return f"The mode {whose}that peaks at the {where} ({place}) and momentum ({momentum})"


def require_gap(landscape: Landscape, found: Found, depletion: Array, thermal: bool, sampled: bool) -> None:
    """Raise if the quasiparticles could not be found, or are more than the atoms. It names the softest mode."""
    if depletion < 1:
        return
    curvature, direction = least_curvature(found.objective.chart(found.point))
    mode = _described(landscape.constant_system, to_complex(np.asarray(found.point)), to_complex(direction))
    if curvature < -FLAT:
        why = f"{mode} is unstable: the energy falls along it, with the curvature {curvature * landscape.scale:.3g}."
        remedy = "Leave guess out, or start from condensate and follow the instability in time."
    elif np.isfinite(depletion) and curvature > FLAT:
        why = f"The depleted atoms would be {depletion:.3g} times all there are. {mode} is the softest."
        remedy = 'Use "full", or raise particles.'
        if thermal:
            remedy = 'Lower the temperature, raise particles, or use "wigner".'
    elif sampled and curvature > FLAT:
        why = f"{mode} is too slow beside the fastest of the grid, so samples cannot be drawn."
        remedy = "Use fewer points or a stiffer trap, or leave samples out."
    else:
        why = f"{mode} has no gap, so its fluctuations have no bound."
        pin = "rabi" if "spin" in mode else "a potential"
        remedy = f"Pin it with {pin}, or start from condensate."
    state = "thermal" if thermal else "ground"
    raise NotConverged(f'This condensate has no {state} state at the order "bogoliubov". {why} {remedy}')
