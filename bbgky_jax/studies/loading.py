"""Reading any file that the package writes."""

import os
from pathlib import Path

from ..results.result import Result
from ..results.sweep import Sweep, load_sweep
from ..stationary.spectra.excitations import Excitations
from ..storage.results import open_file, read_result
from ..storage.spectra import read_spectrum


def load(path: str | os.PathLike[str]) -> Result | Sweep | Excitations:
    """The `Result`, `Sweep` or excitations in a file, also if its run was interrupted or is still going."""
    with open_file(Path(path)) as file:
        if file.attrs["kind"] == "spectrum":
            return read_spectrum(file, Excitations)
        return load_sweep(Path(path)) if file.attrs["kind"] == "sweep" else Result(*read_result(file))
