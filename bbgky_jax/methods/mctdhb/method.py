"""The order "full", as the public calls see it."""

from typing import cast

from ...base import Array, Scalar, as_count
from ...observables.operators import Observable
from ...solver.equation import Equation
from ...states.bases import Basis
from ...states.representation import Order
from ...states.state import State
from ...stationary.magnetisation import lowest_in_sector
from ...stationary.search.landscape import Landscape
from ...stationary.spectra.linearised import Linearised, about_wavefunction
from ...stationary.verdict import checked
from ...stationary.wavefunction import lowest_wave
from ...systems.base import System
from ..base import RunRequest, Sampling, StateRequest, no_correction
from ..hierarchy.closing import damps_for
from ..orbitals.equation import OrbitalEquation
from ..orbitals.method import OrbitalMethod
from .representation import Wavefunction


class Mctdhb(OrbitalMethod):
    representations = {"wavefunction": Wavefunction, "mixed-wavefunction": Wavefunction}

    def lay_out(self, system: System, basis: Basis, order: Order, total: Scalar, sampling: Sampling) -> Wavefunction:
        return Wavefunction(basis, as_count("particles", total))

    def equation(self, request: RunRequest) -> Equation:
        # A wavefunction holds all the particles, so any closure is exact, and there is nothing to correct.
        closure = request.options.closure
        correction = request.options.correction
        if correction is not None and not damps_for(closure, correction):
            raise no_correction("full")
        return self.orbital_equation(request, cast(Wavefunction, request.state.representation), OrbitalEquation)

    def lowest(self, landscape: Landscape, request: StateRequest) -> State:
        return checked(landscape, lowest_wave(landscape), landscape.representation)

    def lowest_magnetised(self, landscape: Landscape, magnetisation: Array) -> State:
        if landscape.moves:
            return super().lowest_magnetised(landscape, magnetisation)
        return lowest_in_sector(landscape, magnetisation)

    def linearised(self, landscape: Landscape, state: State, operator: Observable | None) -> Linearised:
        return about_wavefunction(landscape, state, operator)
