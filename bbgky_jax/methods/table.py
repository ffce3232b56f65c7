"""The table of methods. The order of a state, or its name in a file, picks one."""

from ..base import show
from ..states.representation import Layout, Order
from .base import Method
from .bogoliubov.method import BogoliubovMethod
from .hierarchy.method import HierarchyMethod
from .mctdhb.method import Mctdhb
from .wigner.method import Wigner

METHODS: list[Method] = [HierarchyMethod(), Mctdhb(), BogoliubovMethod(), Wigner()]


def order_words() -> list[str]:
    """The orders that are not whole numbers."""
    return [method.plain.word for method in METHODS if method.plain.word]


def method_for(order: Order) -> Method:
    word = order if isinstance(order, str) else None
    for method in METHODS:
        if method.plain.word == word:
            return method
    words = " or ".join(f'"{x}"' for x in order_words())
    raise ValueError(f"order must be a whole number or {words}, not {show(order)}.")


def method_of(representation: Layout) -> Method:
    return method_for(representation.label)


def stored_name(representation: Layout) -> str:
    """The name in a result file. A summary has the name of the states that it stands for."""
    named = method_of(representation).named(bool(representation.basis.species))
    return next((name for name, kind in named.items() if isinstance(representation, kind)), next(iter(named)))


def stored_as(name: str) -> Method:
    return {stored: method for method in METHODS for stored in method.representations}[name]
