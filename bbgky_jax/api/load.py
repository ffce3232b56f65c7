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
    """Read any file that the package has written, also that of a run which has not ended.

    Args:
        path: An HDF5 file.

    Returns:
        A `Result`, a `Sweep`, an `Excitations` or a `Correlations`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> result = bb.solve(system, state, np.linspace(0, 1, 11))
        >>> result.save("dimer.h5")
        >>> bb.load("dimer.h5").t_end
        1.0
    """
    with open_file(Path(path)) as file:
        if file.attrs["kind"] == "correlations":
            return read_correlations(file)
        if file.attrs["kind"] == "spectrum":
            return read_spectrum(file, Excitations)
        return load_sweep(Path(path)) if file.attrs["kind"] == "sweep" else Result.from_file(read_result(file))
