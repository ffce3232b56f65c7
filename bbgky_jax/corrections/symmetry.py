"""One-body symmetries that a correction must respect."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..base import Array, allowance, as_array, check_choice, dagger, is_traced, show
from ..fock.basis import number_states
from ..fock.operators import change_basis
from ..fock.packing import pack, unpack

SymmetryLike = str | ArrayLike | None


def as_symmetry(value: SymmetryLike) -> str | Array | None:
    """None, "parity", or one phase factor an orbital."""
    if value is None:
        return None
    if isinstance(value, str):
        check_choice("symmetry", value, ["parity"])
        return value
    phases = as_array("symmetry", value)
    if phases.ndim != 1 or not (is_traced(phases) or np.allclose(np.abs(phases), 1, 0, allowance(phases, 1e-9))):
        raise ValueError(
            f'symmetry must be "parity", or one factor exp(iθ) an orbital such as [1, -1, 1], not {show(value)}.'
        )
    return phases


class Symmetry(eqx.Module):
    """The unitary with the eigenvalues `phases`. Its eigenvectors are the columns of `basis`, or the modes."""

    phases: Array
    basis: Array | None = None
    reflects: bool = eqx.field(static=True, default=False)  # Whether it is the parity of a grid.

    def project(self, op: Array, order: int) -> Array:
        """The part of a packed operator that commutes with the symmetry."""
        angle = number_states(len(self.phases), order) @ jnp.angle(self.phases + 0j)
        allowed = jnp.abs(jnp.sin((angle[:, None] - angle) / 2)) < 1e-6
        if self.basis is None:
            return op * allowed
        u = change_basis(jnp.asarray(self.basis), order)
        return pack(u @ (allowed * (dagger(u) @ unpack(op) @ u)) @ dagger(u))
