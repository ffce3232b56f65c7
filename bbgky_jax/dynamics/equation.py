"""The whole right-hand side: hierarchy or wavefunction, orbitals, and correction."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..base.split import times_minus_i, transform
from ..closures.base import AbstractClosure
from ..closures.cluster import ClusterClosure
from ..corrections.base import AbstractCorrection, AbstractFlow, Setting
from ..fock import waves
from ..fock.kernels import partial_trace
from ..fock.operators import as_matrix, interaction, mean
from ..fock.packing import pack, unpack
from ..systems.modes import ModeSystem
from ..systems.trap import System
from . import contracted, hierarchy, orbitals, wavefunction
from .layout import Layout

GAUGES = ("h", "zero", "natural")
CONTRACT_FROM = 9  # Modes from which the contracted path beats forming ρ₃.
_NATURAL_GAP = 1e-6  # Natural populations closer than this count as degenerate.


class Equation(eqx.Module):
    """The equations of motion of one problem. Its input is trusted."""

    system: System
    closure: AbstractClosure
    correction: AbstractCorrection | None
    particles: Array
    regularisation: Array
    layout: Layout = eqx.field(static=True)
    closed: bool = eqx.field(static=True)  # Whether the order is known to be N.
    gauge: str = eqx.field(static=True)
    constant: hierarchy.Generators | None = None

    @property
    def contracts(self) -> bool:
        """Whether ρ₃ is contracted away."""
        plain = type(self.closure) is ClusterClosure and not self.closed
        return plain and self.layout.order == 2 and self.layout.modes >= CONTRACT_FROM

    @property
    def workspace(self) -> int:
        extra = self.correction.workspace(self.layout.modes, self.layout.order) if self.correction else 0
        return extra + self.layout.workspace(0 if self.closed or self.contracts else 1)

    def hoisted(self) -> "Equation":
        """The same equation, with what does not depend on time or state computed once."""
        if not isinstance(self.system, ModeSystem) or self.system.driven or self.layout.wave or self.contracts:
            return self
        h, v = orbitals.elements(self.system, 0.0, None)[:2]
        constant = hierarchy.generators(h, v, self.layout.order, self.particles, self.closed)
        return eqx.tree_at(lambda e: e.constant, self, constant, is_leaf=lambda x: x is None)

    def above(self, top: Array) -> Array:
        return self.closure.extend(top, self.layout.modes, self.layout.order, self.particles)

    def _pairs(self, body: Array) -> Array | None:
        """ψ split at order 2, where both Hψ and the orbitals need it."""
        layout = self.layout
        shared = layout.wave and layout.moving and layout.order > 1
        return waves.split(body, layout.modes, layout.order, 2) if shared else None

    def lowest(self, body: Array, pairs: Array | None = None) -> tuple[Array, Array]:
        """ρ₁ and ρ₂, packed. At order 1, ρ₂ is the closure's."""
        if self.layout.order == 1:
            rho1 = self.layout.reduce(body, 1)
            return rho1, self.above(rho1)
        rho2 = self.layout.reduce(body, 2) if pairs is None else pack(waves.density(pairs))
        return partial_trace(rho2, self.layout.modes, 2), rho2

    def energy(self, t: Any, body: Array, frame: Any) -> Array:
        h, v = orbitals.elements(self.system, t, frame)[:2]
        if self.layout.wave:
            return jnp.vdot(body, wavefunction.hamiltonian_on(body, h, v, self.layout.order)) / jnp.vdot(body, body)
        (rho1, rho2), n = self.lowest(body), self.particles
        return n * mean(pack(h), rho1) + n * (n - 1) / 2 * mean(interaction(v, 2), rho2)

    def setting(self, now: orbitals.Elements) -> Setting:
        pair = as_matrix(interaction(now.v, 2))
        return Setting(self.layout.modes, self.layout.order, self.particles, pack(now.h), pair)

    def _residual_one_body(self, now: orbitals.Elements, body: Array, pairs: Array | None) -> Array | None:
        """h − g: the part of h that the orbitals leave to the body."""
        if self.gauge == "h":
            return None
        if self.gauge == "zero":
            return now.h
        rho1, rho2 = self.lowest(body, pairs)
        collision = 1j * unpack(hierarchy.collision_term(now.v, rho1, rho2, 1, self.particles))
        gaps = jnp.diagonal(rho1)[:, None] - jnp.diagonal(rho1)
        return collision * gaps / (gaps**2 + _NATURAL_GAP**2)

    def _body_rate(self, h: Array | None, v: Array, body: Array, pairs: Array | None) -> Array:
        layout = self.layout
        if layout.wave:
            return times_minus_i(wavefunction.fluctuation(body, h, v, layout.order, pairs))
        if self.contracts:
            return contracted.pair_rate(h, v, body, self.particles)
        operators = self.constant or hierarchy.generators(h, v, layout.order, self.particles, self.closed)
        return hierarchy.rdm_rate(
            operators, body, None if self.closed else self.above(body), layout.modes, layout.order
        )

    def __call__(self, t: Any, body: Array, frame: Any) -> tuple[Array, Any, Array]:
        """The rates of body and frame, and a tally: the correction's norm, and 1 if it missed its constraints."""
        now, pairs = orbitals.elements(self.system, t, frame), self._pairs(body)
        h = self._residual_one_body(now, body, pairs)
        rate, frame_rate, tally = self._body_rate(h, now.v, body, pairs), None, jnp.zeros(2)
        if self.layout.moving:
            rho1, rho2 = self.lowest(body, pairs)
            force = orbitals.mean_field(frame, now.fields, rho1, rho2, self.particles, self.regularisation)
            force = now.h_frame + orbitals.project_out(frame, force)
            frame_rate = times_minus_i(force if h is None else force - transform(h.T, frame))
        if isinstance(self.correction, AbstractFlow):
            change, failed = self.correction(body, rate, self.setting(now))
            rate, tally = rate + change, jnp.stack([jnp.linalg.norm(jax.lax.stop_gradient(change)), failed])
        return rate, frame_rate, tally
