"""Interactions among several components. The modes are the points of one component, then those of the next."""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, PyTree

from ..base import Array, Scalar, Split, array_module, as_blocks, dagger, like, require
from .interactions import DensityDensity, Interaction

Matrices = Inexact[Array, "components components points"]  # The last axis has length 1 if all points are alike.


def at_each_point(matrices: Matrices, rows: Array) -> Array:
    """Apply each matrix to the components at its point, which run along the last axis."""
    parts = rows.reshape(*rows.shape[:-1], len(matrices), rows.shape[-1] // len(matrices))
    matrices = like(matrices, rows)
    images = (matrices[:, b] * parts[..., b, None, :] for b in range(len(matrices)))
    return reduce(operator.add, images).reshape(rows.shape)


def mixed(matrices: Matrices | Split, rows: Split) -> Split:
    """`at_each_point` in real arithmetic."""
    image = rows.map(lambda x: at_each_point(matrices.real, x))
    if not isinstance(matrices, Split) and not jnp.iscomplexobj(matrices):
        return image
    return image - rows.map(lambda x: at_each_point(matrices.imag, x)).times_minus_i()


def _turned(matrix: Array, rows: Split) -> Split:
    """Apply one complex matrix at all points. As a product of matrices, it compiles in a fraction of the time."""
    *batch, size = rows.real.shape
    parts = jnp.stack([rows.real, rows.imag], -2).reshape(*batch, 2 * len(matrix), size // len(matrix))
    blocks = jnp.broadcast_to(like(as_blocks(matrix), parts), (*batch, 2 * len(matrix), 2 * len(matrix)))
    image = (blocks @ parts).reshape(*batch, 2, size)
    return Split(image[..., 0, :], image[..., 1, :])


def over_modes(matrices: Matrices, points: int) -> Array:
    """The matrices of all points as one matrix over the modes."""
    xp = array_module(matrices)
    return (matrices.swapaxes(1, 2)[..., None] * xp.eye(points)[:, None]).reshape(len(matrices) * points, -1)


def spin_matrices(components: int) -> np.ndarray:
    """F_x, F_y and F_z, in the order m = F, …, −F."""
    spin = (components - 1) / 2
    m = spin - np.arange(components)
    raising = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.stack([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


class Pointwise(DensityDensity):
    """A contact between the densities of the components."""

    values: Float[Array, "components components points"]
    points: int = eqx.field(static=True)

    @staticmethod
    def of(strengths: Mapping[tuple[int, int], Array], components: int, points: int) -> "Pointwise":
        """The interaction with these strengths for some pairs of components."""
        values = jnp.zeros((components, components, max(map(len, strengths.values()))))
        for (a, b), strength in strengths.items():
            values = values.at[a, b].set(strength).at[b, a].set(strength)
        return Pointwise(values, points)

    @property
    def modes(self) -> int:
        return len(self.values) * self.points

    @property
    def couplings(self) -> Array:
        return over_modes(self.values, self.points)

    array = couplings

    @property
    def on_site(self) -> Array:
        return (jnp.diagonal(self.values).T * jnp.ones(self.points)).ravel()

    def fields(self, densities: Array) -> Array:
        return at_each_point(self.values, densities)


class _Composite(Interaction):
    """An interaction with no array but its tensor, which follows from its elements `between` any modes."""

    @property
    def tensor(self) -> Array:
        require(64 * self.modes**4, f"Spin exchange on {self.modes:,} modes", 'Use order 1 or "bogoliubov".')
        return self.between(*[jnp.eye(self.modes)] * 4)

    array = tensor


class Rotated(_Composite):
    """`values` is an interaction between the densities of other components, to which the unitary `frame` leads."""

    values: PyTree
    frame: Matrices
    turns: bool = eqx.field(static=True, default=True)  # If not, the frame is the identity.

    @property
    def modes(self) -> int:
        return self.values.modes

    def times(self, factor: Scalar) -> Self:
        return dataclasses.replace(self, values=self.values.times(factor))

    def into(self, rows: Split) -> Split:
        return _turned(self.frame[..., 0], rows)

    def back(self, rows: Split) -> Split:
        return _turned(dagger(self.frame[..., 0]), rows)

    def _in_frame(self, f: Callable[[Array], Array], matrix: Array, conjugate: bool) -> Array:
        """f of a matrix whose second index is that of a bra, or else that of a second ket."""

        def turned(unitary: Matrices, matrix: Array) -> Array:
            return at_each_point(unitary, at_each_point(unitary.conj() if conjugate else unitary, matrix).T).T

        return turned(dagger(self.frame[..., 0])[..., None], f(turned(self.frame, matrix)))

    def direct(self, rho: Array) -> Array:
        return self._in_frame(self.values.direct, rho, True)

    def exchange(self, rho: Array) -> Array:
        return self._in_frame(self.values.exchange, rho, True)

    def pairing(self, pairs: Array) -> Array:
        return self._in_frame(self.values.pairing, pairs, False)

    def between(self, a: Array, b: Array, c: Array, d: Array) -> Array:
        return self.values.between(*(at_each_point(self.frame, x.T).T for x in (a, b, c, d)))


class Sum(_Composite):
    """`values` holds its `parts`."""

    values: PyTree

    @property
    def parts(self) -> tuple[Interaction, ...]:
        return self.values

    @property
    def modes(self) -> int:
        return self.values[-1].modes

    def times(self, factor: Scalar) -> Self:
        return dataclasses.replace(self, values=tuple(part.times(factor) for part in self.parts))

    def _of_all(self, method: str, *arguments: Array) -> Array:
        return reduce(operator.add, (getattr(part, method)(*arguments) for part in self.parts))

    def direct(self, rho: Array) -> Array:
        return self._of_all("direct", rho)

    def exchange(self, rho: Array) -> Array:
        return self._of_all("exchange", rho)

    def pairing(self, pairs: Array) -> Array:
        return self._of_all("pairing", pairs)

    def between(self, a: Array, b: Array, c: Array, d: Array) -> Array:
        return self._of_all("between", a, b, c, d)


def summed_up(first: Interaction, others: tuple[Interaction, ...]) -> Interaction:
    return Sum((first, *others)) if others else first


def spin_exchange(strength: Float[Array, " points"], components: int, points: int) -> tuple[Rotated, ...]:
    """strength F₁·F₂ at each point. Each F_k ⊗ F_k is a force between densities, in the frame of that axis."""
    *across, along = spin_matrices(components)
    frames = [dagger(np.linalg.eigh(spin)[1][:, ::-1])[..., None] for spin in across]
    m = np.diagonal(along).real
    v = Pointwise(np.outer(m, m)[..., None] * strength, points)
    return *(Rotated(v, frame) for frame in frames), Rotated(v, np.eye(components)[..., None], turns=False)
