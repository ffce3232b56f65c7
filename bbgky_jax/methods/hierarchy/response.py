"""The modes of an Ursell state, from its response to kicks by one-body operators.

The linearised hierarchy also oscillates at differences of frequencies, and in directions that no bosons have. A kick
hardly excites those. So Arnoldi's method starts from kicks, and keeps the modes that answer them.
"""

from collections.abc import Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ...base import TINY, Array, Cause, Diagnostic, gram, program, times_minus_i, transform
from ...closures.ursell import UrsellClosure
from ...fock.interactions import OnSite
from ...fock.packing import pack
from ...observables.operators import Observable
from ...states.abilities import Hierarchy
from ...states.bases import Elements
from ...states.state import State
from ...states.transform import converted
from ...stationary.search.landscape import Landscape
from ...stationary.spectra.linearised import Linearised, condensate_chart, require_stationary, slopes_of
from ...stationary.spectra.normal_modes import Modes, is_forward, lowest_modes
from ...stationary.spectra.symmetries import continuous_symmetries
from ...systems.spaces import grid_of, over_components
from ...systems.spinor import uncoupled
from ..orbitals.equation import as_regularisation
from ..orbitals.motion import project_out
from .closing import under
from .cumulants import Cumulants
from .equation import HierarchyEquation
from .lines import Band, Lines, Mode, Resolution, bands, modes_by_band

_SIZES = (300, 600, 1500)  # Of the Krylov space, which grows until the frequencies have settled,
_SETTLED = 1e-4  # to this fraction,
_MOST_NUMBERS = 2**27  # or until its basis takes a GiB.
_FAINT = 0.1  # A mode counts if its response is this fraction of what the depleted atoms give a mode.
# On dimers and rings, the lines of one mode lie within so many times the frequency scale / N, or the depletion.
_BLUR = 5
_BLUR_BY_DEPLETION = 6
_SHIFT = 0.1  # How far a quasiparticle may lie from Bogoliubov's, if the expansion in 1/N is to be believed.
_UNEXPLAINED = 0.05  # The fraction of the sum rule that the modes may miss.
_NEARLY_AT_REST = 0.05  # The same for cumulants, which a slow switching leaves only nearly stationary.
SPARE = 2  # Quasiparticles to know of, beyond the number of modes that is asked for.


def _outside(state: State, x: Array) -> Array:
    """The change x, without rotations among the orbitals."""
    coefficients, orbitals = state.representation.unflatten(x)
    if orbitals is None:
        return x
    return state.representation.flatten(coefficients, project_out(state.packed_orbitals, orbitals))


@program
def _linearised(equation: HierarchyEquation, state: State, block: Array) -> Array:
    def rate(x: Array) -> Array:
        return state.representation.flatten(*equation(0.0, *state.representation.unflatten(x))[:2])

    slope = jax.linearize(rate, jnp.asarray(state.vector))[1]
    return jax.lax.map(lambda x: _outside(state, slope(_outside(state, x))), block)


def _smooth_kick(state: State, noise: Array) -> Array:
    """Mostly within the lowest kinetic levels, outside the orbitals, and as strong as a kick among them."""
    grid = grid_of(state.space)
    levels = grid.kinetic_levels / np.sort(grid.kinetic_levels)[:8].max()
    smooth = grid.to_levels(over_components(state.space, noise)) / (1 + levels) ** 2
    image = grid.to_levels(smooth, True) * state.representation.basis.owners.T[..., None]
    image = project_out(state.packed_orbitals, image.reshape(2, state.modes, -1))
    return image * jnp.sqrt(4 * state.modes / jnp.trace(gram(image, image)).real)


@program
def _kicks(equation: HierarchyEquation, state: State, inside: Array, outside: Array | None) -> tuple[Array, Array]:
    """For operators with these elements within and out of the modes: the kicks, and the gradients of their means."""
    representation = equation.representation
    rho1 = state.rdm(1)

    def one(h: Array, image: Array | None) -> tuple[Array, Array]:
        free = representation.generators(Elements(h, OnSite(jnp.zeros(state.modes))), equation.truncation)
        kick = representation.rate(state.coefficients, free, equation.truncation)
        slope = jax.grad(lambda c: state.count * jnp.vdot(pack(h), representation.reduce(c, 1)))(state.coefficients)
        if image is None:
            return kick, slope
        image = _smooth_kick(state, image)
        by_orbitals = 2 * state.count * transform(rho1.T, image)
        return representation.flatten(kick, times_minus_i(image)), representation.flatten(slope, by_orbitals)

    return jax.vmap(one)(inside, outside)


def _random_kicks(equation: HierarchyEquation, state: State, block: int) -> tuple[np.ndarray, np.ndarray]:
    """The kicks, and the gradients of their operators. The first half only fill and empty the condensate."""
    rng = np.random.default_rng(0)
    m = state.modes
    owners = state.representation.basis.owners
    inside = (rng.normal(size=(block, m, m)) + 1j * rng.normal(size=(block, m, m))) * (owners.T @ owners)
    outside = rng.normal(size=(block, *state.packed_orbitals.shape)) if state.on_grid else None
    rho1 = np.asarray(state.rdm(1))
    leading = np.zeros((m, len(owners)), complex)
    for s, own in enumerate(owners):
        leading[own, s] = np.linalg.eigh(rho1[np.ix_(own, own)])[1][:, -1]
    inside[: block // 2] = 2 * inside[: block // 2] @ leading @ leading.conj().T
    kicks, slopes = _kicks(equation, state, (inside + inside.conj().swapaxes(1, 2)) / 2, outside)
    return np.asarray(kicks), np.asarray(slopes)


def _resolution(state: State, block: int, frequency_scale: float) -> Resolution:
    n = float(state.count)
    depletion = abs(np.linalg.eigvalsh(state.rdm(1))[: -len(state.representation.basis.owners)].sum())
    faint = block / 2 * (_FAINT * n * depletion / state.modes + 1e-9 * n**0.5)
    return Resolution(faint, _BLUR * frequency_scale / n, _BLUR_BY_DEPLETION * depletion)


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
    fractions = [
        mode.sign * mode.frequency * np.sum(np.abs(lines.seen[:half] @ mode.amplitudes) ** 2) for mode in modes
    ]
    missed = abs(total - above - sum(fractions)) / (np.abs(fractions).sum() + TINY)
    if missed <= _UNEXPLAINED:
        return None
    return f"The modes miss the energy-weighted sum rule by {min(missed, 1):.0%} of their own part."


def _check(lines: Lines, expected: list[Band], found: list[list[Mode]], count: int, total: float) -> list[Diagnostic]:
    """The warnings about the bands up to the last mode that is asked for."""
    used = int(np.searchsorted(np.cumsum([len(modes) for modes in found]), count)) + 1
    modes = [mode for band in found[:used] for mode in band]
    highest = max((np.abs(band.energies).max() for band in expected[:used]), default=0.0)
    cut = (highest + abs(expected[used].energies[0])) / 2 if used < len(expected) else (1 + _SHIFT) * highest
    problem = _against_bogoliubov(expected[:used], found[:used]) or _against_sum_rule(lines, modes, cut, total)
    remedy = 'Distrust this spectrum, and compare with order 1 or "full".'
    return [] if problem is None else [Diagnostic(Cause.SPECTRUM, f"{problem} {remedy}")]


def _beyond(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows for what these add to an orthonormal basis."""
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
    for _ in range(2):
        if len(rows):
            _, sizes, directions = np.linalg.svd(rows - (rows @ basis.T) @ basis, full_matrices=False)
            rows = directions[sizes > 1e-9]
    return rows


def _krylov(
    equation: HierarchyEquation, state: State, kicks: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Ever larger orthonormal bases, their images under the linearised equation, and whether they hold all of it."""
    basis = images = np.zeros((0, kicks.shape[1]))
    new = kicks
    for size in _SIZES:
        while len(basis) < min(size, _MOST_NUMBERS // kicks.shape[1]) and len(new := _beyond(basis, new)):
            basis = np.concatenate([basis, new])
            block = np.pad(new, ((0, len(kicks) - len(new)), (0, 0)))  # Of one size, so that one program serves.
            new = np.asarray(_linearised(equation, state, block))[: len(new)]
            images = np.concatenate([images, new])
        yield basis, images, not len(new)


def _expected(bogoliubov: Modes, count: int, order: int, frequency_scale: float) -> tuple[list[Band], float]:
    """Where modes should be, and the frequency below which a line counts as zero."""
    known = bogoliubov.lowest(count + SPARE)
    top = known.frequencies[-1] if len(known.frequencies) == count + SPARE else np.inf
    zero = max(bogoliubov.zero, 1e-3 * known.frequencies.min(initial=frequency_scale))
    return bands(known.signs * known.frequencies, order, top, zero), zero


def _as_modes(modes: list[Mode], vectors: np.ndarray, unstable: np.ndarray, change: float, zero: float) -> Modes:
    """`vectors` holds the eigenvector of each line as a row."""
    frequencies, signs = np.reshape([(mode.frequency, mode.sign) for mode in modes], (-1, 2)).T
    shapes = np.reshape([mode.amplitudes for mode in modes], (len(modes), len(vectors))) @ vectors
    shapes = np.where(signs[:, None] < 0, shapes.conj(), shapes)
    more = (0, len(unstable))
    return Modes(np.append(frequencies, unstable), np.pad(signs, more), np.pad(shapes, (more, (0, 0))), change, zero)


def responding_modes(
    equation: HierarchyEquation, state: State, count: int, bogoliubov: Modes, frequency_scale: float
) -> tuple[Modes, list[Diagnostic]]:
    """`bogoliubov` holds `count + SPARE` quasiparticles of the condensate, or all that it has."""
    half = int(np.clip(count + 2, 6, 12))  # The most modes in a group.
    kicks, slopes = _random_kicks(equation, state, 2 * half)
    resolution = _resolution(state, 2 * half, frequency_scale)
    expected, zero = _expected(bogoliubov, count, state.representation.order, frequency_scale)
    before = np.zeros(0)
    for basis, images, complete in _krylov(equation, state, kicks):
        values, vectors = np.linalg.eig(basis @ images.T)
        every = Lines(1j * values, slopes @ basis.T @ vectors, np.linalg.solve(vectors, basis @ kicks.T))
        forward = (np.abs(values) > zero) & is_forward(every.frequencies)
        stable = forward & (np.abs(values.real) <= max(resolution.blur, zero))
        lines = Lines(every.frequencies[stable], every.seen[:, stable], every.excited[stable])
        found = modes_by_band(lines, expected, resolution)
        modes = [mode for band in found for mode in band][:count]
        frequencies = np.array([mode.frequency for mode in modes])
        change = np.abs(frequencies / before - 1).max(initial=0.0) if len(modes) == len(before) else np.inf
        if complete or change < _SETTLED:
            break
        before = frequencies
    slow = np.abs(values) < (frequencies.max(initial=0) if len(modes) == count else np.inf)
    unstable = every.frequencies[forward & ~stable & slow & (every.strengths > resolution.faintest_line)]
    spectrum = _as_modes(modes, vectors[:, stable].T @ basis, unstable, 0.0 if complete else float(change), zero)
    double_commutator = -np.vdot(slopes[:half], kicks[:half] @ basis.T @ images) / 2
    return spectrum, [] if len(unstable) else _check(lines, expected, found, count, double_commutator)


@program
def _restlessness(equation: HierarchyEquation, state: State) -> Array:
    """The rate of c₂ beside its size, and that of ρ₁ and the orbitals beside the depletion."""
    representation = cast(Cumulants, state.representation)
    rate, orbital_rate, _ = equation(0.0, state.coefficients, state.packed_orbitals)
    first, second = representation.split(rate, 2)
    size = jnp.linalg.norm(representation.split(state.coefficients, 2)[1])
    motion = jnp.linalg.norm(first)
    if orbital_rate is not None:
        motion += jnp.sqrt(jnp.abs(jnp.trace(gram(orbital_rate, orbital_rate) @ state.rdm(1))))
    return jnp.maximum(jnp.linalg.norm(second) / (size + 1e-12), motion / (jnp.sqrt(size) + 1e-6))


def about_cumulants(landscape: Landscape, state: State, operator: Observable | None) -> Linearised:
    closure = UrsellClosure()
    state = converted(state, under(state.representation, closure))
    representation = cast(Hierarchy, state.representation)
    equation = HierarchyEquation(
        uncoupled(landscape.system),
        representation,
        state.count,
        regularisation=as_regularisation(None, state.count),
        gauge="zero",
        closure=closure,
        closed=False,
    )
    representation.require(equation.workspace)
    elements = equation.elements(0.0, state.packed_orbitals)
    frequency_scale = float(landscape.scale + representation.frequency(state.coefficients, elements, state.count))
    require_stationary(float(_restlessness(equation, state)) / frequency_scale, _NEARLY_AT_REST)
    chart, _, zero, is_real = condensate_chart(landscape, np.inf)

    def lowest(count: int) -> tuple[Modes, list[Diagnostic]]:
        bogoliubov = lowest_modes(chart, count + SPARE, zero, is_real, continuous_symmetries(landscape.system))
        return responding_modes(equation, state, count, bogoliubov, frequency_scale)

    return Linearised(state, lowest, None if operator is None else slopes_of(state, operator))
