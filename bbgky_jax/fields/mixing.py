"""The flows of a splitting that turn the components of a spinor into each other: Rabi terms, and spin exchange."""

import itertools
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base import Array, Split, like
from ..fock.components import Matrices, mixed
from ..fock.kernels import computed_once, isolated
from .energy import Energy
from .flight import phase
from .rows import Cloud

_NO_ANGLE = 1e-60  # Added to the square of an angle, so that its root has a slope at zero.


class Twist(NamedTuple):
    """The flow of one term of the exchange."""

    phi: Split  # Before it, in the term's own frame.
    turn: Split


class Mixing(NamedTuple):
    duration: Array
    twists: tuple[Twist, ...]  # In the order in which they act.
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


def _rotated(rotation: Split | None, rows: Split) -> Split:
    return rows if rotation is None else mixed(rotation, rows)


def mix(
    energy: Energy, rabi: Matrices | None, phi: Split, duration: Array, backwards: bool = False
) -> tuple[Split, Mixing]:
    """The exchange and then the Rabi terms, or all in the opposite order. The diagonal of `rabi` is left out."""
    rotation = None if rabi is None else like(_rotation(rabi, duration, backwards), phi.real)
    phi, twists = _rotated(rotation, phi) if backwards else phi, []
    for term in energy.in_frames[::-1] if backwards else energy.in_frames:
        own = term.v.into(phi)
        field = term.own.potential(own.square)
        field -= jnp.vdot(field, own.square) / own.square.sum()  # As in a kick.
        twists.append(Twist(own, isolated(partial(phase, field.dtype), -duration * field)))
        phi = term.v.back(own * twists[-1].turn)
    return phi if backwards else _rotated(rotation, phi), Mixing(duration, tuple(twists), rotation)


def mixed_cloud(energy: Energy, mixing: Mixing, cloud: Cloud, backwards: bool = False) -> Cloud:
    """The same for the tangents."""
    if backwards:
        cloud = Cloud(*(_rotated(mixing.rotation, x) for x in cloud))
    for term, twist in zip(energy.in_frames[::-1] if backwards else energy.in_frames, mixing.twists):
        moved = term.own.kicked(twist.phi, Cloud(*map(term.v.into, cloud)), mixing.duration)
        cloud = Cloud(*(term.v.back(x * twist.turn) for x in moved))
    return cloud if backwards else Cloud(*(_rotated(mixing.rotation, x) for x in cloud))
