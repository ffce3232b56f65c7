"""The layout of a result in HDF5. docs/result-format.md describes it for readers."""

import dataclasses
import json
import zlib
from collections.abc import Mapping
from typing import NamedTuple, cast

import h5py
import jax
import numpy as np

from ..base import Array, Json, raise_version
from ..fock.packing import pack
from ..methods.hierarchy.rdm import Rdm
from ..methods.table import method_of, stored_as, stored_name
from ..methods.wigner.representation import Samples
from ..states.bases import FixedBasis, Species
from ..states.cursor import CORRECTION_TOTALS, Cursor, StepState
from ..states.notes import Notes, read_notes
from ..states.profiles import Profiled
from ..states.representation import Representation
from ..states.run import ERRORS, Run
from ..states.state import State, kept_as
from ..systems.grids import AbstractGrid, ProductGrid, describe, described
from ..systems.spaces import Sites, Stacked, axis_names, is_spinor
from .migration import UNIT_VECTORS, from_unit_vectors

_SERIES = "energy steps correction_size correction_failed edges lowest_pair_population sampling_error".split()
_SERIES += "depletion coarseness beyond_grid mean_field speeds shift_noise least_variance thawing".split()
_SERIES += "norm commutator counted_atoms borrowed amplification".split()
_HEADER = 11 + CORRECTION_TOTALS  # The numbers in a checkpoint before its two state vectors.


class Checkpoint(NamedTuple):
    sequence: int
    stop: int  # The next stop of the run's schedule, or −1 if it is the one after `cursor.saved_t`.
    cursor: Cursor


def _key(field: dataclasses.Field) -> str:
    return field.metadata.get("stored_as", field.name)


def encode_representation(representation: Representation) -> str:
    space = representation.space.base
    fields: dict[str, Json] = {"sites": space.shape}
    if isinstance(space, AbstractGrid):
        fields = {"axes": describe(space), "product": isinstance(space, ProductGrid)}
        fields |= {} if representation.basis.moves else {"fixed": True}
    if is_spinor(representation.space):
        fields["components"] = representation.space.names
    if names := representation.space.species:
        fields["species"] = {name: x._asdict() for name, x in zip(names, representation.basis.species)}
    own = {_key(field): getattr(representation, field.name) for field in dataclasses.fields(representation)[1:]}
    kind = {"wave": representation.label == "full", "representation": stored_name(representation)}
    return json.dumps({**fields, "modes": representation.modes, **own, **kind})


def _decode_space(fields: dict[str, Json]) -> Sites | AbstractGrid:
    if "sites" in fields:
        return Sites(tuple(fields["sites"]))
    grid = described(fields["axes"])
    return grid if fields["product"] else grid.axes[0]


def decode_representation(text: str) -> Representation:
    fields = json.loads(text)
    if fields.get("representation") == UNIT_VECTORS:
        fields |= {"representation": "samples", "sobol": True}
    base = _decode_space(fields)
    species = {name: Species(**x) for name, x in fields.get("species", {}).items()}
    names = tuple(fields.get("components", species))
    space = Stacked(base, names, is_spinor=not species) if names else base
    name = fields.get("representation", "wavefunction" if fields["wave"] else "rdm")
    method = stored_as(name)
    basis = FixedBasis if fields.get("fixed") else method.basis_on(space)
    kind = cast(type[Representation], method.representations[name] if fields["order"] else method.summary)
    own = {field.name: fields.get(_key(field), field.default) for field in dataclasses.fields(kind)[1:]}
    return kind(basis(space, fields["modes"], tuple(species.values())), **own)


def encode_checkpoint(checkpoint: Checkpoint) -> np.ndarray:
    """The checkpoint as one vector, led by the checksum of the rest."""
    sequence, stop, c = checkpoint
    numbers = [0, sequence, stop, c.t, c.saved_t, c.saved_steps, *c.step_state[:5], *c.correction_totals]
    parts = np.array(numbers, float), np.ravel(c.y), np.ravel(c.saved_y), c.step_state.step_sizes
    vector = np.concatenate(parts).astype("<f8")
    vector[0] = zlib.crc32(vector[1:].tobytes())
    return vector


def _states_and_step_sizes(numbers: np.ndarray, solved: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kind = decode_representation(solved)
    if json.loads(solved).get("representation") == UNIT_VECTORS:
        y, saved_y = (from_unit_vectors(x, cast(Samples, kind)) for x in np.split(numbers, 2))
        return y, saved_y, np.zeros(0)
    y, saved_y, step_sizes = np.split(numbers, [kind.size, 2 * kind.size])
    return y.reshape(kind.vector_shape), saved_y.reshape(kind.vector_shape), step_sizes


def latest_checkpoint(group: h5py.Group) -> Checkpoint:
    """The newer of the whole checkpoints. A crash can tear only the one that was being written."""
    whole = [vector for vector in group["checkpoints"][()] if vector[0] == zlib.crc32(vector[1:].tobytes())]
    if not whole:
        raise OSError("it has no intact checkpoint")
    vector = max(whole, key=lambda vector: vector[1])
    sequence, stop, t, saved_t, saved_steps, step, rejected, steps, mark, status = map(np.asarray, vector[1:11])
    y, saved_y, step_sizes = _states_and_step_sizes(vector[_HEADER:], group.attrs["solved"])
    step_state = StepState(step, rejected.astype(bool), steps.astype(int), mark, status.astype(int), step_sizes)
    cursor = Cursor(t, y, saved_t, saved_y, saved_steps.astype(int), vector[11:_HEADER], step_state)
    return Checkpoint(int(sequence), int(stop), cursor)


def _derived(state: State) -> dict[str, Array]:
    orders = range(1, state.representation.dense_order + 1)
    derived = {f"natural_populations/{order}": state.natural_populations(order) for order in orders}
    if state.representation.lossy:
        derived["atoms"] = state.atoms
    if state.has_points:
        derived["density"] = state.density()
    if state.representation.dense_order:
        return derived | {"rdm/1": state.rdm(1)}
    return derived | {"profiles": cast(Profiled, state.representation).profiles(state.coefficients)}


def columns(states: State, series: Mapping[str, Array], observed: Mapping[str, Array]) -> dict[str, Array]:
    """Every dataset that has time as its first axis, by its path."""
    found = {**series, "states/body": states.coefficients, **states.map(_derived)}
    found |= {} if states.packed_orbitals is None else {"states/frame": states.packed_orbitals}
    return found | {f"observables/{name}": values * 1.0 for name, values in observed.items()}


def version_for(representation: Representation) -> int:
    """The first format that can hold it."""
    return max(method_of(representation).format_version(representation), 4 if is_spinor(representation.space) else 1)


def write_header(
    group: h5py.Group, times: Array, states: State, solved: Representation, case: str, notes: Notes
) -> None:
    """All that is known before the run starts."""
    group.attrs.update(solved=encode_representation(solved), kept=encode_representation(states.representation))
    raise_version(group.file, version_for(solved))
    group.attrs.update(case=case, closure=notes.closure, particles=int(np.ravel(states.count)[0]))
    if notes.legend.in_laboratory:
        group.attrs.update(length_unit="um", time_unit="ms")
    group["times"] = times
    base = solved.space.base
    group["grid/momentum_weights"] = base.momentum_weights
    for name, momenta in zip(axis_names(base), base.momenta):
        group[f"grid/k{name}"] = momenta.ravel()
    if isinstance(base, AbstractGrid):
        group["grid/weights"] = base.weights
        for name, axis in zip(axis_names(base), base.axes):
            group[f"grid/{name}"] = axis.x


def write_result(group: h5py.Group, run: Run) -> None:
    if np.ndim(run.times) != 1:
        raise ValueError("This result holds several runs, from vmap. Save them one by one, or use sweep.")
    times, cursor = jax.device_get((run.times, run.cursor))
    write_header(group, times, run.states, run.solved, run.case, run.notes)
    group["notes"] = np.bytes_(run.notes.text)
    for path, values in columns(run.states, run.series, run.observed).items():
        values = np.array(values)
        values[times > cursor.saved_t] = np.nan
        group[path] = values
    group.update({f"measured/{name}": np.asarray(x) for name, x in (run.measured or {}).items()})
    group["t_end"] = cursor.saved_t
    group["checkpoints"] = np.stack([encode_checkpoint(Checkpoint(sequence, -1, cursor)) for sequence in (0, 1)])


def stored_notes(group: h5py.Group) -> Notes:
    """Early files have none."""
    return read_notes(bytes(group["notes"][()])) if "notes" in group else Notes()


def read_result(group: h5py.Group, *, light: bool = False, most: int | None = None) -> Run:
    """The stored result. To save memory, `light` reads only ρ₁ or the profiles, and `most` thins the times."""
    try:
        times = group["times"][()]
        cursor = latest_checkpoint(group).cursor
        solved = decode_representation(group.attrs["solved"])
        kept = decode_representation(group.attrs["kept"])
        rows = np.linspace(0, len(times) - 1, most).astype(int) if most and most < len(times) else slice(None)
        times = times[rows]
        filled = int(np.sum(times <= cursor.saved_t))

        def read(path: str) -> Array:
            """Rows past the checkpoint may be torn. In memory they repeat the last good one, as after a solve."""
            values = group[path][rows]
            values[filled:] = values[filled - 1]
            return values

        series = {name: read(name) for name in _SERIES if name in group}
        series |= {ERRORS + name: read(ERRORS + name) for name in group.get("errors", ())}
        count = np.full(len(times), float(group.attrs["particles"]))
        if light and "profiles" in group:
            states = State(read("profiles"), None, count, kept_as(solved, 0))
        elif light:
            states = State(pack(read("rdm/1")), None, count, Rdm(kept.basis, 1))
            if "natural_populations/2" in group:
                series["lowest_pair_population"] = group["natural_populations/2"][rows, -1]
        else:
            states = State(read("states/body"), read("states/frame") if "states/frame" in group else None, count, kept)
        measured = None
        if "measured" in group and isinstance(rows, slice):
            measured = {name: data[...] for name, data in group["measured"].items()}
        observed = {name: read(f"observables/{name}") for name in group.get("observables", ())}
        return Run(
            times, states, series, observed, cursor, solved, group.attrs["case"], stored_notes(group), measured=measured
        )
    except (KeyError, OSError, RuntimeError) as error:
        raise ValueError(f"{group.file.filename} is damaged: {error}") from error
