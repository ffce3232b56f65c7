"""Quantum dynamics of many bosons from the BBGKY hierarchy, in JAX."""

import jax

jax.config.update("jax_enable_x64", True)

from . import fock
from .closures.base import AbstractClosure
from .closures.cluster import ClusterClosure
from .corrections.eom import EomCorrection
from .corrections.flow import PositivityFlow
from .corrections.purification import Purification
from .io.case import read_case
from .io.loading import load
from .io.plots import plot
from .observables.distance import trace_distance
from .observables.representability import condition_matrix, condition_spectrum, first_negative
from .observables.spectra import cluster_norms
from .result import Result
from .solve import derivative, energy, solve
from .states.condensate import condensate
from .states.given import from_rdm
from .states.state import State
from .support.checks import AccuracyWarning
from .support.version import __version__
from .systems.drive import Drive
from .systems.grids import FourierGrid, HarmonicGrid, ProductGrid, SineGrid
from .systems.interactions import Contact, PairPotential
from .systems.lattice import bose_hubbard
from .systems.modes import ModeSystem
from .systems.trap import GridSystem

__all__ = [
    "AbstractClosure",
    "AccuracyWarning",
    "ClusterClosure",
    "Contact",
    "Drive",
    "EomCorrection",
    "FourierGrid",
    "GridSystem",
    "HarmonicGrid",
    "ModeSystem",
    "PairPotential",
    "PositivityFlow",
    "ProductGrid",
    "Purification",
    "Result",
    "SineGrid",
    "State",
    "__version__",
    "bose_hubbard",
    "cluster_norms",
    "condensate",
    "condition_matrix",
    "condition_spectrum",
    "derivative",
    "energy",
    "first_negative",
    "fock",
    "from_rdm",
    "load",
    "plot",
    "read_case",
    "solve",
    "trace_distance",
]
