"""What the public calls ask of a method. The defaults refuse, in words, all that a method may lack."""

import abc
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, cast

import numpy as np
from jaxtyping import PyTree

from ..base import (
    FORMAT_VERSION,
    PRECISIONS,
    SINGLE,
    Array,
    Devices,
    Scalar,
    array_module,
    as_count,
    as_scalar,
    check_choice,
    is_traced,
)
from ..closures.base import Closure
from ..diagnostics.record import Check
from ..observables.operators import Observable
from ..solver.equation import Equation
from ..solver.options import Options
from ..solver.problem import Problem
from ..states.abilities import Hierarchy, InOrbitals, Sampled, mesh_for
from ..states.arguments import ModeCounts, Particles, basis_for
from ..states.bases import Basis, FixedBasis
from ..states.profiles import Profiles
from ..states.representation import Order, Representation, check_ability
from ..states.run import Run
from ..states.state import State
from ..stationary.search.landscape import Landscape
from ..stationary.spectra.linearised import Linearised
from ..systems.base import System, check_system
from ..systems.dissipation import Dissipator
from ..systems.grids import AbstractGrid
from ..systems.spaces import Space, is_grid

USE_A_FIELD = 'Use "wigner", or order 1 with correlations for its fluctuations.'  # For a loss that is refused.
ONLY_FIRST_DERIVATIVES = "This thermal_state has first derivatives only. Take differences of the gradient."


class Sampling(NamedTuple):
    """The random numbers of a new state."""

    samples: int | None = None
    seed: int = 0
    is_ideal: bool = False  # Whether the state is a condensate of uncorrelated atoms.


class RunRequest(NamedTuple):
    """The arguments of a run, whose types have been checked."""

    system: System
    state: State
    times: Array
    options: Options
    dissipator: Dissipator | None = None
    former_closure: Closure | None = None  # The default that a stored run took. It stands in for today's.

    @property
    def particles(self) -> Array:
        return array_module(self.state.count).asarray(self.state.count)


class StateRequest(NamedTuple):
    """The arguments of `ground_state` and `thermal_state`, with the state that they have planned."""

    system: System
    representation: PyTree  # One of the method's own.
    atoms: Array  # N, as a float.
    seed: int = 0
    precision: str = "double"
    devices: Devices = None
    guess: State | None = None
    magnetisation: Array | None = None
    tolerance: Array | None = None
    closure: Closure | None = None
    max_time: float | None = None
    way: str = "auto"  # The argument `method` of `ground_state`.


class Method(abc.ABC):
    """One way to treat the many-body problem. A subclass names its `representations`, and defines `equation`."""

    # By their names in result files. The name of one for a mixture starts with "mixed-". New states take the first.
    representations: ClassVar[Mapping[str, type[Representation]]]
    summary: ClassVar[type[Profiles] | None] = None  # What stands for its states where a run keeps the least.
    basis_on_grid: ClassVar[type[Basis]] = FixedBasis
    checks: ClassVar[tuple[Check, ...]] = ()  # Its own rows of the table in `diagnostics/table.py`.

    @abc.abstractmethod
    def equation(self, request: RunRequest) -> Equation:
        """The equations of motion, which may be in another of its representations. It refuses what it cannot do."""

    @property
    def plain(self) -> type[Representation]:
        """The representation of a new state of one species."""
        return next(iter(self.representations.values()))

    def named(self, is_mixture: bool) -> dict[str, type[Representation]]:
        """The representations of a mixture, or those of one species."""
        found = {name: x for name, x in self.representations.items() if name.startswith("mixed-") == is_mixture}
        if not found:
            raise self.plain.refusal("A mixture", "a whole number")
        return found

    def basis_on(self, space: Space) -> type[Basis]:
        return self.basis_on_grid if is_grid(space) else FixedBasis

    # States

    def lay_out(self, system: System, basis: Basis, order: Order, total: Scalar, sampling: Sampling) -> Representation:
        """The representation of a new state of `total` atoms in this basis."""
        first = next(iter(self.named(bool(basis.species)).values()))
        return first(basis, as_count("order", order))

    def plan(
        self,
        system: System,
        particles: Particles,
        order: Order,
        modes: ModeCounts = None,
        sampling: Sampling = Sampling(),
        precision: str = "double",
        devices: Devices = None,
    ) -> tuple[PyTree, Array]:
        """The representation of a new state, which is known to fit in memory, and N as a float."""
        check_system(system)
        self.named(bool(system.space.species))
        if (sampling.samples, sampling.seed) != (None, 0):
            check_ability("Giving samples or seed", self.plain, Sampled)
        if modes is not None and is_grid(system.space) and not self.basis_on_grid.moves:
            raise self.plain.refusal("Giving modes", InOrbitals.offered_by)
        basis, total = basis_for(system, self.basis_on(system.space), particles, modes, order)
        representation = self.lay_out(system, basis, order, total, sampling)
        if is_traced(total):
            count = as_scalar("particles", total)
        else:
            count = np.asarray(float(as_count("particles", total)))
            if representation.order > count:
                raise ValueError(f'order = {order} is above particles = {total}. Lower the order, or use "full".')
        self.as_precision(precision, representation)
        representation.require(representation.workspace(), mesh_for(representation, devices))
        return representation, count

    def ground_state(self, request: StateRequest) -> State:
        raise self.plain.refusal("ground_state", InOrbitals.offered_by)

    def thermal_state(self, request: StateRequest, temperature: Array) -> State:
        raise self.plain.refusal("thermal_state", Hierarchy.offered_by)

    def mean_field_of(self, state: State) -> State:
        """The state of order 1 about which this one is expanded, or the state itself."""
        return state

    def linearised(self, landscape: Landscape, state: State, operator: Observable | None) -> Linearised:
        """The equations of motion about a stationary state, for `excitations`."""
        raise self.plain.refusal("excitations", InOrbitals.offered_by)

    def embed(self, system: System, state: State, modes: ModeCounts) -> State:
        """The state with further, empty modes."""
        raise self.plain.refusal("embed", InOrbitals.offered_by)

    def into_spinor(self, system: System, state: State, modes: ModeCounts, spin: Array) -> State:
        """A state of one component, with these amplitudes of the components of a spinor."""
        raise self.plain.refusal("embed", InOrbitals.offered_by)

    def regrid(self, state: State, grid: AbstractGrid, overlaps: list[np.ndarray]) -> State:
        """The state on another grid. `overlaps` has, for each axis, those between the new points and the old."""
        raise ValueError('regrid needs a state on moving orbitals, or one of the order "bogoliubov". Use result.state.')

    # Input

    def works_in_single(self, representation: Representation) -> bool:
        return False

    def as_precision(self, name: str, representation: Representation) -> np.dtype:
        check_choice("precision", name, PRECISIONS)
        if PRECISIONS[name] != SINGLE or self.works_in_single(representation):
            return PRECISIONS[name]
        if representation.order == 1:
            raise ValueError(
                'At order 1, precision = "single" needs one orbital for each species on a grid. On sites it needs one '
                "species and no loss. Leave precision out."
            )
        raise ValueError(
            f'precision = "single" does not work with the order {representation.label!r}. Its correlations are of the '
            'size 1/N and less, and rounding would drown them. Leave it out, or use "bogoliubov" or "wigner".'
        )

    def check_dissipation(self) -> None:
        """Raise unless the method takes any loss or dephasing."""
        raise self.plain.refusal("dissipation, which is exact at order=particles,", 'a whole number or "wigner"')

    def refuse_closure(self, options: Options) -> None:
        """Raise if a closure or a correction is named, for a method that has no hierarchy."""
        if options.closure is not None:
            raise ValueError(f'The order "{self.plain.word}" takes no closure. {self.plain.remark}Leave it out.')
        if options.correction is not None:
            raise no_correction(cast(str, self.plain.word))

    # Results

    def measure(self, run: Run, rdms: list[np.ndarray], problem: Problem | None) -> dict[str, Array]:
        """The numbers that its `checks` need besides the run's series. A run that was traced has no `problem`."""
        return {}

    def format_version(self, representation: Representation) -> int:
        """The first version of the file format that can hold such a state."""
        return FORMAT_VERSION


def no_correction(order: Order) -> ValueError:
    return ValueError(f"Order {order!r} takes no correction, which needs an RDM of order 2 or higher. Leave it out.")


def refuse_field_terms(system: System, representation: Representation, particles: Scalar, why: str) -> None:
    """Raise if the system has terms besides h and v. `why` ends the sentence that refuses Lee, Huang and Yang's."""
    if system.lee_huang_yang:
        raise ValueError(
            f"lee_huang_yang does not work with the order {representation.label!r} on {representation.modes:,} modes, "
            f'{why}. Leave it out, or use "bogoliubov", or order 1 with one orbital for each species.'
        )
    if system.further_terms(0.0, particles):
        raise ValueError(
            'The energy of this system has terms that only a field carries. Use "bogoliubov", or order 1 on a grid.'
        )


def refuse_search_options(request: StateRequest) -> None:
    """Raise for the options of a correlated search, if the method's ground state is built on the mean field's."""
    if (request.closure, request.max_time, request.way) != (None, None, "auto"):
        word = request.representation.word
        raise ValueError(f'The order "{word}" takes no closure, max_time or method. Leave them out.')
