"""The [output] table."""

from collections.abc import Callable
from functools import partial

from jaxtyping import PyTree

from ..base import Array
from ..observables import correlations, spectra
from ..observables.expectations import expectation, variance
from ..observables.operators import Observable
from ..observables.sampling import sampling_error
from ..observables.time_of_flight import FLIGHT, Flight
from ..states.state import State, species_index
from ..systems.base import System
from ..systems.overlaps import check_other_grid
from .systems import coordinate_names, read_grid
from .tables import Table

_NAMED: dict[str, Callable[[State], Array]] = {
    "atoms": lambda state: state.atoms,
    "density": State.density,
    "momentum-distribution": correlations.momentum_distribution,
    "g1": correlations.g1,
    "g2": correlations.g2,
    "density-covariance": correlations.density_covariance,
    "momentum-covariance": correlations.momentum_covariance,
    "depletion": spectra.depletion,
    "entropy": spectra.entropy,
    "cluster-norms": spectra.cluster_norms,
    "fock-distribution": spectra.fock_distribution,
}


def _of_species(name: str, f: Callable[[State], Array], state: State) -> Array:
    return f(state.species(name))


def read_operators(table: Table, system: System) -> dict[str, tuple[str | None, Observable]]:
    """By name: the species that an operator is for, or None for all atoms, and the operator."""
    found: dict[str, tuple[str | None, Observable]] = {}
    variables = coordinate_names(system.space.base.shape)
    for name in table.entries:
        if isinstance(table.raw(name), dict):
            species_index(system.space, name)
            found |= {f"{key}_{name}": (name, table.table(name).value(key, variables)) for key in table.raw(name)}
        else:
            found[name] = None, table.value(name, variables)
    return found


def _flight(table: Table, system: System) -> Flight:
    table.allow(("duration", "grid"))
    grid = read_grid(table)
    check_other_grid(table.name, grid, system.space.base)
    return Flight(system, table.number("duration", at_least=0), grid)


def read_output(table: Table, system: System) -> dict[str, PyTree]:
    """The arguments `keep`, `observe` and `labels` of `solve`. A named observable is taken of each species."""
    table.allow(("keep", "observables", "expectations", "variances", "errors", FLIGHT, "labels"))
    listed = table.raw("observables", [])
    observe: dict[str, Callable[[State], Array]] = {}
    for entry in listed if isinstance(listed, list) else [listed]:
        name = Table(table.name, {"observables": entry}, table.numbers, table.sources).choice("observables", _NAMED)
        f, name = _NAMED[name], name.replace("-", "_")
        names = system.space.names
        observe |= {f"{name}_{x}": partial(_of_species, x, f) for x in names} if names else {name: f}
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
    """Without the sampling errors that `errors` adds."""
    return {name: f for name, f in observe.items() if getattr(f, "func", None) is not sampling_error}
