"""`make gpu-compile` compiles nmjax's programs for an H100, and fails if one has a fault."""

import argparse
import re
import sys
from pathlib import Path

from benchmarks.common import markdown
from benchmarks.gpu_compile.compiler import has_compiler
from benchmarks.gpu_compile.verdict import Verdict, verdict_on
from nmjax.runtime.memory import MARGIN, MARGIN_IN_REVERSE
from tests.gpu_programs import PROGRAMS, VALUES

PAGE = Path(__file__).parents[2] / "docs" / "gpu_programs.md"
_TABLE = re.compile("(?<=<!-- programs -->).*(?=<!-- /programs -->)", re.DOTALL)
_HEADER = ["Program", "Kernels", "Tests", "Buffers (MB)", "Formulas (MB)", "Room (MB)"]


def cells(verdict: Verdict) -> list[str]:
    """The columns after the name. A program that has no formula has no room of its own either."""
    counted = [verdict.formulas, verdict.room]
    sizes = [f"{size / 1e6:,.1f}" if verdict.formulas else "–" for size in counted]
    return [f"{verdict.kernels:,}", str(verdict.tests), f"{verdict.buffers / 1e6:,.1f}", *sizes]


def with_row(page: str, name: str, row: list[str]) -> str:
    """The page with this row in its table, and with the others that are still programs."""
    lines = _TABLE.search(page)[0].strip().splitlines()
    rows = {first: rest for first, *rest in (line[2:-2].split(" | ") for line in lines)}
    rows[name] = row
    table = markdown(_HEADER, ([name, *rows[name]] for name in PROGRAMS if name in rows))
    return _TABLE.sub(lambda _: f"\n\n{table}\n\n", page)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_compile", description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a regular expression for the names")
    parser.add_argument("--write", action="store_true", help=f"update the table of {PAGE.name}")
    options = parser.parse_args(arguments)
    try:
        names = [name for name in PROGRAMS if re.search(options.only, name)]
    except re.error as error:
        parser.error(f"{options.only!r} is no regular expression: {error}")
    if not names:
        parser.error(f"no name holds {options.only!r}. The programs are: {'; '.join(PROGRAMS)}")
    if not has_compiler():
        parser.error("JAX's CUDA plugin is missing. `make gpu-compile` installs it.")
    failed = []
    print(" | ".join(_HEADER))
    for name in names:
        margin = MARGIN if name in VALUES else MARGIN_IN_REVERSE
        verdict = verdict_on(PROGRAMS[name], margin)
        print(" | ".join([name, *cells(verdict)]), *verdict.faults, sep="\n  FAULT: ", flush=True)
        if verdict.faults:
            failed.append(name)
        elif options.write:
            PAGE.write_text(with_row(PAGE.read_text("utf-8"), name, cells(verdict)), "utf-8")
    print(f"{len(failed)} of {len(names)} programs have faults.", *failed, sep="\n  ")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
