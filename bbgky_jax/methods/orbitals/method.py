"""The part of a `Method` that holds for any state in a few modes."""

import abc
import dataclasses

import numpy as np
from jaxtyping import PyTree

from ...base import Array, Scalar, collecting, is_traced, stop_gradient, warn
from ...closures.base import Subject
from ...closures.ursell import proposing
from ...states.abilities import InOrbitals
from ...states.arguments import ModeCounts, pack_orbitals, spin_frame
from ...states.bases import MovingOrbitals
from ...states.pulses import as_pulse
from ...states.representation import Representation
from ...states.state import State, noting_closure
from ...states.transform import pulsed, refuse_lost_atoms, widened, with_orbitals_on
from ...stationary.search.landscape import Landscape, mean_field_basis
from ...stationary.verdict import diagnose_grid, require_confinement
from ...systems.base import System
from ...systems.grids import AbstractGrid
from ...systems.spaces import with_base
from ..base import USE_A_FIELD, Method, RunRequest, StateRequest, refuse_field_terms
from .equation import OrbitalEquation, as_gauge, as_regularisation
from .gross_pitaevskii import GrossPitaevskii
from .imaginary_time import relaxed


class OrbitalMethod(Method):
    basis_on_grid = MovingOrbitals

    def orbital_equation(
        self, request: RunRequest, representation: InOrbitals, kind: type[OrbitalEquation], **own: PyTree
    ) -> OrbitalEquation:
        """An equation of this kind, unless the state is a mere mean field. `own` has its further fields."""
        if request.dissipator is not None and representation.basis.moves and not representation.is_mean_field:
            raise ValueError(
                f"On moving orbitals, loss works only at order 1, with one orbital for each species. {USE_A_FIELD}"
            )
        self.check_carried(request.system, representation, request.particles)
        if representation.is_mean_field:
            kind = GrossPitaevskii
            own = {name: own[name] for name in ("closure", "closed") if name in own}
        return kind(
            request.system,
            representation,
            request.particles,
            dissipation=request.dissipator,
            regularisation=as_regularisation(request.options.regularisation, request.particles),
            gauge=as_gauge(request.options.gauge, representation.basis),
            **own,
        )

    def check_carried(self, system: System, representation: Representation, particles: Scalar) -> None:
        if not representation.is_mean_field:
            refuse_field_terms(system, representation, particles, "as it is a term of one field")

    def works_in_single(self, representation: Representation) -> bool:
        return representation.is_mean_field

    def format_version(self, representation: Representation) -> int:
        if representation.is_mean_field:  # From version 5 on, its checkpoint has the state of the split-step solver.
            return 5
        return 2 if representation.basis.species else 1

    # Ground states

    @abc.abstractmethod
    def lowest(self, landscape: Landscape, request: StateRequest) -> State:
        """The ground state, by a variational search."""

    def lowest_magnetised(self, landscape: Landscape, magnetisation: Array) -> State:
        raise ValueError(
            'magnetisation works at order 1, at "bogoliubov", and with "full" on sites. '
            "For another order, embed that of order 1, or start from condensate with its spin."
        )

    def landscape(self, request: StateRequest) -> Landscape:
        system = request.system
        representation = request.representation
        count = request.atoms
        guess = stop_gradient(request.guess)
        basis = representation.basis
        if guess is not None and guess.order == 1 and guess.representation.basis == mean_field_basis(basis) != basis:
            guess = widened(stop_gradient(system), guess, basis)
        if guess is not None and (guess.representation.basis != basis or guess.count != count):
            raise ValueError(f"guess is {guess}, which differs in particles or modes from what is asked for.")
        self.check_carried(system, representation, count)
        require_confinement(system)
        return Landscape(system, representation, count, guess, request.tolerance)

    def ground_state(self, request: StateRequest) -> State:
        landscape = self.landscape(request)
        closure = request.closure
        # The RDMs of a wavefunction suit the cluster closure. Any other proposal has stationary states of its own.
        foreign = closure is not None and closure.closes is Subject.RDMS and not closure.is_cluster_expansion
        is_relaxed = request.way == "imaginary-time" or request.max_time is not None
        with collecting(silent=True) as diagnostics:  # A search that fails says nothing else.
            if request.magnetisation is not None:
                state = self.lowest_magnetised(landscape, request.magnetisation)
            elif is_relaxed or (foreign and not landscape.system.space.species):
                state = relaxed(landscape, closure, request.max_time)
            else:
                state = self.lowest(landscape, request)
        if not is_traced(plain := stop_gradient(state)):
            warn([*diagnostics, *diagnose_grid(landscape.constant_system, plain)])
        return noting_closure(state, type(closure).__name__) if foreign or proposing(closure) else state

    # Other modes

    def embed(self, system: System, state: State, modes: ModeCounts) -> State:
        planned, _ = self.plan(system, state.particles, state.order, modes)
        return widened(system, state, planned.basis)

    def into_spinor(self, system: System, state: State, modes: ModeCounts, spin: Array) -> State:
        own = state.representation
        if not own.basis.moves:  # Its sites become those of the first component.
            first = self.embed(system, state, modes)
            return pulsed(first, as_pulse("spin", spin_frame(spin), first.representation))
        rows = (spin[:, None] * state.mode_functions[:, None]).reshape(state.modes, -1)
        own = dataclasses.replace(own, basis=dataclasses.replace(own.basis, space=system.space))
        spinor = State(state.coefficients, pack_orbitals(rows.T), state.count, own)
        return spinor if modes is None else self.embed(system, spinor, modes)

    def regrid(self, state: State, grid: AbstractGrid, overlaps: list[np.ndarray]) -> State:
        if not state.representation.basis.moves:
            return super().regrid(state, grid, overlaps)
        refuse_lost_atoms(state, overlaps)
        return with_orbitals_on(state, with_base(state.space, grid), overlaps)
