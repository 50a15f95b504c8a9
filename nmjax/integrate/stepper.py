"""What the adaptive loop and its derivatives need of a way to take one step."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from nmjax.integrate.ode import Cascade, SolverOptions, State, Values

# The usual bound on the shrinking of a step (Hairer and Wanner, IV.8).
MIN_FACTOR = 0.2


class StepInterval(NamedTuple):
    """A step in time. It holds the outputs before `horizon`, which is huge on the last step."""

    start: Float[Array, ""]
    length: Float[Array, ""]
    horizon: Float[Array, ""]


class Interpolant(Protocol):
    """A pytree that gives what `right_hand_side` returns, at fractions of a step."""

    def at(self, fractions: Float[Array, " points"]) -> PyTree: ...


class StepOutcome(NamedTuple):
    """The outcome of a step.

    Attributes:
        nodes: Each block at the stepper's nodes.
        is_bad: Whether to reject the step. Blocks that hold NaN have no say in this.
        factor: For the length of the next step.
        longest_substep: If asked for, the length that derivatives allow.
    """

    nodes: dict[str, Values]
    values: Interpolant
    is_bad: Bool[Array, ""]
    factor: Float[Array, ""]
    longest_substep: Float[Array, ""] | float = jnp.inf

    @property
    def state(self) -> State:
        """Each block at the end."""
        return {name: y[..., -1] for name, y in self.nodes.items()}


class Stepper(ABC):
    """A way to advance every block of a cascade.

    Attributes:
        stride: The distance between the size indices that it takes. At 4 the sizes lie 9% apart.
    """

    stride: ClassVar[int] = 4

    @property
    @abstractmethod
    def nodes(self) -> np.ndarray:
        """The fractions of a step, from zero to one, at which it keeps the blocks."""

    def beginning(self, ode: Cascade) -> tuple["Stepper", State, Float[Array, ""]]:
        """The stepper for this run, the first state, and the length of the first step."""
        return self, ode.initial(), ode.first_step

    @abstractmethod
    def step(
        self,
        ode: Cascade,
        options: SolverOptions,
        state: State,
        segment: Int[Array, ""],
        interval: StepInterval,
        *,
        is_replay: bool = False,
        known_nodes: dict[str, Values] | None = None,
        with_substep: bool = False,
    ) -> StepOutcome:
        """Advance every block.

        Only a replay can be differentiated, and it is not judged. `known_nodes` holds the blocks
        at the nodes, if they are known and only their derivatives are wanted.
        """
