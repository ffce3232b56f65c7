"""Why a run has stopped early, or why its derivative cannot be believed."""

from ..states.cursor import Soundness, Status
from .mistakes import WALL

REASONS = {
    Status.PAUSED: "the run was interrupted near t = {t:.6g}. `bbgky resume` finishes it.",
    Status.BLEW_UP: "the solution blew up near t = {t:.6g}. {remedy} With fixed steps, lower dt.",
    Status.STEP_VANISHED: "the solution blew up near t = {t:.6g}, where the step shrank to nothing. {remedy}",
    Status.NOT_FINITE: (
        "the equations gave NaN or infinity near t = {t:.6g}. "
        "Check the drives and the closure there, and whether a drive leaves the range of a table."
    ),
    Status.STALLED: (
        "the steps became too small to finish near t = {t:.6g}, as the equations turned stiff. "
        "Try correction=PositivityFlow(), a wider switch in EomCorrection, or a looser tolerance."
    ),
    Status.STALLED_AT_WALL: "the steps became too small to finish near t = {t:.6g}. " + WALL,
    Status.NOT_HERMITIAN: (
        "the Hamiltonian is not Hermitian near t = {t:.6g}, or its interaction lacks the exchange symmetry. "
        "Check the signs and conjugates in the drives there."
    ),
    Status.SYMMETRY_BROKEN: "a drive breaks the correction's symmetry near t = {t:.6g}. Leave symmetry out.",
    Status.NEGATIVE_RATE: "a rate of the dissipation is negative near t = {t:.6g}. Check its drive there.",
    Status.UNSTABLE_CLOSURE: (
        "the cluster closure is spuriously unstable here, and by t = {t:.6g} it has amplified errors fiftyfold. "
        "It is the default only with a correction of RDMs, or at a high order. Use UrsellClosure() at a lower order, "
        "with CumulantDamping() or no correction. To go on regardless, name ClusterClosure()."
    ),
    Status.TOO_FEW_ATOMS: (
        'near t = {t:.6g}, a component has fewer atoms than modes, and "wigner" cannot lose two or three of them at '
        "once from such empty modes. Use fewer points, order 1, or no such loss for that component."
    ),
    Status.RESONANT: (
        "near t = {t:.6g}, the fixed step is beyond the resonance of the grid's fastest waves, and makes them grow. "
        "Use dt = {step:.2g} or less, or leave dt out."
    ),
    Status.OUT_OF_STEPS: "max_steps ran out near t = {t:.6g}. Raise it, or loosen the tolerance.",
    Status.SOLVER_FAILED: "the diffrax solver failed near t = {t:.6g}. Try the default solver and adjoint.",
}
UNSOUND = {
    Soundness.UNSTABLE_STEP: (
        "The fixed step dt is unstable for the derivative, although the value may be good. "
        "Lower dt, or leave it out for adaptive steps."
    ),
    Soundness.HIDDEN_JUMP: (
        "A drive jumps at a time that depends on what is being differentiated, and the derivative would miss that. "
        "Name that time, as a function of the same parameters, in the breaks of a Drive."
    ),
    Soundness.NOISE_AT_ZERO: (
        'At the order "wigner", the noise of a jump grows as the root of its rate, so it has no slope by a rate of 0. '
        "Differentiate at a small positive rate."
    ),
    Soundness.UNCONVERGED: (
        "A purification did not converge, and the derivative of such an iteration means nothing. "
        "Shorten its interval, or use PositivityFlow()."
    ),
    Soundness.TOO_SENSITIVE: (
        "This run amplifies small changes so much that its derivative depends on the errors of the steps. "
        "Shorten the run. A lower rtol reaches only a little further."
    ),
}
# More steps or a looser tolerance would only carry such a run further astray.
ASTRAY = "the steps ran out near t = {t:.6g}, as the solution had become unphysical. {remedy}"
