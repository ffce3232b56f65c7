"""The words on a picture: names, units, and the method."""

from typing import NamedTuple

from ..results.result import Result
from ..states.representation import Representation
from ..states.state import State
from ..systems.spaces import axis_names

_METHODS = {"bogoliubov": "Bogoliubov theory", "wigner": "Truncated Wigner ensemble"}
_POWERS = {-3: "⁻³", -2: "⁻²", -1: "⁻¹", 1: "", 2: "²", 3: "³"}


class Labels(NamedTuple):
    source: Result | State

    @property
    def in_laboratory(self) -> bool:
        """A state does not know its units."""
        return isinstance(self.source, Result) and self.source.in_laboratory

    def named(self, name: str) -> str:
        """What the user has asked to see in place of a name."""
        return self.source.labels.get(name, name) if isinstance(self.source, Result) else name

    def _with_length(self, quantity: str, power: int) -> str:
        known = self.in_laboratory and self.source.on_grid
        return f"{quantity} (µm{_POWERS[power]})" if known else quantity

    @property
    def time(self) -> str:
        return f"{self.named('t')} (ms)" if self.in_laboratory else self.named("t")

    @property
    def energy(self) -> str:
        return "E / ħ (ms⁻¹)" if self.in_laboratory else "E"

    def at(self, t: float) -> str:
        return f"t = {t:g} ms" if self.in_laboratory else f"t = {t:g}"

    def position(self, axis: int, mark: str = "") -> str:
        if not self.source.on_grid and len(self.source.space.base.shape) == 1:
            return self.named("site") + mark
        return self._with_length(self.named(axis_names(self.source.space)[axis]) + mark, 1)

    @property
    def momentum(self) -> str:
        several = len(self.source.space.base.shape) > 1
        return self._with_length("k along x" if several else "k", -1)

    def density(self, dimensions: int) -> str:
        if not self.source.on_grid:
            return "atoms a site"
        unit = ("length", "area", "volume")[dimensions - 1]
        return self._with_length(f"atoms per {unit}", -dimensions)

    @property
    def momentum_density(self) -> str:
        return self._with_length("share of the atoms per k", 1) if self.source.on_grid else "share of the atoms"


def method(solved: Representation, closure: str = "") -> str:
    order = solved.label
    modes = solved.modes
    orbitals = "1 orbital" if modes == 1 else f"{modes} orbitals"
    basis = orbitals if solved.basis.moves else f"{modes:,} modes"
    if solved.is_mean_field:
        return "Mean field"
    if order == "full":
        return f"MCTDHB with {basis}" if solved.basis.moves else f"Exact solution on {basis}"
    if isinstance(order, str):
        samples = getattr(solved, "samples", 0)
        return f"{_METHODS.get(order, f'Order {order}')} on {basis}" + (f", {samples} samples" if samples else "")
    closure = closure.removesuffix("Closure")
    return f"BBGKY order {order} on {basis}" + (f", {closure} closure" if closure else "")


def heading(result: Result) -> str:
    stopped = "" if result.ok else f". It stopped at {Labels(result).at(result.t_end)}"
    return f"{int(result.state.count):,} atoms: {method(result.solved, result.closure)}{stopped}"
