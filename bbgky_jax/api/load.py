"""Reading any file that the package writes."""

import os
from pathlib import Path

from ..base import open_file
from ..observables.two_times import Correlations, read_correlations
from ..results.result import Result
from ..results.sweep import Sweep, load_sweep
from ..storage.results import read_result
from ..storage.spectra import read_spectrum
from .excitations import Excitations


def load(path: str | os.PathLike[str]) -> Result | Sweep | Excitations | Correlations:
    """The `Result`, `Sweep`, excitations or correlations in a file, also of a run that has not ended."""
    with open_file(Path(path)) as file:
        if file.attrs["kind"] == "correlations":
            return read_correlations(file)
        if file.attrs["kind"] == "spectrum":
            return read_spectrum(file, Excitations)
        return load_sweep(Path(path)) if file.attrs["kind"] == "sweep" else Result.from_file(read_result(file))
