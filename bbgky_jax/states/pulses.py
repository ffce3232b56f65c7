"""A one-body unitary that acts at once: a Rabi pulse, a kick or a phase imprint."""

from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from ..base import Array, Scalar, allowance, as_array, as_scalar, check_takes, is_function, is_traced, program, show
from ..dynamics.pulses import Pulse, PulseTrain
from ..dynamics.representations.base import Layout
from ..fock.components import Matrices
from ..systems.matrices import at_all_points
from ..systems.spaces import Space
from .state import State, check_state, noted_closure, noting_closure

PulseLike = ArrayLike | Callable[..., ArrayLike]
Pulses = Mapping[float, PulseLike] | Sequence[tuple[Scalar, PulseLike]] | None
_UNITARY = 1e-8  # The defect of u†u that is forgiven.


def _diagonal(values: Array, space: Space) -> Matrices:
    count = len(space.names) or 1
    return np.eye(count)[..., None] * (values * np.ones(space.shape)).reshape(count, 1, -1)


def _of_place(name: str, f: Callable[..., ArrayLike], space: Space) -> Matrices:
    check_takes(name, f, len(space.coordinates), "one array for each coordinate")
    at_one_point = np.squeeze(jax.tree.map(lambda x: np.zeros(np.shape(x)), f(*(x.flat[0] for x in space.coordinates))))
    if at_one_point.ndim == 2 and space.names:
        return as_array(name, at_all_points(name, f, space))
    if at_one_point.ndim:
        raise ValueError(f"{name} must give one phase factor a point, or with several components a matrix over them.")
    return _diagonal(as_array(name, f(*space.coordinates)), space)


def _check(name: str, pulse: Pulse, kind: Layout) -> None:
    if is_traced(pulse):
        return
    u = np.asarray(pulse.values)
    u = np.moveaxis(u, -1, 0) if pulse.is_local else u
    defect = np.abs(u.conj().swapaxes(-1, -2) @ u - np.eye(u.shape[-1])).max()
    if defect > allowance(u, _UNITARY):
        raise ValueError(
            f"{name} is not unitary: u†u differs from 1 by up to {defect:.3g}. "
            "Give exp(−i θ σ / 2) for a rotation, or exp(1j * phase) for a phase."
        )
    alike = np.eye(u.shape[-1]) if pulse.is_local else kind.basis.alike
    if kind.basis.species and np.abs(u * (1 - alike)).max() > _UNITARY:
        raise ValueError(f"{name} turns one species into another, which a Mixture forbids. Use a Spinor.")


def as_pulse(name: str, u: PulseLike, kind: Layout) -> Pulse:
    space, count, modes = kind.space, len(kind.space.names), kind.modes
    values = _of_place(name, u, space) if is_function(u) else as_array(name, u)
    if is_function(u):
        pulse = Pulse(values)
    elif count and values.shape == (count, count):
        pulse = Pulse(values[..., None])
    elif values.shape == (modes, modes):
        pulse = Pulse(values)
    elif values.shape in (space.shape, space.base.shape):
        pulse = Pulse(_diagonal(values, space))
    else:
        matrices = f"{(count, count)} over the components, " * bool(count) + f"{(modes, modes)} over the modes"
        raise ValueError(
            f"{name} has shape {values.shape}. Give a matrix, {matrices}, or a function of the coordinates."
        )
    _check(name, pulse, kind)
    return pulse


def timed_pulses(given: Pulses | PulseTrain, kind: Layout) -> PulseTrain | None:
    """From the option of a run."""
    if isinstance(given, PulseTrain):  # That of an earlier run.
        return given
    pairs = list(given.items()) if isinstance(given, Mapping) else given or []
    if not isinstance(pairs, tuple | list) or not all(isinstance(x, tuple | list) and len(x) == 2 for x in pairs):
        raise TypeError(f"pulses must be a dict from times to unitaries, or a list of such pairs, not {show(given)}.")
    if not pairs:
        return None
    times = [as_scalar("the time of a pulse", t) for t, _ in pairs]
    distinct = {id(u): u for _, u in pairs}
    pulses = {key: as_pulse("A pulse", u, kind) for key, u in distinct.items()}
    return PulseTrain.of(times, [pulses[id(u)] for _, u in pairs])


@program
def _pulsed(state: State, pulse: Pulse) -> State:
    kind = state.representation
    return State(*pulse.on_state(kind, state.coefficients, state.packed_orbitals), state.count, kind)


def pulse(state: State, u: PulseLike) -> State:
    """The state once the one-body unitary `u` has acted on every atom.

    `u` is a matrix over the components or over the modes. Or it is a function of the coordinates, which gives a phase
    factor, as for a kick or an imprint, or a matrix over the components. For pulses within a run, see `solve`.
    """
    check_state(state)
    state.holds(1)
    if not state.has_points or state.coefficients.shape != state.representation.shape:
        raise ValueError("pulse needs one whole state, with its orbitals. Use result.state.")
    return noting_closure(_pulsed(state, as_pulse("u", u, state.representation)), noted_closure(state))
