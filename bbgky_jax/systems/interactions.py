"""Interactions on a grid. Each turns pair densities into the potentials that they exert."""

import abc
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import Array, Scalar, check_type, is_traced, like, require, stop_gradient
from .drive import (
    Drive,
    OverPoints,
    Term,
    TermLike,
    as_field,
    as_local,
    as_term,
    combine,
    on_points,
    shape_of,
    takes_coordinates,
    value_at,
)
from .grids import AbstractGrid, Axis, FourierGrid, UniformAxis
from .short_range import Core

Rule = Callable[[Array, Array, AbstractGrid], Array]
_TOO_NARROW = 0.02  # The error of a pair potential's integral that a harmonic axis may make.
Limit = Callable[[np.ndarray], np.ndarray | float]  # From unit vectors, along the first axis.


class Partner(NamedTuple):
    """What a scattering length needs to know of an atom."""

    mass: Scalar
    across: Array  # The frequencies of its frozen axes. It is empty if there are none, or they are not known.


class Laboratory(NamedTuple):
    """What is known of an interaction that was given as a scattering length."""

    length: PyTree  # A term, or `OverPoints` until the grid is known.
    across: Array  # The frequencies of the frozen axes,
    widths: Array  # and their oscillator lengths.
    mass: Scalar


class Coupling(eqx.Module):
    """An interaction on one grid: a sum of terms, each with its numbers and the rule that applies them."""

    strengths: tuple[Term, ...]
    rules: tuple[Rule, ...] = eqx.field(static=True)
    # For each term whose Fourier transform does not fall off: what it tends to in each direction, over its strength.
    limits: tuple[Limit | None, ...] = eqx.field(static=True, default=(None,))
    laboratory: Laboratory | None = None

    @property
    def across(self) -> Array | None:
        """The frequencies of any frozen axes, if it was given in a laboratory's units."""
        return None if self.laboratory is None else self.laboratory.across

    @property
    def is_contact(self) -> bool:
        return all(rule is Contact.fields for rule in self.rules)

    def per_cell(self, t: Scalar, grid: AbstractGrid) -> Array:
        """A contact's g over the volume of a cell: at each point, or once if that is the same at all."""
        cells = grid.weights.ravel()
        strength = reduce(jnp.add, (jnp.ravel(value_at(x, t)) for x in self.strengths))
        return strength / (cells[:1] if is_uniform(grid) else cells)

    def on_site(self, t: Scalar, grid: AbstractGrid) -> Array:
        """What an atom exerts at its own point. Only for a contact can that depend on the place."""
        found = jnp.zeros(grid.size)
        for strength, rule in zip(self.strengths, self.rules):
            if rule is Contact.fields:
                found += rule(value_at(strength, t), jnp.ones(grid.size), grid)
            else:
                found += rule(value_at(strength, t), jnp.eye(1, grid.size), grid)[0, 0]
        return found

    def fields(self, t: Scalar, densities: Array, grid: AbstractGrid) -> Array:
        """W(x_j) = Σ_l w(x_j − x_l) d_l, for real d of shape (count, size)."""
        return reduce(jnp.add, (rule(value_at(x, t), densities, grid) for x, rule in zip(self.strengths, self.rules)))


class AbstractInteraction(eqx.Module):
    """Interactions add."""

    @abc.abstractmethod
    def on(self, grid: AbstractGrid) -> Coupling: ...

    def between(self, first: Partner, second: Partner) -> "AbstractInteraction":
        """The interaction as the coupling of two species."""
        return self

    def __add__(self, other: "AbstractInteraction") -> "AbstractInteraction":
        check_type("what is added to an interaction", other, AbstractInteraction, "another, such as Contact(g)")
        return _Sum(self, other)


class _Sum(AbstractInteraction):
    first: AbstractInteraction
    second: AbstractInteraction

    def on(self, grid: AbstractGrid) -> Coupling:
        first = self.first.on(grid)
        second = self.second.on(grid)
        terms = first.strengths + second.strengths, first.rules + second.rules, first.limits + second.limits
        return Coupling(*terms, first.laboratory or second.laboratory)

    def between(self, first: Partner, second: Partner) -> AbstractInteraction:
        return _Sum(self.first.between(first, second), self.second.between(first, second))


def as_strength(name: str, value: TermLike) -> Term:
    term = as_term(name, value, real=True)
    if shape_of(term) != ():
        raise ValueError(f"{name} must be one number, but it has shape {shape_of(term)}.")
    return term


def as_local_strength(name: str, value: TermLike | OverPoints) -> Term | OverPoints:
    return as_local(name, value) if takes_coordinates(value) else as_strength(name, cast(TermLike, value))


def convolve(spectrum: Array, densities: Array, grid: AbstractGrid, lengths: tuple[int, ...]) -> Array:
    """Convolve the densities with a kernel that is given by its real FFT, on a box of these lengths."""
    axes = tuple(range(1, len(grid.axes) + 1))
    waves = jnp.fft.rfftn(densities.reshape(-1, *grid.shape), lengths, axes)
    padded = jnp.fft.irfftn(waves * like(spectrum, densities), lengths, axes)
    return padded[(slice(None), *map(slice, grid.shape))].reshape(densities.shape)


class Contact(AbstractInteraction):
    """The contact interaction g δ(x − x′).

    Args:
        g: A number, a function of t, a function of the coordinates and t, or a `Drive` of either.

    Examples:
        >>> ramp = bb.Contact(lambda t: 0.1 * jnp.tanh(t))
        >>> trap = bb.GridSystem(bb.FourierGrid(32, -8, 8), lambda x, t: x**2 / 2, ramp)
    """

    g: Term | OverPoints

    def __init__(self, g: TermLike) -> None:
        self.g = as_local_strength("g", g)

    def on(self, grid: AbstractGrid) -> Coupling:
        return Coupling((on_points("g", self.g, grid.coordinates),), (Contact.fields,), (Contact.limit,))

    @staticmethod
    def limit(directions: np.ndarray) -> float:
        return 1.0

    @staticmethod
    def fields(strength: Array, densities: Array, grid: AbstractGrid) -> Array:
        return densities * like(jnp.ravel(strength) / grid.weights.ravel(), densities)


def is_uniform(grid: AbstractGrid) -> bool:
    return all(isinstance(axis, UniformAxis) for axis in grid.axes)


def _separation(axis: Axis, steps: np.ndarray) -> np.ndarray:
    """The distance across this many points. On a ring it is the shorter way round."""
    assert isinstance(axis, UniformAxis)
    steps = np.abs(steps)
    return axis.spacing * (np.minimum(steps, axis.points - steps) if isinstance(axis, FourierGrid) else steps)


class PairPotential(AbstractInteraction):
    """An interaction that is a function of the distance between two atoms.

    It is applied by FFT on sine and Fourier grids. There it may be narrower than the spacing, given 16 points an axis.
    With a harmonic axis it is a dense matrix over the points.

    Args:
        w: A function w(r, t). Along a `FourierGrid`, r is measured to the nearest periodic image.

    Examples:
        >>> soft_core = bb.PairPotential(lambda r, t: 0.1 / (1 + r**6))
        >>> trap = bb.GridSystem(bb.FourierGrid(32, -8, 8), lambda x, t: x**2 / 2, soft_core)
    """

    w: Callable[..., ArrayLike]

    def __init__(self, w: Callable[..., ArrayLike]) -> None:
        check_type("w", w, Callable, "a function of (r, t)")
        self.w = w

    def on(self, grid: AbstractGrid) -> Coupling:
        if is_uniform(grid):
            # Between walls, twice the points keep the circular convolution from wrapping round.
            lengths = [axis.points * (1 if isinstance(axis, FourierGrid) else 2) for axis in grid.axes]
            steps = [np.minimum(np.arange(n), n - np.arange(n)) for n in lengths]
            offsets = np.ix_(*(_separation(axis, s) for axis, s in zip(grid.axes, steps)))
        else:
            what = f"A PairPotential on {grid.size:,} points with a harmonic axis"
            require(48 * grid.size**2, what, "Use sine or Fourier axes, or lower points.")
            offsets = tuple(
                _separation(axis, j[:, None] - j) if isinstance(axis, UniformAxis) else axis.x[j, None] - axis.x[j]
                for axis, j in zip(grid.axes, np.indices(grid.shape).reshape(len(grid.axes), -1))
            )
        values = as_field("w", self.w, (np.sqrt(sum(offset**2 for offset in offsets)),), "r, t")
        return Coupling((self._with_core(values, grid),), (PairPotential.fields,))

    def _with_core(self, values: Term, grid: AbstractGrid) -> Term:
        """The values at the points, mended where the force is narrower than their spacing."""
        spacings = tuple(float(np.diff(axis.x).min(initial=np.inf)) for axis in grid.axes)
        longest = min(np.ptp(axis.x) / (2 if isinstance(axis, FourierGrid) else 1) for axis in grid.axes)
        if (core := Core.of(spacings, longest)) is None:
            return values
        near: PyTree = [as_field("w", self.w, (r,), "r, t") for r in (core.at_points, core.at_nodes)]
        is_known = not is_traced(near) and not any(isinstance(x, Drive) for x in near)
        if is_uniform(grid):
            return values if is_known and core.is_resolved(*near) else combine(core.mended, values, *near)
        if not is_traced(error := stop_gradient(core.error(*(value_at(x, 0.0) for x in near)))) and error > _TOO_NARROW:
            raise ValueError(
                f"w is too narrow for this grid, whose points miss its integral by {error:.0%}. "
                "Use sine or Fourier axes, which take its Fourier transform, or more points, or a Contact."
            )
        return values

    @staticmethod
    def fields(strength: Array, densities: Array, grid: AbstractGrid) -> Array:
        if not is_uniform(grid):
            return densities @ like(strength, densities)
        return convolve(jnp.fft.rfftn(strength).real, densities, grid, strength.shape)
