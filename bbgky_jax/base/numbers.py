"""The kinds of numbers that pass through the package, and the limits of double precision."""

from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

# Known values stay in NumPy, as JAX would compile each eager operation. `namespace` picks the functions for either.
Array = jax.Array | np.ndarray
Scalar = float | Array  # One number, which may be traced.
Json: TypeAlias = PyTree  # A value as a file has it: a number, a word, or a list or table of those.
T = TypeVar("T")

TINY = 1e-300  # Added to a denominator or under a root that may be zero. It changes no other double.
ROUNDING = 1e-12  # The relative difference that sums of some thousand doubles may show, and still be equal.
