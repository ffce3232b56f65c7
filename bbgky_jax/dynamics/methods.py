"""The table of methods. Order, species, closure and dissipation choose one here, or are refused."""

import dataclasses
import enum
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar, cast

from ..base import Array, T, show
from ..closures.base import Closure, Subject
from ..closures.cluster import ClusterClosure
from ..closures.ursell import UrsellClosure, proposing
from ..corrections.base import AbstractCorrection
from ..systems.dissipation import Dissipator
from ..systems.spaces import Space, is_grid
from .bases import Basis, FixedBasis, MovingOrbitals
from .representations.abilities import Hierarchy
from .representations.base import Distributed, Layout, Representation
from .representations.bogoliubov import Bogoliubov
from .representations.cumulants import Cumulants
from .representations.mixtures import MixedCumulants
from .representations.profiles import Profiles
from .representations.rdm import Rdm
from .representations.samples import Means, Samples
from .representations.wavefunction import Wavefunction

Order = int | str  # A whole number, or one of the words in the table.
Able = TypeVar("Able", bound=Representation)


class Steps(enum.Enum):
    """The families of steppers. solver/steppers/choice.py picks one of a family."""

    WHOLE = "the whole state goes through each stage"
    COLUMNS = "a field leads, and its tangents follow in blocks"
    SAMPLES = "independent fields go in blocks"


class Method(NamedTuple):
    name: str  # In result files.
    version: int  # The first format of those that knows the name.
    kind: type[Representation]
    order: str | None  # Its word, or None for whole numbers.
    closure: Closure | None = None  # Its plain one. Any other must close the same subject.
    mixture: bool = False
    dissipates: bool = False
    on_grid: type[Basis] = MovingOrbitals  # Its basis there.
    sampled: bool = False  # Whether it takes `samples` and `seed`.
    light: type[Distributed] | None = None  # What stands for its states where a run keeps the least.
    steps: Steps = Steps.WHOLE
    remark: str = ""  # What a refusal adds about it.

    @property
    def closes(self) -> Subject | None:
        return None if self.closure is None else self.closure.closes

    def basis_on(self, space: Space) -> type[Basis]:
        return self.on_grid if is_grid(space) else FixedBasis

    def require(self, what: str, works: Callable[["Method"], object]) -> None:
        """Refuse `what` in words unless it works with this method, and name the orders with which it does."""
        if not works(self):
            others = _spelled(method for method in METHODS if works(method))
            own = f'the order "{self.order}"' if self.order else "a whole number as the order"
            raise ValueError(f"{what} does not work with {own}. {self.remark}Use {others}.")

    def able(self, what: str, ability: type[Able]) -> type[Able]:
        self.require(what, lambda method: issubclass(method.kind, ability))
        return cast(type[Able], self.kind)


_PURE = "That is one wavefunction, which is never mixed. "
_ENSEMBLE = "That is an ensemble of mean fields, which starts from condensate, ground_state or thermal_state. "
_ALL_MODES = "That is a gas that keeps its atoms, to first order in 1/N and on all modes. "
# Of the rows that fit, the first is taken.
METHODS = [
    Method("rdm", 1, Rdm, None, ClusterClosure()),
    Method("cumulants", 2, Cumulants, None, UrsellClosure(), dissipates=True),
    Method("mixed-cumulants", 2, MixedCumulants, None, UrsellClosure(), mixture=True, dissipates=True),
    Method("wavefunction", 1, Wavefunction, "full", remark=_PURE),
    Method("mixed-wavefunction", 2, Wavefunction, "full", mixture=True, remark=_PURE),
    Method(
        "bogoliubov",
        3,
        Bogoliubov,
        "bogoliubov",
        on_grid=FixedBasis,
        sampled=True,
        light=Profiles,
        steps=Steps.COLUMNS,
        remark=_ALL_MODES,
    ),
    Method(
        "samples",
        4,
        Samples,
        "wigner",
        dissipates=True,
        on_grid=FixedBasis,
        sampled=True,
        light=Means,
        steps=Steps.SAMPLES,
        remark=_ENSEMBLE,
    ),
]
METHODS += [x._replace(name=f"mixed-{x.name}", version=4, mixture=True) for x in METHODS if x.light]


_FAR_LARGER = 10  # Times the size of the top RDM: from there, Ursell's cumulants are not the default.


def _spelled(methods: Iterable[Method]) -> str:
    return " or ".join(dict.fromkeys(f'"{method.order}"' if method.order else "a whole number" for method in methods))


def order_words() -> list[str]:
    return list(dict.fromkeys(method.order for method in METHODS if method.order))


def stored_as(name: str) -> Method:
    return {method.name: method for method in METHODS}[name]


def method_of(representation: Layout) -> Method:
    mixture = bool(representation.basis.species)
    return next(x for x in METHODS if isinstance(representation, (x.kind, x.light or ())) and x.mixture == mixture)


def label(representation: Layout) -> Order:
    """The order, as users name it."""
    return method_of(representation).order or representation.order


def able(what: str, representation: Representation, ability: type[Able]) -> Able:
    """The representation, if it has the ability that `what` needs."""
    method_of(representation).able(what, ability)
    return cast(Able, representation)


def _fitting(word: str | None, mixture: bool, dissipates: bool) -> list[Method]:
    """The rows for this order and these species, which differ only in their closure."""
    rows = [method for method in METHODS if method.order == word]
    if not rows:
        raise ValueError(f"order must be {_spelled(METHODS)}, not {show(word)}.")
    needs: dict[str, Callable[[Method], bool]] = {
        "A mixture": lambda method: method.mixture == mixture,
        "dissipation, which is exact at order=particles,": lambda method: method.dissipates or not dissipates,
    }
    for what, works in needs.items():
        rows = [method for method in rows if works(method)] or rows
        rows[0].require(what, works)
    return rows


def for_order(
    order: Order, space: Space, dissipates: bool = False, ability: type[Representation] = Representation
) -> Method:
    """The method of a new state: the first that has the ability, if any has."""
    rows = _fitting(order if isinstance(order, str) else None, bool(space.species), dissipates)
    return next((method for method in rows if issubclass(method.kind, ability)), rows[0])


def _with_loss(kind: T, lossy: bool) -> T:
    return cast(T, dataclasses.replace(cast(Cumulants, kind), lossy=True)) if lossy else kind


def lowered(own: Representation, order: int) -> Hierarchy:
    """The representation that holds only the RDMs up to `order`."""
    if isinstance(own, Hierarchy):
        return dataclasses.replace(own, order=order)
    kind = _fitting(None, bool(own.basis.species), own.lossy)[0].kind
    return _with_loss(cast(Hierarchy, kind(own.basis, order)), own.lossy)


def kept_as(own: Representation, keep: int | None) -> Representation:
    """The representation in which a run stores its states."""
    if keep is None:
        return own
    light = method_of(own).light
    if light and keep == 0:
        return _with_loss(cast(Representation, light(own.basis, 0)), own.lossy)
    return lowered(own, max(keep, 1))


def under(own: Representation, closure: Closure, dissipates: bool = False) -> Hierarchy:
    """The representation in which a closure carries a state on."""
    method, name = method_of(own), type(closure).__name__
    if method.closure is None:
        raise ValueError(f'The order "{method.order}" takes no closure. {method.remark}Leave it out.')
    rows, own = _fitting(method.order, method.mixture, dissipates or own.lossy), cast(Hierarchy, own)
    target = next((row for row in rows if row.closes is closure.closes), None)
    if target is None or (method.mixture and proposing(closure)):
        what = "A mixture" if method.mixture else "A gas with dissipation"
        raise ValueError(f"{what} works under {type(rows[0].closure).__name__}(), not {name}. Leave closure out.")
    closure.check(own.modes, own.order)
    return own if target is method else cast(Hierarchy, target.kind(own.basis, own.order))


def _check_correction(representation: Representation, correction: AbstractCorrection) -> None:
    closes, name = method_of(representation).closes, type(correction).__name__
    if closes is None or (closes is correction.acts_on is Subject.RDMS and representation.order < 2):
        order = label(representation)
        raise ValueError(f"Order {order!r} takes no correction, which needs an RDM of order 2 or higher. Leave it out.")
    if correction.acts_on is not closes:
        remedies = {
            Subject.RDMS: "Leave closure out, or use PositivityFlow() with this closure.",
            Subject.CUMULANTS: "Use CumulantDamping(), or no correction.",
        }
        raise ValueError(f"{name} corrects {correction.acts_on.value}, not {closes.value}. {remedies[closes]}")


def _check_dissipation(own: Representation, dissipator: Dissipator) -> None:
    """Refuse what only a field can carry."""
    others = 'Use "wigner", or order 1 with correlations for its fluctuations.'
    if label(own) == "wigner":
        return
    if method_of(own).steps is Steps.COLUMNS:
        raise ValueError(f'dissipation does not work with the order "bogoliubov", whose gas keeps its atoms. {others}')
    if own.basis.moves and (own.order > 1 or max(own.basis.mode_counts) > 1):
        raise ValueError(f"On moving orbitals, loss works only at order 1, with one orbital for each species. {others}")
    if 3 in dissipator.bodies and label(own) != 1:
        raise ValueError(
            f"Three-body loss works only at order 1 of the hierarchy, as it needs two cumulants closed. {others} "
            "Or, near a density n a mode, Loss(1.5 * n * rate, bodies=2) takes as many atoms."
        )


def default_closure(own: Representation, correction: AbstractCorrection | None = None) -> Closure | None:
    """That of a run that names none. It does not depend on any value, so it is the same under jit and grad."""
    method = method_of(own)
    if method.closure is None or method.mixture or own.lossy:
        return method.closure
    if correction is not None:
        return ClusterClosure() if correction.acts_on is Subject.RDMS else UrsellClosure()
    is_far_larger = math.prod(Cumulants(own.basis, own.order).shape) > _FAR_LARGER * math.prod(own.shape)
    return ClusterClosure() if is_far_larger else UrsellClosure()


def select(
    own: Representation,
    particles: Array,
    closure: Closure | None,
    correction: AbstractCorrection | None,
    dissipator: Dissipator | None,
) -> tuple[Representation, Closure | None, AbstractCorrection | None, bool]:
    """What a state is propagated in and with, and whether its order is known to be N."""
    method, dissipates = method_of(own), dissipator is not None
    if dissipator is not None:
        _check_dissipation(own, dissipator)
        method = _fitting(method.order, method.mixture, True)[0]
        closure = closure or method.closure
    closure = closure or default_closure(own, correction)
    closed = own.is_closed(particles) and not dissipates
    if closed:
        if closure and correction and closure.closes is correction.acts_on is Subject.CUMULANTS:
            correction = None  # It belongs to the closure, which is not needed.
        closure = method.closure  # Whichever was given, the runs then share a program.
    elif closure is not None:
        own = under(own, closure, dissipates)
    own = _with_loss(own, dissipator is not None and dissipator.loses)
    if correction is not None:
        _check_correction(own, correction)
    return own, closure, correction, closed
