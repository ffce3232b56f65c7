"""The modes of an Ursell state, from its response to kicks by one-body operators.

The linearised hierarchy also oscillates at differences of frequencies, and in directions that no bosons have. A kick
hardly excites those. So Arnoldi's method starts from kicks, and keeps the modes that answer them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.compiling import program
from ...base.doubts import Cause, Doubt
from ...base.split import gram, times_minus_i, transform
from ...dynamics.bases import Elements
from ...dynamics.equations.orbitals import project_out
from ...dynamics.right_hand_side import Equation
from ...fock.packing import pack
from ...states.state import State
from ...systems.spaces import by_species
from .lines import Band, Lines, Mode, Resolution, bands, modes_by_band
from .normal_modes import Modes, beyond

_SIZES = (300, 600, 1500)
_FAINT = 0.1  # A mode counts if its response is this share of what the depleted atoms give a mode.
_FAST = 1 + 1e-3j  # Of ±ω, the one that is kept has a positive real part once it is divided by this.
_SHIFT = 0.1  # How far a quasiparticle may lie from Bogoliubov's, if the expansion in 1/N is to be believed.
_UNEXPLAINED = 0.05  # The share of the sum rule that the modes may miss.
SPARE = 2  # Quasiparticles to know of, beyond the number of modes that is asked for.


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


def _random_kicks(equation: Equation, state: State, block: int) -> tuple[np.ndarray, np.ndarray]:
    """The kicks, and the gradients of their operators. The first half only fill and empty the condensate."""
    rng, m, owners = np.random.default_rng(0), state.modes, state.representation.basis.owners
    inside = (rng.normal(size=(block, m, m)) + 1j * rng.normal(size=(block, m, m))) * (owners.T @ owners)
    outside = rng.normal(size=(block, *state.packed_orbitals.shape)) if state.on_grid else None
    rho1, leading = np.asarray(state.rdm(1)), np.zeros((m, len(owners)), complex)
    for s, own in enumerate(owners):
        leading[own, s] = np.linalg.eigh(rho1[np.ix_(own, own)])[1][:, -1]
    inside[: block // 2] = 2 * inside[: block // 2] @ leading @ leading.conj().T
    kicks, slopes = _kicks(equation, state, (inside + inside.conj().swapaxes(1, 2)) / 2, outside)
    return np.asarray(kicks), np.asarray(slopes)


def _resolution(state: State, block: int, pace: float) -> Resolution:
    n = float(state.count)
    depletion = abs(np.linalg.eigvalsh(state.rdm(1))[: -len(state.representation.basis.owners)].sum())
    faint = block / 2 * (_FAINT * n * depletion / state.modes + 1e-9 * n**0.5)
    # On dimers and rings, the lines of one mode lie within 5 pace / N, or within 6 times the depletion.
    return Resolution(faint, 5 * pace / n, 6 * depletion)


def _against_bogoliubov(expected: list[Band], found: list[list[Mode]]) -> str | None:
    for band, modes in zip(expected, found):
        singles = [mode for mode in modes if mode.single]
        if len(singles) < np.sum(band.quanta == 1):
            frequency = abs(band.energies[band.quanta == 1][0])
            return f"A quasiparticle that Bogoliubov's theory has near {frequency:.6g} is missing at this order."
        for mode in singles:
            if (shift := band.distance(mode.frequency)) > _SHIFT:
                return f"The mode at {mode.frequency:.6g} is {shift:.0%} away from that of Bogoliubov's theory."
    return None


def _against_sum_rule(lines: Lines, modes: list[Mode], cut: float, total: float) -> str | None:
    """`total` is Σ E |⟨n|A|0⟩|² over all modes, from the double commutators of the kicks that move the condensate."""
    half = len(lines.seen) // 2
    above = np.trace(lines.moment(np.abs(lines.frequencies) > cut, 1)[:half, :half]).real
    shares = [mode.sign * mode.frequency * np.sum(np.abs(lines.seen[:half] @ mode.amplitudes) ** 2) for mode in modes]
    missed = abs(total - above - sum(shares)) / (np.abs(shares).sum() + 1e-300)
    if missed <= _UNEXPLAINED:
        return None
    return f"The modes miss the energy-weighted sum rule by {min(missed, 1):.0%} of their own part."


def _check(lines: Lines, expected: list[Band], found: list[list[Mode]], count: int, total: float) -> list[Doubt]:
    """Of the bands up to the last mode that is asked for."""
    used = int(np.searchsorted(np.cumsum([len(modes) for modes in found]), count)) + 1
    modes = [mode for band in found[:used] for mode in band]
    highest = max((np.abs(band.energies).max() for band in expected[:used]), default=0.0)
    cut = (highest + abs(expected[used].energies[0])) / 2 if used < len(expected) else (1 + _SHIFT) * highest
    problem = _against_bogoliubov(expected[:used], found[:used]) or _against_sum_rule(lines, modes, cut, total)
    remedy = 'Distrust this spectrum, and compare with order 1 or "full".'
    return [] if problem is None else [Doubt(Cause.SPECTRUM, f"{problem} {remedy}")]


def responding_modes(
    equation: Equation, state: State, count: int, bogoliubov: Modes, pace: float
) -> tuple[Modes, list[Doubt]]:
    """`bogoliubov` holds `count + SPARE` quasiparticles of the condensate, or all that it has."""
    block = 2 * int(np.clip(count + 2, 6, 12))  # Half of it is the most modes in a group.
    (kicks, slopes), resolution = _random_kicks(equation, state, block), _resolution(state, block, pace)
    known = bogoliubov.lowest(count + SPARE)
    top = known.frequencies[-1] if len(known.frequencies) == count + SPARE else np.inf
    zero = max(bogoliubov.zero, 1e-3 * known.frequencies.min(initial=pace))
    expected = bands(known.signs * known.frequencies, state.representation.order, top, zero)
    basis = images = np.zeros((0, kicks.shape[1]))
    new, before = kicks, np.zeros(0)
    for limit in _SIZES:
        while len(basis) < min(limit, 2**27 // kicks.shape[1]) and len(new := beyond(basis, new, 1e-9)):
            basis = np.concatenate([basis, new])
            new = np.asarray(_linearised(equation, state, np.pad(new, ((0, block - len(new)), (0, 0)))))[: len(new)]
            images = np.concatenate([images, new])
        values, vectors = np.linalg.eig(basis @ images.T)
        every = Lines(1j * values, slopes @ basis.T @ vectors, np.linalg.solve(vectors, basis @ kicks.T))
        forward = (np.abs(values) > zero) & ((every.frequencies / _FAST).real > 0)
        growing = np.abs(values.real) > max(resolution.blur, zero)
        stable = forward & ~growing
        lines = Lines(every.frequencies[stable], every.seen[:, stable], every.excited[stable])
        found = modes_by_band(lines, expected, resolution)
        modes = [mode for band in found for mode in band][:count]
        frequencies = np.array([mode.frequency for mode in modes])
        change = np.abs(frequencies / before - 1).max(initial=0.0) if len(modes) == len(before) else np.inf
        if not len(new) or change < 1e-4:
            break
        before = frequencies
    signs = np.array([mode.sign for mode in modes], float)
    shapes = np.reshape([mode.amplitudes for mode in modes], (len(modes), stable.sum())) @ vectors[:, stable].T @ basis
    shapes = np.where(signs[:, None] < 0, shapes.conj(), shapes)
    slow = np.abs(values) < frequencies.max(initial=0) if len(modes) == count else True
    unstable = every.frequencies[forward & growing & slow & (every.strengths > resolution.faint / 20)]
    spectrum = Modes(
        np.append(frequencies, unstable),
        np.pad(signs, (0, len(unstable))),
        np.pad(shapes, ((0, len(unstable)), (0, 0))),
        float(change) if len(new) else 0.0,
        zero,
    )
    half = block // 2
    total = -np.vdot(slopes[:half], kicks[:half] @ basis.T @ images) / 2
    return spectrum, [] if len(unstable) else _check(lines, expected, found, count, total)
