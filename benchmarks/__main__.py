"""`python -m benchmarks [section ...]` measures, and rewrites the tables of docs/performance.md."""

import argparse
import importlib
import re
import warnings
from pathlib import Path

SECTIONS = [
    "headline",
    "grid",
    "gates",
    "drag",
    "anneal",
    "echoes",
    "estimation",
    "hierarchy",
    "convergence",
    "strong",
    "large",
    "signals",
    "accuracy",
    "startup",
    "scaling",
    "sweeps",
    "traced",
    "transport",
    "aggregates",
    "fitting",
    "machine",
]
DOCS = Path(__file__).parents[1] / "docs"


def run(name: str) -> None:
    section = importlib.import_module(f"benchmarks.{name}")
    rows = section.measure()
    text = section.table(rows)
    print(f"\n{name}\n\n{text}", flush=True)
    if hasattr(section, "plot"):
        (DOCS / "figures").mkdir(exist_ok=True)
        section.plot(rows, DOCS / "figures" / f"{name}.png")
        text += f"\n\n![The {name} benchmark](figures/{name}.png)"
    page = DOCS / "performance.md"
    block = re.compile(f"(?<=<!-- {name} -->).*(?=<!-- /{name} -->)", re.DOTALL)
    page.write_text(block.sub(lambda _: f"\n\n{text}\n\n", page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    names = parser.parse_args().sections or SECTIONS
    if unknown := sorted(set(names) - set(SECTIONS)):
        parser.error(f"no section named {', '.join(unknown)}")
    # Some jobs are outside the range of the equation that they time.
    warnings.filterwarnings("ignore", "The equation of")
    for name in names:
        run(name)
