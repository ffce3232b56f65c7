"""A spectrum on disk, with the state and the modes that its weights need."""

import os
from pathlib import Path
from typing import Any

import h5py

from ..base.files import check_free, exclusive, replacing
from ..states.state import State
from .results import decode_representation, encode_representation, raise_version, stamp


def save_spectrum(
    path: str | os.PathLike[str], frequencies: Any, growth_rates: Any, state: State, shapes: Any, overwrite: bool
) -> None:
    with exclusive(path := Path(path)):
        check_free(path, overwrite)
        with replacing(path) as scratch, h5py.File(scratch, "w") as file:
            stamp(file, "spectrum")
            raise_version(file, 2)
            file.attrs.update(solved=encode_representation(state.representation), particles=int(state.count))
            file.update(frequencies=frequencies, growth_rates=growth_rates, state=state.vector, shapes=shapes)


def read_spectrum(file: h5py.File) -> tuple[Any, Any, State, Any]:
    representation = decode_representation(file.attrs["solved"])
    state = State(*representation.unflatten(file["state"][()]), 1.0 * file.attrs["particles"][...], representation)
    return file["frequencies"][()], file["growth_rates"][()], state, file["shapes"][()]
