"""Baths: exact environments and leads, and the sums of exponentials that stand in for them."""

from nmjax.baths.correlations import CorrelationFunction, TabulatedCorrelation
from nmjax.baths.environment import Environment, EnvironmentSum
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.fmo import fmo_environment
from nmjax.baths.functions import SpectralDensity
from nmjax.baths.leads import Lead, LeadExponents, LorentzianLead, TabulatedLead, WideBandLead
from nmjax.baths.models import DrudeLorentz, Ohmic, Underdamped
from nmjax.baths.noise import LorentzianPeaks, OneOverF, QuasiStatic
from nmjax.baths.spectra import PowerSpectrum
from nmjax.baths.tables import Tabulated, TabulatedSpectrum

__all__ = [
    "CorrelationFunction",
    "DrudeLorentz",
    "Environment",
    "EnvironmentSum",
    "ExponentSum",
    "Lead",
    "LeadExponents",
    "LorentzianLead",
    "LorentzianPeaks",
    "Ohmic",
    "OneOverF",
    "PowerSpectrum",
    "QuasiStatic",
    "SpectralDensity",
    "Tabulated",
    "TabulatedCorrelation",
    "TabulatedLead",
    "TabulatedSpectrum",
    "Underdamped",
    "WideBandLead",
    "fmo_environment",
]
