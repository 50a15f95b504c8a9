"""What a program does on the card, read from the text of its optimised HLO."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", re.MULTILINE)
_OPERATION = re.compile(r" = .*?[\])}] ([a-z][a-z-]*)\(")
_CALLED = re.compile(
    r"\b(?:body|condition|to_apply|calls|\w+_computations?)=\{?(%[^\s,}]+(?:, %[^\s,}]+)*)"
)
_CONTROL = {"while", "conditional", "call", "async-start"}
_FREE = {
    "add-dependency",
    "after-all",
    "async-done",
    "bitcast",
    "constant",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}
_TRANSFERS = {"send", "recv", "infeed", "outfeed"}
# cuSOLVER's `geev` does part of its work on the host, for one matrix after the other.
_ON_HOST = re.compile("callback|lapack|hybrid|geev|host", re.IGNORECASE)


class Step(NamedTuple):
    """One instruction that the card runs by itself, and not as a part of a fused kernel."""

    operation: str
    line: str

    def _field(self, pattern: str) -> str:
        found = re.search(pattern, self.line)
        return found[1] if found else ""

    @property
    def source(self) -> str:
        """The JAX operation that it comes from, inside its transformations and loops."""
        return self._field(r'op_name="(.*?)"') or self.operation

    @property
    def passes(self) -> int | None:
        """Those of a loop, if they do not depend on the data."""
        passes = self._field(r'known_trip_count":\{"n":"(\d+)"')
        return int(passes) if passes else None

    @property
    def is_kernel(self) -> bool:
        return self.operation not in _FREE | _CONTROL

    @property
    def is_test(self) -> bool:
        """Whether it is a loop or a branch for whose test the card must wait."""
        is_open_loop = self.operation == "while" and self.passes is None
        return is_open_loop or self.operation == "conditional"

    @property
    def calls_host(self) -> bool:
        target = self._field(r'custom_call_target="(.*?)"')
        return self.operation in _TRANSFERS or bool(_ON_HOST.search(target))

    def loops_over(self, members: int) -> bool:
        """For a prime number of members, which no other length is likely to hold."""
        return bool(self.passes) and self.passes % members == 0


def steps_of(text: str) -> list[Step]:
    """The steps of a program. Those in the body of a loop count once."""
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    def within(name: str) -> Iterator[Step]:
        for line in bodies[name].splitlines():
            step = Step(_OPERATION.search(line)[1], line)
            yield step
            if step.operation in _CONTROL:
                for names in _CALLED.findall(line):
                    for called in names.split(", "):
                        yield from within(called.removeprefix("%"))

    (entry,) = [name for is_entry, name, _ in found if is_entry]
    return list(within(entry))
