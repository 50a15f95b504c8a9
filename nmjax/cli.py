"""The `nmjax` command."""

import argparse
import math
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nmjax import AccuracyWarning, ExponentSum, Tabulated, __version__
from nmjax._util.errors import SolverError, arguments_as_options, import_extra
from nmjax.accuracy.doubts import FIT_TOLERANCE
from nmjax.baths.units import convert
from nmjax.examples import demo
from nmjax.fitting import FitError, fit, fit_report
from nmjax.fitting.driver import METHODS
from nmjax.gpu_check.run import PARTS, gpu_check
from nmjax.io.archive import save
from nmjax.io.spectral_density import read_spectral_density

# A number, and perhaps a unit, which begins with a letter or with "1/".
_QUANTITY = re.compile(
    r"\s*(?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(?P<unit>(?:[^\W\d]|1/).*)?"
)
# The library's messages name its arguments, which are options here.
_OPTIONS = {"T": "--temperature"} | {
    name: f"--{name.replace('_', '-')}"
    for name in ("columns", "decimal", "unit", "tol", "terms", "max_terms", "t_max", "method")
}
# Below this share of the largest rate, no fit of C(t) has a small relative error.
_NEGLIGIBLE_RATE = 0.01


def _add_fit_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="columns of frequency and J")
    add = parser.add_argument_group("table").add_argument
    add(
        "-T",
        "--temperature",
        required=True,
        metavar="T",
        help="in the unit of energy, or with its own unit, as in 300K",
    )
    add("--unit", help="the unit of both columns, such as meV, eV, cm^-1 or GHz")
    add("--to", metavar="UNIT", help="the unit of energy of the fit (default: the file's)")
    add("--columns", nargs=2, metavar=("W", "J"), help="by name, or counted from 0")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if the file is unclear")
    add("--without-pi", action="store_true", help="the file's J lacks the factor pi")
    add = parser.add_argument_group("fit").add_argument
    add(
        "--t-max",
        metavar="TIME",
        help="the last time that you will simulate, in hbar over the unit of energy or as in 2ps "
        "(default: 1000 over the last frequency, or less if the table's spacing is too coarse)",
    )
    add("--tol", type=float, default=1e-6, help="the error allowed in C(t)/C(0) (default: 1e-6)")
    add("--terms", type=int, metavar="N", help="a number of terms, in place of --tol")
    add("--max-terms", type=int, default=150, metavar="N", help="to meet --tol (default: 150)")
    add("--method", choices=METHODS, default="auto", metavar="NAME", help=", ".join(METHODS))
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, metavar="FILE", help="save the exponents, for nmjax.load")
    add("--plot", type=Path, metavar="FILE", help="draw the report into a PNG, PDF or SVG")


def _add_gpu_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("nmjax_gpu.md"),
        metavar="FILE",
        help="the tables, in Markdown (default: %(default)s)",
    )
    add("--seconds", type=float, default=450, help="the time allowed (default: %(default)s)")
    add("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS))
    add(
        "--on-cpu",
        action="store_true",
        help="try the command with no GPU: the CPU runs a GPU's programs, at small sizes",
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="nmjax", description="Open quantum systems with memory.")
    parser.add_argument("--version", action="version", version=f"nmjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    purpose = "heat transport through two qubits, from spectral densities to a gradient"
    command = commands.add_parser("demo", help=purpose, description=purpose)
    command.add_argument(
        "--plot",
        type=Path,
        default=Path("nmjax_demo.png"),
        metavar="FILE",
        help="the figure (default: %(default)s)",
    )
    purpose = "fit exponents to a table of J(w), and report their errors"
    _add_fit_options(commands.add_parser("fit", help=purpose, description=purpose))
    purpose = "check the results of this machine's GPU, and time it against the CPU"
    _add_gpu_options(commands.add_parser("gpu-check", help=purpose, description=purpose))
    return parser


def _quantity(text: str, option: str, unit: str | None) -> float:
    """A number in `unit`, from text that may carry a unit of its own."""
    match = _QUANTITY.fullmatch(text)
    if match is None:
        raise ValueError(f"{option} must be a number, with or without a unit, but got {text!r}.")
    if match["unit"] is None:
        return float(match["number"])
    if unit is None:
        raise ValueError(f"{option} {text} has a unit, so give that of the file with --unit.")
    return convert(float(match["number"]), match["unit"], unit)


def _check_destinations(options: argparse.Namespace) -> None:
    """Fail before the fit, which can be long, and never overwrite the table."""
    taken = [options.file.resolve()]
    for option, path in (("--output", options.output), ("--plot", options.plot)):
        if path is None:
            continue
        if path.resolve() in taken or (path.exists() and path.samefile(options.file)):
            raise ValueError(f"{option} {path} would overwrite a file of this run. Rename it.")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"{option} {path} must be a file in a folder that exists.")
        taken.append(path.resolve())
    if options.plot is not None:
        import_extra("matplotlib", "plot").use("agg")
        if options.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--plot {options.plot} must end in .png, .pdf or .svg.")


def _warn_of_wrong_rates(bath: ExponentSum, env: Tabulated, energy_suffix: str) -> None:
    """Warn if S(ω) is off within the table, since a long run errs by as much as its rates do."""
    rows = np.asarray(env.w)
    # Four points to a row show the error between the rows too.
    places = np.linspace(0, len(rows) - 1, min(4 * len(rows), 20_000))
    w = np.interp(places, range(len(rows)), rows)
    w = np.r_[-w[w > 0], w[w > 0]]
    exact = np.asarray(env.power_spectrum(w))
    fitted = np.asarray(bath.power_spectrum(w))
    peak = exact.max()
    if not peak > 0:
        return
    faults = []
    floor = _NEGLIGIBLE_RATE * peak
    errors = np.where(exact >= floor, abs(fitted - exact) / np.maximum(exact, floor), 0)
    if errors.max() > FIT_TOLERANCE:
        where = f"w = {w[errors.argmax()]:.3g}{energy_suffix}"
        faults.append(f"is off by {errors.max():.1e} of its value at {where}")
    if fitted.min() < -FIT_TOLERANCE * floor:
        where = f"w = {w[fitted.argmin()]:.3g}{energy_suffix}"
        faults.append(f"is negative at {where}, by {-fitted.min() / peak:.1e} of its peak")
    if faults:
        warnings.warn(
            f"The fit's rate S(w) {', and '.join(faults)}. That could move a steady state or a "
            f"long run by more than {FIT_TOLERANCE:g}. Raise --t-max, and lower --tol or allow "
            "more terms. Or give the solver the table itself, from `nm.read_spectral_density`, "
            "and nmjax fits it for the job.",
            AccuracyWarning,
            stacklevel=2,
        )


def _fit(options: argparse.Namespace) -> None:
    _check_destinations(options)
    unit = options.to or options.unit
    columns = None
    if options.columns is not None:
        columns = [int(column) if column.isdecimal() else column for column in options.columns]
    env = read_spectral_density(
        options.file,
        _quantity(options.temperature, "--temperature", unit),
        columns=columns,
        unit=options.unit,
        to=options.to,
        includes_pi=not options.without_pi,
        decimal=options.decimal,
    )
    lowest = float(env.w[0])
    highest = float(env.w[-1])
    time_unit = f"hbar/{unit}" if unit else None
    if options.t_max is None:
        # Beyond π over its spacing, C(t) shows the table's grid and no longer the bath.
        t_max = min(math.pi * (len(env.w) - 1) / (highest - lowest), 1000 / highest)
    else:
        t_max = _quantity(options.t_max, "--t-max", time_unit)
    energy_suffix = f" {unit}" if unit else ""
    time_suffix = f" {time_unit}" if unit else ""
    print(
        f"{options.file}: J from {lowest:g} to {highest:g}{energy_suffix}, "
        f"T = {float(env.T):g}{energy_suffix}, t_max = {t_max:g}{time_suffix}",
        flush=True,
    )
    bath = fit(
        env,
        t_max=t_max,
        tol=options.tol,
        method=options.method,
        terms=options.terms,
        max_terms=options.max_terms,
    )
    if options.output is not None:
        save(options.output, bath)
    report = fit_report(bath, env, t_max=t_max)
    print(report, flush=True)
    _warn_of_wrong_rates(bath, env, energy_suffix)
    if options.output is not None:
        print(f"Saved the exponents to {options.output}")
    if options.plot is not None:
        report.plot()[0, 0].figure.savefig(options.plot, dpi=150)
        print(f"Drew the report in {options.plot}")


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return error.summary if isinstance(error, FitError) else str(error)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    # A console in a legacy code page must not lose a finished report over one Greek letter.
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace")

    def show_warning(message: Warning | str, *_: object) -> None:
        print(f"nmjax {options.command}: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(action="default", category=AccuracyWarning):
            warnings.showwarning = show_warning
            if options.command == "demo":
                demo.run(options.plot)
            elif options.command == "gpu-check":
                gpu_check(options.output, options.seconds, options.only, options.on_cpu)
            else:
                with arguments_as_options(_OPTIONS):
                    _fit(options)
    except (ImportError, OSError, SolverError, ValueError) as error:
        print(f"nmjax {options.command}: {_explain(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130  # What a shell reports for a command that Ctrl-C ended.
    return 0
