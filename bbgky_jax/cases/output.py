"""The [output] table."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..observables import correlations, spectra
from ..observables.expectations import expectation, variance
from ..states.state import State
from ..systems.base import System
from .systems import coordinate_names
from .tables import Table

_NAMED: dict[str, Callable[[State], Any]] = {
    "density": State.density,
    "momentum-distribution": correlations.momentum_distribution,
    "g1": correlations.g1,
    "g2": correlations.g2,
    "density-covariance": correlations.density_covariance,
    "depletion": spectra.depletion,
    "entropy": spectra.entropy,
    "cluster-norms": spectra.cluster_norms,
    "fock-distribution": spectra.fock_distribution,
}


def read_output(table: Table, system: System) -> dict[str, Any]:
    """The arguments `keep` and `observe` of `solve`."""
    table.allow(("keep", "observables", "expectations", "variances"))
    listed = table.raw("observables", [])
    observe = {}
    for entry in listed if isinstance(listed, list) else [listed]:
        name = Table(table.name, {"observables": entry}, table.numbers, table.sources).choice("observables", _NAMED)
        observe[name.replace("-", "_")] = _NAMED[name]
    for key, measure in (("expectations", expectation), ("variances", variance)):
        operators = table.table(key, {})
        for name in operators.entries:
            if name in observe:
                raise ValueError(f"{operators.label(name)} repeats the name of another observable. Rename it.")
            observe[name] = partial(measure, operator=operators.value(name, coordinate_names(system.space.shape)))
    return {"observe": observe, "keep": table.count("keep", at_least=0) if "keep" in table else None}
