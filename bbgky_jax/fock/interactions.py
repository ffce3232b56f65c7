"""The interaction v of two particles in some modes.

Each kind knows its elements v[i, j, q, p] = ⟨ij|v|qp⟩, and its three contractions with a one-body matrix. All else has
a default that follows from those, which a kind with structure overrides for speed.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import TINY, Array, Scalar, array_module, is_positive, like, require, spread
from .basis import number_states
from .kernels import lift, opaque
from .labelled import pair_coordinates
from .operators import Diagonal, Operator, from_tensor
from .packing import pack, to_complex


def pair_densities(orbitals: Array) -> Array:
    """φ_i* φ_q, packed in (i, q): shape (m², points)."""
    real, imaginary = orbitals
    products = real[:, None] * (real + imaginary) + imaginary[:, None] * (imaginary - real)
    return products.reshape(-1, orbitals.shape[-1])


def pair_elements(densities: Array, fields: Array, modes: int) -> Array:
    """v[i, j, q, p] from the packed pair densities and the fields that they exert."""
    x = (densities @ fields.T).reshape((modes,) * 4).transpose(0, 2, 1, 3)
    first = x.swapaxes(0, 2)
    second = x.swapaxes(1, 3)
    both = x.transpose(2, 3, 0, 1)
    return jax.lax.complex((first + second) / 2, (x - both) / 2)


class Interaction(eqx.Module):
    values: Array
    bodies: ClassVar[int] = 2  # How many particles of a wavefunction H has to move. With 1, v moves none.

    @property
    @abc.abstractmethod
    def tensor(self) -> Array: ...

    @abc.abstractmethod
    def direct(self, rho: Array) -> Array:
        """[i, q] = Σ v[i, j, q, p] ρ[p, j]."""

    @abc.abstractmethod
    def exchange(self, rho: Array) -> Array:
        """[i, p] = Σ v[i, j, q, p] ρ[q, j]."""

    @abc.abstractmethod
    def pairing(self, pairs: Array) -> Array:
        """[i, j] = Σ v[i, j, q, p] M[q, p]."""

    @property
    def modes(self) -> int:
        return len(self.values)

    @property
    def array(self) -> Array:
        """The interaction as users give it, and as `as_interaction` takes it."""
        return self.values

    @property
    def parts(self) -> tuple["Interaction", ...]:
        """The interactions whose sum it is."""
        return (self,)

    def times(self, factor: Scalar) -> Self:
        return dataclasses.replace(self, values=factor * self.values)

    def hartree_fock(self, rho: Array) -> Array:
        """W(ρ) = tr₂ [v (1 + P₁₂) ρ]."""
        return self.direct(rho) + self.exchange(rho)

    @property
    def field_of_identity(self) -> Array:
        return self.hartree_fock(jnp.eye(self.modes))

    @property
    def on_site(self) -> Array:
        """⟨aa|v|aa⟩."""
        return self.tensor[(np.arange(self.modes),) * 4].real

    def among(self, order: int) -> Operator:
        """V_o = Σ_{i<j} v among `order` particles."""
        return Operator(lift(from_tensor(pack(self.tensor)), self.modes, 2, order))

    def diagonal(self, occupations: Array) -> Array:
        """⟨n|Σ v|n⟩ for each row n."""
        v = self.tensor
        i, j = np.indices((self.modes,) * 2)
        return DensityDensity((v[i, j, i, j] + (i != j) * v[i, j, j, i]).real).diagonal(occupations)

    def between(self, a: Array, b: Array, c: Array, d: Array) -> Array:
        """⟨ab|v|cd⟩ between columns."""
        v = self.tensor
        xp = array_module(self, a)
        for columns in (a.conj(), b.conj(), c, d):
            v = xp.tensordot(v, columns, (0, 0))
        return v

    def in_orbitals(self, orbitals: Array) -> "General":
        """The interaction between packed orbitals."""
        columns = to_complex(orbitals).T
        return General(self.between(columns, columns, columns, columns))

    def in_coordinates(self, unlike: np.ndarray) -> tuple[Array, slice]:
        """The interaction as a matrix over the coordinates of two labelled particles, and which of those it needs.

        Such particles keep their species. So between `unlike` modes, the exchange has to come from the operator.
        """
        return pair_coordinates(self.tensor + unlike * self.tensor.swapaxes(0, 1)), slice(None)

    @property
    def strength(self) -> Array:
        """The largest element or eigenvalue, smoothly and roughly."""
        return spread(self.tensor.reshape(self.modes**2, -1)) / 2

    @property
    def bound(self) -> Array:
        """No element exceeds this, in any modes."""
        return array_module(self).linalg.norm(self.tensor)


class General(Interaction):
    """`values` holds all elements."""

    @property
    def tensor(self) -> Array:
        return self.values

    def direct(self, rho: Array) -> Array:
        return jnp.einsum("ijqp,pj->iq", self.values, rho)

    def exchange(self, rho: Array) -> Array:
        return jnp.einsum("ijqp,qj->ip", self.values, rho)

    def pairing(self, pairs: Array) -> Array:
        return jnp.einsum("ijqp,qp->ij", self.values, pairs)

    @property
    def symmetries(self) -> dict[str, Array]:
        """What `values` must equal, by the name of the rule."""
        return {
            "exchange symmetry v[i,j,q,p] = v[j,i,p,q]": self.values.transpose(1, 0, 3, 2),
            "Hermitian symmetry v[i,j,q,p] = conj(v[q,p,i,j])": self.values.transpose(2, 3, 0, 1).conj(),
        }


class DensityDensity(Interaction):
    """v = Σ w[a, b] |ab⟩⟨ab|, with `values` as w. Its contractions take a packed ρ too."""

    bodies = 1

    @property
    def couplings(self) -> Array:
        return self.values

    def fields(self, densities: Array) -> Array:
        """The potentials that densities exert, along the last axis."""
        return densities @ like(self.values, densities)

    @property
    def tensor(self) -> Array:
        one = jnp.eye(self.modes)
        return jnp.einsum("ij,iq,jp->ijqp", self.couplings, one, one)

    def direct(self, rho: Array) -> Array:
        return jnp.diag(self.fields(jnp.diagonal(rho)))

    def exchange(self, rho: Array) -> Array:
        return self.couplings * rho

    def pairing(self, pairs: Array) -> Array:
        return self.couplings * pairs

    @property
    def symmetries(self) -> dict[str, Array]:
        rule = "symmetry of a density-density coupling, which must be real and symmetric"
        return {rule: self.values.T.real}

    @property
    def on_site(self) -> Array:
        return self.values.diagonal()

    def among(self, order: int) -> Diagonal:
        return Diagonal(self.diagonal(opaque(number_states(self.modes, order)).astype(float)))

    def diagonal(self, occupations: Array) -> Array:
        return ((self.fields(occupations) * occupations).sum(-1) - occupations @ self.on_site) / 2

    def between(self, a: Array, b: Array, c: Array, d: Array) -> Array:
        first = a.conj()[:, :, None] * c[:, None]
        second = b.conj()[:, :, None] * d[:, None]
        return array_module(self, a).tensordot(first, self.fields(second.T).T, (0, 0)).swapaxes(1, 2)

    def in_orbitals(self, orbitals: Array) -> General:
        densities = pair_densities(orbitals)
        return General(pair_elements(densities, self.fields(densities), orbitals.shape[1]))

    def in_coordinates(self, unlike: np.ndarray) -> tuple[Array, slice]:
        return self.couplings, slice(None, None, self.modes + 1)

    @property
    def strength(self) -> Array:
        return jnp.sqrt((self.values**4).sum() / ((self.values**2).sum() + TINY) + TINY)

    @property
    def bound(self) -> Array:
        return array_module(self).abs(self.values).max()

    def repels(self, weights: Array) -> Array:
        """Whether its energy is convex in ρ₁, once each pair of modes is weighted."""
        return is_positive(weights * self.values)


class OnSite(DensityDensity):
    """v = Σ U[a] |aa⟩⟨aa|, with `values` as U."""

    @property
    def couplings(self) -> Array:
        return jnp.diag(self.values)

    def fields(self, densities: Array) -> Array:
        return densities * like(self.values, densities)

    @property
    def on_site(self) -> Array:
        return self.values

    def diagonal(self, occupations: Array) -> Array:
        return (occupations * (occupations - 1) / 2) @ self.values

    def repels(self, weights: Array) -> Array:
        return jnp.all(self.values >= 0)


class Applied(DensityDensity):
    """An interaction whose couplings are never formed: `values` maps rows of densities to their potentials."""

    values: PyTree
    own: Array | None = None  # The coupling of each point to itself, if that is known.

    @property
    def on_site(self) -> Array:
        assert self.own is not None
        return self.own

    def fields(self, densities: Array) -> Array:
        return self.values(densities.reshape(-1, densities.shape[-1])).reshape(densities.shape)


class Product(Interaction):
    """v = (a ⊗ b + b ⊗ a) / 2 for the one-body matrices `values` and `partner`. Variances are made of its means."""

    partner: Array

    def _both_ways(self, f: Callable[[Array, Array], Array]) -> Array:
        return (f(self.values, self.partner) + f(self.partner, self.values)) / 2

    @property
    def tensor(self) -> Array:
        require(64 * self.modes**4, f"A two-body operator on {self.modes:,} modes", "Use a function of position.")
        return self._both_ways(lambda a, b: jnp.einsum("iq,jp->ijqp", a, b))

    def direct(self, rho: Array) -> Array:
        return self._both_ways(lambda a, b: a * (b.T * rho).sum())

    def exchange(self, rho: Array) -> Array:
        return self._both_ways(lambda a, b: a @ rho @ b)

    def pairing(self, pairs: Array) -> Array:
        return self._both_ways(lambda a, b: a @ pairs @ b.T)


# Users give an interaction as an array, whose number of axes says what it is.
KINDS: dict[int, type[General] | type[DensityDensity]] = {1: OnSite, 2: DensityDensity, 4: General}


def as_interaction(v: Array) -> General | DensityDensity:
    """Couplings of densities are real, so an imaginary part that the checks have forgiven is dropped."""
    return KINDS[v.ndim](v if v.ndim == 4 else v.real)


def stack_interactions(blocks: Mapping[tuple[int, int], Array], species: int, m: int) -> Interaction:
    """The interaction over the m modes of each species, from the arrays within and between them."""
    parts = {key: as_interaction(x if x.ndim else x * jnp.ones(m)) for key, x in blocks.items()}
    if densities := all(x.ndim < 4 for x in blocks.values()):
        v = jnp.zeros((species * m,) * 2)
        swap = [1, 0]
    else:
        v = jnp.zeros((species * m,) * 4, complex)
        swap = [1, 0, 3, 2]
    for (a, b), part in parts.items():
        block = cast(DensityDensity, part).couplings if densities else part.tensor
        place = (slice(a * m, a * m + m), slice(b * m, b * m + m)) * (block.ndim // 2)
        v = v.at[place].set(block).at[place[::-1]].set(block.transpose(swap))
    return as_interaction(v)
