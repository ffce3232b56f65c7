"""The series of a result with named axes and units, for other programs."""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..base import Array, __version__
from ..states.run import Run
from ..states.state import MOMENTA, POINTS, State
from ..systems.spaces import axis_names

if TYPE_CHECKING:
    import xarray

# The observables of case files that are functions of two points: the prefix of their axes.
_OF_PAIRS = {"g1": "", "g2": "", "density_covariance": "", "momentum_covariance": "k"}


class Series(NamedTuple):
    axes: tuple[str, ...]
    values: np.ndarray
    unit: str = ""  # Empty if there is none, or it is not known.


class Labelled(NamedTuple):
    axes: dict[str, Series]
    series: dict[str, Series]
    about: dict[str, str | int]


def _of_state(state: State) -> dict[str, Array]:
    kind = state.representation
    space = state.space
    found = {"depletion": cast(Array, kind.depletion(state.coefficients))}
    if kind.lossy:
        found["atoms"] = state.atoms
    if kind.dense_order:
        found["natural_populations"] = state.natural_populations(1)
    if state.has_points:
        found["density"] = state.distributions[POINTS].reshape(space.shape) / space.weights
        found["momentum_distribution"] = state.distributions[MOMENTA].reshape(space.shape) / space.momentum_weights
    return found


def _length_unit(result: Run, power: int) -> str:
    return f"um^{power}" if result.in_laboratory and result.on_grid else ""


def _species_axis(result: Run) -> tuple[str, ...]:
    return ("species",) if result.space.names else ()


def _axes(result: Run) -> dict[str, Series]:
    space = result.space
    found = {"time": (result.times, "ms" if result.in_laboratory else "")}
    for name, points, momenta in zip(axis_names(space), space.coordinates, space.momenta):
        found[name] = points, "um" if _length_unit(result, 1) else ""
        found[f"k{name}"] = momenta, _length_unit(result, -1)
    if result.flight:
        for name, axis in zip("xyz", result.flight[1].axes):
            found[f"{name}_flown"] = axis.x, found[name][1]
    if space.names:
        found["species"] = (np.array(space.names), "")
    return {name: Series((name,), np.ravel(np.asarray(values)), unit) for name, (values, unit) in found.items()}


def _own_series(result: Run) -> dict[str, Series]:
    names = axis_names(result.space)
    species = _species_axis(result)
    labels = {
        "energy": ((), "ms^-1" if result.in_laboratory else ""),
        "natural_populations": (("orbital",), ""),
        "density": ((*species, *names), _length_unit(result, -len(names))),
        "momentum_distribution": ((*species, *(f"k{x}" for x in names)), _length_unit(result, len(names))),
    }
    found = {"energy": result.energy, **result.map(_of_state)}
    found |= {name: getattr(result, name) for name in ("sampling_error", "beyond_grid") if name in result.series}
    if np.any(np.asarray(result.series["correction_size"]) > 0):
        found["correction_size"] = result.correction_size
    own = {name: (*labels.get(name, ((), "")), np.asarray(values)) for name, values in found.items()}
    return {name: Series(("time", *axes), values, unit) for name, (axes, unit, values) in own.items()}


def _is_same(known: Series, values: np.ndarray) -> bool:
    if known.values.size != values.size:
        return False
    return np.allclose(known.values.ravel(), values.ravel(), 1e-9, 1e-12, equal_nan=True)


def _observed(name: str, values: np.ndarray, result: Run, own: dict[str, Series]) -> Series:
    """An observable with its axes, which are known if it is one of our distributions or has a case file's name."""
    for known in own.values():
        if values.ndim > 1 and _is_same(known, values):
            return known._replace(values=values.reshape(known.values.shape))
    base = result.space.base
    names = axis_names(result.space)
    if result.flight and name.removesuffix("_error") == "time_of_flight":
        axes = ("time", *_species_axis(result), *(f"{x}_flown" for x in names))
        return Series(axes, values, _length_unit(result, -len(names)))
    plain = next((name.removesuffix(f"_{x}") for x in result.space.names if name.endswith(f"_{x}")), name)
    prefix = {"density": "", "momentum_distribution": "k", "structure_factor": "k"}.get(plain)
    if prefix is not None and values[0].size == base.size:
        return Series(("time", *(prefix + x for x in names)), values.reshape(-1, *base.shape))
    if plain == "current" and result.on_grid and values[0].size == len(names) * result.space.size:
        direction = ("direction",) if len(names) > 1 else ()
        axes = ("time", *direction, *_species_axis(result), *names)
        return Series(axes, values)
    if plain in _OF_PAIRS and values[0].size == base.size**2:
        first = [_OF_PAIRS[plain] + x for x in names]
        return Series(("time", *first, *(f"{x}_2" for x in first)), values.reshape(-1, *base.shape * 2))
    return Series(("time", *(f"{name}_{k}" for k in range(values.ndim - 1))), values)


def labelled(result: Run, message: str, warnings: list[str]) -> Labelled:
    if np.ndim(result.times) != 1:
        raise ValueError("This result holds several runs, from vmap. Export them one by one.")
    axes = _axes(result)
    own = _own_series(result)
    series = dict(own)
    errors = result.errors

    def add(name: str, found: Series) -> str:
        """A name that is taken by something else gets a suffix."""
        while name in (*axes, "orbital") or (name in series and not _is_same(series[name], found.values)):
            name += "_observed"
        series.setdefault(name, found)
        return name

    stored_as: dict[str, str] = {}
    observed = result.observables
    sampling_errors = [name for name in observed if name.endswith("_error") and name.removesuffix("_error") in observed]
    for name in (*(x for x in observed if x not in sampling_errors), *sampling_errors):
        # The error of an observable that had to change its name follows it.
        wanted = f"{stored_as[name.removesuffix('_error')]}_error" if name in sampling_errors else name
        stored_as[name] = add(wanted, _observed(name, np.asarray(observed[name]), result, own))
    for name, values in errors.items():
        of = series[key := stored_as.get(name, name)]
        add(f"{key}_uncertainty", of._replace(values=np.reshape(values, of.values.shape)))
    for name in {axis for x in series.values() for axis in x.axes} - set(axes):
        if name.removesuffix("_2") in axes:
            axes[name] = axes[name.removesuffix("_2")]._replace(axes=(name,))
    about: dict[str, str | int] = {"order": str(result.solved.label), "closure": result.closure}
    about |= {"particles": int(result.state.count), "modes": result.modes, "message": message}
    return Labelled(axes, series, about | {"warnings": "\n".join(warnings), "bbgky_jax_version": __version__})


def to_dataset(table: Labelled) -> "xarray.Dataset":
    try:
        import xarray
    except ImportError:
        raise ModuleNotFoundError("This needs xarray. Install it with pip install xarray.", name="xarray") from None

    def variables(group: dict[str, Series]) -> dict[str, "xarray.Variable"]:
        return {
            name: xarray.Variable(x.axes, x.values, {"units": x.unit} if x.unit else {}) for name, x in group.items()
        }

    return xarray.Dataset(variables(table.series), variables(table.axes), table.about)
