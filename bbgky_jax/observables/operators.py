"""The operators that users measure. Each form knows its mean and its variance."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import (
    ROUNDING,
    Array,
    Split,
    allowance,
    as_array,
    check_takes,
    check_type,
    dagger,
    flat_column,
    is_function,
    is_traced,
    pairs_apart,
    require,
)
from ..fock.components import at_each_point
from ..fock.interactions import Applied, General, Interaction, Product
from ..states.abilities import InOrbitals
from ..states.state import MOMENTA, POINTS, Measurable, State, check_source, tuples_left
from ..systems.drive import Drive
from ..systems.grids import AbstractGrid
from ..systems.interactions import AbstractInteraction, Coupling
from ..systems.matrices import as_uniform
from ..systems.overlaps import along_axes
from ..systems.spaces import Space, grid_of, is_grid
from ..systems.walls import all_momenta, has_walls
from .correlations import warn_of_fringes


@dataclasses.dataclass(frozen=True)
class OfMomentum:
    """A one-body operator that is a function of the momentum.

    Args:
        f: A function f(p), or f(px, py) and so on.

    Examples:
        >>> trap = bb.GridSystem(bb.FourierGrid(32, -8, 8), lambda x, t: x**2 / 2, bb.Contact(0))
        >>> state = bb.condensate(trap, 10, 1)
        >>> print(f"{bb.expectation(state, bb.OfMomentum(lambda p: p**2 / 2)):.3f}")
        2.500
    """

    f: Callable[..., ArrayLike]


@dataclasses.dataclass(frozen=True)
class OfPairs:
    """A two-body operator that is a function of the two positions, symmetrised in the particles.

    Args:
        f: A function f(x₁, x₂), or f(x₁, y₁, x₂, y₂) and so on.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(f"{bb.expectation(state, bb.OfPairs(lambda i, j: 1.0 * (i == j))):.1f}")  # The pairs on one site.
        45.0
    """

    f: Callable[..., ArrayLike]


@dataclasses.dataclass(frozen=True)
class OfSpin:
    """A one-body operator on the components of a spinor or a mixture.

    Args:
        matrix: A matrix over the components.
        f: A function of the coordinates that multiplies it.

    Examples:
        >>> dimer = bb.bose_hubbard(2, J=1.0)
        >>> system = bb.Spinor({"up": dimer, "down": dimer}, rabi=[[0, 0.5], [0.5, 0]])
        >>> state = bb.condensate(system, 10, 1, spin=[1, 1])
        >>> print(f"{bb.expectation(state, bb.OfSpin([[0, 1], [1, 0]])):.1f}")
        10.0
    """

    matrix: ArrayLike
    f: Callable[..., ArrayLike] | None = None


@dataclasses.dataclass(frozen=True)
class AngularMomentum:
    """The one-body operator L_z = x p_y − y p_x about the origin, on a grid in 2D or 3D.

    Examples:
        >>> axis = bb.FourierGrid(24, -6, 6)
        >>> trap = bb.GridSystem(bb.ProductGrid(axis, axis), lambda x, y, t: (x**2 + y**2) / 2, bb.Contact(0))
        >>> vortex = bb.condensate(trap, 10, 1, orbital=lambda x, y: (x + 1j * y) * np.exp(-(x**2 + y**2) / 2))
        >>> print(f"{bb.expectation(vortex, bb.AngularMomentum()):.3f}")
        10.000
    """


Observable = (
    ArrayLike | Callable[..., ArrayLike] | OfSpin | OfMomentum | AngularMomentum | OfPairs | AbstractInteraction
)


class OneBody(eqx.Module):
    """A matrix over the points."""

    values: Array
    hermitian: bool = eqx.field(static=True)
    bodies = 1
    diagonal_in: ClassVar[int | None] = None  # The row of a state's `distributions` that gives its mean, if any does.

    def seen(self, rows: Array, space: Space) -> Array:
        """Functions over the points, in the basis that the operator is given in."""
        return rows

    def apply(self, rows: Array) -> Array:
        return rows @ self.values.T

    def on_points(self, rows: Array, space: Space) -> Array:
        """The operator on functions over the points, whichever basis it is given in."""
        return self.apply(rows)

    def traces(self, space: Space) -> tuple[Array, Array]:
        """tr A and tr A†A."""
        entries = self.values if self.diagonal_in is not None else jnp.diagonal(self.values)
        return entries.sum(), Split.of(self.values).square.sum()

    def mean(self, state: State) -> Array:
        if self.diagonal_in is not None:
            return tuples_left(state, 1) * (state.distributions[self.diagonal_in] @ self.values)
        left, right = (self.seen(rows, state.space) for rows in state.factors)
        of_noise = state.floor * self.traces(state.space)[0] if state.representation.has_vacuum else 0.0
        return tuples_left(state, 1) * (jnp.vdot(right, self.apply(left)) - of_noise)

    def squared(self, state: State, centre: Array) -> Interaction:
        """(A − centre) ⊗ (A − centre), in the state's modes."""
        rows = self.seen(state.mode_functions, state.space)
        matrix = rows.conj() @ (self.apply(rows) - centre * rows).T
        return Product(matrix, matrix)

    def variance(self, state: State) -> Array:
        if own := state.representation.fluctuations(state.coefficients, state.count):
            of_noise = self.traces(state.space)[1] / 4 if state.representation.has_vacuum else 0.0
            return own.variance(partial(self.on_points, space=state.space)) - of_noise
        atoms = tuples_left(state, 1)
        mean = self.mean(state).real
        # Centring avoids cancelling terms of order N². It would change the variance if the number itself varied.
        centre = 0 * mean if state.representation.lossy else mean / atoms
        left, right = (self.apply(x) - centre * x for x in (self.seen(rows, state.space) for rows in state.factors))
        single = jnp.vdot(right, left).real  # A² in the whole space, also beyond the orbitals.
        if state.representation.has_vacuum:
            trace, of_square = self.traces(state.space)
            single -= state.floor * (of_square - 2 * centre * trace.real + centre**2 * state.modes)
        return atoms * single + 2 * state.pair_mean(self.squared(state, centre)) - (mean - atoms * centre) ** 2


class _Local(OneBody):
    """`values` is its diagonal."""

    diagonal_in = POINTS

    def apply(self, rows: Array) -> Array:
        return self.values * rows

    def squared(self, state: State, centre: Array) -> Interaction:
        x = self.values.real - centre
        return state.interaction(lambda d: (d @ x)[..., None] * x)


class OfComponents(OneBody):
    """`values` is a matrix over the components at each point."""

    def apply(self, rows: Array) -> Array:
        return at_each_point(self.values, rows)

    def traces(self, space: Space) -> tuple[Array, Array]:
        points = space.size / len(self.values) / self.values.shape[-1]  # Those that each matrix stands for.
        return points * jnp.trace(self.values).sum(), points * Split.of(self.values).square.sum()


class _InMomentum(OneBody):
    """`values` is its diagonal over the momenta."""

    diagonal_in = MOMENTA

    def seen(self, rows: Array, space: Space) -> Array:
        return space.to_momentum(rows)

    def on_points(self, rows: Array, space: Space) -> Array:
        transposed = jax.linear_transpose(space.to_momentum, rows)  # The map is unitary, so this leads back.
        return transposed(self.apply(space.to_momentum(rows)).conj())[0].conj()

    def apply(self, rows: Array) -> Array:
        return self.values * rows


class _BetweenWalls(OneBody):
    """`values` is its diagonal over more momenta than the grid has. `maps` lead there, one for each axis."""

    maps: tuple[Array, ...]

    def apply(self, rows: Array) -> Array:
        images = self.values * along_axes(self.maps, rows)
        return along_axes([dagger(x) for x in self.maps], images)

    def traces(self, space: Space) -> tuple[Array, Array]:
        overlaps = [x @ dagger(x) for x in self.maps]
        first = along_axes([jnp.diag(jnp.diagonal(x).real) for x in overlaps], self.values).sum()
        return first, jnp.vdot(self.values, along_axes([Split.of(x).square for x in overlaps], self.values)).real


class _AboutZ(OneBody):
    """L_z. `values` is only its size, against which rounding is judged."""

    grid: AbstractGrid = eqx.field(static=True)

    def apply(self, rows: Array) -> Array:
        return -1j * self.grid.curl(rows.reshape(*rows.shape[:-1], -1, self.grid.size)).reshape(rows.shape)

    def traces(self, space: Space) -> tuple[Array, Array]:
        x, y = self.grid.axes[:2]
        in_plane = (x.x**2).sum() * (y.slope_matrix**2).sum() + (y.x**2).sum() * (x.slope_matrix**2).sum()
        return np.zeros(()), in_plane * space.size / (x.points * y.points)


class TwoBody(eqx.Module):
    """A tensor ⟨ij|B|qp⟩ over the modes."""

    values: PyTree
    hermitian: bool = eqx.field(static=True, default=True)
    bodies = 2
    diagonal_in = None

    def part(self, state: State, phase: complex = 1) -> Interaction:
        """The Hermitian part of phase · B."""
        v = phase * (self.values + self.values.transpose(1, 0, 3, 2)) / 2
        return General((v + v.transpose(2, 3, 0, 1).conj()) / 2)

    def mean(self, state: State) -> Array:
        real = state.pair_mean(self.part(state))
        return real if self.hermitian else real + 1j * state.pair_mean(self.part(state, -1j))

    def variance(self, state: State) -> Array:
        representation = cast(InOrbitals, state.representation)  # No other holds ρ₄.
        return representation.pair_variance(state.coefficients, self.part(state), state.count)


class _OfDensities(TwoBody):
    """`values` turns densities over the points into the potentials that they exert."""

    own: Array | None = None  # What an atom exerts at its own point.

    def part(self, state: State, phase: complex = 1) -> Interaction:
        v = state.interaction(self.values)
        return dataclasses.replace(v, own=self.own) if isinstance(v, Applied) else v


def _kernel_fields(kernel: Array, densities: Array) -> Array:
    return densities @ (kernel + kernel.T) / 2


def _is_hermitian(matrix: Array) -> bool:
    if is_traced(matrix):
        return False
    return bool(np.abs(matrix - dagger(matrix)).max() <= allowance(matrix, ROUNDING) * np.abs(matrix).max())


def _sampled(f: Callable[..., ArrayLike], points: Sequence[np.ndarray], shape: tuple[int, ...]) -> Array:
    check_takes("operator", f, len(points), "one array for each coordinate or momentum")
    return as_array("operator", f(*points) * np.ones(shape))


def _of_all_components(fields: Callable[[Array], Array], count: int, densities: Array) -> Array:
    return jnp.tile(fields(densities.reshape(len(densities), count, -1).sum(1)), count)


def _between_points(operator: AbstractInteraction | OfPairs, space: Space) -> _OfDensities:
    if space.species:
        raise ValueError("A two-body operator acts within one species: use .species(name). Between two, use g2.")
    if space.names:  # It does not tell the components of a spinor apart.
        one = _between_points(operator, space.base)
        count = len(space.names)
        return _OfDensities(
            eqx.Partial(_of_all_components, one.values, count), own=jnp.tile(cast(Array, one.own), count)
        )
    if isinstance(operator, OfPairs):
        require(40 * space.size**2, f"A function of all pairs of {space.size:,} points", "Use a PairPotential.")
        points = [np.broadcast_to(x, space.shape).ravel() for x in space.coordinates]
        kernel = _sampled(operator.f, [*(x[:, None] for x in points), *points], (space.size,) * 2)
        kernel = as_array("operator", kernel, real=True)
        return _OfDensities(eqx.Partial(_kernel_fields, kernel), own=kernel.diagonal())
    coupling = operator.on(check_type("With an interaction as the operator, the space", space, AbstractGrid, "a grid"))
    if any(isinstance(strength, Drive) for strength in coupling.strengths):
        raise ValueError("operator must not depend on time. Give the interaction at one time.")
    return _OfDensities(
        eqx.Partial(Coupling.fields, coupling, 0.0, grid=space), own=coupling.on_site(0.0, grid_of(space))
    )


def _of_momentum(operator: OfMomentum, source: Measurable) -> OneBody:
    space = source.space
    if has_walls(space) and source.representation.order > 0:
        momenta, maps = zip(*map(all_momenta, grid_of(space).axes))
        shape = *space.shape[: -len(maps)], *map(len, momenta)  # The species come first, if there are any.
        values = _sampled(operator.f, np.ix_(*momenta), shape)
        return _BetweenWalls(values.ravel(), not np.iscomplexobj(values), maps)
    warn_of_fringes(source)
    values = _sampled(operator.f, space.momenta, space.shape)
    return _InMomentum(values.ravel(), not np.iscomplexobj(values))


def _angular_momentum(space: Space) -> OneBody:
    if not is_grid(space) or len(space.base.shape) < 2:
        raise ValueError("AngularMomentum turns the plane of x and y, so it needs a grid in 2D or 3D.")
    return _AboutZ(np.asarray(1.0 * max(space.base.shape[:2])), True, grid_of(space))


def converts(operator: OneBody | TwoBody, space: Space) -> bool:
    """Whether it is known to turn one species of a mixture into another."""
    if not space.species or type(operator) is not OneBody or is_traced(operator):
        return False
    species = np.arange(space.size) // space.base.size
    return bool(np.any(operator.values * (species[:, None] != species)))


def _of_spin(operator: OfSpin, space: Space) -> OneBody:
    if not space.names:
        raise ValueError("OfSpin acts on the components of a Spinor or a Mixture. On modes, give the matrix itself.")
    matrix = as_uniform("The matrix of OfSpin", len(space.names), as_array("The matrix of OfSpin", operator.matrix))
    values = np.ones(1) if operator.f is None else _sampled(operator.f, space.coordinates, space.base.shape).ravel()
    hermitian = _is_hermitian(matrix[..., 0]) and not np.iscomplexobj(values)
    couples = not is_traced(matrix) and np.any(matrix[..., 0] * (1 - np.eye(len(matrix))))
    if space.species and couples:
        raise ValueError("OfSpin turns one species into another, and a Mixture has no such coherence. Use a Spinor.")
    if space.species or (hermitian and not couples):
        diagonal = matrix[..., 0].diagonal()[:, None] * values * np.ones(space.base.size)
        return _Local(diagonal.ravel().real if hermitian else diagonal.ravel(), hermitian)
    return OfComponents(matrix * values, hermitian)


def as_operator(operator: Observable, source: Measurable) -> OneBody | TwoBody:
    check_source(source)
    space = source.space
    m = source.modes
    n = source.space.size
    if isinstance(operator, AbstractInteraction | OfPairs):
        return _between_points(operator, space)
    if isinstance(operator, OfSpin):
        return _of_spin(operator, space)
    if isinstance(operator, AngularMomentum):
        return _angular_momentum(space)
    if isinstance(operator, OfMomentum):
        return _of_momentum(operator, source)
    given = _sampled(operator, space.coordinates, space.shape) if is_function(operator) else operator
    values = flat_column(as_array("operator", pairs_apart(given, m)))
    if values.shape == (n, n):
        return OneBody(values, _is_hermitian(values))
    if values.shape in (space.shape, (n,)):
        return _Local(values.ravel(), not np.iscomplexobj(values))
    if values.shape == (m,) * 4 and not source.on_grid:
        return TwoBody(values, _is_hermitian(values.reshape(m * m, -1)))
    pairs = "an interaction or OfPairs" if source.on_grid else f"shape {(m,) * 4}"
    raise ValueError(
        f"operator has shape {values.shape}. A one-body operator has shape {space.shape} if it is diagonal, "
        f"or else {(n, n)}. For a two-body operator, give {pairs}."
    )
