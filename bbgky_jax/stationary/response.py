"""The modes of an Ursell state, from its response to kicks by one-body operators.

The linearised hierarchy also oscillates at differences of frequencies, and in directions that no bosons have. A kick
hardly excites those. So Arnoldi's method starts from kicks, and keeps the modes that answer them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.compiling import program
from ..base.split import gram, times_minus_i, transform
from ..dynamics.bases import Elements
from ..dynamics.equation import Equation
from ..dynamics.orbitals import project_out
from ..fock.packing import pack
from ..states.state import State
from ..systems.spaces import by_species
from .bogoliubov import Modes, beyond

_SIZES = (300, 600, 1500)
_FAINT = 0.1  # A mode counts if its response is this share of what the depleted atoms give a mode.
_FAST = 1 + 1e-3j  # Of ±ω, the one that is kept has a positive real part once it is divided by this.


def _outside(state: State, x: Array) -> Array:
    """Without rotations among the orbitals."""
    coefficients, orbitals = state.representation.unflatten(x)
    return (
        x
        if orbitals is None
        else state.representation.flatten(coefficients, project_out(state.packed_orbitals, orbitals))
    )


@program
def _linearised(equation: Equation, state: State, block: Array) -> Array:
    def rate(x: Array) -> Array:
        return state.representation.flatten(*equation(0.0, *state.representation.unflatten(x))[:2])

    slope = jax.linearize(rate, jnp.asarray(state.vector))[1]
    return jax.lax.map(lambda x: _outside(state, slope(_outside(state, x))), block)


@program
def _kicks(equation: Equation, state: State, inside: Array, outside: Any) -> tuple[Array, Array]:
    """For operators with these elements within and out of the modes: the kicks, and the gradients of their means."""
    representation, rho1 = state.representation, state.rdm(1)

    def one(h: Array, image: Any) -> tuple[Array, Array]:
        free = representation.generators(Elements(h, jnp.zeros(state.modes)), equation.truncation)
        kick = representation.rate(
            state.coefficients, free, equation.densities(state.coefficients), equation.truncation
        )
        slope = jax.grad(lambda c: state.count * jnp.vdot(pack(h), representation.reduce(c, 1)))(state.coefficients)
        if image is None:
            return kick, slope
        grid: Any = state.space.base
        levels = grid.kinetic_levels / np.sort(grid.kinetic_levels)[:8].max()
        smooth = grid.to_levels(by_species(state.space, image)) / (1 + levels) ** 2
        image = grid.to_levels(smooth, True) * representation.basis.owners.T[..., None]
        image = project_out(state.packed_orbitals, image.reshape(2, state.modes, -1))
        image *= jnp.sqrt(4 * state.modes / jnp.trace(gram(image, image)).real)
        return representation.flatten(kick, times_minus_i(image)), representation.flatten(
            slope, 2 * state.count * transform(rho1.T, image)
        )

    return jax.vmap(one)(inside, outside)


def _lines(frequencies: Any, seen: Any, excited: Any, faint: float, blur: float, zero: float) -> tuple[Any, Any]:
    """The frequencies of the modes, and each one as a sum of eigenvectors.

    The truncation splits a mode into lines that are about 1/N apart. The first two moments of such a group's response
    give its modes again, and tell those apart that different operators excite.
    """
    strengths = np.abs(np.einsum("kn,nk->n", seen, excited))
    lines = np.flatnonzero((np.abs(frequencies) > zero) & ((frequencies / _FAST).real > 0) & (strengths > faint / 20))
    lines = lines[np.argsort(np.abs(frequencies[lines]))]
    apart = np.abs(np.diff(frequencies[lines])) > np.minimum(blur, 0.05 * np.abs(frequencies[lines[1:]])) + zero / 100
    found = []
    for group in np.split(lines, np.flatnonzero(apart) + 1) if len(lines) else ():
        weight, moment = (1j * seen[:, group] @ (excited[group] * frequencies[group, None] ** k) for k in (0, 1))
        if np.abs(frequencies[group].imag).min() > max(blur, zero):  # An unstable mode has no norm.
            found.append((frequencies[group[0]], np.inf, np.zeros(len(frequencies))))
            continue
        half = len(weight) // 2
        if np.trace(weight[:half, :half]).real > 0.3 * np.trace(weight[half:, half:]).real:
            weight = weight * np.outer(*[np.arange(2 * half) < half] * 2)  # The other kicks would blur a quasiparticle.
        sizes, directions = np.linalg.eigh((weight + weight.conj().T) / 2)
        unit = directions[:, sizes > faint] / np.sqrt(sizes[sizes > faint])
        centres, mixing = np.linalg.eigh(unit.conj().T @ (moment + moment.conj().T) @ unit / 2)
        for centre, direction in zip(centres, (unit @ mixing).T):
            shape = np.zeros(len(frequencies), complex)
            shape[group] = 1j * excited[group] @ direction
            found.append((centre, 1 / np.vdot(direction, direction).real, shape))
    # Nothing lies below the lowest quasiparticle, which answers far more strongly than any difference.
    strong = 0.02 * max((size for _, size, _ in found if size < np.inf), default=0.0)
    first = next((k for k, (_, size, _) in enumerate(found) if size > strong), 0)
    return np.array([x[0] for x in found[first:]], complex), np.reshape(
        [x[2] for x in found[first:]], (-1, len(frequencies))
    )


def responding_modes(equation: Equation, state: State, count: int, zero: float, pace: float) -> Modes:
    rng, m, owners, n = np.random.default_rng(0), state.modes, state.representation.basis.owners, float(state.count)
    block = 2 * int(np.clip(count + 2, 6, 12))  # Half of it is the most modes in a group.
    inside = (rng.normal(size=(block, m, m)) + 1j * rng.normal(size=(block, m, m))) * (owners.T @ owners)
    outside = rng.normal(size=(block, *state.packed_orbitals.shape)) if state.on_grid else None
    # The first half of the kicks only move atoms into and out of the condensate.
    rho1, leading = np.asarray(state.rdm(1)), np.zeros((m, len(owners)), complex)
    for s, own in enumerate(owners):
        leading[own, s] = np.linalg.eigh(rho1[np.ix_(own, own)])[1][:, -1]
    inside[: block // 2] = 2 * inside[: block // 2] @ leading @ leading.conj().T
    kicks, slopes = map(np.asarray, _kicks(equation, state, (inside + inside.conj().swapaxes(1, 2)) / 2, outside))
    depleted = n * abs(np.linalg.eigvalsh(state.rdm(1))[: -len(owners)].sum())
    faint = block / 2 * (_FAINT * depleted / m + 1e-9 * n**0.5)
    basis = images = np.zeros((0, kicks.shape[1]))
    new, before = kicks, np.zeros(0)
    for limit in _SIZES:
        while len(basis) < min(limit, 2**27 // kicks.shape[1]) and len(new := beyond(basis, new, 1e-9)):
            basis = np.concatenate([basis, new])
            new = np.asarray(_linearised(equation, state, np.pad(new, ((0, block - len(new)), (0, 0)))))[: len(new)]
            images = np.concatenate([images, new])
        values, vectors = np.linalg.eig(basis @ images.T)
        seen, excited = slopes @ basis.T @ vectors, np.linalg.solve(vectors, basis @ kicks.T)
        found, sums = (x[:count] for x in _lines(1j * values, seen, excited, faint, 5 * pace / n, zero))
        change = np.abs(found / before - 1).max(initial=0.0) if len(found) == len(before) else np.inf
        if not len(new) or change < 1e-4:
            break
        before = found
    return Modes(found, sums @ vectors.T @ basis, float(change) if len(new) else 0.0)
