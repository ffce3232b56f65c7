"""A spectrum on disk, with the state and the modes that its weights need."""

import dataclasses
import json
import os
from collections.abc import Callable

import h5py
import numpy as np

from ..base import T, new_file, raise_version
from ..fock.packing import to_complex, unpack
from ..states.abilities import Pure
from ..states.state import State
from .results import decode_representation, encode_representation, version_for


@dataclasses.dataclass(frozen=True)
class Spectrum:
    frequencies: np.ndarray  # Positive and ascending, each as often as it occurs.
    growth_rates: np.ndarray  # Those of the unstable modes that were met.
    state: State
    shapes: np.ndarray  # For each frequency, the complex change of the state's vector by one quantum.
    energies: np.ndarray  # The frequencies, each with the sign of its mode's norm.
    warnings: tuple[str, ...] = ()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file that `load` reads back."""
        state = self.state
        with new_file(path, "spectrum", overwrite) as file:
            raise_version(file, max(2, version_for(state.representation)))
            file.attrs.update(solved=encode_representation(state.representation), particles=int(state.count))
            file.attrs["warnings"] = json.dumps(self.warnings)
            file.update(frequencies=self.frequencies, energies=self.energies, growth_rates=self.growth_rates)
            file.update(state=state.vector, shapes=self.shapes)


def _norm(state: State, shape: np.ndarray) -> float:
    """|u|² − |v|² of a mode, for files that did not store its sign. Above order 1, they hold only positive ones."""
    coefficients, orbitals = state.representation.unflatten(shape)
    rho1 = np.asarray(state.rdm(1))
    n = float(state.count)
    norm = 0.0
    if isinstance(state.representation, Pure):
        norm += np.linalg.norm(to_complex(coefficients)) ** 2 - np.linalg.norm(to_complex(coefficients.conj())) ** 2
    elif state.order == 1:
        change = unpack(coefficients.reshape(rho1.shape))
        norm += n * np.trace(rho1 @ (change.conj().T @ change - change @ change.conj().T)).real
    else:
        return 1.0
    if orbitals is not None:
        u = to_complex(orbitals)
        v = to_complex(orbitals.conj())
        norm += n * np.trace((u.conj() @ u.T - v.conj() @ v.T) @ rho1).real
    return norm


def read_spectrum(file: h5py.File, kind: Callable[..., T]) -> T:
    representation = decode_representation(file.attrs["solved"])
    state = State(*representation.unflatten(file["state"][()]), 1.0 * file.attrs["particles"][...], representation)
    frequencies = file["frequencies"][()]
    shapes = file["shapes"][()]
    if "energies" in file:
        energies = file["energies"][()]
    else:
        energies = frequencies * np.sign([_norm(state, shape) for shape in shapes])
        shapes = np.where(energies[:, None] < 0, shapes.conj(), shapes)
    warnings = tuple(json.loads(file.attrs.get("warnings", "[]")))
    return kind(frequencies, file["growth_rates"][()], state, shapes, energies, warnings)
