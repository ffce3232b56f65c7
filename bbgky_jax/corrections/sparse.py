"""The change of least 1-norm, by linear programming on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from ..base import TINY, Array, refuse_derivative
from .base import Outcome
from .constraints import Projector

_REASON = "Purification(norm=1) solves a linear program, so it cannot be differentiated. Use norm=2."


def _triangles(size: int) -> np.ndarray:
    """Rows are the packed matrices that the real and imaginary upper triangles multiply."""
    units = np.eye(size * size).reshape(-1, size, size)
    i, j = np.divmod(np.arange(size * size), size)
    return (units + np.sign(j - i)[:, None, None] * units.swapaxes(1, 2)).reshape(size * size, -1)


def _basis_pursuit(
    projector: np.ndarray, rows: np.ndarray, wanted: np.ndarray, active: np.ndarray
) -> tuple[np.ndarray, np.bool_]:
    projector, rows, wanted, active = map(np.asarray, (projector, rows, wanted, active))
    size = rows.shape[1]
    fixed = scipy.linalg.null_space(projector, rcond=1e-6).T
    triangles = _triangles(size)
    a = np.concatenate([fixed, rows[active].reshape(-1, size * size)]) @ triangles.T
    scale = np.abs(wanted[active]).max(initial=TINY)  # HiGHS's tolerances are absolute.
    b = np.concatenate([np.zeros(len(fixed)), wanted[active] / scale])
    program = scipy.optimize.linprog(np.ones(2 * size * size), A_eq=np.hstack([a, -a]), b_eq=b, method="highs")
    if not program.success:
        return np.zeros((size, size)), np.True_
    return scale * (np.subtract(*np.split(program.x, 2)) @ triangles).reshape(size, size), np.False_


def sparsest_change(rows: Array, wanted: Array, switch: Array, project: Projector) -> Outcome:
    """Like `smallest_change`, in the sum of |Re| and |Im| over the upper triangle."""
    shape = rows.shape[1:]
    count = rows[0].size
    projector = jax.vmap(project)(jnp.eye(count).reshape(count, *shape)).reshape(count, count)
    change, failed = jax.pure_callback(
        _basis_pursuit,
        (jax.ShapeDtypeStruct(shape, float), jax.ShapeDtypeStruct((), bool)),
        *refuse_derivative((projector, rows, wanted), _REASON),
        switch > 0,
        vmap_method="sequential",
    )
    return Outcome(project(change), failed)
