"""Quantum dynamics of many bosons from the BBGKY hierarchy, in JAX."""

import jax

jax.config.update("jax_enable_x64", True)

from . import fock
from .api.average import time_average
from .api.condensate import condensate, number_state
from .api.derivative import Derivative, depleting_part, derivative, effective_hamiltonian, energy, population_rates
from .api.excitations import Excitations, excitations
from .api.given import from_rdm, from_wavefunction
from .api.ground_state import ground_state
from .api.load import load
from .api.minima import local_minima
from .api.solve import solve
from .api.thermal_state import thermal_state
from .api.transforms import embed, pulse, regrid
from .base.checks import AccuracyWarning
from .base.version import __version__
from .cases.case import Case, read_case
from .closures.alternative import AlternativeClosure
from .closures.base import AbstractClosure
from .closures.cluster import ClusterClosure, CumulantClosure
from .closures.learned import LearnedClosure
from .closures.learned_ursell import LearnedUrsellClosure
from .closures.ursell import AbstractUrsellClosure, UrsellClosure
from .corrections.base import AbstractCorrection, AbstractFlow, AbstractProjection, Outcome, Setting
from .corrections.damping import CumulantDamping
from .corrections.eom import EomCorrection
from .corrections.flow import PositivityFlow
from .corrections.purification import Purification
from .observables.correlations import density_covariance, g1, g2, momentum_covariance, momentum_distribution
from .observables.currents import current
from .observables.distance import trace_distance
from .observables.expectations import expectation, variance
from .observables.operators import AngularMomentum, OfMomentum, OfPairs, OfSpin
from .observables.representability import condition_matrix, condition_spectrum, first_negative
from .observables.sampling import sampling_error
from .observables.shots import shots
from .observables.spectra import cluster_norms, depletion, entropy, fock_distribution
from .observables.spin import squeezing
from .observables.structure import structure_factor
from .observables.time_of_flight import time_of_flight
from .observables.two_times import Correlations
from .plots.animation import animate
from .plots.overview import plot
from .results.result import Result
from .results.sweep import Sweep
from .states.state import State
from .stationary.failure import NotConverged
from .studies.closures import ClosureDefects, apply_closure, check_closure, closure_error
from .studies.converge import Convergence, converge
from .studies.devices import map_devices
from .studies.fitting import fit_closure
from .studies.scoring import Scores, score_closure
from .studies.sweep import sweep
from .studies.training import Training, train_closure
from .studies.two_times.correlations import correlations
from .systems.dipoles import Dipolar
from .systems.dissipation import Dephasing, Loss
from .systems.drive import Drive
from .systems.grids import FourierGrid, HarmonicGrid, ProductGrid, SineGrid
from .systems.interactions import Contact, PairPotential
from .systems.lattice import bose_hubbard
from .systems.mixture import Mixture
from .systems.modes import ModeSystem
from .systems.spinor import Spinor
from .systems.table import Table
from .systems.trap import GridSystem
from .systems.units import Units

# What is imported above is what is promised. The subpackages, which Python adds to this namespace, are not.
__all__ = ["__version__", "fock"]
__all__ += [name for name, value in sorted(globals().items()) if callable(value) and not name.startswith("_")]
