"""Number states, and the algebra of bosonic few-body operators as gather/scatter kernels.

An operator of order o on m modes is a matrix over `number_states(m, o)`.
"""

from .basis import dimension, number_states, state_index
from .decomposition import component, irreducible, reducible
from .kernels import join, partial_trace, raise_order

__all__ = "component dimension irreducible join number_states partial_trace raise_order reducible state_index".split()
