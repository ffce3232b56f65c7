"""Several components with forces between their densities, and the mixture, in which each keeps its atoms."""

import re
from collections.abc import Mapping
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import PyTree

from ..base import Array, Scalar, as_flag, as_scalar, check_choice, check_hermitian, check_type, is_traced, show
from ..fock.interactions import stack_interactions
from .base import AbstractSystem
from .drive import Drive, Term, TermLike, as_term, keeps, samples, shape_of, value_at
from .grids import AbstractGrid
from .interactions import AbstractInteraction, Coupling, Partner
from .lee_huang_yang import check_lee_huang_yang
from .modes import ModeSystem
from .spaces import Stacked, is_grid, over_components
from .trap import GridSystem

CouplingLike = TermLike | AbstractInteraction
Couplings = Mapping[tuple[str, str], CouplingLike] | None


def _is_name(name: object, is_spinor: bool) -> bool:
    """Whether this can be a name. That of a spinor's component may be its m, such as "+1"."""
    return isinstance(name, str) and (name.isidentifier() or (is_spinor and bool(re.fullmatch(r"[\w+-]+", name))))


def _pair(key: tuple[str, str], names: tuple[str, ...], noun: str) -> tuple[int, int]:
    if not isinstance(key, tuple) or len(key) != 2:
        raise TypeError(f'Each key of couplings must be a pair of names, such as ("a", "b"), not {show(key)}.')
    for name in key:
        check_choice(f"In couplings, the {noun}", name, names)
    return names.index(key[0]), names.index(key[1])


def partner_of(system: AbstractSystem) -> Partner:
    across = system.coupling.across
    return Partner(system.mass, np.zeros(0) if across is None else across)


def _coupling(name: str, value: CouplingLike, first: AbstractSystem, second: AbstractSystem) -> Term | Coupling:
    space = first.space
    if isinstance(space, AbstractGrid):
        check_type(name, value, AbstractInteraction, "an interaction, such as Contact(g)")
        return cast(AbstractInteraction, value).between(partner_of(first), partner_of(second)).on(space)
    if isinstance(value, AbstractInteraction):
        raise TypeError(f"{name} is on a fixed basis, so it must be a number, an array or a drive, not an interaction.")
    term = as_term(name, value)
    m = space.size
    if shape_of(term) not in ((), (m,), (m, m), (m,) * 4):
        raise ValueError(
            f"{name} has shape {shape_of(term)}. Give one number, or the shape {(m,)}, {(m, m)} or {(m,) * 4}."
        )
    if shape_of(term) != (m,) * 4:
        return as_term(name, term, real=True)
    if not isinstance(term, Drive):
        check_hermitian(name, term.reshape(m * m, -1))
    return term


def _with_masses(
    parts: Mapping[str, AbstractSystem], couplings: Mapping[tuple[str, str], CouplingLike], is_spinor: bool
) -> tuple[AbstractSystem, ...]:
    """The components with their masses. In a laboratory's units, those of a spinor take that of their atom."""
    traps = {name: x for name, x in parts.items() if isinstance(x, GridSystem)}
    laboratories = [
        getattr(x, "laboratory", None) for x in (*(x.coupling for x in traps.values()), *couplings.values())
    ]
    mass = next((x.mass for x in laboratories if x is not None), None)
    found = dict(parts)
    for name, trap in traps.items():
        if mass is None or is_traced(trap.mass) or trap.mass != 1:
            continue
        if not is_spinor:
            raise ValueError(
                f"The species {name!r} has the default mass of 1, but the mixture is in a laboratory's units. "
                "Give it mass=Units(atom).mass."
            )
        found[name] = eqx.tree_at(lambda x: x.mass, trap, as_scalar("mass", mass))
    return tuple(found.values())


class Components(AbstractSystem):
    """What a `Mixture` and a `Spinor` share."""

    systems: tuple[AbstractSystem, ...]
    couplings: tuple[PyTree, ...]  # Each is a Term on a fixed basis, and a Coupling on a grid.
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    space: Stacked = eqx.field(static=True)
    lee_huang_yang: bool = eqx.field(static=True)

    def __init__(
        self, parts: Mapping[str, AbstractSystem], couplings: Couplings, is_spinor: bool, lee_huang_yang: bool
    ) -> None:
        whole, many, one = ("Spinor", "components", "component") if is_spinor else ("Mixture", "species", "species")
        check_type(many, parts, Mapping, "a dict from names to systems")
        check_type("couplings", couplings, Mapping | None, 'a dict from pairs of names, such as ("a", "b")')
        if len(parts) < 2 or not all(_is_name(name, is_spinor) for name in parts):
            rule = "letters, digits, _, + and -" if is_spinor else "letters, digits and _, and start with no digit"
            raise ValueError(
                f"A {whole} needs two or more {many} whose names have only {rule}, not {show(list(parts))}."
            )
        first, *_ = parts
        base = getattr(next(iter(parts.values())), "space", None)
        for name, system in parts.items():
            check_type(f"{one} {name!r}", system, ModeSystem | GridSystem, "a ModeSystem or a GridSystem")
            if system.space != base:
                raise ValueError(
                    f"{one.capitalize()} {name!r} lives on {system.space}, but {first!r} on {base}. "
                    f"All {many} must share the same grid, or the same sites."
                )
        self.systems = _with_masses(parts, couplings or {}, is_spinor)
        self.space = space = Stacked(self.systems[0].space.base, tuple(parts), is_spinor)
        terms = []
        pairs = []
        for key, value in (couplings or {}).items():
            a, b = _pair(key, space.names, one)
            if a == b or (b, a) in pairs:
                raise ValueError(f"The coupling {key} is given twice. That within a {one} belongs to its own system.")
            pairs.append((a, b))
            terms.append(_coupling(f"The coupling {key}", value, self.systems[a], self.systems[b]))
        self.couplings = tuple(terms)
        self.pairs = tuple(pairs)
        # The term is no sum over the components. So one that has it gives it to the whole.
        self.lee_huang_yang = as_flag("lee_huang_yang", lee_huang_yang) or any(x.lee_huang_yang for x in self.systems)

    @property
    def components(self) -> tuple[AbstractSystem, ...]:
        return self.systems

    @property
    def _between(self) -> list[Term]:
        return [x for coupling in self.couplings for x in (coupling.strengths if is_grid(self.space) else [coupling])]

    @property
    def terms(self) -> tuple[list[Term], list[Term]]:
        one_body, pair = ([x for system in self.systems for x in system.terms[k]] for k in (0, 1))
        return one_body, pair + self._between

    def is_hermitian_at(self, t: Scalar) -> Array:
        sound = jnp.array([system.is_hermitian_at(t) for system in self.systems]).all()
        m = self.space.base.size
        for term in self._between:
            if shape_of(term) == (m,) * 4:  # The others are real, which is all that they need to be.
                sound &= keeps(term, t, lambda v: [v.transpose(2, 3, 0, 1).conj()])
        return sound

    def check(self, times: Array) -> None:
        for system in self.systems:
            system.check(times)
        for term in self._between:
            samples("A coupling", term, times[:1])

    # On a fixed basis

    @property
    def modes(self) -> int:
        return self.space.size

    def at(self, t: Scalar) -> tuple[Array, Array]:
        if is_grid(self.space):
            return super().at(t)
        hs, vs = zip(*(system.at(t) for system in self.systems))
        within = {(s, s): v for s, v in enumerate(vs)}
        between = {pair: value_at(term, t) for pair, term in zip(self.pairs, self.couplings)}
        return block_diag(*hs), stack_interactions(within | between, len(hs), self.space.base.size).values

    # On a grid

    @property
    def confines(self) -> Array:
        return jnp.array([system.confines for system in self.systems]).all()

    @property
    def kinetic_limit(self) -> Scalar:
        return max(system.kinetic_limit for system in self.systems)

    @property
    def forces(self) -> dict[tuple[int, int], Coupling]:
        """The forces between the densities of each two components, with each pair once."""
        within = {(s, s): system.coupling for s, system in enumerate(self.systems)}
        return within | dict(zip(self.pairs, self.couplings))

    def _each(self, method: str, t: Scalar, functions: Array) -> list[Array]:
        parts = over_components(self.space, functions)
        return [getattr(system, method)(t, parts[..., s, :]) for s, system in enumerate(self.systems)]

    def beyond_kinetic(self, t: Scalar, orbitals: Array) -> Array:
        return jnp.concatenate(self._each("beyond_kinetic", t, orbitals), -1)

    def one_body(self, t: Scalar, orbitals: Array) -> Array:
        return jnp.concatenate(self._each("one_body", t, orbitals), -1)

    def fields(self, t: Scalar, densities: Array) -> Array:
        felt = self._each("fields", t, densities)
        parts = over_components(self.space, densities)
        for (a, b), coupling in zip(self.pairs, self.couplings):
            felt[a] += coupling.fields(t, parts[:, b], self.space.base)
            felt[b] += coupling.fields(t, parts[:, a], self.space.base)
        return jnp.concatenate(felt, -1)


class Mixture(Components):
    """Several species that each keep their atoms, on the same sites or the same grid.

    Args:
        species: A system for each species, by its name.
        couplings: The force between each pair of names. On a grid it is an interaction. On a lattice it is the g of Σ g
            n_i^a n_i^b: one number, one a site, a matrix between the sites of the two, or ⟨i_a j_b|v|q_a p_b⟩. Each may
            be driven.
        lee_huang_yang: As in `GridSystem`, for two species of equal mass.

    Examples:
        >>> dimer = bb.bose_hubbard(2, J=1.0)
        >>> system = bb.Mixture({"a": dimer, "b": dimer}, {("a", "b"): 0.1})
        >>> bb.condensate(system, {"a": 4, "b": 6}, 2).particles
        {'a': 4, 'b': 6}
    """

    def __init__(
        self, species: Mapping[str, AbstractSystem], couplings: Couplings = None, *, lee_huang_yang: bool = False
    ) -> None:
        super().__init__(species, couplings, False, lee_huang_yang)
        check_lee_huang_yang(self)

    @property
    def species(self) -> tuple[AbstractSystem, ...]:
        return self.systems
