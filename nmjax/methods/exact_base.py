"""What the hierarchy, the process tensor and the choice between them have in common."""

from nmjax.methods.method import Method
from nmjax.methods.redfield import Redfield
from nmjax.problem.problem import Problem


class ExactMethod(Method):
    """A method that holds at any coupling."""

    @property
    def is_beyond_second_order(self) -> bool:
        return True

    @property
    def _is_exact(self) -> bool:
        return True

    def for_correlations(self, problem: Problem) -> Method:
        return self if problem.has_baths else self._as_method(Redfield).for_correlations(problem)
