"""Means and variances of one- and two-body operators."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import allowance, as_array, is_traced
from ..base.memory import require
from ..dynamics.equations.orbitals import pair_densities, pair_elements
from ..states.state import Measurable, State, check_source, tuples_left
from ..systems.drive import Drive
from ..systems.interactions import AbstractInteraction, Coupling
from ..systems.spaces import Space, Stacked


@dataclasses.dataclass(frozen=True)
class OfMomentum:
    """The one-body operator f(p), or f(px, py) and so on."""

    f: Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class OfPairs:
    """The two-body operator f(x₁, x₂), or f(x₁, y₁, x₂, y₂) and so on, symmetrised in the two particles."""

    f: Callable[..., Any]


def _local(values: Array, rows: Array, space: Space) -> tuple[Array, Array]:
    return rows, values * rows


def _momentum(values: Array, rows: Array, space: Space) -> tuple[Array, Array]:
    return _local(values, space.to_momentum(rows), space)


def _matrix(matrix: Array, rows: Array, space: Space) -> tuple[Array, Array]:
    return rows, rows @ matrix.T


def _kernel(kernel: Array, densities: Array, space: Space) -> Array:
    return densities @ (kernel + kernel.T) / 2


def _interaction(coupling: Coupling, densities: Array, grid: Any) -> Array:
    return coupling.fields(0.0, densities, grid)


def _is_hermitian(matrix: Any) -> bool:
    return not is_traced(matrix) and bool(
        np.abs(matrix - matrix.conj().T).max() <= allowance(matrix, 1e-12) * np.abs(matrix).max()
    )


def _classify(operator: Any, source: Measurable) -> tuple[int, Any, Any, bool]:
    """How many bodies the operator has, how it acts, its numbers, and whether it is known to be Hermitian."""
    space, m, n = source.space, source.modes, source.space.size

    def sampled(f: Callable[..., Any], points: Any, shape: tuple[int, ...]) -> Any:
        return as_array("operator", f(*points) * np.ones(shape))

    if isinstance(space, Stacked) and isinstance(operator, AbstractInteraction | OfPairs):
        raise ValueError("A two-body operator acts within one species: use .species(name). Between two, use g2.")
    if isinstance(operator, AbstractInteraction) and source.on_grid:
        coupling = operator.on(space)  # type: ignore[arg-type]
        if any(isinstance(strength, Drive) for strength in coupling.strengths):
            raise ValueError("operator must not depend on time. Give the interaction at one time.")
        return 2, _interaction, coupling, True
    if isinstance(operator, OfPairs):
        require(40 * n**2, f"A function of all pairs of {n:,} points", "Use a PairPotential, or fewer points.")
        points = [np.broadcast_to(x, space.shape).ravel() for x in space.coordinates]
        return (
            2,
            _kernel,
            as_array("operator", sampled(operator.f, [*(x[:, None] for x in points), *points], (n, n)), real=True),
            True,
        )
    if isinstance(operator, OfMomentum):
        values = sampled(operator.f, space.momenta, space.shape)
        return 1, _momentum, values.ravel(), values.dtype.kind != "c"
    values = sampled(operator, space.coordinates, space.shape) if callable(operator) else as_array("operator", operator)
    if values.shape == (n, n):
        return 1, _matrix, values, _is_hermitian(values)
    if values.shape in (space.shape, (n,)):
        return 1, _local, values.ravel(), values.dtype.kind != "c"
    if values.shape == (m,) * 4 and not source.on_grid:
        return 2, None, values, _is_hermitian(values.reshape(m * m, -1))
    pairs = "an interaction or OfPairs" if source.on_grid else f"shape {(m,) * 4}"
    raise ValueError(
        f"operator has shape {values.shape}. A one-body operator has shape {space.shape} if it is diagonal, "
        f"or else {(n, n)}. For a two-body operator, give {pairs}."
    )


def _pair_tensor(state: State, fields: Any, numbers: Array) -> Array:
    if fields is None:
        return numbers
    densities = pair_densities(jnp.stack([state.mode_functions.real, state.mode_functions.imag]))
    return pair_elements(densities, fields(numbers, densities, state.space), state.modes)


def _expectation(state: State, bodies: int, action: Any, numbers: Array, hermitian: bool) -> Array:
    n = tuples_left(state, bodies)
    if bodies == 1:
        rows, images = action(numbers, state.mode_functions, state.space)
        value = n * jnp.trace(rows.conj() @ images.T @ state.rdm(1))
    else:
        rho2 = state.pair_tensor
        value = n / 2 * jnp.einsum("ijqp,qpij", _pair_tensor(state, action, numbers), rho2)
    return value.real if hermitian else value


def expectation(source: Measurable, operator: Any) -> Array:
    """⟨Σ_i A_i⟩ of a one-body operator, or ⟨Σ_{i<j} B_ij⟩ of a two-body one. It is real if that is Hermitian.

    A one-body operator is a function of the coordinates (on a lattice, of the site indices), its values,
    an `OfMomentum`, or a matrix over the sites or grid points. A two-body operator is an `OfPairs`, a tensor
    ⟨ij|B|qp⟩ on a fixed basis, or a `Contact` or `PairPotential` on a grid.
    """
    check_source(source)
    form = _classify(operator, source)
    source.available(form[0])
    return source.map(_expectation, *form)


def _one_body_variance(state: State, action: Any, numbers: Array) -> Array:
    (atoms, pairs), rho1 = (tuples_left(state, order) for order in (1, 2)), state.rdm(1)
    rows, images = action(numbers, state.mode_functions, state.space)
    mean = jnp.trace(rows.conj() @ images.T @ rho1).real
    if state.representation.survival(state.coefficients, 1) is None:  # Centring avoids cancelling terms of order N².
        images, mean = images - mean * rows, 0 * mean
    single = jnp.trace(images.conj() @ images.T @ rho1)  # A² in the whole space, also beyond the orbitals.
    a = rows.conj() @ images.T
    return (atoms * single + pairs * jnp.einsum("iq,jp,qpij", a, a, state.pair_tensor)).real - (atoms * mean) ** 2


def _two_body_variance(state: State, action: Any, numbers: Array) -> Array:
    return state.representation.pair_variance(state.coefficients, _pair_tensor(state, action, numbers), state.count)


def variance(source: Measurable, operator: Any) -> Array:
    """The variance of the Hermitian sum whose mean `expectation` gives.

    That of a one-body operator needs order 2. That of a two-body operator needs order 4, and a fixed basis.
    """
    check_source(source)
    bodies, action, numbers, hermitian = _classify(operator, source)
    if not hermitian and not is_traced(numbers):
        raise ValueError("operator is not Hermitian, so it has no variance. Give its Hermitian part.")
    if bodies == 2 and source.on_grid:
        raise ValueError(
            "On a grid, the square of a two-body operator leaves the orbitals, so its variance is not known."
        )
    source.available(2 * bodies)
    return source.map(_one_body_variance if bodies == 1 else _two_body_variance, action, numbers)
