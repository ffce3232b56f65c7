"""Steps of a Wigner ensemble, a few samples at a time.

Loss acts in kicks at Lobatto's nodes, whose weights are all positive, as its noise needs. The steps are judged on a
few samples without that noise, so no choice of a step can favour any noise.
"""

from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base import DOUBLE, Array, Scalar, Split, everywhere, full_products, held, like, on_each, rounded
from ...dynamics.representations.samples import Samples, field_of, sample_of, velocity
from ...dynamics.right_hand_side import Equation
from ...fields.draws import coins, drawn, tossed
from ...fields.energy import Energy
from ...fields.flight import phase
from ...fields.groups import each_sample
from ...fields.losses import Decay, safe_root
from ...fields.splitting import Motion, in_double, lobatto
from ...systems.dissipation import Dissipator
from ..schedule import Span
from ..term import Segment
from .base import AbstractOneStep
from .stages import butcher, forwards, mixed

_SCHEME = lobatto(10)
_BETWEEN_KICKS = butcher(diffrax.Tsit5, with_error=False)  # Where h has no cheap exact flow.
_PROBES, _PROBED_POINTS = 16, 2**10  # The most samples that are judged, and their points, if there is more than one.
_DECAY_A_STEP = 1.5  # The most e-folds of a mode's atoms. One kick has at most a seventh of them.
_ROUNDINGS = 20  # Of each number in a step. So large a distance says nothing of its error.


def _motion(equation: Equation, span: Span, key: Array | None) -> Motion:
    """Without a key, loss has no noise."""
    kind, dissipator = cast(Samples, equation.representation), equation.dissipation

    def energy_at(t: Scalar) -> Energy:
        return equation.generators(equation.elements(t, None))

    if dissipator is None:
        return Motion(equation.system, energy_at, span.time, span.duration)

    def decay_at(t: Scalar) -> Decay:
        return Decay.of(dissipator, t, equation.counts, half=kind.half)

    noise = None if key is None else coins(key, len(dissipator.jumps), kind.space.base.size)
    return Motion(equation.system, energy_at, span.time, span.duration, decay_at, noise)


def _dephased(equation: Equation, motion: Motion, t: Array, duration: Array, index: Array, phi: Split) -> Split:
    """Each site's phase takes a random step. Those jumps have the last of the coins."""
    jumps = [] if equation.dissipation is None else [x for x in equation.dissipation.jumps if not x.bodies]
    if not jumps or motion.coins is None:
        return phi
    angles = jnp.zeros((len(equation.system.components), motion.coins.shape[1]))
    for jump, own in zip(jumps, motion.coins[-len(jumps) :]):
        angles = angles.at[jump.components[0]].add(
            safe_root(2 * duration * jump.at(t)) * tossed(own, index, DOUBLE).real
        )
    return phi * phase(phi.real.dtype, angles.ravel())


def _staged(equation: Equation, motion: Motion, phi: Split) -> tuple[Split, Array | None]:
    """Runge-Kutta steps of the whole Hamiltonian, between the kicks of any dissipation. With what the norms gain."""

    def kick(phi: Split, shares: Array) -> tuple[Split, Array | None]:
        t, duration = motion.time_at(shares[0]), shares[1] * motion.duration
        left, _, gained = motion.decayed(t, duration, shares[4], phi)
        return _dephased(equation, motion, t, duration, shares[4], left), gained

    def stage(phi: Split, shares: Array) -> tuple[Split, Array | None]:
        def change(share: Array, now: Split) -> tuple[Split, None]:
            energy = motion.energy_at(motion.time_at(shares[0] + share * shares[3]))
            return like(velocity(energy, now) * (shares[3] * motion.duration), now.real), None

        phi, gained = kick(phi, shares)
        changes = forwards(_BETWEEN_KICKS, change, phi, _BETWEEN_KICKS.shares)[0]
        return mixed(1.0, _BETWEEN_KICKS.weights, phi, changes), gained

    table = _SCHEME.table
    phi, earlier = jax.lax.scan(stage, phi, table[:-1])
    phi, last = kick(phi, table[-1])
    return phi, None if last is None else cast(Array, earlier).sum(0) + last


class BySamples(AbstractOneStep):
    splits: bool = eqx.field(static=True)  # Whether h is a free flight and a potential.

    def order(self, terms: object) -> int:
        return _SCHEME.order + 1  # That of the error of one step.

    def _moved(self, equation: Equation, span: Span, phi: Split, key: Array | None = None) -> Split:
        motion, start = _motion(equation, span, key), rounded(phi, equation.precision)
        with full_products(equation.precision):
            if not self.splits:
                return in_double(phi, *_staged(equation, motion, start))
            moved, stages = motion.step(_SCHEME, start)
        return in_double(phi, moved, stages.gained)

    def _of_sample(self, shared: tuple[Equation, Span], sample: Array) -> Array:
        onward, key = drawn(sample[:, -1])
        return sample_of(self._moved(*shared, field_of(sample), key), onward)

    def _error(self, shared: tuple[Equation, Span], sample: Array) -> Array:
        """From the whole step against its two halves: the root mean square over the modes."""
        equation, span = shared

        def part(phi: Split, ends: Array) -> tuple[Split, Split]:
            start = jax.tree.map(lambda a, b: jnp.where(ends[0] == 0, a, b), field_of(sample), phi)
            return (self._moved(equation, span.part(*ends), start),) * 2

        moved = jax.lax.scan(part, field_of(sample), np.array([[0, 1], [0, 0.5], [0.5, 1]]))[1]
        rounding = _ROUNDINGS * np.finfo(equation.precision).eps * jnp.sqrt(moved[0].square.mean())
        return jnp.maximum(jnp.sqrt((moved[0] - moved[2]).square.mean()) - rounding, 0.0)

    def _errors(self, equation: Equation, span: Span, samples: Array) -> Array:
        return each_sample(self._error, (equation, span), samples).max()

    def _of_noise(self, equation: Equation, span: Span, samples: Array, atol: Array) -> Array:
        """An error that keeps the steps short beside the fastest loss of several atoms, whose noise acts back on it."""
        half = cast(Samples, equation.representation).half
        decay = Decay.of(cast(Dissipator, equation.dissipation), span.time(0.5), equation.counts, 2, half)
        fastest = jax.vmap(lambda sample: jnp.abs(decay(field_of(sample).square)).max())(samples).max()
        return atol * np.sqrt(half) * (fastest * span.duration / _DECAY_A_STEP) ** (_SCHEME.order + 1)

    def advance(self, terms: object, t0: Scalar, t1: Scalar, y0: Array, args: Segment) -> tuple[Array, Array]:
        equation, span = args.equation, Span(args.clock, t0, t1)
        y0 = equation.placed(y0)
        y1 = each_sample(self._of_sample, (equation, span), y0)
        count = int(np.clip(_PROBED_POINTS // equation.representation.modes, 1, _PROBES))
        probes = everywhere(held(y0)[:count], equation.mesh)
        error = on_each(equation.mesh, self._errors, *held((equation, span)), probes)
        if equation.dissipation is not None and max(equation.dissipation.bodies) > 1:
            error = jnp.maximum(error, self._of_noise(*held((equation, span, probes, args.limits.atol))))
        return y1, jnp.broadcast_to(error, y1.shape)
