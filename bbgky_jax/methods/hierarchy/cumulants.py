"""The Ursell cumulants of labelled particles: the state under an `AbstractUrsellClosure`."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from ...base import Array, Scalar, magnitude, spread
from ...closures.ursell import proposing
from ...corrections.damping import CumulantSetting
from ...fock import labelled
from ...fock.basis import dimension
from ...fock.interactions import Interaction
from ...fock.kernels import opaque
from ...fock.packing import pack, unpack
from ...fock.symmetric import orderings, to_cumulants, to_moments, tuples, unfold
from ...states.abilities import Densities, Hierarchy, Truncation
from ...states.bases import Basis, Elements
from .equations import two_modes
from .equations.liouvillian import Liouvillian
from .equations.ursell import Partners, cumulant_rates, rate_from_next

_UNDERFLOW = 1e-280  # Below this, a tolerance times an entry is no longer a double.
_DENSE_BYTES = 6 * 16  # For each entry of a proposed cumulant: a few complex copies of it, and its index.
_RESOLVED = 1e-7  # Of its terms, what a trace must keep to stand clear of their errors.


def _normalised(x: Array, trace: Array, least: Array | float = 0.0) -> Array:
    """x / trace, or NaN where so little is left that the quotient would be noise."""
    known = jnp.abs(trace) > jnp.maximum(least, _UNDERFLOW)
    return jnp.where(known, x / jnp.where(known, trace, 1.0), jnp.nan)


def _scale(k: int) -> float:
    """About the largest that c_k gets in a physical state. Stored in this unit, it stays within `solve`'s bound."""
    return max(1.0, math.factorial(k - 1) / 2**k)


@dataclasses.dataclass(frozen=True)
class Cumulants(Hierarchy):
    """The coefficients are the symmetric tensors c₁, c₂, …, one after the other."""

    lossy: bool = False  # Whether atoms may have been lost. The trace of ρ_k is then the chance that k are all left.

    @property
    def is_bosonic(self) -> bool:
        return self.order == 1

    @property
    def coordinates(self) -> int:
        """The number of real coordinates of one particle's density matrix."""
        return self.modes**2

    @property
    def lengths(self) -> list[int]:
        return [dimension(self.coordinates, k) for k in range(1, self.order + 1)]

    @property
    def shape(self) -> tuple[int]:
        return (sum(self.lengths),)

    @property
    def description(self) -> str:
        return f"Order {self.order} of UrsellClosure on {self.modes} modes ({magnitude(self.shape[0])} cumulants)"

    @property
    def unstable_remedy(self) -> str:
        if self.order <= 2:  # Damping spares the second cumulant.
            return 'The correlations may be too strong for this order: try order 3, "full" or a shorter run.'
        return "Above order 2 the cumulants can outgrow their size: try correction=CumulantDamping(), or a lower order."

    @property
    def proposal_bytes(self) -> int:
        return _DENSE_BYTES * self.coordinates ** (self.order + 1)

    def workspace(self, truncation: Truncation | None = None) -> int:
        d = self.coordinates
        order = self.order
        pairs = d * d * dimension(d, order - 2) if order > 1 else d
        proposal = self.proposal_bytes if truncation and proposing(truncation.closure) else 0
        return super().workspace() + proposal + 8 * 8 * pairs + 8 * math.comb(order, order // 2) * self.shape[0]

    def reduction_bytes(self, order: int) -> int:
        d = self.coordinates
        low = order // 2
        return super().reduction_bytes(order) + 64 * d * dimension(d, low) * dimension(d, max(order - low - 1, 0))

    def split(self, coefficients: Array, order: int | None = None) -> list[Array]:
        """The cumulants up to this order."""
        parts = jnp.split(jnp.asarray(coefficients), np.cumsum(self.lengths[:-1]))[:order]
        return [c if _scale(k) == 1 else c * _scale(k) for k, c in enumerate(parts, 1)]

    def merge(self, cumulants: Sequence[Array]) -> Array:
        return jnp.concatenate([c if _scale(k) == 1 else c * (1 / _scale(k)) for k, c in enumerate(cumulants, 1)])

    def moments(self, coefficients: Array, order: int) -> list[Array]:
        return to_moments(self.split(coefficients, order), self.coordinates)

    def weights(self, order: int) -> Scalar:
        """The factor from each entry of a moment to that of the RDM of all particles alike."""
        return 1.0

    def condensates(self, orbitals: Sequence[Array], noise: None = None) -> Array:
        first = pack(jax.scipy.linalg.block_diag(*(x[:, None] * x.conj() for x in orbitals))).ravel()
        return jnp.pad(first, (0, self.shape[0] - len(first)))

    def from_rdms(self, rdms: Sequence[Array]) -> Array:
        moments = [labelled.from_number_states(rho, self.modes, k) for k, rho in enumerate(rdms[1:], 1)]
        return self.merge(to_cumulants(moments, self.coordinates))

    def _block(self, coefficients: Array, order: int) -> Array:
        moment = self.moments(coefficients, order)[-1] * self.weights(order)
        return moment.reshape(self.modes, -1) if order == 1 else labelled.to_number_states(moment, self.modes, order)

    def labelled_weights(self, order: int) -> Scalar:
        """The `weights` for particles that are drawn in a given order."""
        return 1.0

    def survival(self, coefficients: Array, order: int) -> Scalar:
        if not self.lossy:
            return 1.0
        traced = (tuples(self.coordinates, order) % (self.modes + 1) == 0).all(0) * orderings(self.coordinates, order)
        return self.moments(coefficients, order)[-1] @ opaque(traced * self.labelled_weights(order))

    def _left_of_species(self, coefficients: Array) -> Array:
        """For each mode, the fraction of its species that has not been lost."""
        owners = self.basis.owners
        return jnp.abs(owners @ jnp.asarray(coefficients)[: self.coordinates : self.modes + 1]) @ owners

    def magnitudes(self, coefficients: Array) -> Array | None:
        """Under loss, each entry shrinks with the survival of each of its particles."""
        if not self.lossy:
            return None
        left = jnp.repeat(self._left_of_species(coefficients), self.modes)
        products = [left[opaque(tuples(self.coordinates, k))].prod(0) for k in range(1, self.order + 1)]
        return jnp.maximum(jnp.concatenate([*products, jnp.ones(self.basis.size)]), _UNDERFLOW)

    def reduce(self, coefficients: Array, order: int) -> Array:
        """The bosonic block. It keeps the whole trace, but the other blocks are not zero, and enter lower orders."""
        block = self._block(coefficients, order) if order else jnp.ones((1, 1))
        if not self.lossy:
            return block
        least = _RESOLVED * self._left_of_species(coefficients).min() ** order
        return _normalised(block, jnp.trace(block), least)

    def rdms(self, coefficients: Array, order: int) -> list[Array]:
        return [self.reduce(coefficients, k) for k in range(order + 1)]

    def pair_weights(self, among: slice) -> Scalar:
        """`labelled_weights(2)` as a matrix over these coordinates of the two particles."""
        return 1.0

    def _pair_moment(self, coefficients: Array, among: slice = slice(None)) -> Array:
        """ρ₂ over these coordinates of its two particles. At order 1 it is the closure's."""
        first, *second = self.split(coefficients, 2)
        moment = first[among, None] * first[among]
        if second:
            moment += unfold(second[0], self.coordinates, 2)[among, among]
        return moment * self.pair_weights(among)

    def pair_variance(self, coefficients: Array, v: Interaction, n: Array) -> Array:
        d = self.coordinates
        m = self.modes
        w = labelled.pair_coordinates(v.tensor)
        _, rho2, rho3, rho4 = self.moments(coefficients, 4)

        def field(x: Array, k: int) -> Array:
            """tr₁₂ (v₁₂ x)."""
            return jnp.tensordot(w, unfold(unfold(x, d, k), d, k - 1), 2)

        same = jnp.vdot(labelled.pair_coordinates(jnp.tensordot(v.tensor, v.tensor, 2)), unfold(rho2, d, 2))
        factors = unpack(w.reshape(d, m, m))
        products = pack(jnp.einsum("aij,bjk->abik", factors, factors)).reshape(d, d, d)
        shared = jnp.vdot(products, unfold(unfold(rho3, d, 3), d, 2))  # Its symmetry leaves only anticommutators.
        apart = field(field(rho4, 4), 2)[0]
        pairs = n * (n - 1) / 2
        square = same + (n - 2) * (2 * shared + (n - 3) / 2 * apart)
        return pairs * square - (pairs * field(rho2, 2)[0]) ** 2

    def truncate(self, coefficients: Array, order: int) -> Array:
        return coefficients[: sum(self.lengths[:order])]

    @eqx.filter_jit
    def average(self, coefficients: Array, weights: Array) -> Array:
        moments = jax.vmap(lambda c: self.moments(c, self.order))(coefficients)
        return self.merge(to_cumulants([weights @ x for x in moments], self.coordinates))

    def embed(self, coefficients: Array, basis: Basis) -> Array:
        inclusion = scipy.linalg.block_diag(*map(np.eye, basis.mode_counts, self.basis.mode_counts))
        return self.rotate(coefficients, inclusion)

    def rotate(self, coefficients: Array, unitary: Array) -> Array:
        return self.merge([labelled.change_modes(c, unitary, k) for k, c in enumerate(self.split(coefficients), 1)])

    def setting(self, coefficients: Array, elements: Elements, particles: Array) -> CumulantSetting:
        d = self.coordinates
        cumulants = self.split(coefficients)
        squares = [(opaque(orderings(d, k)) * c**2).sum() for k, c in enumerate(cumulants, 1)]
        # The mean field of a condensate in its densest mode is within a factor 2 of the largest frequency.
        frequency = spread(elements.h) / 2 + (particles - 1) * elements.v.strength
        return CumulantSetting(squares, self.lengths, particles, frequency)

    def _proposed_pairs(self, coefficients: Array, truncation: Truncation) -> Scalar:
        """What a closure of order 1 adds to `_pair_moment`."""
        if self.order > 1 or (closure := proposing(truncation.closure)) is None:
            return 0.0
        proposed = closure.next_cumulant([coefficients], self.modes, truncation.particles, **truncation.given)
        return unfold(proposed, self.coordinates, 2)

    def densities(self, coefficients: Array, truncation: Truncation) -> Densities:
        pairs = self._pair_moment(coefficients) + self._proposed_pairs(coefficients, truncation)
        return Densities(self.reduce(coefficients, 1), jnp.add(*labelled.pair_parts(pairs)))

    def energy(self, coefficients: Array, elements: Elements, truncation: Truncation) -> Array:
        n = truncation.particles
        pairs = self._proposed_pairs(coefficients, truncation)
        proposed = jnp.vdot(labelled.pair_coordinates(elements.v.tensor), pairs) if jnp.ndim(pairs) else 0.0
        return self.mean(coefficients, elements.h, elements.v, n) + n * (n - 1) / 2 * proposed

    def mean(self, coefficients: Array, h: Array, v: Interaction, particles: Array) -> Array:
        matrix, among = v.in_coordinates(~self.basis.alike)
        one = jnp.vdot(pack(h), self._block(coefficients, 1))
        pair = jnp.vdot(matrix, self._pair_moment(coefficients, among))
        return particles * one + particles * (particles - 1) / 2 * pair

    def generators(self, elements: Elements, truncation: Truncation) -> Liouvillian:
        return Liouvillian(elements.h, elements.v, elements.rates)

    def rate(self, coefficients: Array, generators: Liouvillian, truncation: Truncation) -> Array:
        n = truncation.particles
        order = self.order
        cumulants = self.split(coefficients)
        everyone = Partners(n, np.ones(self.modes, bool), lambda k: np.array([float(k)]))
        if self.modes == 2 and order >= two_modes.FROM_ORDER and not self.lossy:
            scales = np.repeat([_scale(k) for k in range(1, order + 1)], self.lengths)
            rate = two_modes.two_mode_rates(coefficients * scales, order, generators, n) * (1 / scales)
        else:
            rate = self.merge(cumulant_rates(cumulants, generators, [everyone]))
        if (closure := proposing(truncation.closure)) is None:
            return rate
        proposed = closure.next_cumulant(cumulants, self.modes, n, **truncation.given)
        added = rate_from_next(proposed, self.coordinates, order, generators.pair, everyone)
        return rate.at[-len(added) :].add(added / _scale(order))
