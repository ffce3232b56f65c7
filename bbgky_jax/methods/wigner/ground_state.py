"""The ground state as a Wigner ensemble: a condensate, and the vacuum of its quasiparticles.

The recipe is that of Sinatra, Lobo and Castin, J. Phys. B 35, 3599.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np

from ...base import Array, Cause, Diagnostic, Split, collecting, program, warn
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
    """Gaussian draws. The random phases of `draws` would leave the samples no noise in the density."""
    return np.random.default_rng(seed).normal(size=(samples, 2 * size)).view(complex) / np.sqrt(2 * samples)


@program
def _drawn(state: State, representation: Samples, keys: Stored) -> Array:
    """b = A + Σ_k u_k β_k + v_k β_k*. A random mode function already is such a sum, and serves one sample."""
    own = cast(Bogoliubov, state.representation)
    phi, (delta_phi, u, v) = own.parts(state.coefficients)
    exact = own.mode_pairs - own.samples
    keys, amplitudes = representation.vacuum(keys, exact)
    amplitudes *= np.sqrt(representation.particles)
    rows = delta_phi.whole + amplitudes @ u.whole[:exact] + amplitudes.conj() @ v.whole[:exact]
    if own.samples:
        rows += np.sqrt(own.samples / 2) * (u + v).whole[exact:]
    whole = own.portions + representation.basis.mode_counts[0] * representation.half
    condensed = jnp.abs(whole - per_species(Split.of(rows).square, own.species_count)) / own.portions
    return representation.at_fixed_number(rows + jnp.sqrt(condensed) * phi.whole, phi.whole, keys)


def quasiparticle_vacuum(request: StateRequest) -> State:
    representation = request.representation
    is_sampled = representation.modes > max(representation.samples, _DENSE)
    sampling = Sampling(representation.samples, request.seed) if is_sampled else Sampling()
    vacuum = BogoliubovMethod().lay_out(
        request.system, representation.basis, "bogoliubov", representation.particles, sampling
    )
    vacuum.require(vacuum.workspace(), mesh_for(vacuum, request.devices))
    try:
        with collecting(silent=True) as diagnostics:
            state = in_equilibrium(request._replace(representation=vacuum), draw=_gaussian)
    except NotConverged as failure:
        failure.add_note('The order "wigner" draws its ground state from those quasiparticles.')
        raise
    warn(
        Diagnostic(Cause.STATE, _DEPLETED) if diagnostic.cause is Cause.CONDENSATE else diagnostic
        for diagnostic in diagnostics
    )
    mesh = mesh_for(representation, request.devices)
    coefficients = _drawn(state, representation, representation.noise(request.seed, state.count, mesh)[0])
    return State(representation.placed(coefficients, mesh), None, state.count, representation)
