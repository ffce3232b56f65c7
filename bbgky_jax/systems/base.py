"""What every system provides."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ..base import Array, Scalar, check_type
from ..fock.components import Rotated
from ..fock.interactions import Interaction, as_interaction
from ..fock.kernels import opaque
from ..fock.packing import to_complex, to_parts
from .drive import Drive, Term, breaks_of
from .spaces import Space


class AbstractSystem(eqx.Module):
    """What every system provides. On a grid, it also has what `GridSystem` adds for orbitals that move."""

    if TYPE_CHECKING:

        @property
        def space(self) -> Space: ...

        def __getattr__(self, name: str) -> PyTree: ...

    else:
        lee_huang_yang = False  # Only a system on a grid has it as a field.

    @property
    @abc.abstractmethod
    def terms(self) -> tuple[list[Term], list[Term]]:
        """The one-body terms and those of the interaction, each an array or a Drive."""

    @property
    def components(self) -> tuple["AbstractSystem", ...]:
        """The system of each component, without what couples it to the others."""
        return (self,)

    @property
    def species(self) -> tuple["AbstractSystem", ...]:
        """The system of each group of components that keeps its atoms."""
        return (self,)

    @property
    def breaks(self) -> Array:
        return breaks_of(*self.terms[0], *self.terms[1])

    @property
    def driven(self) -> bool:
        return any(isinstance(term, Drive) for terms in self.terms for term in terms)

    def at(self, t: Scalar) -> tuple[Array, Array]:
        """h and v at time t, over the sites or the points. By default they are read off the identity."""
        one = jnp.eye(self.space.size)
        found = to_complex(self.one_body(t, to_parts(one))), self.fields(t, one)
        # Flat in between, or XLA would give an FFT the order of columns that a factorisation wants, and then fail.
        h, v = (opaque(x.ravel()).reshape(one.shape) for x in found)
        return h.T, v

    def on_sites(self, t: Scalar) -> tuple[Array, Interaction]:
        """h and v at the time t, with v in the form that keeps its structure."""
        h, v = map(jnp.asarray, self.at(t))
        return h, as_interaction(v)

    def rabi_at(self, t: Scalar) -> Array | None:
        """The part of h between the components, if it has one: shape (components, components, points or 1)."""
        return None

    @property
    def couples_components(self) -> bool:
        """Whether that part may have elements off its diagonal."""
        return False

    def exchange_at(self, t: Scalar) -> tuple[Rotated, ...]:
        """On a grid, the forces that are not between the densities of the components, and so are not in `fields`."""
        return ()

    @property
    def hopping_width(self) -> int | None:
        """On sites, a bound on the diagonals of h that are not zero, if one is known. See base/banded.py."""
        return None

    def further_terms(self, t: Scalar, particles: Scalar) -> tuple[PyTree, ...]:
        """Terms of fields/terms.py that the energy has besides h and v. Only a field carries them."""
        return ()

    @abc.abstractmethod
    def is_hermitian_at(self, t: Scalar) -> Array | bool:
        """Whether the driven terms have the symmetries of a Hamiltonian. NaN passes."""

    @abc.abstractmethod
    def check(self, times: Array) -> None:
        """Check the driven terms at these times."""


System = AbstractSystem


def check_system(system: object) -> None:
    check_type(
        "system", system, System, "a ModeSystem, a GridSystem, a Mixture, a Spinor or the result of bose_hubbard"
    )
