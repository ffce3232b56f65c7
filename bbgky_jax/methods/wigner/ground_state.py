"""The ground state as a Wigner ensemble: a condensate, and the vacuum of its quasiparticles.

The recipe is that of Sinatra, Lobo and Castin, J. Phys. B 35, 3599.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np

from ...base import Array, Cause, Doubt, Split, collecting, program, warn
from ...diagnostics.table import DEPLETED
from ...fields.draws import Stored
from ...fields.rows import per_species
from ...states.abilities import mesh_for
from ...states.state import State
from ...stationary.failure import NotConverged
from ..base import Sampling, StateRequest
from ..bogoliubov.equilibrium import in_equilibrium
from ..bogoliubov.method import BogoliubovMethod
from ..bogoliubov.representation import Bogoliubov
from .representation import Samples

_DENSE = 128  # Modes, up to which all quasiparticles are found, however few the samples are.
_DEPLETED = (
    f"This ground state is drawn from quasiparticles, which is rough at its depletion of over {DEPLETED:.0%}. "
    'Use "full", or start from a weaker interaction and raise it slowly.'
)


def _gaussian(seed: int, samples: int, size: int) -> np.ndarray:
    """As `sampling.draws`. Its random phases would leave the samples no noise in the density."""
    return np.random.default_rng(seed).normal(size=(samples, 2 * size)).view(complex) / np.sqrt(2 * samples)


@program
def _drawn(state: State, kind: Samples, keys: Stored) -> Array:
    """b = A + Σ_k u_k β_k + v_k β_k*. A random column already is such a sum, and serves one sample."""
    own = cast(Bogoliubov, state.representation)
    phi, (shift, u, v) = own.parts(state.coefficients)
    exact = own.columns - own.samples
    keys, amplitudes = kind.vacuum(keys, exact)
    amplitudes *= np.sqrt(kind.particles)
    rows = shift.whole + amplitudes @ u.whole[:exact] + amplitudes.conj() @ v.whole[:exact]
    if own.samples:
        rows += np.sqrt(own.samples / 2) * (u + v).whole[exact:]
    whole = own.portions + kind.basis.mode_counts[0] * kind.half
    condensed = jnp.abs(whole - per_species(Split.of(rows).square, own.species_count)) / own.portions
    return kind.at_fixed_number(rows + jnp.sqrt(condensed) * phi.whole, phi.whole, keys)


def quasiparticle_vacuum(request: StateRequest) -> State:
    kind = request.representation
    is_sampled = kind.modes > max(kind.samples, _DENSE)
    sampling = Sampling(kind.samples, request.seed) if is_sampled else Sampling()
    vacuum = BogoliubovMethod().lay_out(request.system, kind.basis, "bogoliubov", kind.particles, sampling)
    vacuum.require(vacuum.workspace(), mesh_for(vacuum, request.devices))
    try:
        with collecting(silent=True) as doubts:
            state = in_equilibrium(request._replace(representation=vacuum), draw=_gaussian)
    except NotConverged as failure:
        failure.add_note('The order "wigner" draws its ground state from those quasiparticles.')
        raise
    warn(Doubt(Cause.STATE, _DEPLETED) if doubt.cause is Cause.CONDENSATE else doubt for doubt in doubts)
    mesh = mesh_for(kind, request.devices)
    coefficients = _drawn(state, kind, kind.noise(request.seed, state.count, mesh)[0])
    return State(kind.placed(coefficients, mesh), None, state.count, kind)
