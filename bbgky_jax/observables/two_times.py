"""Correlations at two times, and their file."""

import json
import os

import equinox as eqx
import h5py
import numpy as np
from jaxtyping import Complex, Float

from ..base import Array, array_module, new_file, raise_version

_ARRAYS = ("times", "atoms", "means", "values")


class Correlations(eqx.Module):
    """What `correlations` returns: `values[t, i, s, j]` is ⟨δO_i(t) δO_j(s)⟩. Times that were not reached hold NaN.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=1e-4)
        >>> found = bb.correlations(system, bb.condensate(system, 1000, 1, orbital=[1, 0]), [0.0, 0.5, 1.0])
        >>> found.values.shape, found.covariances.shape
        ((3, 3, 3, 3), (3, 3, 3))
    """

    times: Array
    atoms: Float[Array, " times"]
    means: Float[Array, "times operators"]
    values: Complex[Array, "times operators times operators"]
    names: tuple[str, ...] = eqx.field(static=True)  # Those of the operators.
    of_spin: bool = eqx.field(static=True)  # Whether these are J_x, J_y and J_z.
    in_laboratory: bool = eqx.field(static=True, default=False)
    warnings: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def covariances(self) -> Float[Array, "times operators operators"]:
        """The covariances at equal times, in symmetric order."""
        return array_module(self.values).einsum("...titj->...tij", self.values).real

    def __repr__(self) -> str:
        return f"Correlations(operators={len(self.names)}, times={np.shape(self.times)[-1]})"

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file that `load` reads back."""
        with new_file(path, "correlations", overwrite) as file:
            raise_version(file, 4)
            file.update({name: np.asarray(getattr(self, name)) for name in (*_ARRAYS, "covariances")})
            file.attrs.update(names=json.dumps(self.names), warnings=json.dumps(self.warnings))
            file.attrs.update(of_spin=self.of_spin, in_laboratory=self.in_laboratory)


def read_correlations(file: h5py.File) -> Correlations:
    try:
        names, warnings = (tuple(json.loads(file.attrs[key])) for key in ("names", "warnings"))
        of_spin, in_laboratory = (bool(file.attrs[key]) for key in ("of_spin", "in_laboratory"))
        times, atoms, means, values = (file[name][()] for name in _ARRAYS)
    except (KeyError, OSError, RuntimeError, ValueError) as error:
        raise ValueError(f"{file.filename} is damaged: {error}") from error
    return Correlations(times, atoms, means, values, names, of_spin, in_laboratory, warnings)
