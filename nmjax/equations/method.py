"""The base of all methods. A method holds its algorithm, so `solve` need not tell them apart."""

from abc import abstractmethod
from numbers import Integral, Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax.baths.environment import Environment
from nmjax.equations.drives import Driven, is_signal
from nmjax.equations.frame import Frame
from nmjax.equations.functions import TimeFunction
from nmjax.equations.problem import Problem
from nmjax.equations.readout import Trajectory
from nmjax.errors import is_traced
from nmjax.numerics.ode import Control
from nmjax.precision import epsilon, is_double

Superoperators = Float[Array, "couplings d*d d*d"]

_STEPS_FOR_A_CALLABLE = 128
# A jump that the integrator is not told of errs by more than it estimates.
_CAUTION_FOR_A_CALLABLE = 0.03


class Method(eqx.Module):
    """An equation and its algorithm. Every method takes the keywords below.

    They act wherever it integrates in time. The cumulant and the Markov equations of a small,
    undriven system are exponentiated instead, to rounding.

    Attributes:
        rtol: The error of a step, relative to the largest entry. The default is 5e-8, which
            gives states to 1e-6; in single precision it is 1e-5.
        atol: The absolute error of a step in the state, with the same default.
        max_steps: The number of steps after which a run fails.
        max_step: The longest step. By default there is none, unless an operator is given by a
            function, whose narrow features could be missed: then it is 1/128 of the run.
        solver: A diffrax solver, such as `diffrax.Tsit5()`, in place of nmjax's collocation.
    """

    rtol: Any = eqx.field(default=None, kw_only=True)
    atol: Any = eqx.field(default=None, kw_only=True)
    max_steps: int = eqx.field(default=1_000_000, kw_only=True, static=True)
    max_step: Any = eqx.field(default=None, kw_only=True)
    solver: Any = eqx.field(default=None, kw_only=True, static=True)

    def __check_init__(self) -> None:
        require_count(self.max_steps, "max_steps", 1)
        for name in ("rtol", "atol", "max_step"):
            value: Any = getattr(self, name)
            if value is None or is_traced(value):
                continue
            is_number = isinstance(value, Real) or getattr(value, "shape", None) == ()
            if not (is_number and float(value) > 0):
                raise ValueError(f"`{name}` must be a positive number, but got {value!r}.")
        if self.solver is not None and not hasattr(self.solver, "interpolation_cls"):
            raise TypeError(
                f"`solver` must be a diffrax solver such as diffrax.Tsit5(), not {self.solver!r}."
            )
        if not isinstance(getattr(self, "lamb_shift", True), bool):
            raise TypeError("`lamb_shift` must be True or False.")

    @property
    def name(self) -> str:
        """A short label, which shows the options that change the equation."""
        shift = "" if getattr(self, "lamb_shift", True) else "(lamb_shift=False)"
        return type(self).__name__ + shift

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that all methods share."""
        return {name: getattr(self, name) for name in Method.__dataclass_fields__}

    @abstractmethod
    def prepare(self, problem: Problem, members: int) -> "Method":
        """Refuse a batch of this many problems, or return the method ready to compile for it."""

    @abstractmethod
    def evolve(self, problem: Problem, ts: Float[Array, " times"]) -> Trajectory:
        """Solve one problem."""

    def stationary(self, problem: Problem) -> tuple[Frame, Superoperators]:
        """Each coupling's dissipator as t → ∞."""
        raise ValueError(
            f"`method` {self.name} has no constant generator to solve for a steady state. Use "
            "Redfield, TCL(order=4) or a Markov method, or `solve` to a long time."
        )

    def control(self, problem: Problem, ts: Float[Array, " times"]) -> Control:
        default = 5e-8 if is_double() else 1e-5
        rtol, atol = (default if x is None else x for x in (self.rtol, self.atol))
        max_step, nodes = jnp.inf, jax.tree.leaves(problem, is_leaf=is_signal)
        if any(isinstance(node, TimeFunction) for node in nodes):
            rtol, atol = rtol * _CAUTION_FOR_A_CALLABLE, atol * _CAUTION_FOR_A_CALLABLE
            max_step = jnp.where(ts[-1] > 0, ts[-1], 1) * 1.001 / _STEPS_FOR_A_CALLABLE
        max_step = max_step if self.max_step is None else self.max_step
        rtol = jnp.maximum(rtol, 16 * epsilon())
        return jax.lax.stop_gradient(Control(rtol, atol, max_step, self.max_steps, self.solver))

    def require_exponents(self, problem: Problem) -> None:
        for index, coupling in enumerate(problem.couplings):
            if any(isinstance(bath, Environment) for bath in coupling.baths):
                raise TypeError(
                    f"{self.name} needs a sum of exponentials, but `couplings[{index}]` has an "
                    "exact environment. Pass `nm.fit(env, t_max=ts[-1])` in its place."
                )

    def require_bosons(self, problem: Problem) -> None:
        if problem.has_leads:
            raise ValueError(
                f"{self.name} is for bosonic baths, but `couplings` has a fermionic lead. Use a "
                "second-order method: Redfield, Cumulant, BlochRedfield, GlobalGKLS or LocalGKLS."
            )


def require_constant(problem: Problem, what: str, remedy: str) -> None:
    for name, operator in problem.operators.items():
        if isinstance(operator, Driven):
            raise ValueError(f"{what} takes no driving, but `{name}` depends on time. {remedy}")


def require_count(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, but got {value!r}.")
