"""One array over several devices.

An array knows its devices, also while it is traced. So these functions follow it, and do nothing on one device. The
compiler splits sums and elementwise work by itself. It would gather all rows for an FFT, so that needs `on_devices`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .checks import is_traced, show
from .compiling import is_transformed
from .devices import gpu_room, local_devices
from .numbers import Array, T

Mesh = jax.sharding.Mesh | AbstractMesh | None  # The devices that share an array. None stands for one.
Devices = Sequence[jax.Device] | None  # As users name them.
_AXIS = "shares"
_PIECES = 8  # In which an array of several processes comes to the host. Each device holds one whole meanwhile.
_taken = contextvars.ContextVar("taken", default=False)


@contextlib.contextmanager
def devices_taken() -> Iterator[None]:
    """A context in which the devices share the members of a batch, and so cannot share one member too."""
    token = _taken.set(True)
    try:
        yield
    finally:
        _taken.reset(token)


def mesh_over(given: Devices, gains: Callable[[int], bool]) -> Mesh:
    """The mesh of the given devices. By default it has those of this process, if the work `gains` from so many."""
    if given is None:
        given = local_devices()[: None if gains(len(local_devices())) else 1]
    if not isinstance(given, list | tuple) or not given or not all(isinstance(x, jax.Device) for x in given):
        raise TypeError(f"devices must be a list of JAX's devices, such as jax.devices(), not {show(given)}.")
    if len(given) == 1 or _taken.get():
        return None
    return jax.sharding.Mesh(np.array(given), (_AXIS,), axis_types=(AxisType.Auto,))


def mesh_of(x: Array) -> Mesh:
    sharding = jax.typeof(x).sharding if is_traced(x) else getattr(x, "sharding", None)
    if isinstance(sharding, NamedSharding) and _AXIS in sharding.mesh.auto_axes:
        return sharding.mesh
    return None


def parts_of(mesh: Mesh) -> int:
    return 1 if mesh is None else mesh.size


def spans_processes(mesh: Mesh) -> bool:
    return isinstance(mesh, jax.sharding.Mesh) and mesh.is_multi_process


def bytes_in_one_memory(size: int, mesh: Mesh) -> int:
    """The part of so many bytes that one memory holds. The devices of a CPU have theirs in common."""
    alike = len(mesh.local_devices) if isinstance(mesh, jax.sharding.Mesh) else parts_of(mesh)
    return size * (alike if gpu_room() is None else 1) // parts_of(mesh)


def sharded(x: Array, mesh: Mesh, axis: int | None = -1) -> Array:
    """The array in equal parts along the axis, one a device.

    Without an axis, or if it does not divide, each has all.
    """
    if mesh is None:
        return x
    split: list[str | None] = [None] * x.ndim
    if axis is not None and x.shape[axis] % mesh.size == 0:
        split[axis] = _AXIS
    sharding = NamedSharding(mesh, PartitionSpec(*split))
    if is_traced(x) or is_transformed():
        return jax.lax.with_sharding_constraint(x, sharding)
    if mesh_of(x) == mesh:
        return jax.device_put(x, sharding)
    return jax.make_array_from_callback(x.shape, sharding, on_host(x).__getitem__)


def everywhere(tree: T, mesh: Mesh) -> T:
    """The tree, replicated on every device."""
    return jax.tree.map(lambda x: sharded(x, mesh, None), tree)


def on_each(mesh: Mesh, f: Callable[..., T], *arguments: PyTree) -> T:
    """f(*arguments) on each device for itself. For a few rows, that is quicker than any exchange."""
    if mesh is None:
        return f(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    whole = PartitionSpec()

    def alone(arrays: PyTree) -> T:
        return f(*eqx.combine(arrays, rest))

    return jax.shard_map(alone, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(arrays)


def on_devices(
    f: Callable[[PyTree, PyTree], PyTree], mesh: Mesh, shared: PyTree, batch: PyTree, axis: int = -1
) -> PyTree:
    """f(shared, batch), with each device taking an equal part of the first axis. Outside, they share along `axis`."""
    if mesh is None:
        return f(shared, batch)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    split = PartitionSpec(_AXIS)
    whole = PartitionSpec()

    def part(arrays: PyTree, batch: PyTree) -> PyTree:
        return f(eqx.combine(arrays, rest), batch)

    mapped = jax.shard_map(part, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    place = functools.partial(jax.tree.map, lambda x: sharded(x, mesh, axis))
    return place(mapped(arrays, place(batch)))


def by_rows(f: Callable[[Array], Array], rows: Array, axis: int = 0) -> Array:
    """f(rows), where f takes each row for itself. They run along this axis, in its value too."""
    if (mesh := mesh_of(rows)) is None:
        return f(rows)
    rows = jnp.moveaxis(rows, axis, 0)
    padded = jnp.pad(rows, [(0, -len(rows) % mesh.size)] + [(0, 0)] * (rows.ndim - 1))
    found = on_devices(lambda _, own: jnp.moveaxis(f(jnp.moveaxis(own, 0, axis)), axis, 0), mesh, None, padded)
    return jnp.moveaxis(found[: len(rows)], 0, axis)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _piece(x: Array, first: Array, length: int, axis: int) -> Array:
    return sharded(jax.lax.dynamic_slice_in_dim(x, first, length, axis), mesh_of(x), None)


def on_host(x: Array) -> np.ndarray:
    """The array in NumPy. If several processes share it, each of them must make this call."""
    if not isinstance(x, jax.Array) or x.is_fully_addressable or x.is_fully_replicated:
        return np.asarray(x)
    axis = int(np.argmax([n * (n == own) for n, own in zip(x.shape, x.sharding.shard_shape(x.shape))]))
    length = -(-x.shape[axis] // _PIECES) if x.ndim > 1 else len(x)
    whole = np.empty(x.shape, x.dtype)
    for first in np.minimum(range(0, x.shape[axis], length), x.shape[axis] - length):
        whole[(slice(None),) * axis + (slice(first, first + length),)] = _piece(x, first, length, axis)
    return whole


def in_reach(tree: T) -> T:
    """The tree with the arrays of several processes `on_host`, so that each process can go on without the others."""
    return jax.tree.map(lambda x: on_host(x) if spans_processes(mesh_of(x)) else x, tree)
