"""How a search for a stationary state gives up."""

import math

from ..states.state import State


class NotConverged(RuntimeError):
    """The error that a search for a stationary state has not reached its goal.

    Args:
        message: What went wrong, and what to try.
        state: The closest that the search came, if it began.
        residual: The residual of that state.

    Examples:
        >>> try:
        ...     state = bb.ground_state(bb.bose_hubbard(2, J=1.0, U=0.02), 10, 1)
        ... except bb.NotConverged as failure:
        ...     state = failure.state
    """

    def __init__(self, message: str, state: State | None = None, residual: float = math.inf) -> None:
        super().__init__(message)
        self.state = state
        self.residual = residual

    def __reduce__(self) -> tuple[type, tuple[str, State | None, float]]:
        return NotConverged, (str(self), self.state, self.residual)
