"""One species with several internal states."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import jax.numpy as jnp
import numpy as np

from ..base import SYMMETRIC, Array, Scalar, Split, allowance, check_type, is_traced, stop_gradient
from ..fock.components import Matrices, Rotated, mixed, over_modes, spin_exchange, summed_up
from ..fock.interactions import Interaction, as_interaction
from .base import AbstractSystem
from .drive import (
    Drive,
    OverPoints,
    Term,
    TermLike,
    as_local,
    as_term,
    breaks_of,
    combine,
    keeps,
    on_points,
    samples,
    shape_of,
    takes_coordinates,
    tolerance_of,
    value_at,
)
from .grids import AbstractGrid
from .interactions import Contact, is_uniform
from .lee_huang_yang import check_lee_huang_yang
from .matrices import as_uniform, at_all_points
from .mixture import Components, Couplings, partner_of
from .modes import is_known
from .spaces import Space, grid_of, is_grid


def _adjoint(matrices: Matrices) -> Matrices:
    return matrices.swapaxes(0, 1).conj()


def _off_diagonal(matrices: Matrices) -> np.ndarray:
    return np.asarray(matrices) * (1 - np.eye(len(matrices)))[..., None]


def _check_rabi(name: str, matrices: Matrices, tolerance: float = SYMMETRIC) -> None:
    if is_traced(matrices):
        return
    defect = np.abs(matrices - _adjoint(matrices)).max()
    if defect > allowance(matrices, tolerance) * np.abs(matrices).max():
        raise ValueError(
            f"{name} is not Hermitian: it differs from its conjugate transpose by up to {defect:.3g}. "
            "Check the signs and conjugates of its off-diagonal elements."
        )


def _as_rabi(rabi: TermLike, space: Space) -> Term:
    if takes_coordinates(rabi):
        rabi = rabi.f if isinstance(rabi, OverPoints) else rabi
        f = cast(Callable[..., Array], rabi.f if isinstance(rabi, Drive) else rabi)
        term = as_term("rabi", Drive(partial(at_all_points, "rabi", f, space), breaks_of(rabi)))
    else:
        term = as_term("rabi", combine(partial(as_uniform, "rabi", len(space.names)), as_term("rabi", rabi)))
    if isinstance(term, Drive):
        return term
    _check_rabi("rabi", term)
    return (term + _adjoint(term)) / 2


def _as_exchange(exchange: Contact | TermLike, first: AbstractSystem) -> Term:
    """c of a contact on a grid, or the energy on a site."""
    space = first.space
    if isinstance(space, AbstractGrid):
        contact = check_type("exchange", exchange, Contact, "a contact, such as Contact(c)")
        return contact.between(partner_of(first), partner_of(first)).on(space).strengths[0]
    given = exchange.g if isinstance(exchange, Contact) else exchange
    term = on_points("exchange", as_local("exchange", given), space.coordinates)
    if shape_of(term) not in ((), (space.size,), space.shape):
        raise ValueError(f"exchange has shape {shape_of(term)}. Give one value, or one a site: shape {space.shape}.")
    return term


class Spinor(Components):
    """One species with several internal states, on the same sites or the same grid. Only their total is conserved.

    Args:
        components: A system for each internal state, by its name.
        couplings: As in a `Mixture`.
        rabi: A Hermitian matrix over the components, which is added to h as it stands. It may be a function of t, or of
            the coordinates and t, and a `Drive` of either.
        exchange: `Contact(c)` is the force c F₁·F₂ δ(r), with the components in the order m = F, …, −F. On a lattice, c
            is the energy on a site.
        lee_huang_yang: As in `GridSystem`, for two components.

    Examples:
        >>> dimer = bb.bose_hubbard(2, J=1.0)
        >>> system = bb.Spinor({"up": dimer, "down": dimer}, rabi=[[0, 0.5], [0.5, 0]])
        >>> state = bb.condensate(system, 10, 1, spin=[1, 1])
        >>> state.density().shape
        (2, 2)
    """

    rabi: Term | None
    exchange: Term | None

    def __init__(
        self,
        components: Mapping[str, AbstractSystem],
        couplings: Couplings = None,
        *,
        rabi: TermLike | None = None,
        exchange: Contact | TermLike | None = None,
        lee_huang_yang: bool = False,
    ) -> None:
        super().__init__(components, couplings, True, lee_huang_yang)
        self.rabi = None if rabi is None else _as_rabi(rabi, self.space)
        self.exchange = None if exchange is None else _as_exchange(exchange, self.systems[0])
        check_lee_huang_yang(self)
        if self.rabi is not None and not isinstance(self.rabi, Drive):
            self._check_uncoupled(stop_gradient(self.rabi))

    def _check_uncoupled(self, rabi: Matrices) -> None:
        if self.lee_huang_yang and not is_traced(rabi) and np.any(_off_diagonal(rabi)):
            raise ValueError(
                "lee_huang_yang is known only without a Rabi coupling, which opens a gap and changes that energy. "
                'Keep rabi diagonal and use pulses, or use the order "bogoliubov" without lee_huang_yang.'
            )

    @property
    def terms(self) -> tuple[list[Term], list[Term]]:
        one_body, pair = super().terms
        rabi = [] if self.rabi is None else [self.rabi]
        exchange = [] if self.exchange is None else [self.exchange]
        return one_body + rabi, pair + exchange

    def rabi_at(self, t: Scalar) -> Matrices | None:
        return None if self.rabi is None else value_at(self.rabi, t)

    @property
    def couples_components(self) -> bool:
        return self.rabi is not None

    def exchange_at(self, t: Scalar) -> tuple[Rotated, ...]:
        if self.exchange is None:
            return ()
        strength = jnp.ravel(value_at(self.exchange, t))
        if is_grid(self.space):
            cells = self.space.base.weights.ravel()
            strength /= cells[:1] if is_uniform(grid_of(self.space)) else cells
        return spin_exchange(strength, len(self.systems), self.space.base.size)

    def is_hermitian_at(self, t: Scalar) -> Array:
        sound = super().is_hermitian_at(t)
        return sound if self.rabi is None else sound & keeps(self.rabi, t, lambda x: [_adjoint(x)])

    def check(self, times: Array) -> None:
        super().check(times)
        if self.rabi is not None:
            for label, value in samples("rabi", self.rabi, times):
                _check_rabi(label, value, tolerance_of(self.rabi))
                self._check_uncoupled(value)
        if self.exchange is not None:
            samples("exchange", self.exchange, times[:1])

    # On a fixed basis

    def on_sites(self, t: Scalar) -> tuple[Array, Interaction]:
        h, v = super().at(t)
        if self.rabi is not None and not is_grid(self.space):  # On a grid, `one_body` has added it.
            h = h + over_modes(cast(Array, self.rabi_at(t)), self.space.base.size)
        return h, summed_up(as_interaction(v), self.exchange_at(t))

    def at(self, t: Scalar) -> tuple[Array, Array]:
        h, v = self.on_sites(t)
        return h, v.array

    # On a grid

    def _with_rabi(self, t: Scalar, orbitals: Array, image: Array) -> Array:
        rabi = self.rabi_at(t)
        return image if rabi is None else image + mixed(rabi, Split(*orbitals)).stacked

    def beyond_kinetic(self, t: Scalar, orbitals: Array) -> Array:
        return self._with_rabi(t, orbitals, super().beyond_kinetic(t, orbitals))

    def one_body(self, t: Scalar, orbitals: Array) -> Array:
        return self._with_rabi(t, orbitals, super().one_body(t, orbitals))


class _Uncoupled(Spinor):
    """A spinor whose `rabi` is known to hold only Zeeman shifts."""

    def __init__(self, system: Spinor) -> None:
        for field in dataclasses.fields(Spinor):
            setattr(self, field.name, getattr(system, field.name))

    @property
    def couples_components(self) -> bool:
        return False


def uncoupled(system: AbstractSystem) -> AbstractSystem:
    """Marked as such, if it is. A run reads that for itself, as the system may have been changed by then."""
    if type(system) is not Spinor or system.rabi is None or not is_known(system.rabi):
        return system
    return system if _off_diagonal(cast(Array, system.rabi)).any() else _Uncoupled(system)
