"""The shapes of the propagated variables, and what they cost in memory."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..base.memory import magnitude, require
from ..fock import waves
from ..fock.basis import dimension
from ..fock.kernels import partial_trace
from ..fock.packing import pack
from ..systems.grids import AbstractGrid, Space


@dataclasses.dataclass(frozen=True)
class Layout:
    """A state is two real arrays: a body, and on a grid a frame of orbitals.

    The body is the packed RDM of the given order. If `wave`, it is the real and imaginary part of the
    wavefunction of that many particles.
    """

    space: Space
    modes: int
    order: int
    wave: bool = False

    @property
    def moving(self) -> bool:
        return isinstance(self.space, AbstractGrid)

    @property
    def body_shape(self) -> tuple[int, int]:
        size = dimension(self.modes, self.order)
        return (2 if self.wave else size), size

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        return 2, self.modes, self.space.size if self.moving else 0

    @property
    def size(self) -> int:
        return math.prod(self.body_shape) + math.prod(self.frame_shape)

    def flatten(self, body: Array, frame: Any) -> Array:
        return jnp.concatenate([body.ravel(), frame.ravel()]) if self.moving else body.ravel()

    def unflatten(self, vector: Any) -> tuple[Any, Any]:
        batch, cut = vector.shape[:-1], math.prod(self.body_shape)
        frame = vector[..., cut : self.size].reshape(*batch, *self.frame_shape) if self.moving else None
        return vector[..., :cut].reshape(*batch, *self.body_shape), frame

    def reduce(self, body: Array, order: int) -> Array:
        """The packed RDM of a lower order."""
        if self.wave:
            return pack(waves.reduced(body, self.modes, self.order, order))
        return partial_trace(body, self.modes, self.order, self.order - order)

    def workspace(self, beyond: int) -> int:
        """The bytes that a solve needs, roughly, if it forms RDMs up to `beyond` orders above the top."""
        m = self.modes
        total = 8 * 40 * self.size + (64 * m**2 * self.space.size + 160 * m**4 if self.moving else 0)
        if self.wave:
            return total + 80 * self.body_shape[1] * (dimension(m, 2) if self.moving else m)
        if beyond:
            return total + 8 * (24 + 4 * self.order) * dimension(m, self.order + beyond) ** 2
        return total + (160 * m**4 if self.order == 2 else 0)

    def require(self, size: int) -> None:
        """Raise unless `size` bytes fit in memory."""
        states = f"{self.modes} modes ({magnitude(self.body_shape[1])} number states)"
        if self.wave:
            what = f"The wavefunction of {self.order} particles in {states}"
            require(size, what, 'Lower particles or modes, or use a low order in place of "full".')
        else:
            require(size, f"Order {self.order} on {states}", "Lower the order or the number of modes.")
