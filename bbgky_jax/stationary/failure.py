"""How a search for a stationary state gives up."""

import math

from ..states.state import State


class NotConverged(RuntimeError):
    """The search did not reach its goal. `state` is the closest that it came, if it began, with its `residual`."""

    def __init__(self, message: str, state: State | None = None, residual: float = math.inf) -> None:
        super().__init__(message)
        self.state = state
        self.residual = residual

    def __reduce__(self) -> tuple[type, tuple[str, State | None, float]]:
        return NotConverged, (str(self), self.state, self.residual)
