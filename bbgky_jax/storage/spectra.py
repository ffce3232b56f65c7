"""A spectrum on disk, with the state and the modes that its weights need."""

import json
import os
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ..base.files import check_free, exclusive, replacing
from ..fock.packing import to_complex, unpack
from ..states.state import State
from .results import decode_representation, encode_representation, raise_version, stamp


class Spectrum(NamedTuple):
    """The fields of `Excitations`."""

    frequencies: np.ndarray
    growth_rates: np.ndarray
    state: State
    shapes: np.ndarray
    energies: np.ndarray
    warnings: tuple[str, ...]


def save_spectrum(path: str | os.PathLike[str], spectrum: Spectrum, overwrite: bool) -> None:
    frequencies, growth_rates, state, shapes, energies, warnings = spectrum
    with exclusive(path := Path(path)):
        check_free(path, overwrite)
        with replacing(path) as scratch, h5py.File(scratch, "w") as file:
            stamp(file, "spectrum")
            raise_version(file, 2)
            file.attrs.update(solved=encode_representation(state.representation), particles=int(state.count))
            file.attrs["warnings"] = json.dumps(warnings)
            file.update(frequencies=frequencies, energies=energies, growth_rates=growth_rates)
            file.update(state=state.vector, shapes=shapes)


def _norm(state: State, shape: np.ndarray) -> float:
    """|u|² − |v|² of a mode, for files that did not store its sign. Above order 1, they hold only positive ones."""
    coefficients, orbitals = state.representation.unflatten(shape)
    rho1, n, norm = np.asarray(state.rdm(1)), float(state.count), 0.0
    if state.order == "full":
        norm += np.linalg.norm(to_complex(coefficients)) ** 2 - np.linalg.norm(to_complex(coefficients.conj())) ** 2
    elif state.order == 1:
        change = unpack(coefficients.reshape(rho1.shape))
        norm += n * np.trace(rho1 @ (change.conj().T @ change - change @ change.conj().T)).real
    else:
        return 1.0
    if orbitals is not None:
        u, v = to_complex(orbitals), to_complex(orbitals.conj())
        norm += n * np.trace((u.conj() @ u.T - v.conj() @ v.T) @ rho1).real
    return norm


def read_spectrum(file: h5py.File) -> Spectrum:
    representation = decode_representation(file.attrs["solved"])
    state = State(*representation.unflatten(file["state"][()]), 1.0 * file.attrs["particles"][...], representation)
    frequencies, shapes = file["frequencies"][()], file["shapes"][()]
    if "energies" in file:
        energies = file["energies"][()]
    else:
        energies = frequencies * np.sign([_norm(state, shape) for shape in shapes])
        shapes = np.where(energies[:, None] < 0, shapes.conj(), shapes)
    warnings = tuple(json.loads(file.attrs.get("warnings", "[]")))
    return Spectrum(frequencies, file["growth_rates"][()], state, shapes, energies, warnings)
