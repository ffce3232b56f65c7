"""From the spectral lines of a truncated hierarchy to its modes.

Truncation splits a mode into lines that are about 1/N apart, some of negative weight, and adds faint lines that are no
modes. Bogoliubov's theory, the order below all others, says where modes are to be expected and how many. The first two
moments of the response of their lines then give them again, and tell those apart that different operators excite.
"""

import itertools
from typing import NamedTuple

import numpy as np

_NEAR = 0.05  # The relative distance within which lines, or levels, may belong together.
_FAR = 0.25  # A line that is this far from every level is no mode.
_QUASIPARTICLE = 0.3  # Such a mode answers the kicks of the condensate at least this well, beside general ones.
_HYBRID = 1e-4  # The least that a mode beside it adds to its response. Its own split lines add 1e-6.


class Lines(NamedTuple):
    """Those of positive frequency. The first half of the kicks only move atoms into and out of the condensate."""

    frequencies: np.ndarray
    seen: np.ndarray  # [operator, line]
    excited: np.ndarray  # [line, kick]

    def moment(self, group: np.ndarray, power: int) -> np.ndarray:
        """Σ ω^power × response, between the operators."""
        total = 1j * self.seen[:, group] @ (self.excited[group] * self.frequencies[group, None] ** power)
        return (total + total.conj().T) / 2

    @property
    def strengths(self) -> np.ndarray:
        return np.abs(np.einsum("kn,nk->n", self.seen, self.excited))


class Band(NamedTuple):
    """Levels of Bogoliubov's theory that lie close together."""

    energies: np.ndarray  # With their signs.
    quanta: np.ndarray  # The number of quasiparticles in each.

    def distance(self, frequency: float) -> float:
        return float(np.abs(frequency / np.abs(self.energies) - 1).min())

    def room(self, sign: int, single: bool) -> int:
        """How many modes with this sign of the energy it holds: of one quasiparticle, or of any number."""
        return int(np.sum((np.sign(self.energies) == sign) & ((self.quanta == 1) | (not single))))


class Mode(NamedTuple):
    frequency: float
    sign: int
    single: bool  # Whether it is one quasiparticle, or has a good share of one.
    amplitudes: np.ndarray  # It is this sum of the lines' eigenvectors.


class Resolution(NamedTuple):
    faint: float  # The least response of a mode.
    blur: float  # How far truncation spreads a mode's lines,
    share: float  # and how far as a share of its frequency.

    @property
    def faintest_line(self) -> float:
        return self.faint / 20  # A mode may be split into that many.


def bands(energies: np.ndarray, order: int, top: float, zero: float) -> list[Band]:
    """The levels of up to `order` quasiparticles with these energies, between the frequencies `zero` and `top`."""
    counts = range(1, order + 1)
    sums = [(sum(some), k) for k in counts for some in itertools.combinations_with_replacement(energies, k)]
    levels = np.reshape(sorted((x for x in sums if zero < abs(x[0]) <= top), key=lambda x: abs(x[0])), (-1, 2))
    apart = np.diff(np.abs(levels[:, 0])) > _NEAR * np.abs(levels[1:, 0])
    return [Band(*band.T) for band in np.split(levels, np.flatnonzero(apart) + 1) if len(band)]


def _groups(lines: Lines, resolution: Resolution) -> list[np.ndarray]:
    """The lines that count, in groups that the truncation cannot tell apart."""
    chosen = np.flatnonzero(lines.strengths > resolution.faintest_line)
    chosen = chosen[np.argsort(np.abs(lines.frequencies[chosen]))]
    upper = np.abs(lines.frequencies[chosen[1:]])
    spread = np.minimum(np.maximum(resolution.blur, resolution.share * upper), _NEAR * upper) + 1e-5 * upper
    apart = np.abs(np.diff(lines.frequencies[chosen])) > spread
    return [group for group in np.split(chosen, np.flatnonzero(apart) + 1) if len(group)]


def _modes_in(lines: Lines, group: np.ndarray, band: Band, faint: float) -> list[Mode]:
    """The strongest, up to as many as the band has room for."""
    weight, moment = lines.moment(group, 0), lines.moment(group, 1)
    half = len(weight) // 2
    single = abs(np.trace(weight[:half, :half])) > _QUASIPARTICLE * abs(np.trace(weight[half:, half:]))
    single = bool(single and np.any(band.quanta == 1))
    if single:  # The other kicks would blur it.
        weight = weight * np.outer(*[np.arange(2 * half) < half] * 2)
    sizes, directions = np.linalg.eigh(weight)
    found = []
    for sign in (1, -1):
        strongest = np.argsort(-sign * sizes)[: band.room(sign, single=False)]
        hybrid = single & (np.arange(len(strongest)) >= band.room(sign, single=True))
        least = np.maximum(faint, hybrid * _HYBRID * np.abs(sizes).max())
        strongest = strongest[sign * sizes[strongest] > least]
        unit = directions[:, strongest] / np.sqrt(np.abs(sizes[strongest]))
        centres, mixing = np.linalg.eigh(sign * unit.conj().T @ moment @ unit)
        for centre, direction in zip(centres, (unit @ mixing).T):
            amplitudes = np.zeros(len(lines.frequencies), complex)
            amplitudes[group] = 1j * lines.excited[group] @ direction
            found += [Mode(centre, sign, single, amplitudes)] * (band.distance(centre) < _FAR)
    return found


def modes_by_band(lines: Lines, expected: list[Band], resolution: Resolution) -> list[list[Mode]]:
    members: list[list[np.ndarray]] = [[] for _ in expected]
    for group in _groups(lines, resolution) if expected else ():
        centre = np.average(np.abs(lines.frequencies[group]), weights=lines.strengths[group])
        distances = [band.distance(centre) for band in expected]
        if min(distances) < _FAR:
            members[int(np.argmin(distances))].append(group)
    found = []
    for band, groups in zip(expected, members):
        modes = [mode for group in groups for mode in _modes_in(lines, group, band, resolution.faint)]
        one_level = np.ptp(np.abs(band.energies)) <= 1e-6 * np.abs(band.energies).max() and np.all(band.quanta == 1)
        if len(groups) > 1 and (one_level or len(modes) > len(band.energies)):  # They were split after all.
            modes = _modes_in(lines, np.concatenate(groups), band, resolution.faint)
        found.append(sorted(modes, key=lambda mode: mode.frequency))
    return found
