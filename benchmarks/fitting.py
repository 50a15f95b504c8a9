"""Error against terms, and time, of every fitting method beside QuTiP's `approximate`.

The error is max |ΔC(t)| / |C(0)| on a dense grid. QuTiP is handed exact values of C(t), already
computed, at 1,000 even times, and the exact S(ω) and J(ω). nmjax's time includes its sampling.
QuTiP's nonlinear fits may take 2,000 evaluations, and count as failed if they need more.
A term is one complex exponential whose amplitude is not zero.
"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import qutip

import nmjax as nm
from benchmarks.common import markdown
from nmjax.fitting.driver import METHODS

# Each with its t_max and the highest frequency of QuTiP's grids.
BATHS = {
    "underdamped": (nm.Underdamped(1 / 24, np.sqrt(6 * np.pi / 5), 10 / 6, 1.0), 50.0, 20.0),
    "super-Ohmic": (nm.Ohmic(0.5, 0.05 * np.pi, 1.0, 1.5), 100.0, 20.0),
    "Ohmic, T = 0": (nm.Ohmic(0.0, 0.1, 80.0, 1.0), 100.0, 1600.0),
    "sub-Ohmic": (nm.Ohmic(0.1, 0.1, 5.0, 0.5), 100.0, 100.0),
}
TERMS = (4, 8, 12)
_SAMPLES, _EVALUATIONS = 1000, 2000

Row = dict[str, Any]
Exponents = tuple[np.ndarray, np.ndarray]


def _our_runs(env: Any, t_max: float, terms: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    needs_poles = () if isinstance(env, nm.Underdamped) else ("matsubara", "pade")
    for method in METHODS:
        if method not in needs_poles and (method != "nlsq-density" or env.T > 0):
            yield method, lambda method=method: nm.fit(env, t_max=t_max, terms=terms, method=method)


def _qutip_runs(
    env: Any, t_max: float, w_max: float, terms: int
) -> Iterator[tuple[str, Callable[[], Any]]]:
    t, T = np.linspace(0, t_max, _SAMPLES), float(env.T)
    C = np.asarray(env.correlation(t))
    in_time = qutip.BosonicEnvironment.from_correlation_function(C, t, T=T)

    def S(w: Any) -> Any:
        return np.asarray(env.power_spectrum(w))

    in_frequency = qutip.BosonicEnvironment.from_power_spectrum(S, wMax=w_max, T=T)
    logarithmic = np.geomspace(0.1 / t_max, 50 * w_max, _SAMPLES // 2)
    even, limit = (
        np.linspace(-w_max, w_max, _SAMPLES),
        {"target_rmse": None, "maxfev": _EVALUATIONS},
    )
    calls: dict[str, tuple[Any, dict[str, Any]]] = {
        name: (in_time, {"tlist": t, "Nr": terms})
        for name in ("prony", "esprit", "espira-I", "espira-II")
    }
    calls["aaa"] = in_frequency, {"wlist": np.r_[-logarithmic[::-1], logarithmic], "Nmax": terms}
    calls["cf"] = in_time, {"tlist": t, "Nr_max": terms // 4, "Ni_max": terms // 4, **limit}
    calls["ps"] = in_frequency, {"wlist": even, "Nmax": terms, **limit}
    if T > 0:
        modes = {"Nmax": terms // 4, "Nk": 2, **limit}
        calls["sd"] = in_frequency, {"wlist": even[even > 0], **modes}
    if isinstance(env, nm.Underdamped):
        parameters = (float(x) for x in (env.T, env.lam, env.gamma, env.w0))
        calls["matsubara"] = qutip.UnderDampedEnvironment(*parameters), {"Nk": terms - 2}
    for name, (source, options) in calls.items():
        yield name, lambda s=source, n=name, o=options: s.approximate(n, **o)


def _exponents(fitted: Any) -> Exponents:
    if isinstance(fitted, nm.ExponentSum):
        return np.asarray(fitted.c), np.asarray(fitted.nu)
    exponents = (fitted[0] if isinstance(fitted, tuple) else fitted).exponents
    nu, index = np.unique([e.exponent for e in exponents], return_inverse=True)
    c = np.zeros(nu.size, complex)
    np.add.at(c, index, [e.coefficient for e in exponents])
    return c[c != 0], nu[c != 0]


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the shortest of up to three runs within a fifth of a second."""
    times: list[float] = []
    while True:
        start = perf_counter()
        result = run()
        times.append(perf_counter() - start)
        if len(times) == 3 or sum(times) > 0.2:
            return result, min(times)


def _outcome(run: Callable[[], Any], t: np.ndarray, exact: np.ndarray) -> Row:
    """Terms, error and seconds. A fit that fails or overflows has no error to report."""
    with warnings.catch_warnings(action="ignore"):
        try:
            fitted, seconds = _timed(run)
        except (RuntimeError, ValueError) as failure:
            return {"terms": None, "error": None, "seconds": None, "failure": str(failure)}
        c, nu = _exponents(fitted)
        error = float(np.abs(np.exp(-np.outer(t, nu)) @ c - exact).max() / abs(exact[0]))
    return {"terms": nu.size, "error": error if np.isfinite(error) else None, "seconds": seconds}


def measure() -> list[Row]:
    """A row for each bath, library, method and number of terms, and the default at 1e-6."""
    rows = []
    for name, (env, t_max, w_max) in BATHS.items():
        t = t_max * np.r_[np.linspace(0, 1, 10_001), np.geomspace(1e-8, 1, 2000)]
        exact = np.asarray(env.correlation(t))
        runs = [("nmjax", None, "auto", lambda env=env, t_max=t_max: nm.fit(env, t_max=t_max))]
        for terms in TERMS:
            runs += [("nmjax", terms, *run) for run in _our_runs(env, t_max, terms)]
            runs += [("QuTiP", terms, *run) for run in _qutip_runs(env, t_max, w_max, terms)]
        for library, asked, method, run in runs:
            labels = {"bath": name, "library": library, "method": method, "asked": asked}
            rows.append(labels | _outcome(run, t, exact))
    return rows


def _select(rows: list[Row], **labels: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in labels.items())]


def _cell(row: Row) -> str:
    if row["error"] is None:
        return "failed"
    terms = "" if row["terms"] == row["asked"] else f", {row['terms']} terms"
    return f"{row['error']:.1e} ({1e3 * row['seconds']:.0f} ms{terms})"


def table(rows: list[Row]) -> str:
    """The default against QuTiP's best, and then every method at the most terms."""
    summary = []
    for ours in _select(rows, library="nmjax", method="auto"):
        line = [ours["bath"], str(ours["asked"] or "tol = 1e-6"), _cell(ours), "", ""]
        rivals = _select(rows, library="QuTiP", bath=ours["bath"], asked=ours["asked"])
        if rivals := [row for row in rivals if row["error"] is not None]:
            best = min(rivals, key=lambda row: row["error"])
            espira = [row["seconds"] for row in rivals if row["method"].startswith("espira")]
            line[3] = f"{best['method']}: {_cell(best)}"
            line[4] = f"{ours['seconds'] / min(espira):.2f}" if espira else ""
        summary.append(line)
    header = ["Bath", "Terms", "nmjax's default", "QuTiP's best", "Time / QuTiP's faster ESPIRA"]

    baths = list(dict.fromkeys(row["bath"] for row in rows))
    methods = []
    for library, method in dict.fromkeys((row["library"], row["method"]) for row in rows):
        found = (
            _select(rows, library=library, method=method, bath=b, asked=TERMS[-1]) for b in baths
        )
        methods.append([f"{library} {method}", *(_cell(row[0]) if row else "" for row in found)])
    every = markdown([f"Method, {TERMS[-1]} terms", *baths], methods)
    return f"{markdown(header, summary)}\n\n{every}"


def plot(rows: list[Row], path: str | Path) -> None:
    """Error against terms, and against time, with a column for each bath."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    baths = list(dict.fromkeys(row["bath"] for row in rows))
    figure = Figure(figsize=(3.2 * len(baths), 7), layout="constrained")
    axes = figure.subplots(2, len(baths), sharey=True, squeeze=False)
    methods = dict.fromkeys((row["library"], row["method"]) for row in rows)
    for (by_terms, by_time), bath in zip(axes.T, baths, strict=True):
        for k, (library, method) in enumerate(methods):
            chosen = _select(rows, bath=bath, library=library, method=method)
            chosen = [row for row in chosen if row["asked"] and row["error"] is not None]
            style = {"color": colormaps["tab20"](k % 20), "linewidth": 1, "markersize": 3}
            style |= {"linestyle": "-" if library == "nmjax" else "--", "marker": "o"}
            if method == "auto":
                style |= {"color": "black", "linewidth": 2.5, "zorder": 3}
            errors = [row["error"] for row in chosen]
            by_terms.plot(
                [r["terms"] for r in chosen], errors, label=f"{library} {method}", **style
            )
            by_time.plot([r["seconds"] for r in chosen], errors, **style)
        by_terms.set(title=bath, xlabel="terms", yscale="log", ylim=(1e-8, 3))
        by_time.set(xlabel="seconds", xscale="log")
    for axis in axes[:, 0]:
        axis.set_ylabel(r"max $|\Delta C| \,/\, |C(0)|$")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=130)
