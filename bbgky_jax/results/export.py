"""A result as a table or as NetCDF."""

import csv
import itertools
import re
import unicodedata
from pathlib import Path

import numpy as np

from ..base import check_free, exclusive, replacing
from .labelled import Labelled, Series, labelled, to_dataset
from .result import Result

_COLUMNS = 2**14  # As many as a spreadsheet has.
_NETCDF_BYTES = 2**31 - 4
_FORMULA = tuple("=+-@\t\r")  # A spreadsheet runs a cell that starts with one of these, also after spaces.


def _real(table: Labelled) -> Labelled:
    """Neither format has complex numbers."""
    series: dict[str, Series] = {}
    for name, x in table.series.items():
        if not np.iscomplexobj(x.values):
            series[name] = x
            continue
        while any(f"{name}_{part}" in (*table.series, *series) for part in ("real", "imag")):
            name += "_complex"
        series[f"{name}_real"] = x._replace(values=x.values.real)
        series[f"{name}_imag"] = x._replace(values=x.values.imag)
    return table._replace(series=series)


def _plain(name: str) -> str:
    """The name in letters, digits and underscores. Other letters are spelled out, so that ρ₁ is rho1."""

    def spelled(found: re.Match[str]) -> str:
        words = unicodedata.name(found[0], "").split()
        if words[:1] == ["GREEK"]:
            return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
        return f"u{ord(found[0]):04x}" if found[0].isalnum() else "_"

    return re.sub(r"\W", spelled, unicodedata.normalize("NFKD", name), flags=re.ASCII)


def _headings(name: str, series: Series, axes: dict[str, Series]) -> list[str]:
    def places(axis: str, length: int) -> list[str]:
        values = axes[axis].values.tolist() if axis in axes else range(length)
        return [f"{axis}={x:.10g}" if isinstance(x, float) else f"{axis}={x}" for x in values]

    text = f"'{name}" if name.lstrip(" ").startswith(_FORMULA) else name
    indices = itertools.product(*map(places, series.axes[1:], series.values.shape[1:]))
    return [f"{text}[{' '.join(index)}]" if index else text for index in indices]


def _write_csv(table: Labelled, path: Path) -> list[str]:
    """Write one row a time. The widest series are left out until the others fit, and their names are returned."""
    series = {"time": table.axes["time"], **table.series}
    left_out = []
    while sum(x.values[0].size for x in series.values()) > _COLUMNS:
        left_out.append(max(series, key=lambda name: series[name].values[0].size))
        del series[left_out[-1]]
    ordered = sorted(series.items(), key=lambda item: item[1].values.ndim > 1)
    with path.open("w", newline="", encoding="utf-8-sig") as file:  # Excel needs the mark.
        writer = csv.writer(file)
        writer.writerow(heading for name, x in ordered for heading in _headings(name, x, table.axes))
        writer.writerows(row.tolist() for row in np.hstack([x.values.reshape(len(x.values), -1) for _, x in ordered]))
    return left_out


def _write_netcdf(table: Labelled, path: Path) -> list[str]:
    """Write classic NetCDF, which every reader opens. It allows only plain names, so `long_name` keeps the others."""
    for name, series in table.series.items():
        if series.values.nbytes >= _NETCDF_BYTES:
            raise ValueError(
                f"{name} has {series.values.nbytes / 2**30:.1f} GiB, and classic NetCDF takes under 2 GiB a variable. "
                "Read the result's own HDF5 file, or use to_xarray() in Python."
            )
    dataset = to_dataset(table)
    taken = {str(name) for name in (*dataset.variables, *dataset.dims)}
    for name in sorted(taken):
        if (plain := _plain(name)) != name:
            while plain in taken:
                plain += "_"
            taken.add(plain)
            dataset = dataset.rename({name: plain})
            dataset[plain].attrs["long_name"] = name
    dataset.attrs["particles"] = float(dataset.attrs["particles"])  # Its integers end at 2³¹.
    dataset.to_netcdf(path, engine="scipy")
    return []


def export(result: Result, path: Path, overwrite: bool = False) -> list[str]:
    """Write a result as CSV or NetCDF, and return the names of the series that did not fit."""
    write = {".csv": _write_csv, ".nc": _write_netcdf}.get(path.suffix.lower())
    if write is None:
        raise ValueError(f"The output {path} must end in .csv or .nc.")
    with exclusive(path):
        check_free(path, overwrite)
        with replacing(path) as scratch:
            return write(_real(labelled(result, result.message, result.warnings)), scratch)
