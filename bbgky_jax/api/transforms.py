"""From one state to another: with more modes or components, on another grid, or after a pulse."""

from ..methods.table import method_of
from ..states.arguments import ModeCounts, Spin, as_spin
from ..states.pulses import PulseLike, as_pulse
from ..states.state import State, check_state
from ..states.transform import pulsed
from ..systems.base import System, check_system
from ..systems.grids import AbstractGrid
from ..systems.overlaps import check_other_grid, overlaps
from ..systems.spaces import is_grid, is_spinor


def embed(system: System, state: State, modes: ModeCounts = None, *, spin: Spin | None = None) -> State:
    """The same state with further, empty modes.

    Args:
        system: On a fixed basis, the state's modes become the first of this system's.
        state: A `State`.
        modes: On a grid, the new number of orbitals. The further ones are made from the lowest eigenstates of h.
        spin: Makes a state of one component one of a `Spinor`, with these amplitudes of the components. It keeps its
            correlations, and the other directions of the spin start empty.

    Returns:
        A `State`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.embed(bb.bose_hubbard(3), state).modes
        3
    """
    check_system(system)
    check_state(state)
    if spin is not None:
        spin = as_spin(spin, system.space)
        if state.space.names or not state.representation.basis.fits(system.space.base):
            raise ValueError(
                f"With spin, state must be that of one component on {system.space.base}. To turn a spinor, use pulse."
            )
        return method_of(state.representation).into_spinor(system, state, modes, spin)
    if is_spinor(system.space) and not state.space.names:
        raise ValueError("To embed one component in a Spinor, give spin: the amplitudes of its components.")
    if (state.on_grid or is_grid(system.space) or is_spinor(state.space)) and state.space != system.space:
        raise ValueError(f"state lives on {state.space}, but system on {system.space}. They must share the grid.")
    return method_of(state.representation).embed(system, state, modes)


def regrid(state: State, grid: AbstractGrid) -> State:
    """The same state on another grid, which is usually wider or finer. It refuses to lose atoms.

    At the order "bogoliubov", the modes that are new start empty.

    Args:
        state: A state on moving orbitals, or of the order "bogoliubov".
        grid: The new grid.

    Returns:
        A `State`.

    Examples:
        >>> trap = bb.GridSystem(bb.FourierGrid(32, -8, 8), lambda x, t: x**2 / 2, bb.Contact(0))
        >>> state = bb.condensate(trap, 10, 1)
        >>> bb.regrid(state, bb.FourierGrid(64, -8, 8)).density().shape
        (64,)
    """
    check_state(state)
    state.check_order(1)
    old = check_other_grid("regrid", grid, state.space.base)
    if not state.has_points or state.coefficients.shape != state.representation.shape:
        raise ValueError("regrid needs one whole state, with its orbitals. Use result.state.")
    matrices = [overlaps(*pair) for pair in zip(grid.axes, old.axes)]
    return method_of(state.representation).regrid(state, grid, matrices)


def pulse(state: State, u: PulseLike) -> State:
    """The state once a one-body unitary has acted on every atom. For pulses within a run, see `solve`.

    Args:
        state: A `State`.
        u: A matrix over the components or over the modes. Or a function of the coordinates, which gives a phase factor,
            as for a momentum kick or an imprint, or a matrix over the components.

    Returns:
        A `State`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(bb.pulse(state, [[0, 1], [1, 0]]).density().round(3) + 0.0)
        [0. 1.]
    """
    check_state(state)
    state.check_order(1)
    if not state.has_points or state.coefficients.shape != state.representation.shape:
        raise ValueError("pulse needs one whole state, with its orbitals. Use result.state.")
    return pulsed(state, as_pulse("u", u, state.representation))
