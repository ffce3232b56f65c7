"""Functions over the points, as rows, and their algebra beside one field φ."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base import DOUBLE, Array, Split, array_module, like, mesh_of, rounded, sharded

Action = Callable[[Split], Split]  # A one-body operator, on the last axis.
_FEW = 4  # Rows. A sum over more is a loop.


class Quasiparticles(NamedTuple):
    """What is outside the condensate, or one group of its mode functions. tangents.py says what they mean."""

    delta_phi: Split  # Shape (1, points).
    u: Split  # Shape (mode functions, points).
    v: Split


class Fields(NamedTuple):
    """A field, with any tangents that it carries along."""

    phi: Split
    quasiparticles: Quasiparticles | None = None

    def map(self, f: Action) -> "Fields":
        return Fields(
            f(self.phi), None if self.quasiparticles is None else Quasiparticles(*map(f, self.quasiparticles))
        )


def mixed_mode(quasiparticles: Quasiparticles) -> Quasiparticles:
    """One pair (u, v) that stands for all, without a 1/N correction. The signs are arbitrary, but fixed."""
    count = len(quasiparticles.u.real)
    weights = np.random.default_rng(0).choice([-1.0, 1.0], (1, count)) / np.sqrt(count)

    def mixed(rows: Array) -> Array:
        return sharded(like(weights, rows) @ rows, mesh_of(rows))  # Else the devices would gather all the rows.

    return Quasiparticles(quasiparticles.delta_phi[:0], quasiparticles.u.map(mixed), quasiparticles.v.map(mixed))


def size_of(rows: Split) -> Array:
    return jnp.sqrt(rounded(rows, DOUBLE).square.sum())


def nothing(rows: Split) -> Split:
    """The operator zero."""
    return rows * 0.0


def over_rows(x: Array) -> Array:
    """The sum of the rows, as one row. A few are written out, so that they fuse with what makes them."""
    if not 0 < len(x) <= _FEW:
        return x.sum(0, keepdims=True)
    return reduce(jnp.add, [x[k : k + 1] for k in range(len(x))])


def summed(a: Split, b: Split) -> Split:
    """Σ a b over the rows. For many, XLA has a fast kernel for the sum of one product, but none for a difference."""
    real = over_rows(a.real * b.real) - over_rows(a.imag * b.imag)
    return Split(real, over_rows(a.real * b.imag) + over_rows(a.imag * b.real))


def weighed(rows: Split, weights: Float[Array, " points"]) -> Split:
    """The sum over the points, with the last axis kept. As a matrix product, XLA takes it ten times faster."""
    return rows.map(lambda x: (x @ weights)[..., None])


def per_species(x: Array, species: int) -> Array:
    """The sum over the points of each species, along the last axis. It broadcasts over the points."""
    if species == 1:
        return x.sum(-1, keepdims=True)
    parts = x.reshape(*x.shape[:-1], species, x.shape[-1] // species)
    return jnp.broadcast_to(parts.sum(-1, keepdims=True), parts.shape).reshape(x.shape)


def averaged(rows: Split, density: Float[Array, " points"], species: int) -> Split:
    """The mean over the atoms of each species."""
    if species == 1:
        return weighed(rows, density)
    return rows.map(lambda x: per_species(x * density, species) / per_species(density, species))


def overlap(phi: Split, rows: Split, species: int = 1) -> Split:
    """⟨φ|row⟩, with the last axis kept. In a mixture it is taken within each species, over its fraction ⟨φ|φ⟩."""
    if species > 1:
        return (phi.conj() * rows).map(lambda x: per_species(x, species) / per_species(phi.square, species))
    if phi.real.ndim > 1:
        return (phi.conj() * rows).sum(-1, keepdims=True)
    return weighed(rows, phi.real) + weighed(rows, phi.imag).times_minus_i()


def across(phi: Split, rows: Split, species: int = 1) -> Split:
    """Q = 1 − |φ⟩⟨φ| on each row, with one such projector for each species."""
    return rows - overlap(phi, rows, species) * phi


def inner(a: Split, b: Split) -> Array:
    """Re⟨a|b⟩ of two fields."""
    return jnp.vdot(a.real, b.real) + jnp.vdot(a.imag, b.imag)


def depleted_fraction(phi: Split, v: Split, species: int) -> Array:
    """The depletion of each species. It broadcasts over the points."""
    if species == 1:
        return inner(v, v)
    return per_species(v.square.sum(0), species) / per_species(phi.square, species)


def dot_by_species(a: Float[Array, " points"], b: Float[Array, " points"], species: int) -> Array:
    """Σ a b over each species, likewise."""
    return jnp.vdot(a, b) if species == 1 else per_species(a * b, species)


def inner_by_species(a: Split, b: Split, species: int) -> Split:
    """⟨a|b⟩ within each species, likewise."""
    dot = partial(dot_by_species, species=species)
    return Split(dot(a.real, b.real) + dot(a.imag, b.imag), dot(a.real, b.imag) - dot(a.imag, b.real))


def along(phi: Split, other: Split, species: int) -> Split:
    """The part of another field along φ, by species. Their norms are divided out, so no error in those can grow."""
    return inner_by_species(phi, other, species) * (1 / inner_by_species(phi, phi, species).real) * phi


def across_complex(phi: Array, rows: Array, species: int = 1) -> Array:
    """`across`, for complex arrays and a φ of norm 1."""
    if species > 1:
        return rows - per_species(rows * phi.conj(), species) / per_species((phi * phi.conj()).real, species) * phi
    return rows - (rows @ phi.conj())[..., None] * phi


Orbitals = Float[Array, "2 species points"]  # Each is zero at the points of the other species.


def as_field(orbitals: Orbitals, counts: Array) -> Split:
    return Split(*(orbitals * like(array_module(counts).sqrt(counts / counts.sum())[:, None], orbitals)).sum(1))


def as_orbitals(field: Split, counts: Array) -> Orbitals:
    """The inverse of `as_field`."""
    weights = np.eye(len(counts)) / jnp.sqrt(counts / counts.sum())
    parts = field.stacked.reshape(2, 1, len(counts), -1)
    return (parts * like(weights[..., None], parts)).reshape(2, len(counts), -1)
