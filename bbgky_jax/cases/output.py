"""The [output] table."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
from jaxtyping import PyTree

from ..base import Array
from ..observables import correlations, shots, spectra, spin
from ..observables.currents import current
from ..observables.expectations import expectation, variance
from ..observables.operators import AngularMomentum, Observable, OfSpin
from ..observables.sampling import sampling_error
from ..observables.structure import structure_factor
from ..observables.time_of_flight import FLIGHT, Flight
from ..states.state import State, component_index, species_index
from ..systems.base import System
from ..systems.drive import Drive
from ..systems.overlaps import check_other_grid
from ..systems.spaces import is_grid, is_spinor
from .systems import coordinate_names, read_grid
from .tables import Table, Value

_NAMED: dict[str, Callable[[State], Array]] = {
    "atoms": lambda state: state.atoms,
    "density": State.density,
    "momentum-distribution": correlations.momentum_distribution,
    "g1": correlations.g1,
    "g2": correlations.g2,
    "density-covariance": correlations.density_covariance,
    "momentum-covariance": correlations.momentum_covariance,
    "structure-factor": structure_factor,
    "angular-momentum": partial(expectation, operator=AngularMomentum()),
    "depletion": spectra.depletion,
    "entropy": spectra.entropy,
    "cluster-norms": spectra.cluster_norms,
    "fock-distribution": spectra.fock_distribution,
    "visibility": spin.visibility,
    "squeezing": spin.squeezing,
    shots.FRINGES: shots.fringes,
}
_CURRENT = "current"
_OF_TWO_POINTS = ("g1", "g2", "density-covariance", "momentum-covariance")


def _of_species(name: str, f: Callable[[State], Array], state: State) -> Array:
    return f(state.species(name))


def _in_component(system: System, name: str, label: str, operator: Value) -> Observable:
    own = np.diag(np.eye(len(system.components))[component_index(system.space, name)])
    if not callable(operator) and np.shape(operator) not in ((), system.space.base.shape):
        raise ValueError(f"{label} must be a number, a formula or one value a point.")
    return OfSpin(own, operator if callable(operator) else lambda *unused: operator)


def _of_spin(table: Table, variables: tuple[str, ...]) -> OfSpin:
    table.allow(("spin", "f"))
    return OfSpin(table.value("spin"), table.function("f", variables) if "f" in table else None)


def read_operators(table: Table, system: System, of_all: bool = False) -> dict[str, tuple[str | None, Observable]]:
    """The operators by name, each with the species that it is for, or with None for all atoms.

    With `of_all`, that of one species is written as one of all atoms too.
    """
    found: dict[str, tuple[str | None, Observable]] = {}
    variables = coordinate_names(system.space.base.shape)
    for name in table.entries:
        if not isinstance(table.raw(name), dict):
            found[name] = None, table.value(name, variables)
        elif "spin" in (own := table.table(name)) and name not in system.space.names:
            found[name] = None, _of_spin(own, variables)
        elif of_all or is_spinor(system.space):
            each = {key: _in_component(system, name, own.label(key), own.value(key, variables)) for key in own.entries}
            found |= {f"{key}_{name}": (None, operator) for key, operator in each.items()}
        else:
            species_index(system.space, name)
            found |= {f"{key}_{name}": (name, own.value(key, variables)) for key in own.entries}
    return found


def read_correlated(table: Table, system: System) -> dict[str, Observable] | None:
    """The operators of the table [correlations], if it has any."""
    table.allow(["operators"])
    found = read_operators(table.table("operators", {}), system, of_all=True)
    return {name: operator for name, (_, operator) in found.items()} or None


def read_excited(table: Table, system: System) -> Observable | None:
    """The operator of the table [spectrum], if it has one."""
    own = dataclasses.replace(table, entries={key: value for key, value in table.entries.items() if key == "operator"})
    parts = [operator for _, operator in read_operators(own, system, of_all=True).values()]
    if len(parts) > 1:
        raise ValueError(f"{table.label('operator')} names several components. Give one, or a formula for all atoms.")
    return parts[0] if parts else None


def _current(system: System) -> Callable[[State], Array]:
    """An observable is not told the time."""
    terms = [part.rotation for part in system.components] if is_grid(system.space) else system.terms[0]
    if any(isinstance(term, Drive) for term in terms):
        raise ValueError(
            'The observable "current" cannot follow a driven rotation, or a lattice whose h is driven. '
            "Take current(result, system) afterwards, in Python."
        )
    return partial(current, system=system)


def _named(name: str, system: System) -> dict[str, Callable[[State], Array]]:
    """The observables of this name: one for each species, or for a spinor's pairs one for each component."""
    if name == _CURRENT:
        return {name: _current(system)}
    space = system.space
    f = _NAMED[name]
    key = name.replace("-", "_")
    if is_spinor(space) and name in _OF_TWO_POINTS:
        return {f"{key}_{x}": partial(cast(Callable[..., Array], f), species=(x, x)) for x in space.names}
    if name == shots.FRINGES:
        return {key: f}
    return {f"{key}_{x}": partial(_of_species, x, f) for x in space.species} or {key: f}


def _flight(table: Table, system: System) -> Flight:
    table.allow(("duration", "grid", "shot"))
    grid = read_grid(table)
    check_other_grid(table.name, grid, system.space.base)
    shot = table.count("shot", at_least=0) if "shot" in table else None
    return Flight(system, table.number("duration", at_least=0), grid, shot)


def read_output(table: Table, system: System) -> dict[str, PyTree]:
    """The arguments `keep`, `observe` and `labels` of `solve`."""
    table.allow(("keep", "observables", "expectations", "variances", "errors", FLIGHT, "labels"))
    listed = table.raw("observables", [])
    observe: dict[str, Callable[[State], Array]] = {}
    for entry in listed if isinstance(listed, list) else [listed]:
        one = Table(table.name, {"observables": entry}, table.numbers, table.sources)
        observe |= _named(one.choice("observables", [*_NAMED, _CURRENT]), system)
    labels: dict[str, str] = {}
    for key, measure in (("expectations", expectation), ("variances", variance)):
        operators = table.table(key, {})
        for name, (species, operator) in read_operators(operators, system).items():
            if name in observe:
                raise ValueError(f"{operators.label(name)} repeats the name of another observable. Rename it.")
            f = partial(measure, operator=operator)
            observe[name] = f if species is None else partial(_of_species, species, f)
            labels |= {name: f"Variance of {name}"} if measure is variance else {}
    if FLIGHT in table:
        observe[FLIGHT] = _flight(table.table(FLIGHT), system)
    given = table.table("labels", {})
    labels |= {name: given.text(name) for name in given.entries}
    if table.flag("errors"):
        observe |= {f"{name}_error": partial(sampling_error, f) for name, f in observe.items()}
    keep = table.count("keep", at_least=0) if "keep" in table else None
    return {"observe": observe, "keep": keep, "labels": labels}


def without_errors(observe: dict[str, Callable[[State], Array]]) -> dict[str, Callable[[State], Array]]:
    """The observables, without the sampling errors that `errors` adds."""
    return {name: f for name, f in observe.items() if getattr(f, "func", None) is not sampling_error}
