"""What the search for a tolerance asks of a method: its ever finer truncations."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, TypeVar

from nmjax.problem.extended_state import ExtendedState

Truncated = TypeVar("Truncated")


class Truncations(ABC, Generic[Truncated]):
    """The truncations of one exact method, on one problem whose baths are fitted.

    A truncation is named by a whole number, its order, such as the depth of a hierarchy. The result
    tends to the exact one as the order grows.

    Attributes:
        subject: What is truncated, for messages.
        order_name: What the order is called, which is also the method's field that holds it.
        remedy: What to do if the finest truncation is not enough.
        is_random: Whether the error has a random part, and does not fall with every order. Two
            orders then often agree by chance, and a lower one may be better than it seemed.
        first: The order at which a search begins.
        ends_exactly: Whether a vanishing difference between two orders is proof, and never chance.
    """

    subject: ClassVar[str]
    order_name: ClassVar[str]
    remedy: ClassVar[str] = "Shorten the run."
    is_random: ClassVar[bool] = False

    first: int
    ends_exactly: bool = False

    @abstractmethod
    def finer(self, order: int) -> int | None:
        """The next order that differs enough to be compared with this one, if there is one."""

    @abstractmethod
    def coarser(self, order: int) -> int | None:
        """The same, downward."""

    @abstractmethod
    def numbers(self, order: int) -> float:
        """The size of the state at this order, which stands for its cost."""

    @abstractmethod
    def method_at(self, order: int) -> Truncated:
        """The method with this order, and no tolerance."""

    def trial_at(self, order: int) -> Truncated:
        """A method with the same outputs but any final state, which may share its program."""
        return self.method_at(order)

    def start_at(self, order: int, start: ExtendedState) -> ExtendedState:
        """The state from which a run continues, with its memory brought to this order."""
        return start

    def order_of(self, start: ExtendedState) -> int | None:
        """The order at which the memory of this state was truncated, if it has any."""
        return None

    def is_exact(self, order: int) -> bool:
        """Whether this order leaves nothing out."""
        return False

    def describe(self, order: int) -> str:
        return f"{self.order_name} {order}"
