"""Atom loss and dephasing, as jump operators on each mode of a fixed basis."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import ROUNDING, Array, Scalar, check_choice, check_type, is_traced, show
from .drive import Drive, Term, TermLike, as_term, samples, shape_of, value_at
from .spaces import Space, is_grid

RateLike = TermLike | Mapping[str, TermLike]


def _check_sign(name: str, rate: Scalar) -> None:
    if not is_traced(rate) and np.any(rate < 0):
        raise ValueError(f"{name} must not be negative, but it is {show(np.min(rate))}.")


def _as_rate(name: str, rate: RateLike) -> PyTree:
    if isinstance(rate, Mapping):
        return {species: _as_rate(f"{name} for {species!r}", x) for species, x in rate.items()}
    term = as_term(name, rate, real=True)
    if not isinstance(term, Drive):
        _check_sign(name, term)
    return term


class Loss(eqx.Module):
    """The jumps √rate · b_s^bodies on each mode s. One jump takes `bodies` atoms, which is 1 or 2.

    `rate` is a number, one value a mode, or a drive. In a mixture it may be a dict of those by species.
    """

    rate: PyTree  # A term, or one for each of some species.
    bodies: int = eqx.field(static=True)

    def __init__(self, rate: RateLike, bodies: int = 1) -> None:
        if bodies == 3:
            raise ValueError(
                "Three-body loss is not supported: it needs two cumulants closed. Near a density n a mode, "
                "Loss(1.5 * n * rate, bodies=2) takes as many atoms."
            )
        if bodies not in (1, 2):
            raise ValueError(f"bodies must be 1 or 2, not {show(bodies)}.")
        self.rate, self.bodies = _as_rate("The rate of Loss", rate), int(bodies)


class Dephasing(eqx.Module):
    """The jumps √rate · n_s on each mode s. `rate` is as in `Loss`."""

    rate: PyTree  # A term, or one for each of some species.

    def __init__(self, rate: RateLike) -> None:
        self.rate = _as_rate("The rate of Dephasing", rate)


class Rates(NamedTuple):
    """For each mode, or None."""

    dephasing: Array | None
    one_body: Array | None
    two_body: Array | None


class Dissipator(eqx.Module):
    """All jumps on one space."""

    rates: tuple[Term, ...]
    kinds: tuple[int, ...] = eqx.field(static=True)  # The atoms that each takes, which is its place in `Rates`.
    places: tuple[tuple[int, int], ...] = eqx.field(static=True)  # The range of modes on which it acts.
    modes: int = eqx.field(static=True)

    def __init__(self, jumps: Sequence[Loss | Dephasing], space: Space) -> None:
        if is_grid(space):
            raise ValueError("Loss and Dephasing act on the modes of a fixed basis. On a grid they are not supported.")
        names, m, found = space.names or ("",), space.base.size, []
        for jump in jumps:
            check_type("each entry of dissipation", jump, Loss | Dephasing, "Loss(rate) or Dephasing(rate)")
            kind, rate = getattr(jump, "bodies", 0), jump.rate
            if isinstance(rate, dict) and len(names) == 1:
                raise ValueError("A rate is given by species, but the system is no Mixture. Give it directly.")
            if not isinstance(rate, dict) and len(names) > 1 and shape_of(rate) in (space.shape, (space.size,)):
                found.append((rate, kind, (0, space.size)))
                continue
            for name, term in (rate if isinstance(rate, dict) else dict.fromkeys(names, rate)).items():
                check_choice("In a rate, the species", name, names)
                if shape_of(term) not in ((), (m,), space.base.shape):
                    raise ValueError(f"A rate has shape {shape_of(term)}. Give one value, or one a mode: shape {(m,)}.")
                found.append((term, kind, (names.index(name) * m, names.index(name) * m + m)))
        self.rates, self.kinds, self.places = zip(*found) if found else ((), (), ())
        self.modes = space.size

    @property
    def loses(self) -> bool:
        return any(self.kinds)

    @property
    def loses_pairs(self) -> bool:
        return 2 in self.kinds

    def at(self, t: Scalar) -> Rates:
        totals: list[PyTree] = [jnp.zeros(self.modes) if kind in self.kinds else None for kind in range(3)]
        for term, kind, place in zip(self.rates, self.kinds, self.places):
            totals[kind] = totals[kind].at[slice(*place)].add(jnp.ravel(value_at(term, t)))
        return Rates(*totals)

    def is_negative_at(self, t: Scalar) -> Array:
        return jnp.array(
            [False, *((value_at(x, t) < -ROUNDING).any() for x in self.rates if isinstance(x, Drive))]
        ).any()

    def check(self, times: Array) -> None:
        for term in self.rates:
            for label, value in samples("A rate", term, times):
                _check_sign(label, value + ROUNDING)
