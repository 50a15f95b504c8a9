"""From an exact environment to a sum of exponentials, and the error of that step."""

from nmjax.fitting.driver import FitError, fit
from nmjax.fitting.projection import project
from nmjax.fitting.refinement import refit
from nmjax.fitting.report import fit_report
from nmjax.fitting.report_tables import FitReport

__all__ = ["FitError", "FitReport", "fit", "fit_report", "project", "refit"]
