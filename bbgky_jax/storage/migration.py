"""The Wigner ensembles of format versions 2 to 4 that were unit vectors, as today's samples."""

import numpy as np
import scipy

from ..fields.draws import keys_from
from ..methods.wigner.representation import SETS, Samples

UNIT_VECTORS = "wigner"  # Their representation's name. It had the shape (sets, 2, modes, samples a set).
_SEED_BITS = 32


def from_unit_vectors(stored: np.ndarray, kind: Samples) -> np.ndarray:
    """The coefficients of samples with the same ρ₁. Their norms get the small spread that a sample's has."""
    real, imaginary = stored.reshape(SETS, 2, kind.modes, -1).transpose(1, 0, 3, 2)
    units = (real + 1j * imaginary).reshape(kind.samples, kind.modes)
    # The seed is read off the signs of some differences, which are random.
    probes = (units[: 2 * _SEED_BITS] @ np.exp(1j * np.arange(1, kind.modes + 1))).real
    seed = (probes[0::2] > probes[1::2]) @ 2 ** np.arange(_SEED_BITS)
    orbital = (units @ units[0].conj()).conj() @ units  # One power of ρ₁ finds any condensate well enough.
    drawn = kind.at_fixed_number(units, orbital, keys_from(seed, kind.samples))

    rows = np.asarray(kind.rows(drawn))
    scaled = units * np.sqrt(1 + kind.modes * kind.half)
    now, wanted = (scipy.linalg.sqrtm(x.conj().T @ x) for x in (rows, scaled))
    return np.asarray(kind.joined(rows @ np.linalg.pinv(now) @ wanted, kind.keys(drawn)))
