"""The flows of a splitting that turn the components of a spinor into each other: Rabi terms, and spin exchange."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Split, T, like
from ..fock.components import Matrices, mixed
from ..fock.kernels import computed_once, isolated
from .energy import Energy
from .flight import phase
from .rows import Cloud
from .terms import InFrame

_NO_ANGLE = 1e-60  # Added to the square of an angle, so that its root has a slope at zero.


class Twist(NamedTuple):
    """The flow of one term of the exchange."""

    phi: Split  # Before it, in the term's own frame.
    turn: Split


class Mixing(NamedTuple):
    duration: Array
    twists: Twist | None  # Along a first axis, one for each term.
    rotation: Split | None  # A unitary at each point.


def _rotation(rabi: Matrices, duration: Array, backwards: bool) -> Split:
    """The exact flow of each coupling of two components, one after the other."""
    count, _, points = rabi.shape
    pairs = list(itertools.combinations(range(count), 2))
    rows = [Split.of(unit[:, None] + jnp.zeros(points, complex)) for unit in np.eye(count)]
    for a, b in pairs[::-1] if backwards else pairs:
        coupling = Split.of(duration * rabi[a, b])
        angle = jnp.sqrt(coupling.square + _NO_ANGLE)
        turn = phase(angle.dtype, angle)
        coupling *= turn.imag / angle
        rows[a], rows[b] = (
            rows[a] * turn.real + (coupling * rows[b]).times_minus_i(),
            rows[b] * turn.real + (coupling.conj() * rows[a]).times_minus_i(),
        )
    return Split(jnp.stack([row.real for row in rows]), jnp.stack([row.imag for row in rows])).map(computed_once)


def _rotated(rotation: Split | None, rows: T) -> T:
    """A field, or each part of a cloud."""

    def each(rotation: Split, rows: T) -> T:
        return jax.tree.map(partial(mixed, rotation), rows, is_leaf=lambda x: isinstance(x, Split))

    return rows if rotation is None else isolated(each, rotation, rows)


def _in_turn(
    f: Callable[[T, PyTree], tuple[T, PyTree]], start: T, energy: Energy, each: PyTree, backwards: bool
) -> PyTree:
    """f(state, (term, its part of `each`)) for the terms of the exchange. Written out, they compile slowly."""
    if not energy.in_frames:
        return start, None
    terms = jax.tree.map(lambda *x: jnp.stack(x), *energy.in_frames)
    return jax.lax.scan(f, start, (terms, each), reverse=backwards)


def mix(
    energy: Energy, rabi: Matrices | None, phi: Split, duration: Array, backwards: bool = False
) -> tuple[Split, Mixing]:
    """The exchange and then the Rabi terms, or all in the opposite order. The diagonal of `rabi` is left out."""

    def twisted(phi: Split, row: tuple[InFrame, None]) -> tuple[Split, Twist]:
        term = row[0]
        own = term.v.into(phi)
        field = term.own.potential(own.square)
        field -= jnp.vdot(field, own.square) / own.square.sum()  # As in a kick.
        turn = isolated(partial(phase, field.dtype), -duration * field)
        return term.v.back(own * turn), Twist(own, turn)

    rotation = None if rabi is None else like(_rotation(rabi, duration, backwards), phi.real)
    phi, twists = _in_turn(twisted, _rotated(rotation, phi) if backwards else phi, energy, None, backwards)
    return phi if backwards else _rotated(rotation, phi), Mixing(duration, twists, rotation)


def mixed_cloud(energy: Energy, mixing: Mixing, cloud: Cloud, backwards: bool = False) -> Cloud:
    """The same for the tangents."""

    def twisted(cloud: Cloud, row: tuple[InFrame, Twist]) -> tuple[Cloud, None]:
        term, twist = row
        own = Cloud(*map(term.v.into, cloud))
        moved = term.own.kicked(twist.phi, own, mixing.duration)
        return Cloud(*(term.v.back(x * twist.turn) for x in moved)), None

    cloud = _rotated(mixing.rotation, cloud) if backwards else cloud
    cloud = _in_turn(twisted, cloud, energy, mixing.twists, backwards)[0]
    return cloud if backwards else _rotated(mixing.rotation, cloud)
