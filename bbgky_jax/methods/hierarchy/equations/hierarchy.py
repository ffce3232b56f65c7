"""The BBGKY equation of the top RDM, on packed matrices.

For a compatible ρ_{o+1}, the collision term is I_o = (N − o) (tr₁[V_{o+1}, ρ_{o+1}] − [V_o, ρ_o]).
"""

from typing import NamedTuple

from ....base import Array
from ....fock.interactions import Interaction
from ....fock.kernels import lift, partial_trace
from ....fock.operators import Operator
from ....fock.packing import pack


class Generators(NamedTuple):
    """The two operators in dρ_o/dt = −i [own, ρ_o] − i tr₁[above, ρ_{o+1}]."""

    own: Operator
    above: Operator | None


def generators(h: Array | None, v: Interaction, order: int, particles: Array, closed: bool) -> Generators:
    """`h` is the one-body term less the gauge, or None where they cancel. `closed` says that o = N."""
    others = particles - order
    own = v.among(order).times(1 - others)
    if h is not None:
        own = Operator(own.matrix + lift(pack(h), len(h), 1, order))
    return Generators(own, None if closed else v.among(order + 1).times(others))


def rdm_rate(operators: Generators, top: Array, above: Array | None, modes: int, order: int) -> Array:
    rate = operators.own.liouville(top)
    if operators.above is None or above is None:
        return rate
    return rate + partial_trace(operators.above.liouville(above), modes, order + 1)


def relaxation_rate(h: Array, v: Interaction, rdms: list[Array], order: int, particles: Array) -> Array:
    """dρ_o/dτ in imaginary time, from ρ_o and, unless o = N, the two RDMs above.

    With f_j = tr_j {H_{o+j}, ρ_{o+j}} and r = N − o, the trace of {H, ρ_N} down to order o is

        D = f₀ + r (f₁ − f₀) + binom(r, 2) (f₂ − 2 f₁ + f₀),    and    dρ_o/dτ = ρ_o tr D / tr ρ_o − D.
    """
    m = len(h)
    others = particles - order

    def traced(operator: Operator, rho: Array, j: int) -> Array:
        return partial_trace(operator.anticommutator(rho), m, order + j, j)

    # The second difference of the one-body part vanishes. Computed, its rounding would grow as N².
    one = [traced(Operator(lift(pack(h), m, 1, order + j)), rho, j) for j, rho in enumerate(rdms[:2])]
    two = [traced(v.among(order + j), rho, j) for j, rho in enumerate(rdms)]
    d = one[0] + two[0]
    if len(rdms) > 1:
        d += others * (one[1] - one[0] + two[1] - two[0] + (others - 1) / 2 * (two[2] - 2 * two[1] + two[0]))
    return rdms[0] * (d.trace() / rdms[0].trace()) - d
