"""The sub-steps that turn a spinor's components into each other: Rabi terms and spin exchange."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, Split, like
from ..fock.components import Matrices, mixed
from ..fock.kernels import computed_once, isolated
from .energy import Energy
from .phases import phase
from .rows import Fields
from .terms import InFrame

_NO_ANGLE = 1e-60  # Added to the square of an angle, so that its root has a slope at zero.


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


def _rotated(rotation: Split, fields: Fields) -> Fields:
    return fields.map(partial(mixed, rotation))


def _twisted(duration: Array, fields: Fields, term: InFrame) -> tuple[Fields, None]:
    """The flow of one term of the exchange, which in its own frame only turns the phase."""
    phi, quasiparticles = fields.map(term.v.into)
    potential = term.own.potential(phi.square)
    potential -= jnp.vdot(potential, phi.square) / phi.square.sum()  # As in a potential step.
    turn = phase(potential.dtype, -duration * potential)
    quasiparticles = None if quasiparticles is None else term.own.after_potential_step(phi, quasiparticles, duration)
    return Fields(phi, quasiparticles).map(lambda rows: term.v.back(rows * turn)), None


def mix(energy: Energy, rabi: Matrices | None, fields: Fields, duration: Array, backwards: bool = False) -> Fields:
    """The exchange and then the Rabi terms, or all in the opposite order. The diagonal of `rabi` is left out."""

    def exchanged(fields: Fields) -> Fields:
        if not energy.in_frames:
            return fields
        terms = jax.tree.map(lambda *x: jnp.stack(x), *energy.in_frames)  # Written out, they compile slowly.
        return jax.lax.scan(partial(_twisted, duration), fields, terms, reverse=backwards)[0]

    def coupled(fields: Fields) -> Fields:
        if rabi is None:
            return fields
        return isolated(_rotated, like(_rotation(rabi, duration, backwards), fields.phi.real), fields)

    return exchanged(coupled(fields)) if backwards else coupled(exchanged(fields))
