"""Several species."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ..base.checks import check_choice, check_hermitian, check_type, show
from ..fock.operators import dense_interaction
from .base import AbstractSystem
from .drive import Drive, as_term, samples, shape_of, tolerance_of, value_at
from .interactions import AbstractInteraction
from .modes import ModeSystem
from .spaces import Stacked, by_species, is_grid
from .trap import GridSystem


def _lattice_coupling(name: str, value: Any, m: int) -> Any:
    if isinstance(value, AbstractInteraction):
        raise TypeError(f"{name} is on a fixed basis, so it must be a number, an array or a drive, not an interaction.")
    term = as_term(name, value)
    if shape_of(term) not in ((), (m,), (m, m), (m,) * 4):
        raise ValueError(
            f"{name} has shape {shape_of(term)}. Give one number, or the shape {(m,)}, {(m, m)} or {(m,) * 4}."
        )
    if len(shape_of(term)) < 4:
        return as_term(name, term, real=True)
    if not isinstance(term, Drive):
        check_hermitian(name, term.reshape(m * m, -1))
    return term


class Mixture(AbstractSystem):
    """Species on the same sites or the same grid, each a system of its own, and the couplings between them.

    `couplings` maps pairs of names to an interaction on a grid. On a lattice, it maps them to g of Σ g n_i^a n_i^b:
    one number, one a site, a matrix between the sites of the two, or ⟨i_a j_b|v|q_a p_b⟩. Each may be driven.
    """

    systems: tuple[Any, ...]
    couplings: tuple[Any, ...]
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    space: Stacked = eqx.field(static=True)

    def __init__(self, species: Mapping[str, Any], couplings: Mapping[tuple[str, str], Any] | None = None) -> None:
        check_type("species", species, Mapping, "a dict from names to systems")
        check_type("couplings", couplings, Mapping | None, 'a dict from pairs of names, such as ("a", "b")')
        if len(species) < 2 or not all(isinstance(name, str) and name.isidentifier() for name in species):
            raise ValueError(f"A Mixture needs two or more species with names like 'a', not {show(list(species))}.")
        (first, *_), base = species, getattr(next(iter(species.values())), "space", None)
        for name, system in species.items():
            check_type(f"species {name!r}", system, ModeSystem | GridSystem, "a ModeSystem or a GridSystem")
            if system.space != base:
                raise ValueError(
                    f"Species {name!r} lives on {system.space}, but {first!r} on {base}. "
                    "All species must share the same grid, or the same sites."
                )
        self.systems = tuple(species.values())
        self.space = space = Stacked(self.systems[0].space, tuple(species))
        terms, pairs = [], []
        for key, value in (couplings or {}).items():
            if not isinstance(key, tuple) or len(key) != 2:
                raise TypeError(f'Each key of couplings must be a pair of names, such as ("a", "b"), not {show(key)}.')
            for name in key:
                check_choice("In couplings, the species", name, species)
            a, b = map(space.names.index, key)
            if a == b or (b, a) in pairs:
                raise ValueError(f"The coupling {key} is given twice. That within a species belongs to its own system.")
            pairs.append((a, b))
            if is_grid(space):
                check_type(f"the coupling {key}", value, AbstractInteraction, "an interaction, such as Contact(g)")
            terms.append(
                value.on(base) if is_grid(space) else _lattice_coupling(f"The coupling {key}", value, space.base.size)
            )
        self.couplings, self.pairs = tuple(terms), tuple(pairs)

    @property
    def components(self) -> tuple[Any, ...]:
        return self.systems

    @property
    def _between(self) -> list[Any]:
        return [x for coupling in self.couplings for x in (coupling.strengths if is_grid(self.space) else [coupling])]

    @property
    def terms(self) -> tuple[list[Any], list[Any]]:
        one_body, pair = ([x for system in self.systems for x in system.terms[k]] for k in (0, 1))
        return one_body, pair + self._between

    def is_hermitian_at(self, t: Any) -> Any:
        sound = jnp.array([system.is_hermitian_at(t) for system in self.systems]).all()
        for term in self._between if not is_grid(self.space) else ():
            if isinstance(term, Drive) and (v := value_at(term, t)).ndim == 4:
                sound &= ~(abs(v - v.transpose(2, 3, 0, 1).conj()).max() > tolerance_of(term) * abs(v).max())
        return sound

    def check(self, times: np.ndarray) -> None:
        for system in self.systems:
            system.check(times)
        for term in self._between:
            samples("A coupling", term, times[:1])

    # On a fixed basis

    @property
    def modes(self) -> int:
        return self.space.size

    def at(self, t: Any) -> tuple[Any, Any]:
        """h and v over the modes of all species. v has no element that exchanges two species."""
        m, (hs, vs) = self.space.base.size, zip(*(system.at(t) for system in self.systems))
        blocks = {(s, s): v for s, v in enumerate(vs)} | {k: value_at(x, t) for k, x in zip(self.pairs, self.couplings)}
        blocks = {k: x * jnp.eye(m) if x.ndim < 2 else jnp.asarray(x) for k, x in blocks.items()}
        dense = any(x.ndim == 4 for x in blocks.values())
        v = jnp.zeros((self.modes,) * (4 if dense else 2), complex if dense else float)
        for (a, b), block in blocks.items():
            rows, columns = slice(a * m, a * m + m), slice(b * m, b * m + m)
            if dense:
                block = dense_interaction(block)
                v = (
                    v.at[rows, columns, rows, columns]
                    .set(block)
                    .at[columns, rows, columns, rows]
                    .set(block.transpose(1, 0, 3, 2))
                )
            else:
                v = v.at[rows, columns].set(block).at[columns, rows].set(block.T)
        return block_diag(*hs), v

    # On a grid

    @property
    def confines(self) -> Any:
        return jnp.array([system.confines for system in self.systems]).all()

    @property
    def kinetic_limit(self) -> Any:
        return max(system.kinetic_limit for system in self.systems)

    def _each(self, method: str, t: Any, functions: Array) -> list[Array]:
        parts = by_species(self.space, functions)
        return [getattr(system, method)(t, parts[..., s, :]) for s, system in enumerate(self.systems)]

    def beyond_kinetic(self, t: Any, orbitals: Array) -> Array:
        return jnp.concatenate(self._each("beyond_kinetic", t, orbitals), -1)

    def one_body(self, t: Any, orbitals: Array) -> Array:
        return jnp.concatenate(self._each("one_body", t, orbitals), -1)

    def fields(self, t: Any, densities: Array) -> Array:
        felt, parts = self._each("fields", t, densities), by_species(self.space, densities)
        for (a, b), coupling in zip(self.pairs, self.couplings):
            felt[a] += coupling.fields(t, parts[:, b], self.space.base)
            felt[b] += coupling.fields(t, parts[:, a], self.space.base)
        return jnp.concatenate(felt, -1)
