"""Necessary conditions for the RDMs to belong to a state of N bosons."""

from collections.abc import Callable

import jax.numpy as jnp

from ..base import Array, as_scalar, check_choice, check_type, eigh
from ..fock import conditions
from ..fock.packing import unpack
from ..states.run import Run
from ..states.state import Measurable, State, check_source, tuples_left

_MATRICES = {"D": conditions.d_matrix, "Q": conditions.q_matrix, "G": conditions.g_matrix, "K": conditions.k_matrix}


def _matrix(state: State, kind: str) -> Array:
    moments = conditions.Moments.of(state.packed(2), state.modes, state.count)
    if state.representation.lossy:  # ρ₁ then no longer follows from ρ₂.
        moments = moments._replace(rho1=state.packed(1), atoms=tuples_left(state, 1), pairs=tuples_left(state, 2))
    return unpack(_MATRICES[kind](moments))


def _spectrum(state: State, kind: str) -> Array:
    return eigh(_matrix(state, kind))[0][::-1]


def _measure(f: Callable[[State, str], Array], source: Measurable, kind: str) -> Array:
    check_source(source, 2)
    check_choice("kind", kind, _MATRICES)
    return source.map(f, kind)


def condition_matrix(source: Measurable, kind: str) -> Array:
    """The matrix of a representability condition. All four are positive for a physical state.

    D[ab, cd] = ⟨a_c† a_d† a_b a_a⟩, Q[ab, cd] = ⟨a_c a_d a_b† a_a†⟩ and G[ab, cd] = ⟨a_a† a_b a_d† a_c⟩. K is G less
    ⟨a_a† a_b⟩⟨a_d† a_c⟩, normalised to trace 1.

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        kind: "D", "Q", "G" or "K".

    Returns:
        A matrix of shape (m², m²), for m modes.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(f"{bb.condition_matrix(state, 'D').trace().real:.1f}")  # N (N − 1)
        90.0
    """
    return _measure(_matrix, source, kind)


def condition_spectrum(source: Measurable, kind: str) -> Array:
    """The eigenvalues of `condition_matrix`, descending.

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        kind: "D", "Q", "G" or "K".

    Returns:
        An array of shape (m²,), for m modes.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bool(bb.condition_spectrum(state, "K")[-1] > -1e-12)
        True
    """
    return _measure(_spectrum, source, kind)


def first_negative(result: Run, which: int | str, threshold: float = -1e-10) -> Array:
    """The first save time at which an eigenvalue is below a threshold.

    Args:
        result: A run.
        which: The order of an RDM, or "D", "Q", "G" or "K".
        threshold: The eigenvalue that counts as negative.

    Returns:
        That time, or infinity if there is none.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> result = bb.solve(system, state, np.linspace(0, 1, 11))
        >>> print(bb.first_negative(result, 1))
        inf
    """
    check_type("result", result, Run, "a Result")
    values = condition_spectrum(result, which) if isinstance(which, str) else result.natural_populations(which)
    return jnp.where(values[..., -1] < as_scalar("threshold", threshold), result.times, jnp.inf).min(-1)
