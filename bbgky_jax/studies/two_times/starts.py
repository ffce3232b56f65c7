"""The states that `correlations` starts from: what is propagated, and the noise that it has at the start."""

import abc
from typing import ClassVar, cast

import equinox as eqx
import jax.numpy as jnp

from ...base import Array, Split, is_traced, stop_gradient
from ...fields.rows import across_complex, as_field
from ...methods.bogoliubov.representation import Bogoliubov
from ...observables.spectra import depletion
from ...states.abilities import Pure
from ...states.state import State
from ...systems.spaces import is_grid, species_count
from .flows import Slopes

# The default tolerances. A field's are far below its 1/N.
_ON_GRIDS = 1e-5
_ON_SITES = 1e-8
_OF_WAVES = 1e-11
_PURE = 1e-8  # The depletion up to which a state of order 1 is a condensate.


class Start(eqx.Module):
    state: State
    is_exact: ClassVar[bool] = False  # If not, the correlations are those of the leading order in 1/N.

    @property
    def tolerance(self) -> float:
        return _ON_GRIDS if is_grid(self.state.space) else _ON_SITES

    @property
    def length(self) -> int:
        """The number of entries in the `vector`."""
        return self.state.space.size

    @abc.abstractmethod
    def vector(self) -> Split:
        """The classical field, or the wavefunction."""

    @abc.abstractmethod
    def amplitudes(self, y: Split, slopes: Slopes) -> Array:
        """A matrix X for which X X† is what the first fluctuations give to the correlations. y is the `vector`."""


class _Condensate(Start):
    """Uncorrelated atoms, which have the vacuum's noise in every mode but their own."""

    def vector(self) -> Split:
        basis = self.state.representation.basis
        if self.state.on_grid:
            return as_field(self.state.packed_orbitals, 1.0 * jnp.stack(basis.particle_counts(self.state.count)))
        rho1 = self.state.rdm(1)  # Each of its columns is a multiple of the orbital.
        fullest = jnp.argmax(jnp.diagonal(rho1).real * basis.owners, axis=1)
        return Split.of((rho1[:, fullest] / jnp.sqrt(jnp.diagonal(rho1).real[fullest])).sum(1))

    def amplitudes(self, y: Split, slopes: Slopes) -> Array:
        return jnp.sqrt(self.state.count) * across_complex(y.whole.conj(), slopes, species_count(self.state.space))


class _WithQuasiparticles(Start):
    def vector(self) -> Split:
        return cast(Bogoliubov, self.state.representation).parts(self.state.coefficients)[0]

    def amplitudes(self, y: Split, slopes: Slopes) -> Array:
        _, u, v = cast(Bogoliubov, self.state.representation).quasiparticles(self.state.coefficients)
        return self.state.count * (slopes @ u.whole.T + (slopes @ v.whole.T).conj())


class _Wavefunction(Start):
    is_exact: ClassVar[bool] = True

    @property
    def tolerance(self) -> float:
        return _OF_WAVES

    @property
    def length(self) -> int:
        return self.state.representation.shape[-1]

    def vector(self) -> Split:
        return Split(*self.state.coefficients)

    def amplitudes(self, y: Split, slopes: Slopes) -> Array:
        return self.state.count * across_complex(y.whole.conj(), slopes)


def as_start(state: State) -> Start:
    representation = state.representation
    if isinstance(representation, Bogoliubov):
        return _WithQuasiparticles(state)
    if isinstance(representation, Pure) and not state.on_grid:
        return _Wavefunction(state)
    if state.order != 1 or (state.on_grid and not representation.is_mean_field):
        raise ValueError(
            'correlations starts from a condensate of order 1, from the order "bogoliubov", or from "full" on a fixed '
            f"basis. This state has the order {state.order!r} and {state.modes} modes."
        )
    if representation.lossy:
        raise ValueError("This gas has lost atoms, and order 1 does not know the noise of that. Start before the loss.")
    if not is_traced(depleted := depletion(stop_gradient(state))) and depleted > _PURE:
        raise ValueError("At order 1, correlations needs a pure condensate. Use condensate or ground_state.")
    return _Condensate(state)
