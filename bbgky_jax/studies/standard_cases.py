"""The cases on which closures are scored. Scores of different releases compare only while these stay as they are.

Λ = U(N − 1)/2J. None of the cases is in the training or the validation of any weights that ship.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..api.condensate import condensate
from ..api.ground_state import ground_state
from ..base import Array, Scalar
from ..states.state import State
from ..systems.base import System
from ..systems.drive import TermLike
from ..systems.grids import HarmonicGrid
from ..systems.interactions import Contact
from ..systems.lattice import bose_hubbard
from ..systems.modes import ModeSystem
from ..systems.trap import GridSystem

Quench = tuple[System, State, np.ndarray]  # The state is a wavefunction.
_SAVES = 101  # The same for all, so that cases of one size share their compiled programs.


def _until(end: float) -> np.ndarray:
    return np.linspace(0, end, _SAVES)


def _lattice(
    particles: int,
    coupling: float,
    orbital: list[float],
    end: float,
    *,
    flux: float | None = None,
    potential: TermLike | None = None,
) -> Quench:
    """A chain, or with a `flux` through each bond a ring."""
    hopping = np.exp(1j * flux) if flux else 1.0
    force = 2 * coupling / (particles - 1)
    system = bose_hubbard(len(orbital), hopping, force, potential=potential, periodic=flux is not None)
    return system, condensate(system, particles, "full", orbital=np.array(orbital)), _until(end)


def _shaking(t: Scalar) -> Array:
    """A little above the plasma frequency of its dimer."""
    return 0.3 * jnp.sin(2.6 * t) * jnp.array([1.0, -1.0])


def _dense() -> Quench:
    """Every element of h and v is complex. They come from a formula, as NumPy may change its random numbers."""
    h, v = (np.exp(1j * np.arange(3**rank) ** 2).reshape((3,) * rank) for rank in (2, 4))
    v = v + v.transpose(1, 0, 3, 2)
    system = ModeSystem(h + h.conj().T, (v + v.transpose(2, 3, 0, 1).conj()) / 400)
    return system, condensate(system, 20, "full", orbital=np.eye(3)[0]), _until(10)


def _harmonic(x: ArrayLike, t: Scalar) -> Array:
    return jnp.square(x) / 2


def _breathing() -> Quench:
    system = GridSystem(HarmonicGrid(32), _harmonic, Contact(0.2))
    return system, condensate(system, 30, "full", modes=4), _until(7)


def _dense_trap() -> Quench:
    """A trap whose mean field is ten times the spacing of the levels."""
    before, after = (GridSystem(HarmonicGrid(32), _harmonic, Contact(g)) for g in (0.2, 0.26))
    return after, ground_state(before, 200, "full", modes=2), _until(6)


STANDARD: dict[str, Callable[[], Quench]] = {
    "the paper's dimer": partial(_lattice, 50, 0.1, [1, 0], 100),
    "dimer of 1000": partial(_lattice, 1000, 0.3, [1, 0], 100),
    "attractive dimer": partial(_lattice, 10, -0.4, [2, 1], 12),
    "driven dimer": partial(_lattice, 80, 0.5, [1, 1], 20, potential=_shaking),
    "Josephson dimer": partial(_lattice, 200, 10, [1, 1], 2),
    "self-trapped dimer": partial(_lattice, 120, 4, [1, 0.3], 5),
    "strongly attractive dimer": partial(_lattice, 400, -3, [1, 0.4], 4),
    "chain of 3": partial(_lattice, 25, 0.25, [1, 0, 0], 20),
    "ring of 3 with a flux": partial(_lattice, 60, 3, [1, 1, 0.8], 4, flux=0.3),
    "3 modes with a dense v": _dense,
    "attractive chain of 4": partial(_lattice, 16, -0.3, [1, 1, 0, 0], 10),
    "ring of 4": partial(_lattice, 30, 8, [1, 1, 1, 1], 2, flux=0),
    "the paper's trap": _breathing,
    "dense trap": _dense_trap,
}
