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
_SAME_LINE = 1e-5  # The relative distance that the errors of the eigenvalues explain.
_SAME_LEVEL = 1e-6  # And that for Bogoliubov's levels, which are known better.
_PIECES = 20  # A mode may be split into so many lines.


class Lines(NamedTuple):
    """The spectral lines of positive frequency. The first half of the kicks only fill and empty the condensate."""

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

    @property
    def is_one_level(self) -> bool:
        """Whether it holds only single quasiparticles of one frequency."""
        frequencies = np.abs(self.energies)
        return bool(np.ptp(frequencies) <= _SAME_LEVEL * frequencies.max() and np.all(self.quanta == 1))

    def distance(self, frequency: float) -> float:
        return float(np.abs(frequency / np.abs(self.energies) - 1).min())

    def room(self, sign: int, single: bool) -> int:
        """How many modes with this sign of the energy it holds: of one quasiparticle, or of any number."""
        return int(np.sum((np.sign(self.energies) == sign) & ((self.quanta == 1) | (not single))))


class Mode(NamedTuple):
    frequency: float
    sign: int
    single: bool  # Whether it is one quasiparticle, or has a good fraction of one.
    amplitudes: np.ndarray  # It is this sum of the lines' eigenvectors.


class Resolution(NamedTuple):
    faint: float  # The least response of a mode.
    blur: float  # How far truncation spreads a mode's lines,
    fraction: float  # and how far as a fraction of its frequency.

    @property
    def faintest_line(self) -> float:
        return self.faint / _PIECES

    def width(self, frequency: np.ndarray) -> np.ndarray:
        """The distance up to which two lines at this frequency may be of one mode."""
        spread = np.maximum(self.blur, self.fraction * frequency)
        return np.minimum(spread, _NEAR * frequency) + _SAME_LINE * frequency


def _runs(values: np.ndarray, apart: np.ndarray) -> list[np.ndarray]:
    """The values, cut wherever two neighbours are `apart`."""
    return [run for run in np.split(values, np.flatnonzero(apart) + 1) if len(run)]


def bands(energies: np.ndarray, order: int, top: float, zero: float) -> list[Band]:
    """The levels of up to `order` quasiparticles with these energies, between the frequencies `zero` and `top`."""
    found = []
    for quanta in range(1, order + 1):
        sums = map(sum, itertools.combinations_with_replacement(energies, quanta))
        found += [(energy, quanta) for energy in sums if zero < abs(energy) <= top]
    levels = np.reshape(sorted(found, key=lambda level: abs(level[0])), (-1, 2))
    frequencies = np.abs(levels[:, 0])
    return [Band(*run.T) for run in _runs(levels, np.diff(frequencies) > _NEAR * frequencies[1:])]


def _groups(lines: Lines, resolution: Resolution) -> list[np.ndarray]:
    """The indices of the lines that count, in groups that the truncation cannot tell apart."""
    chosen = np.flatnonzero(lines.strengths > resolution.faintest_line)
    chosen = chosen[np.argsort(np.abs(lines.frequencies[chosen]))]
    frequencies = lines.frequencies[chosen]
    return _runs(chosen, np.abs(np.diff(frequencies)) > resolution.width(np.abs(frequencies[1:])))


def _weight(lines: Lines, group: np.ndarray, band: Band) -> tuple[np.ndarray, bool]:
    """The group's total response between the operators, and whether it is that of one quasiparticle."""
    weight = lines.moment(group, 0)
    of_condensate = np.arange(len(weight)) < len(weight) // 2
    own = np.diagonal(weight)
    answers = abs(own[of_condensate].sum()) > _QUASIPARTICLE * abs(own[~of_condensate].sum())
    if answers and np.any(band.quanta == 1):
        return weight * np.outer(of_condensate, of_condensate), True  # The other kicks would blur it.
    return weight, False


def _strongest(sizes: np.ndarray, sign: int, single: bool, band: Band, faint: float) -> np.ndarray:
    """The indices of the responses of this sign that are modes, up to as many as the band has room for."""
    strongest = np.argsort(-sign * sizes)[: band.room(sign, single=False)]
    least = np.full(len(strongest), faint)
    if single:  # Any beyond the single quasiparticles must be a hybrid with one.
        least[band.room(sign, single=True) :] = max(faint, _HYBRID * np.abs(sizes).max())
    return strongest[sign * sizes[strongest] > least]


def _modes_in(lines: Lines, group: np.ndarray, band: Band, faint: float) -> list[Mode]:
    """The modes of a group. They solve (first moment) x = ω (weight) x, among the directions x that respond."""
    weight, single = _weight(lines, group, band)
    moment = lines.moment(group, 1)
    sizes, directions = np.linalg.eigh(weight)
    found = []
    for sign in (1, -1):
        strongest = _strongest(sizes, sign, single, band, faint)
        unit = directions[:, strongest] / np.sqrt(np.abs(sizes[strongest]))
        frequencies, mixing = np.linalg.eigh(sign * unit.conj().T @ moment @ unit)
        for frequency, direction in zip(frequencies, (unit @ mixing).T):
            amplitudes = np.zeros(len(lines.frequencies), complex)
            amplitudes[group] = 1j * lines.excited[group] @ direction
            found.append(Mode(frequency, sign, single, amplitudes))
    return [mode for mode in found if band.distance(mode.frequency) < _FAR]


def _modes_of(lines: Lines, groups: list[np.ndarray], band: Band, faint: float) -> list[Mode]:
    modes = [mode for group in groups for mode in _modes_in(lines, group, band, faint)]
    # Then the groups are the pieces of split modes after all.
    if len(groups) > 1 and (band.is_one_level or len(modes) > len(band.energies)):
        modes = _modes_in(lines, np.concatenate(groups), band, faint)
    return sorted(modes, key=lambda mode: mode.frequency)


def modes_by_band(lines: Lines, expected: list[Band], resolution: Resolution) -> list[list[Mode]]:
    """Each group of lines goes to the nearest band, and each band makes modes of its groups."""
    if not expected:
        return []
    members: list[list[np.ndarray]] = [[] for _ in expected]
    for group in _groups(lines, resolution):
        centre = np.average(np.abs(lines.frequencies[group]), weights=lines.strengths[group])
        distances = [band.distance(centre) for band in expected]
        if min(distances) < _FAR:
            members[int(np.argmin(distances))].append(group)
    return [_modes_of(lines, groups, band, resolution.faint) for band, groups in zip(expected, members)]
