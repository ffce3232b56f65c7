"""Quantum dynamics of many bosons from the BBGKY hierarchy, in JAX."""

import jax

jax.config.update("jax_enable_x64", True)

from . import fock
from .base.checks import AccuracyWarning
from .base.version import __version__
from .cases.case import read_case
from .closures.alternative import AlternativeClosure
from .closures.base import AbstractClosure
from .closures.cluster import ClusterClosure
from .closures.cumulant import CumulantClosure
from .closures.learned import LearnedClosure
from .closures.ursell import UrsellClosure
from .corrections.damping import CumulantDamping
from .corrections.eom import EomCorrection
from .corrections.flow import PositivityFlow
from .corrections.purification import Purification
from .observables.correlations import density_covariance, g1, g2, momentum_distribution
from .observables.distance import trace_distance
from .observables.expectations import OfMomentum, OfPairs, expectation, variance
from .observables.representability import condition_matrix, condition_spectrum, first_negative
from .observables.spectra import cluster_norms, depletion, entropy, fock_distribution
from .plots.overview import plot
from .results.result import Result
from .results.sweep import Sweep
from .solver.derivative import derivative, energy
from .solver.solve import solve
from .solver.spectral import depleting_part, effective_hamiltonian, population_rates
from .states.condensate import condensate
from .states.given import from_rdm, from_wavefunction
from .states.ideal import number_state, thermal_state
from .states.state import State
from .states.transform import embed
from .stationary.average import time_average
from .stationary.failure import NotConverged
from .stationary.ground import ground_state
from .stationary.spectra.excitations import excitations
from .studies.closures import apply_closure, check_closure, closure_error
from .studies.converge import Convergence, converge
from .studies.devices import map_devices
from .studies.loading import load
from .studies.sweep import sweep
from .studies.training import fit_closure, train_closure
from .systems.dipoles import Dipolar
from .systems.dissipation import Dephasing, Loss
from .systems.drive import Drive
from .systems.grids import FourierGrid, HarmonicGrid, ProductGrid, SineGrid
from .systems.interactions import Contact, PairPotential
from .systems.lattice import bose_hubbard
from .systems.mixture import Mixture
from .systems.modes import ModeSystem
from .systems.trap import GridSystem

__all__ = [
    "AbstractClosure",
    "AccuracyWarning",
    "AlternativeClosure",
    "ClusterClosure",
    "Contact",
    "Convergence",
    "CumulantClosure",
    "CumulantDamping",
    "Dephasing",
    "Dipolar",
    "Drive",
    "EomCorrection",
    "FourierGrid",
    "GridSystem",
    "HarmonicGrid",
    "LearnedClosure",
    "Loss",
    "Mixture",
    "ModeSystem",
    "NotConverged",
    "OfMomentum",
    "OfPairs",
    "PairPotential",
    "PositivityFlow",
    "ProductGrid",
    "Purification",
    "Result",
    "SineGrid",
    "State",
    "Sweep",
    "UrsellClosure",
    "__version__",
    "apply_closure",
    "bose_hubbard",
    "check_closure",
    "closure_error",
    "cluster_norms",
    "condensate",
    "condition_matrix",
    "condition_spectrum",
    "converge",
    "density_covariance",
    "depleting_part",
    "depletion",
    "derivative",
    "effective_hamiltonian",
    "embed",
    "energy",
    "entropy",
    "excitations",
    "expectation",
    "first_negative",
    "fit_closure",
    "fock",
    "fock_distribution",
    "from_rdm",
    "from_wavefunction",
    "g1",
    "g2",
    "ground_state",
    "load",
    "map_devices",
    "momentum_distribution",
    "number_state",
    "plot",
    "population_rates",
    "read_case",
    "solve",
    "sweep",
    "thermal_state",
    "time_average",
    "trace_distance",
    "train_closure",
    "variance",
]
