"""From an exact environment to a sum of exponentials, and the error of that step."""

from nmjax.fitting.driver import FitError, fit
from nmjax.fitting.projection import project
from nmjax.fitting.refinement import refit
from nmjax.fitting.report import FitReport, fit_report

__all__ = ["FitError", "FitReport", "fit", "fit_report", "project", "refit"]
