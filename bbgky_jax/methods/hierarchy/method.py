"""The hierarchy, as the public calls see it."""

import dataclasses
from typing import cast

import equinox as eqx
import numpy as np

from ...base import Array
from ...closures.base import Closure, Subject
from ...closures.cluster import ClusterClosure
from ...closures.ursell import UrsellClosure
from ...corrections.base import AbstractCorrection
from ...observables.operators import Observable
from ...solver.equation import Equation
from ...solver.problem import Problem, times_to_check
from ...states.abilities import Hierarchy
from ...states.arguments import one_species
from ...states.representation import Representation
from ...states.run import Run
from ...states.state import State
from ...stationary.magnetisation import magnetised_mean_field
from ...stationary.search.landscape import Landscape
from ...stationary.spectra.linearised import Linearised, about_condensate
from ...systems.dissipation import Dissipator
from ..base import USE_A_FIELD, RunRequest, StateRequest, no_correction
from ..orbitals.method import OrbitalMethod
from .checks import HIERARCHY_CHECKS, measure_hierarchy
from .closing import damps_for, default_closure, plain_closure, under
from .cumulants import Cumulants
from .equation import HierarchyEquation
from .ground_state import ground_rdms, mean_field_state
from .mixtures import MixedCumulants
from .rdm import Rdm
from .response import about_cumulants
from .symmetries import resolve
from .thermal_state import canonical


def _check_dissipation(own: Hierarchy, dissipator: Dissipator) -> None:
    if 3 in dissipator.bodies and own.order != 1 and not own.basis.moves:
        raise ValueError(
            f"Three-body loss works only at order 1 of the hierarchy, as it needs two cumulants closed. {USE_A_FIELD} "
            "Or, near a density n a mode, Loss(1.5 * n * rate, bodies=2) takes as many atoms."
        )


def _checked_correction(request: RunRequest, own: Hierarchy, correction: AbstractCorrection) -> AbstractCorrection:
    """The correction, with any symmetry that it names as an operator."""
    closes = cast(Closure, plain_closure(own)).closes
    if closes is correction.acts_on is Subject.RDMS and own.order < 2:
        raise no_correction(own.order)
    if correction.acts_on is not closes:
        remedies = {
            Subject.RDMS: "Leave closure out, or use PositivityFlow() with this closure.",
            Subject.CUMULANTS: "Use CumulantDamping(), or no correction.",
        }
        name = type(correction).__name__
        raise ValueError(f"{name} corrects {correction.acts_on.value}, not {closes.value}. {remedies[closes]}")
    if correction.symmetry is None:
        return correction
    state = request.state
    times = times_to_check(request.times)
    symmetry = resolve(correction.symmetry, request.system, state.representation, state.vector, times)
    return eqx.tree_at(lambda x: x.symmetry, correction, symmetry)


class HierarchyMethod(OrbitalMethod):
    representations = {"rdm": Rdm, "cumulants": Cumulants, "mixed-cumulants": MixedCumulants}
    checks = HIERARCHY_CHECKS

    def equation(self, request: RunRequest) -> Equation:
        own = cast(Hierarchy, request.state.representation)
        dissipator = request.dissipator
        correction = request.options.correction
        closure = request.options.closure or request.former_closure
        if dissipator is not None:
            _check_dissipation(own, dissipator)
            closure = closure or UrsellClosure()
        closure = closure or cast(Closure, default_closure(own, correction))

        closed = own.is_closed(request.particles) and dissipator is None
        if closed:
            if correction is not None and damps_for(closure, correction):
                correction = None
            closure = ClusterClosure()  # Whichever was given, the runs then share a program.
        else:
            own = under(own, closure, dissipator is not None)
        if dissipator is not None and dissipator.loses:
            own = dataclasses.replace(cast(Cumulants, own), lossy=True)

        return self.orbital_equation(
            request,
            own,
            HierarchyEquation,
            closure=closure,
            closed=closed,
            correction=None if correction is None else _checked_correction(request, own, correction),
            stops_if_unstable=request.options.closure is None and closure.is_cluster_expansion and not closed,
        )

    def check_dissipation(self) -> None:
        """The Ursell closure takes it."""

    def works_in_single(self, representation: Representation) -> bool:
        is_plain_on_sites = not (representation.basis.moves or representation.basis.species or representation.lossy)
        return representation.is_mean_field or (representation.order == 1 and is_plain_on_sites)

    def lowest(self, landscape: Landscape, request: StateRequest) -> State:
        wanted = cast(Hierarchy, landscape.representation)
        closure = request.closure
        is_adiabatic = request.way == "adiabatic"
        if closure is None or wanted.order == sum(landscape.particles):
            return ground_rdms(landscape, wanted, is_adiabatic)
        return ground_rdms(
            landscape, under(wanted, closure), is_adiabatic or closure.closes is Subject.CUMULANTS, closure
        )

    def lowest_magnetised(self, landscape: Landscape, magnetisation: Array) -> State:
        wanted = cast(Hierarchy, landscape.representation)
        if wanted.order != 1:
            return super().lowest_magnetised(landscape, magnetisation)
        return mean_field_state(*magnetised_mean_field(landscape, magnetisation), wanted)

    def thermal_state(self, request: StateRequest, temperature: Array) -> State:
        one_species("At a numbered order, thermal_state", request.system)
        return canonical(request, temperature)

    def linearised(self, landscape: Landscape, state: State, operator: Observable | None) -> Linearised:
        return (about_condensate if state.order == 1 else about_cumulants)(landscape, state, operator)

    def measure(self, run: Run, rdms: list[np.ndarray], problem: Problem | None) -> dict[str, Array]:
        return measure_hierarchy(run, rdms, problem)

    def format_version(self, representation: Representation) -> int:
        return max(super().format_version(representation), 2 if isinstance(representation, Cumulants) else 1)
