"""Which gases have Lee, Huang and Yang's term, and what it needs to know of their forces."""

import jax.numpy as jnp
import numpy as np

from ..base import Array, Scalar, is_traced
from .base import System
from .continuum import has_equal_masses, is_three_dimensional, limit_of
from .dipoles import DipolarLimit

_NODES = 24  # Over the angle to the dipoles. They give the term to 1e-5, also where some directions attract.


def dipolar_axes(system: System) -> list[tuple[float, ...]]:
    limits = [limit for force in system.forces.values() for limit in force.limits]
    return list(dict.fromkeys(x.direction for x in limits if isinstance(x, DipolarLimit)))


def _obstacle(system: System) -> str:
    if not is_three_dimensional(system.space):
        return 'holds only on a grid in 3D. Elsewhere, the order "bogoliubov" or "wigner" has the fluctuations'
    if len(system.components) > 2 or getattr(system, "exchange", None) is not None:
        return 'is known for one or two components, without spin exchange. Use the order "bogoliubov" without it'
    if not has_equal_masses(system):
        return "is known only for equal masses. Leave it out"
    if not all(all(force.limits) for force in system.forces.values()):
        return "is that of contacts and of dipoles, and not of a PairPotential. Leave it out"
    if len(dipolar_axes(system)) > 1:
        return "needs all dipoles along one axis. Give each Dipolar the same"
    return ""


def check_lee_huang_yang(system: System) -> None:
    if system.lee_huang_yang and (obstacle := _obstacle(system)):
        raise ValueError(f"lee_huang_yang {obstacle}.")


def _directions(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors along the first axis, and their weights."""
    if not (axes := dipolar_axes(system)):
        return np.eye(3)[:, :1, None], np.ones((1, 1))
    cosines, weights = (x[_NODES:, None] for x in np.polynomial.legendre.leggauss(2 * _NODES))
    along = np.array(axes[0])
    across = np.linalg.svd(np.array(axes))[2][1]
    return np.multiply.outer(along, cosines) + np.multiply.outer(across, np.sqrt(1 - cosines**2)), weights


def by_direction(system: System, t: Scalar) -> tuple[tuple[Array, ...], np.ndarray]:
    """g₀₀, or g₀₀, g₁₁ and g₀₁, each over directions and points. With the weights of the directions."""
    directions, weights = _directions(system)
    each = {tuple(sorted(pair)): limit_of(force, t, directions) for pair, force in system.forces.items()}
    pairs = [(0, 0)] if len(system.components) == 1 else [(0, 0), (1, 1), (0, 1)]
    return tuple(each.get(pair, jnp.zeros((1, 1))) for pair in pairs), weights


def is_self_bound(system: System) -> Array | bool:
    """Whether it has no trap, and an attraction that the term can balance."""
    if not system.lee_huang_yang:
        return False
    first, *others = by_direction(system, 0.0)[0]
    attracts = (first < 0).any()
    if others:
        second, between = others
        attracts |= (second < 0).any() | ((between < 0) & (between**2 > first * second)).any()
    found = attracts & ~jnp.array([part.confines for part in system.components]).any()
    return found if is_traced(found) else bool(found)


def could_be_droplet(system: System) -> bool:
    """Whether the gas lacks the term, could have it, and could then be held by it."""
    if system.lee_huang_yang or _obstacle(system):
        return False
    return len(system.components) > 1 or bool(dipolar_axes(system))  # A contact that attracts has no such term.


def check_quasiparticles(system: System, thermal: bool) -> None:
    """Refuse an equilibrium on all modes that the term does not allow."""
    if thermal and system.lee_huang_yang:
        raise ValueError(
            "lee_huang_yang is the energy of the fluctuations at T = 0, so thermal atoms would not act on the "
            'condensate. Leave it out of a thermal state: "bogoliubov" and "wigner" then have both kinds.'
        )
    if not is_traced(bound := is_self_bound(system)) and bound:
        raise ValueError(
            'A droplet has no ground state at the order "bogoliubov", as nothing fixes its place. '
            "Add a weak trap, or use order 1 with excitations and correlations."
        )
