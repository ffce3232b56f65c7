"""Atom loss and dephasing, as jump operators at each site or point."""

import math
import operator
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import ROUNDING, Array, Scalar, check_choice, check_type, is_traced, show
from ..fock.components import Pointwise
from .base import System
from .drive import Drive, OverPoints, Term, TermLike, as_local, combine, on_points, samples, shape_of, value_at
from .mixture import partner_of
from .spaces import Space, is_grid

RateLike = TermLike | Mapping[str, TermLike]
Lost = str | Sequence[str] | None  # The component of each lost atom.


def _check_sign(name: str, rate: Scalar) -> None:
    if not is_traced(rate) and np.any(rate < 0):
        raise ValueError(f"{name} must not be negative, but it is {show(np.min(rate))}.")


def _as_rate(name: str, rate: RateLike) -> PyTree:
    if isinstance(rate, Mapping):
        return {species: _as_rate(f"{name} for {species!r}", x) for species, x in rate.items()}
    term = as_local(name, rate)
    if not isinstance(term, Drive | OverPoints):
        _check_sign(name, term)
    return term


def _as_lost(of: Lost, bodies: int) -> tuple[str, ...]:
    if isinstance(of, str):
        return (of,) * bodies
    if not isinstance(of, tuple | list) or not 1 <= len(of) <= 3 or not all(isinstance(name, str) for name in of):
        raise TypeError(f'of must name the component of each of 1 to 3 lost atoms, as in ("a", "b"), not {show(of)}.')
    if bodies not in (1, len(of)):
        raise ValueError(f"of names {len(of)} lost atoms, but bodies = {bodies}. Leave bodies out.")
    return tuple(of)


class Loss(eqx.Module):
    """The loss of atoms, by the Lindblad operators √rate · b^bodies at each site, or √rate · ψ(x)^bodies at each point.

    Args:
        rate: A number, one value a site, a drive, or a function of the coordinates and t. With several components, each
            loses its own atoms, and it may be a dict by component.
        bodies: The atoms that are lost at once: 1, 2 or 3.
        of: In place of `bodies`, the component of each lost atom.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> result = bb.solve(system, state, [0.0, 1.0], dissipation=bb.Loss(0.1))
        >>> print(f"{result.atoms[-1]:.3f}")  # 10 exp(−0.1)
        9.048
    """

    rate: PyTree  # A term, or one for each of some components.
    bodies: int = eqx.field(static=True)
    of: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, rate: RateLike, bodies: int = 1, *, of: Lost = None) -> None:
        if isinstance(bodies, bool) or bodies not in (1, 2, 3):
            raise ValueError(f"bodies must be 1, 2 or 3, not {show(bodies)}.")
        if of is not None and isinstance(rate, Mapping):
            raise ValueError("A rate is given by component, and of names components too. Give one Loss for each.")
        self.of = None if of is None else _as_lost(of, int(bodies))
        self.bodies = int(bodies) if self.of is None else len(self.of)
        self.rate = _as_rate("The rate of Loss", rate)

    def factor(self, lost: Sequence[System]) -> Array | None:
        """What `rate` is multiplied by for atoms of these components, if by anything."""
        return None


class MeasuredLoss(Loss):
    """A loss whose `rate` is the constant K of a gas in 3D."""

    across: Array

    def __init__(self, constant: RateLike, bodies: int, of: Lost, across: Array) -> None:
        super().__init__(constant, bodies, of=of)
        self.across = across

    def _inverse_squares(self, component: System) -> Array:
        """The inverse squares of the widths of a component's frozen axes."""
        across = self.across if len(self.across) else partner_of(component).across
        if len(across) != (frozen := 3 - len(component.space.shape)):
            raise ValueError(
                f"A constant of loss on a grid in {3 - frozen}D needs {frozen} trap frequencies in across, "
                f"one for each frozen axis, but there are {len(across)}."
            )
        return component.mass * across

    def factor(self, lost: Sequence[System]) -> Array | None:
        if self.bodies == 1:
            return None
        if not is_grid(lost[0].space):
            raise ValueError("A constant of loss needs the densities of a grid. On sites, give Loss its rate.")
        # Each frozen axis gives the integral over a product of Gaussian densities.
        inverses = list(map(self._inverse_squares, lost))
        overlap = (math.prod(x / np.pi for x in inverses) * np.pi / sum(inverses)) ** 0.5
        alike = self.bodies if self.of is None else max(Counter(self.of).values())  # One jump takes so many.
        return cast(Array, overlap).prod() / alike


class Dephasing(eqx.Module):
    """Dephasing, by the Lindblad operators √rate · n_s on each site s.

    Args:
        rate: As in `Loss`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=0.0)
        >>> state = bb.condensate(system, 10, 1, orbital=[1, 1])
        >>> change = bb.derivative(system, state, dissipation=bb.Dephasing(0.2)).rdm(1)
        >>> print(f"{change[0, 1].real:.3f}")  # The coherence of 1/2 decays at the rate 0.2.
        -0.100
    """

    rate: PyTree  # A term, or one for each of some components.

    def __init__(self, rate: RateLike) -> None:
        self.rate = _as_rate("The rate of Dephasing", rate)


class Jump(eqx.Module):
    """One kind of quantum jump, at all sites or points."""

    rate: Term  # One value, or one a point.
    components: tuple[int, ...] = eqx.field(static=True)  # That of each lost atom, or the one that is dephased.
    bodies: int = eqx.field(static=True)  # The atoms that it takes.

    def at(self, t: Scalar) -> Array:
        return jnp.ravel(value_at(self.rate, t))


class Rates(NamedTuple):
    """The rates for each mode of a fixed basis, or None. Pairs are lost at Σ two_body[a, b] :n_a n_b:."""

    dephasing: Array | None
    one_body: Array | None
    two_body: Array | None


def _part(index: int, count: int, rate: Array) -> Array:
    return rate.reshape(count, -1)[index]


def _by_components(given: Loss | Dephasing, space: Space) -> dict[tuple[str, ...], PyTree]:
    """The rate of a jump for each tuple of components."""
    names = space.names or ("",)
    rate = given.rate
    times = getattr(given, "bodies", 1)
    if (of := getattr(given, "of", None)) and not space.names:
        raise ValueError("of names components, but the system is no Mixture or Spinor. Leave it out.")
    if isinstance(rate, dict) and not space.names:
        raise ValueError("A rate is given by species, but the system is no Mixture or Spinor. Give it directly.")
    if of or isinstance(rate, dict):
        return {of: rate} if of else {(name,) * times: x for name, x in rate.items()}
    if space.names and not isinstance(rate, OverPoints) and shape_of(rate) in (space.shape, (space.size,)):
        return {(name,) * times: combine(partial(_part, k, len(names)), rate) for k, name in enumerate(names)}
    return {(name,) * times: rate for name in names}


def _jumps(given: Loss | Dephasing, system: System) -> list[Jump]:
    check_type("each entry of dissipation", given, Loss | Dephasing, "Loss(rate) or Dephasing(rate)")
    space = system.space
    base = system.space.base
    found = []
    if isinstance(given, Dephasing) and is_grid(space):
        raise ValueError("Dephasing acts on the modes of a fixed basis. On a grid it would heat without bound.")
    for names, rate in _by_components(given, space).items():
        for name in names:
            check_choice(f"In a rate, the {'species' if space.species else 'component'}", name, space.names or ("",))
        term = _as_rate("A rate", on_points("A rate", rate, base.coordinates))
        if shape_of(term) not in ((), (base.size,), base.shape):
            raise ValueError(f"A rate has shape {shape_of(term)}. Give one value, or one a mode: shape {(base.size,)}.")
        components = tuple((space.names or ("",)).index(name) for name in names)
        factor = given.factor([system.components[k] for k in components]) if isinstance(given, Loss) else None
        term = term if factor is None else combine(operator.mul, term, factor)
        found.append(Jump(term, components, getattr(given, "bodies", 0)))
    return found


class Dissipator(eqx.Module):
    """All jumps of one system, with the losses first."""

    jumps: tuple[Jump, ...]
    space: Space = eqx.field(static=True)

    def __init__(self, given: Sequence[Loss | Dephasing], system: System) -> None:
        jumps = (jump for each in given for jump in _jumps(each, system))
        self.jumps = tuple(sorted(jumps, key=lambda jump: not jump.bodies))
        self.space = system.space

    @property
    def rates(self) -> list[Term]:
        return [jump.rate for jump in self.jumps]

    @property
    def bodies(self) -> set[int]:
        """The numbers of atoms that its jumps take. Dephasing takes none."""
        return {jump.bodies for jump in self.jumps}

    @property
    def loses(self) -> bool:
        return any(self.bodies)

    def _on_modes(self, t: Scalar, bodies: int) -> Array | None:
        total = jnp.zeros((len(self.space.names) or 1, self.space.base.size))
        for jump in self.jumps:
            if jump.bodies == bodies:
                total = total.at[jump.components[0]].add(jump.at(t))
        return total.ravel() if bodies in self.bodies else None

    def _on_pairs(self, t: Scalar) -> Array | None:
        count = len(self.space.names) or 1
        points = self.space.base.size
        each = []
        for jump in self.jumps:
            if jump.bodies == 2:
                a, b = jump.components
                each.append(Pointwise.of({(a, b): jump.at(t) / (1 + (a != b))}, count, points).couplings)
        return sum(each[1:], each[0]) if each else None

    def at(self, t: Scalar) -> Rates:
        """The rates on a fixed basis, without the loss of three atoms."""
        return Rates(self._on_modes(t, 0), self._on_modes(t, 1), self._on_pairs(t))

    def is_negative_at(self, t: Scalar) -> Array:
        driven = (x for x in self.rates if isinstance(x, Drive))
        return jnp.array([False, *((value_at(x, t) < -ROUNDING).any() for x in driven)]).any()

    def check(self, times: Array) -> None:
        for term in self.rates:
            for label, value in samples("A rate", term, times):
                _check_sign(label, value + ROUNDING)
