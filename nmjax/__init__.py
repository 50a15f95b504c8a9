"""Open quantum systems with memory: compiled, batched and differentiable in JAX."""

# This comes first, since it sets the precision of every array made later.
import nmjax.precision  # noqa: F401

# isort: split
from nmjax import jaynes_cummings, plot, rates
from nmjax.baths import (
    CorrelationFunction,
    DrudeLorentz,
    Environment,
    EnvironmentSum,
    ExponentSum,
    Lead,
    LeadExponents,
    LorentzianLead,
    Ohmic,
    SpectralDensity,
    Tabulated,
    TabulatedCorrelation,
    TabulatedLead,
    TabulatedSpectrum,
    Underdamped,
    fmo_environment,
    quadrature,
    units,
)
from nmjax.comparing import Comparison, compare
from nmjax.control import OptimizeResult, losses, optimize
from nmjax.equations.couplings import (
    CorrelatedCoupling,
    Coupling,
    LeadCoupling,
    Lindblad,
    RotatingWaveCoupling,
)
from nmjax.equations.cumulant import Cumulant
from nmjax.equations.heom import HEOM
from nmjax.equations.markov import BlochRedfield, GlobalGKLS, LocalGKLS
from nmjax.equations.method import Method
from nmjax.equations.redfield import Redfield
from nmjax.equations.tcl import TCL
from nmjax.errors import SolverError, failures_as_nan
from nmjax.fitting import FitError, FitReport, fit, fit_report, project, refit
from nmjax.io.archive import load, save
from nmjax.io.qutip_baths import from_qutip, to_qutip
from nmjax.io.spectral_density import read_spectral_density
from nmjax.measures import choi_matrix, entropy, fidelity, min_eigenvalue, trace_distance
from nmjax.pulses import Fourier, Gaussian, PiecewiseConstant, Pulse, Spline
from nmjax.result import Result, SteadyState
from nmjax.solving import dynamical_map, solve
from nmjax.status import Status
from nmjax.steady import steady_state
from nmjax.sweeps import SweepResult, sweep
from nmjax.volterra import volterra

__all__ = [
    "HEOM",
    "TCL",
    "BlochRedfield",
    "Comparison",
    "CorrelatedCoupling",
    "CorrelationFunction",
    "Coupling",
    "Cumulant",
    "DrudeLorentz",
    "Environment",
    "EnvironmentSum",
    "ExponentSum",
    "FitError",
    "FitReport",
    "Fourier",
    "Gaussian",
    "GlobalGKLS",
    "Lead",
    "LeadCoupling",
    "LeadExponents",
    "Lindblad",
    "LocalGKLS",
    "LorentzianLead",
    "Method",
    "Ohmic",
    "OptimizeResult",
    "PiecewiseConstant",
    "Pulse",
    "Redfield",
    "Result",
    "RotatingWaveCoupling",
    "SolverError",
    "SpectralDensity",
    "Spline",
    "Status",
    "SteadyState",
    "SweepResult",
    "Tabulated",
    "TabulatedCorrelation",
    "TabulatedLead",
    "TabulatedSpectrum",
    "Underdamped",
    "choi_matrix",
    "compare",
    "dynamical_map",
    "entropy",
    "failures_as_nan",
    "fidelity",
    "fit",
    "fit_report",
    "fmo_environment",
    "from_qutip",
    "jaynes_cummings",
    "load",
    "losses",
    "min_eigenvalue",
    "optimize",
    "plot",
    "project",
    "quadrature",
    "rates",
    "read_spectral_density",
    "refit",
    "save",
    "solve",
    "steady_state",
    "sweep",
    "to_qutip",
    "trace_distance",
    "units",
    "volterra",
]
