"""The order "wigner", as the public calls see it."""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np

from ...base import (
    PRECISIONS,
    Array,
    Cause,
    Scalar,
    as_count,
    first_derivative_only,
    is_traced,
    mesh_of,
    program,
    stop_gradient,
    warn,
)
from ...diagnostics.record import Check
from ...fock.components import at_each_point
from ...solver.equation import Equation
from ...states.abilities import mesh_for
from ...states.arguments import ModeCounts, spin_frame
from ...states.bases import Basis, FixedBasis
from ...states.representation import Order, Representation
from ...states.state import State
from ...systems.base import System
from ...systems.grids import AbstractGrid
from ...systems.modes import narrowed
from ...systems.spaces import Space, is_grid
from ..base import (
    ONLY_FIRST_DERIVATIVES,
    Method,
    RunRequest,
    Sampling,
    StateRequest,
    refuse_field_terms,
    refuse_search_options,
)
from ..orbitals.equation import as_gauge
from .equation import WignerEquation
from .ground_state import quasiparticle_vacuum
from .representation import SETS, Means, Samples
from .thermal_state import thermal_ensemble

# By default, so many points in all samples, within these limits.
_DEFAULT_POINTS = 2**18
_DEFAULT_SAMPLES = (16, 4096)
_BORROWED = 0.01  # Of the atoms. About as many then appear in the slow modes, as if they were heat.

# A classical field shares out the energy of its noise, which a true vacuum keeps.
_HEATED_VACUUM = Check(
    Cause.VACUUM,
    "borrowed",
    _BORROWED,
    "The vacuum of the ensemble heats the gas {since}: the fast modes hold fewer atoms than none, "
    "by up to {peak:.1%} of all. Use fewer points, or a shorter run.",
)


@program
def _widened(state: State, new: Samples, frame: Array | None) -> Array:
    old = cast(Samples, state.representation)
    keys, vacuum = old.vacuum(old.keys(state.coefficients), new.modes - old.modes)
    # Their mean is made exact, so that the gas gains no atoms.
    vacuum *= jnp.sqrt(old.half / (jnp.abs(vacuum) ** 2).mean())
    rows = jnp.concatenate([old.rows(state.coefficients), vacuum], -1)
    return new.joined(rows if frame is None else at_each_point(frame[..., None], rows), keys)


def _with_empty_modes(state: State, space: Space, frame: Array | None = None) -> State:
    """The ensemble on a larger space. In a spinor, its field takes the spin of the first column of `frame`."""
    new = dataclasses.replace(cast(Samples, state.representation), basis=FixedBasis(space, space.size))
    new.require(new.workspace(), mesh_of(state.coefficients))
    warn(new.diagnostics)
    return State(_widened(state, new, frame), None, state.count, new)


def _with_empty_sites(state: State, space: Space) -> State:
    if space.size == state.modes:
        return state
    if space.size < state.modes or space.names or state.space.names:
        raise ValueError(f"An ensemble on {state.space} cannot be embedded in {space}. It needs more sites of one gas.")
    return _with_empty_modes(state, space)


class Wigner(Method):
    representations = {"samples": Samples, "mixed-samples": Samples}
    summary = Means
    checks = (_HEATED_VACUUM,)

    def _check_carried(self, system: System, representation: Samples) -> None:
        refuse_field_terms(system, representation, representation.particles, "which has those fluctuations already")

    def lay_out(self, system: System, basis: Basis, order: Order, total: Scalar, sampling: Sampling) -> Samples:
        count = as_count("particles", total)
        # On few modes, evenly spread points err far less than random ones.
        sobol = sampling.is_ideal and not (is_grid(system.space) or system.space.names)
        samples = sampling.samples
        if samples is None:
            samples = _DEFAULT_SAMPLES[1] if sobol else int(np.clip(_DEFAULT_POINTS // basis.modes, *_DEFAULT_SAMPLES))
        if as_count("samples", samples, 0) < SETS:
            raise ValueError(f"samples = {samples} is too few to estimate their own error. Use {SETS} or more.")
        multiple = 2 * SETS if sobol else SETS  # Sobol points come in antithetic pairs.
        representation = Samples(basis, min(count, 2), int(samples + -samples % multiple), count, sobol=sobol)
        warn(representation.diagnostics)
        self._check_carried(system, representation)
        return representation

    def equation(self, request: RunRequest) -> Equation:
        own = cast(Samples, request.state.representation)
        as_gauge(request.options.gauge, own.basis)
        self.refuse_closure(request.options)
        self._check_carried(request.system, own)
        if request.dissipator is not None and request.dissipator.loses:
            own = dataclasses.replace(own, lossy=True)
        return WignerEquation(narrowed(request.system), own, request.particles, dissipation=request.dissipator)

    def check_dissipation(self) -> None:
        """The samples take all of it."""

    def works_in_single(self, representation: Representation) -> bool:
        return True

    def ground_state(self, request: StateRequest) -> State:
        refuse_search_options(request)
        return quasiparticle_vacuum(request)

    def thermal_state(self, request: StateRequest, temperature: Array) -> State:
        if not is_traced(stop_gradient(temperature)) and stop_gradient(temperature) == 0:
            return quasiparticle_vacuum(request)
        representation = request.representation
        precision = PRECISIONS[request.precision]
        mesh = mesh_for(representation, request.devices)
        state = thermal_ensemble(request.system, representation, temperature, request.seed, precision, mesh)
        return first_derivative_only(state, ONLY_FIRST_DERIVATIVES)

    def embed(self, system: System, state: State, modes: ModeCounts) -> State:
        if modes not in (None, system.space.size):
            return super().embed(system, state, modes)
        return _with_empty_sites(state, system.space)

    def into_spinor(self, system: System, state: State, modes: ModeCounts, spin: Array) -> State:
        if modes is not None:
            return super().into_spinor(system, state, modes, spin)
        return _with_empty_modes(state, system.space, spin_frame(spin))

    def regrid(self, state: State, grid: AbstractGrid, overlaps: list[np.ndarray]) -> State:
        raise ValueError(
            "regrid does not take a Wigner ensemble, whose vacuum is that of its grid. Draw it on the new one."
        )

    def format_version(self, representation: Representation) -> int:
        return 5
