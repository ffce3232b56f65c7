"""Rough descents from many starts, which show where the minima of the mean field are."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, array_module, is_traced, program, searches_at_once, tree_where, while_loop
from ...systems.spaces import is_grid
from ..search.descent import minimise
from .field import Field, MeanField
from .metastable import has_collapsed, has_evaporated

# The residual of the survey, on sites and on a grid. The energy is then right to about its square. Its unit on sites is
# the width of the band, which is far above the slow modes of a long lattice.
_ROUGH = {False: 1e-6, True: 1e-4}
_SURVEYING = 600  # The most iterations of a descent.
# Differences of the energy, as fractions of its size: below which the earlier start wins, and two minima count as one.
_TIE = 1e-10
SAME = 1e-6
_KNOWN = 3  # The lowest minima so far, into which a descent is not followed.


class Survey(NamedTuple):
    tried: Array
    ends: Array  # For each start, where its descent ended,
    energies: Array  # and the energy there. It is infinite for a start that has collapsed, or has not been tried.
    is_new: Array  # Whether it did not fall into an earlier end.
    unit: Array  # A typical energy of all atoms.

    def near_lowest(self, fraction: float) -> Array:
        lowest = self.energies.min()
        return self.energies <= lowest + fraction * (abs(lowest) + self.unit)

    @property
    def best(self) -> Field:
        return self.ends[self.near_lowest(_TIE).argmax()]

    @property
    def is_complete(self) -> Array:
        """Whether no minimum is likely missing. If n starts have found w, about w (n − 1) / (n − w − 2) exist."""
        xp = array_module(self)
        energies = xp.sort(self.energies)
        energies = xp.where(xp.isfinite(energies), energies, xp.nan_to_num(energies[0], posinf=0.0))
        minima = 1 + (xp.diff(energies) > SAME * (abs(energies[0]) + self.unit)).sum()
        return self.tried > 2 * minima**2 + 3 * minima + 2


def knowing(field: MeanField, survey: Survey | None, start: Field) -> MeanField:
    """The arrays are there even without a survey, so that one program serves all its descents."""
    if survey is None:
        return dataclasses.replace(field, known=(np.zeros((_KNOWN, *start.shape)), np.full(_KNOWN, np.inf)))
    xp = array_module(survey)
    energies = xp.where(survey.is_new, survey.energies, np.inf)
    lowest = xp.argsort(energies, stable=True)[np.arange(_KNOWN) % len(energies)]
    return dataclasses.replace(field, known=(survey.ends[lowest], energies[lowest]))


@program
def judged(field: MeanField, end: Field, energy: Array) -> tuple[Field, Array, Array]:
    """The entries of a survey for the end of a descent."""
    known = field.known_energy(end, energy)
    lost = has_collapsed(field, end) | has_evaporated(field, end)
    return end, jnp.where(lost, np.inf, jnp.minimum(energy, known)), ~lost & (known > energy)


def _descent(field: MeanField, start: Field, title: str = "") -> tuple[Field, Array, Array]:
    search = minimise(field, start, _ROUGH[is_grid(field.system.space)], _SURVEYING, title)
    entries = judged(field, search.best, search.here.energy)
    return entries if is_traced(entries) else jax.device_get(entries)


@program
def _descents(field: MeanField, rows: Array, at_once: int) -> tuple[Array, Array, Array]:
    return jax.lax.map(lambda start: _descent(field, start), rows, batch_size=at_once)


def _with_entries(survey: Survey, entries: tuple[Field, Array, Array]) -> Survey:
    here = np.arange(len(survey.ends)) == survey.tried
    ends = tree_where(here[:, None, None], entries[0], survey.ends)
    return Survey(survey.tried + 1, ends, *tree_where(here, entries[1:], survey[2:4]), survey.unit)


def first_descent(field: MeanField, start: Field, most: int) -> Survey:
    """A survey with room for `most` starts."""
    entries = _descent(knowing(field, None, start), start, "Ground state, start 1")
    empty = np.zeros((most, *start.shape)), np.full(most, np.inf), np.zeros(most, bool)
    return _with_entries(Survey(np.asarray(0), *empty, field.particles * field.scale), entries)


def further_descents(field: MeanField, survey: Survey, rows: Array, going: Callable[[Survey], Array | bool]) -> Survey:
    """Descend from each of the rows in turn, while `going`. A GPU takes them all beforehand."""
    at_once = searches_at_once(len(rows), rows[0].size)
    rows = array_module(survey, rows).asarray(rows)
    if at_once > 1:
        every = _descents(knowing(field, survey, rows[0]), rows, at_once)
        every = every if is_traced(every) else jax.device_get(every)

    def step(s: Survey) -> Survey:
        if at_once > 1:
            return _with_entries(s, jax.tree.map(lambda x: x[s.tried - 1], every))
        title = "" if is_traced(s) else f"Ground state, start {s.tried + 1} of at most {len(rows) + 1}"
        return _with_entries(s, _descent(knowing(field, s, rows[0]), rows[s.tried - 1], title))

    return while_loop(lambda s: (s.tried <= len(rows)) & going(s), step, survey)
