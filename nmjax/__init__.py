"""Open quantum systems with memory: compiled, batched and differentiable in JAX."""

# This comes first, since it sets the precision of every array made later.
from nmjax._util import precision as _precision  # noqa: F401

# isort: split
from nmjax import extend, jaynes_cummings, plot, rates
from nmjax._jax.options import compiler_options
from nmjax._util.disk_cache import enable_disk_cache
from nmjax._util.errors import AccuracyWarning, SolverError
from nmjax._util.tracing import failures_as_nan
from nmjax.analysis import quadrature
from nmjax.analysis.fisher import quantum_fisher_information, quantum_fisher_matrix
from nmjax.analysis.measures import choi_matrix, entropy, fidelity, min_eigenvalue, trace_distance
from nmjax.analysis.volterra import volterra
from nmjax.baths import (
    CorrelationFunction,
    DrudeLorentz,
    Environment,
    EnvironmentSum,
    ExponentSum,
    Lead,
    LeadExponents,
    LorentzianLead,
    LorentzianPeaks,
    Ohmic,
    OneOverF,
    PowerSpectrum,
    QuasiStatic,
    SpectralDensity,
    Tabulated,
    TabulatedCorrelation,
    TabulatedLead,
    TabulatedSpectrum,
    Underdamped,
    WideBandLead,
    fmo_environment,
    units,
)
from nmjax.control import OptimizeResult, losses, optimize
from nmjax.control.estimation.driver import least_squares
from nmjax.control.estimation.result import LeastSquaresResult
from nmjax.fitting import FitError, FitReport, fit, fit_report, project, refit
from nmjax.io.archive import load, save
from nmjax.io.qutip_baths import from_qutip, to_qutip
from nmjax.io.spectral_density import read_spectral_density
from nmjax.methods.bloch_redfield import BlochRedfield
from nmjax.methods.cumulant.method import Cumulant
from nmjax.methods.exact import Exact
from nmjax.methods.gkls import GlobalGKLS, LocalGKLS
from nmjax.methods.heom.method import HEOM
from nmjax.methods.method import Method
from nmjax.methods.process_tensor.method import ProcessTensor
from nmjax.methods.redfield import Redfield
from nmjax.methods.tcl.method import TCL
from nmjax.problem.couplings import (
    CorrelatedCoupling,
    Coupling,
    LeadCoupling,
    Lindblad,
    RotatingWaveCoupling,
)
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.fermions import fermions
from nmjax.problem.kicks import Kicks
from nmjax.problem.pulses import (
    Carrier,
    Filtered,
    Fourier,
    Gaussian,
    PiecewiseConstant,
    Pinned,
    Pulse,
    Sampled,
    Spline,
    Tapered,
)
from nmjax.runtime.status import Status
from nmjax.signals.aggregates import Aggregate, aggregate, dipole_couplings
from nmjax.signals.correlations import correlation, g2, multitime_correlation
from nmjax.signals.counting import counting_statistics
from nmjax.signals.dipoles import VectorDipole
from nmjax.signals.optical import (
    ThirdOrderResponse,
    absorption_spectrum,
    circular_dichroism,
    emission_spectrum,
    third_order_response,
)
from nmjax.signals.spectra import spectrum
from nmjax.solvers.ados import auxiliary_operators
from nmjax.solvers.comparing import Comparison, compare
from nmjax.solvers.echo import echo
from nmjax.solvers.evolution import solve
from nmjax.solvers.maps import dynamical_map, propagator
from nmjax.solvers.periodic import periodic_state
from nmjax.solvers.result import Result, SteadyState
from nmjax.solvers.rotating_frame import RotatingFrame, rotating_frame
from nmjax.solvers.steady import steady_state
from nmjax.sweeps import SweepResult, sweep

__version__ = "0.2.0"

__all__ = [
    "HEOM",
    "TCL",
    "AccuracyWarning",
    "Aggregate",
    "BlochRedfield",
    "Carrier",
    "Comparison",
    "CorrelatedCoupling",
    "CorrelationFunction",
    "Coupling",
    "Cumulant",
    "DrudeLorentz",
    "Environment",
    "EnvironmentSum",
    "Exact",
    "ExponentSum",
    "ExtendedState",
    "Filtered",
    "FitError",
    "FitReport",
    "Fourier",
    "Gaussian",
    "GlobalGKLS",
    "Kicks",
    "Lead",
    "LeadCoupling",
    "LeadExponents",
    "LeastSquaresResult",
    "Lindblad",
    "LocalGKLS",
    "LorentzianLead",
    "LorentzianPeaks",
    "Method",
    "Ohmic",
    "OneOverF",
    "OptimizeResult",
    "PiecewiseConstant",
    "Pinned",
    "PowerSpectrum",
    "ProcessTensor",
    "Pulse",
    "QuasiStatic",
    "Redfield",
    "Result",
    "RotatingFrame",
    "RotatingWaveCoupling",
    "Sampled",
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
    "Tapered",
    "ThirdOrderResponse",
    "Underdamped",
    "VectorDipole",
    "WideBandLead",
    "absorption_spectrum",
    "aggregate",
    "auxiliary_operators",
    "choi_matrix",
    "circular_dichroism",
    "compare",
    "compiler_options",
    "correlation",
    "counting_statistics",
    "dipole_couplings",
    "dynamical_map",
    "echo",
    "emission_spectrum",
    "enable_disk_cache",
    "entropy",
    "extend",
    "failures_as_nan",
    "fermions",
    "fidelity",
    "fit",
    "fit_report",
    "fmo_environment",
    "from_qutip",
    "g2",
    "jaynes_cummings",
    "least_squares",
    "load",
    "losses",
    "min_eigenvalue",
    "multitime_correlation",
    "optimize",
    "periodic_state",
    "plot",
    "project",
    "propagator",
    "quadrature",
    "quantum_fisher_information",
    "quantum_fisher_matrix",
    "rates",
    "read_spectral_density",
    "refit",
    "rotating_frame",
    "save",
    "solve",
    "spectrum",
    "steady_state",
    "sweep",
    "third_order_response",
    "to_qutip",
    "trace_distance",
    "units",
    "volterra",
]


def __dir__() -> list[str]:
    # Importing a subpackage binds its name here too, and those are private.
    return [*__all__, "__version__"]
