"""Which methods work in single precision."""

import numpy as np

from ..base import PRECISIONS, SINGLE, check_choice
from .methods import Steps, label, method_of
from .representations.abilities import Hierarchy, Sampled
from .representations.base import Layout

# The tightest tolerances. With less, the rounding in the estimate of an error would only shorten the steps.
_OF_ELEMENTS, _OF_COLUMNS = 1e-7, 1e-5


def is_field(kind: Layout) -> bool:
    return kind.order == 1 and kind.basis.moves and max(kind.basis.mode_counts) == 1


def as_precision(name: str, kind: Layout) -> np.dtype:
    check_choice("precision", name, PRECISIONS)
    on_sites = (
        isinstance(kind, Hierarchy) and kind.order == 1 and not (kind.basis.moves or kind.basis.species or kind.lossy)
    )
    if PRECISIONS[name] != SINGLE or isinstance(kind, Sampled) or is_field(kind) or on_sites:
        return PRECISIONS[name]
    if kind.order == 1:
        raise ValueError(
            'At order 1, precision = "single" needs one orbital for each species on a grid. On sites it needs one '
            "species and no loss. Leave precision out."
        )
    raise ValueError(
        f'precision = "single" does not work with the order {label(kind)!r}. Its correlations are of the size 1/N '
        'and less, and rounding would drown them. Leave it out, or use "bogoliubov" or "wigner".'
    )


def tightest(kind: Layout, precision: np.dtype) -> float:
    """The least tolerance."""
    if precision != SINGLE:
        return 0.0
    return _OF_COLUMNS if method_of(kind).steps is Steps.COLUMNS else _OF_ELEMENTS
