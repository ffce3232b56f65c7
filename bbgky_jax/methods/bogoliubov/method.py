"""The order "bogoliubov", as the public calls see it."""

from typing import cast

import numpy as np

from ...base import Array, Scalar, as_count, first_derivative_only
from ...solver.equation import Equation
from ...states.arguments import ModeCounts
from ...states.bases import Basis
from ...states.representation import Order, Representation
from ...states.state import State
from ...states.transform import refuse_lost_atoms
from ...systems.base import System
from ...systems.continuum import check_masses
from ...systems.grids import AbstractGrid
from ...systems.modes import narrowed
from ...systems.spaces import is_grid
from ..base import (
    ONLY_FIRST_DERIVATIVES,
    USE_A_FIELD,
    Method,
    RunRequest,
    Sampling,
    StateRequest,
    refuse_search_options,
)
from ..orbitals.equation import as_gauge
from .checks import BOGOLIUBOV_CHECKS
from .equation import BogoliubovEquation
from .equilibrium import condensate_of, in_equilibrium
from .representation import LEAST_SAMPLED, Bogoliubov, BogoliubovProfiles
from .sampling import exact_count
from .transforms import in_spinor, on_other_grid


class BogoliubovMethod(Method):
    representations = {"bogoliubov": Bogoliubov, "mixed-bogoliubov": Bogoliubov}
    summary = BogoliubovProfiles
    checks = BOGOLIUBOV_CHECKS

    def lay_out(self, system: System, basis: Basis, order: Order, total: Scalar, sampling: Sampling) -> Bogoliubov:
        samples = sampling.samples
        if samples is None:
            if sampling.seed != 0:
                raise ValueError(
                    f'At the order "{order}", seed draws the samples. Give samples too, or leave seed out.'
                )
            return Bogoliubov(basis, 2, basis.modes)
        if as_count("samples", samples, 0) < 2:
            raise ValueError(f"samples = {samples} is too few to estimate their own error. Use 2 or more, such as 8.")
        if basis.modes < LEAST_SAMPLED:
            raise ValueError(f"Sampling needs at least {LEAST_SAMPLED} modes, not {basis.modes}. Leave samples out.")
        return Bogoliubov(basis, 2, exact_count(basis.space) + int(samples), int(samples))

    def equation(self, request: RunRequest) -> Equation:
        own = cast(Bogoliubov, request.state.representation)
        as_gauge(request.options.gauge, own.basis)
        self.refuse_closure(request.options)
        check_masses(request.system)
        return BogoliubovEquation(narrowed(request.system), own, request.particles)

    def check_dissipation(self) -> None:
        raise ValueError(
            f'dissipation does not work with the order "bogoliubov", whose gas keeps its atoms. {USE_A_FIELD}'
        )

    def works_in_single(self, representation: Representation) -> bool:
        return True

    def ground_state(self, request: StateRequest) -> State:
        refuse_search_options(request)
        return in_equilibrium(request)

    def thermal_state(self, request: StateRequest, temperature: Array) -> State:
        return first_derivative_only(in_equilibrium(request, temperature), ONLY_FIRST_DERIVATIVES)

    def mean_field_of(self, state: State) -> State:
        return condensate_of(state)

    def into_spinor(self, system: System, state: State, modes: ModeCounts, spin: Array) -> State:
        if modes is not None:
            return super().into_spinor(system, state, modes, spin)
        return in_spinor(state, system.space, spin)

    def regrid(self, state: State, grid: AbstractGrid, overlaps: list[np.ndarray]) -> State:
        refuse_lost_atoms(state, overlaps)
        return on_other_grid(state, grid, overlaps)

    def format_version(self, representation: Representation) -> int:
        if is_grid(representation.space):  # From version 5 on, its checkpoint has the state of the split-step solver.
            return 5
        return 4 if representation.basis.species else 3
