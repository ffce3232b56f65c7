"""The options of a run, declared once for `solve`, `converge`, `sweep` and case files."""

import dataclasses
import inspect
import json
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import diffrax
import jax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import Scalar, T, check_type, nearest
from ..closures.base import Closure
from ..corrections.base import AbstractCorrection
from ..observables.time_of_flight import FLIGHT, Flight
from ..states.notes import Legend
from ..states.pulses import Pulses
from ..states.state import State
from ..systems.base import System
from ..systems.dissipation import Dephasing, Loss
from ..systems.grids import describe
from ..systems.trap import frozen_axes
from ..systems.units import Units


def _number(default: float | None = None) -> PyTree:
    """An option that a case file gives as a plain number in its [solve] table."""
    return dataclasses.field(default=default, metadata={"number": True})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Args:
    closure: How to approximate the RDM above the state's order. The default is `UrsellClosure()`. It is
        `ClusterClosure()` with a correction of RDMs, or where Ursell's state would be over ten times as large. Such a
        run stops if that closure turns spuriously unstable. No closure is used at order N and "full".
    correction: `PositivityFlow`, `EomCorrection` or `Purification`, to keep the RDMs physical.
        Under `UrsellClosure`, `CumulantDamping`.
    dissipation: `Loss` and `Dephasing` on a fixed basis, and `Loss` at order 1 on a grid. The closure is then
        `UrsellClosure()`.
    pulses: Unitaries as `pulse` takes them, by their times: a dict, or a list of pairs. The state that is saved at such
        a time is the one before the pulse, so one at the last time acts only on the result's `state`.
    rtol, atol: The tolerance. Either one stands for both. For a field on a grid, which is a mean field, "bogoliubov"
        or "wigner", it is about the largest relative error of an observable over the run. The default is then 1e-5, or
        with samples 1e-3 for "wigner" and 1e-2 for "bogoliubov". Otherwise it is the error of a step in each element,
        or in a corrected RDM in their root mean square. That default is 1e-10, or 1e-8 on a grid or with a correction
        other than damping, and at most 1e-7 / N. For "wigner" on sites it is 1e-7, and at most 1e-4 / N.
    dt: Take fixed steps of at most this size. A field on a grid stops if they make its fastest waves resonate.
    solver: A diffrax solver. A field on a grid takes split steps by default. Otherwise the default is Dopri8, or Tsit5
        with a correction or with `dt`. On a fine grid, its adaptive steps are taken in the interaction picture of the
        kinetic energy.
    adjoint: diffrax's `ForwardMode` for `jacfwd`. `grad` needs none, but may take its `RecursiveCheckpointAdjoint`.
    gauge: How orbitals on a grid rotate among themselves: "h" (the default), "zero" or "natural".
    regularisation: The ε of the regularised ρ₁⁻¹ on a grid. The default is 1e-10, and at most 1e-6 / N.
    max_step: The longest adaptive step.
    max_steps: Stop after this many steps.
    bound: Stop when an element of the top RDM passes this. No physical one passes 1.
    keep: Store the RDMs only up to this order. With 0, only ρ₁ is stored, without the orbitals.
        At the order "bogoliubov", 2 keeps the states, and 0 only their distributions, as a long run does by default.
    observe: Functions of the whole state, by name, whose values go to the result's `observables`.
    precision: With "single", the steps of order 1, "bogoliubov" and "wigner" are taken in single precision. States and
        series stay double. The tolerances are then at least 1e-7, and for "bogoliubov" 1e-5.
    devices: For "bogoliubov" and "wigner", those that share the state. The default is those that hold it, or all of
        this process. With `jax.devices()` those of all processes do, and each of these must then make the same call.
    units: Marks the result as being in these `Units`. A system with their `contact` is marked anyway.
    labels: What pictures say in place of a name, which is that of an observable, or "t", "x", "site" or "mode 0".
    """

    closure: Closure | None = None
    correction: AbstractCorrection | None = None
    dissipation: Sequence[Loss | Dephasing] | Loss | Dephasing | None = None
    pulses: Pulses = None
    rtol: Scalar | None = _number()
    atol: Scalar | None = _number()
    dt: Scalar | None = _number()
    solver: diffrax.AbstractSolver | None = None
    adjoint: diffrax.AbstractAdjoint | None = None
    gauge: str | None = None
    regularisation: Scalar | None = _number()
    max_step: Scalar | None = _number()
    max_steps: int = _number(100_000_000)
    bound: Scalar = _number(5.0)
    keep: int | None = None
    observe: Mapping[str, Callable[[State], ArrayLike]] | None = None
    precision: str = "double"
    devices: Sequence[jax.Device] | None = None
    units: Units | None = None
    labels: Mapping[str, str] | None = None

    @property
    def jumps(self) -> list[Loss | Dephasing]:
        if isinstance(self.dissipation, list | tuple):
            return list(self.dissipation)
        return [] if self.dissipation is None else [cast(Loss, self.dissipation)]


NUMBERS = tuple(field.name for field in dataclasses.fields(Options) if field.metadata)


def as_options(given: Mapping[str, PyTree]) -> Options:
    known = [field.name for field in dataclasses.fields(Options)]
    for name in given.keys() - known:
        raise TypeError(f"The option '{name}' is unknown. {nearest(name, known)}")
    return Options(**given)


def with_options(f: Callable[..., T]) -> Callable[..., T]:
    """Spells out the `**options` of f in its signature and its docstring, for `help` and for editors."""
    signature = inspect.signature(f)
    *own, _ = signature.parameters.values()
    vars(f)["__signature__"] = signature.replace(parameters=[*own, *inspect.signature(Options).parameters.values()])
    described = textwrap.indent((inspect.getdoc(Options) or "").removeprefix("Args:\n"), "    ")
    f.__doc__ = (inspect.getdoc(f) or "").replace("\n\nReturns:", f"\n{described}\n\nReturns:")
    return f


def legend_of(system: System, options: Options) -> Legend:
    check_type("units", options.units, Units | None, 'None or those of a laboratory, such as Units("Rb87")')
    check_type("labels", options.labels, Mapping | None, "a dict from names to texts")
    labels = tuple((options.labels or {}).items())
    for name, text in labels:
        check_type("each name in labels", name, str, "text")
        check_type(f"labels[{name!r}]", text, str, "text")
    in_laboratory = options.units is not None or any(x is not None for x in frozen_axes(system))
    flight = (options.observe or {}).get(FLIGHT)
    events = tuple(name for name, given in (("pulses", options.pulses), ("dissipation", options.jumps)) if given)
    if not isinstance(flight, Flight):
        return Legend(in_laboratory, labels, events=events)
    shot = [] if flight.shot is None else [flight.shot]
    return Legend(in_laboratory, labels, json.dumps([flight.duration, describe(flight.grid), *shot]), events)
