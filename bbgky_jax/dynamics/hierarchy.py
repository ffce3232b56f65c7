"""The BBGKY equation of the top RDM, on packed matrices.

For a compatible ρ_{o+1}, the collision term is I_o = (N − o) (tr₁[V_{o+1}, ρ_{o+1}] − [V_o, ρ_o]).
"""

from typing import NamedTuple

from jax import Array

from ..fock.kernels import lift, partial_trace
from ..fock.operators import as_matrix, interaction
from ..fock.packing import liouville, pack


class Generators(NamedTuple):
    """The two operators in dρ_o/dt = −i [own, ρ_o] − i tr₁[above, ρ_{o+1}]."""

    own: Array
    above: Array | None


def generators(h: Array | None, v: Array, order: int, particles: Array, closed: bool) -> Generators:
    """`h` is the one-body term less the gauge, or None where they cancel. `closed` says that o = N."""
    others = particles - order
    own = (1 - others) * interaction(v, order)
    if h is not None:
        own = as_matrix(own) + lift(pack(h), len(h), 1, order)
    return Generators(own, None if closed else others * interaction(v, order + 1))


def rdm_rate(operators: Generators, top: Array, above: Array | None, modes: int, order: int) -> Array:
    rate = liouville(operators.own, top)
    if operators.above is None or above is None:
        return rate
    return rate + partial_trace(liouville(operators.above, above), modes, order + 1)


def collision_term(v: Array, rho: Array, above: Array, order: int, particles: Array) -> Array:
    """−i I_o: what the other N − o particles add to dρ_o/dt."""
    operators = Generators(-interaction(v, order), interaction(v, order + 1))
    return (particles - order) * rdm_rate(operators, rho, above, len(v), order)
