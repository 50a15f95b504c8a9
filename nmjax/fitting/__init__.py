"""From an exact environment to a sum of exponentials, and the error of that step."""

from nmjax.fitting.driver import FitError, fit
from nmjax.fitting.projection import project

__all__ = ["FitError", "fit", "project"]
