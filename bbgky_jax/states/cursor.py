"""Where a run stands: what the time loop carries, a result keeps and a checkpoint stores."""

import enum
from typing import NamedTuple

import numpy as np

from ..base import Array

CORRECTION_TOTALS = 2  # Its norm and its failures. They trail the solver's vector, and stay out of the error estimate.


class Status(enum.IntEnum):
    """Stored in result files, so the values are fixed."""

    OK = 0
    PAUSED = 1
    BLEW_UP = 2
    STEP_VANISHED = 3
    NOT_FINITE = 4
    STALLED = 5
    OUT_OF_STEPS = 6
    SOLVER_FAILED = 7
    NOT_HERMITIAN = 8
    SYMMETRY_BROKEN = 9
    STALLED_AT_WALL = 10
    NEGATIVE_RATE = 11
    UNSTABLE_CLOSURE = 12
    TOO_FEW_ATOMS = 13
    RESONANT = 14


class Soundness(enum.IntEnum):
    """Whether the derivative of a run can be believed, and else why not."""

    SOUND = 0
    UNSTABLE_STEP = 1
    HIDDEN_JUMP = 2
    TOO_SENSITIVE = 3
    NOISE_AT_ZERO = 4
    UNCONVERGED = 5


class StepState(NamedTuple):
    """What step control carries from one segment to the next."""

    step: Array  # The next step to try, in units of t. Zero before the first.
    rejected: Array  # Whether the last step was. The next one then may not grow.
    steps: Array
    mark: Array  # The time at the last test for a stall.
    status: Array
    step_sizes: Array = np.zeros(0)  # That of the split-step solver.
    # A checkpoint leaves out what follows.
    spurious_rate: Array = np.zeros(())  # The rate of the equation's `Hazard`, when it was last found.
    amplification: Array = np.zeros(())  # The integral of that rate.
    probe_growth: Array = np.zeros(())  # The logarithm of the factor by which the steps have stretched a tangent.
    soundness: Array = np.zeros((), int)

    @property
    def memory(self) -> tuple[Array, Array]:
        """What the split-step solver reads of it."""
        return self.step, self.step_sizes


class Cursor(NamedTuple):
    """Everything needed to carry on a run."""

    t: Array
    y: Array
    saved_t: Array  # The last save time that was reached, with the state and the step count there.
    saved_y: Array
    saved_steps: Array
    correction_totals: Array  # Since then: the integral of the correction's norm, and a measure of its failures.
    step_state: StepState


def start(t: Array, y: Array) -> Cursor:
    zero = np.asarray(0.0)
    none = np.asarray(0)
    return Cursor(t, y, t, y, none, np.zeros(CORRECTION_TOTALS), StepState(zero, np.asarray(False), none, t, none))
