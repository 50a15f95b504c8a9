import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import nmjax as nm

TS = np.linspace(0, 2, 5)
STATES = np.array([[0.5, 0.1j, 0], [-0.1j, 0.3, 0.2], [0, 0.2, 0.2]]) * np.ones((5, 1, 1))
RESULT = nm.Result(TS, 0, 1, "Redfield", states=STATES, heat_currents=np.c_[TS, -TS])


@pytest.fixture
def ax():
    return Figure().subplots()


def curves(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def swept(values, failures=(), **grid):
    shape = tuple(map(len, grid.values()))
    return nm.SweepResult(values, {}, grid, tuple(grid), shape, dict.fromkeys(failures, ""), 1, 0.0)


@pytest.mark.parametrize(
    ("name", "reach"),
    [("correlation", "t_max"), ("power_spectrum", "w_max"), ("spectral_density", "w_max")],
)
def test_a_fit_is_drawn_over_its_environment(ax, name, reach):
    env, bath = nm.Ohmic(0.5, 0.1, 1.0), nm.ExponentSum(0.1, 1 + 1j)
    assert getattr(nm.plot, name)(bath, env, **{reach: 3.0}, ax=ax) is ax
    for line, source in ((ax.lines[0], env), (ax.lines[len(ax.lines) // 2], bath)):
        x, y = line.get_data()
        assert x[-1] == 3
        np.testing.assert_allclose(y, getattr(source, name)(x).real)


def test_a_new_axis_is_made_and_its_labels_render(tmp_path):
    pyplot.switch_backend("agg")
    ax = nm.plot.populations(RESULT)
    ax.figure.savefig(tmp_path / "figure.png", dpi=30)
    pyplot.close(ax.figure)
    assert [y[0] for y in curves(ax).values()] == [0.5, 0.3, 0.2]


def test_coherences_and_currents_are_the_results_own(ax):
    nm.plot.heat_currents(RESULT, ["hot", "cold"], ax=nm.plot.coherences(RESULT, ax=ax))
    drawn = curves(ax)
    assert (drawn[r"$|\rho_{01}|$"][0], drawn[r"$|\rho_{12}|$"][0]) == (0.1, 0.2)
    np.testing.assert_array_equal(drawn["cold"], -TS)


def test_a_comparison_leaves_out_its_reference(ax):
    result = nm.Comparison(TS, "HEOM", {}, {"HEOM": 0 * TS, "TCL4": TS / 100}, {}, {}, {})
    assert list(curves(nm.plot.comparison(result, ax=ax))) == ["TCL4"]
    assert ax.get_yscale() == "log" and "HEOM" in ax.get_ylabel()


def test_a_sweep_of_one_parameter_is_a_sorted_line_without_its_failures(ax):
    result = swept(np.array([[3.0, 1, 2]]), [(0, 2)], g=np.ones(1), T=np.array([100.0, 1, 10]))
    (line,) = nm.plot.sweep(result, ax=ax).lines
    np.testing.assert_array_equal(line.get_data(), [[1, 10, 100], [1, np.nan, 3]])
    assert (ax.get_xlabel(), ax.get_xscale()) == ("T", "log")


def test_a_sweep_of_two_parameters_is_a_map(ax):
    T, w = np.array([1.0, 2, 3]), np.array([1.0, -2])
    result = swept({"J": np.outer(T, w)}, T=T, w=w)
    (mesh,) = nm.plot.sweep(result, result.values["J"], ax=ax).collections
    np.testing.assert_array_equal(mesh.get_array(), [-2 * T, T])
    assert (ax.get_xlabel(), ax.get_ylabel(), mesh.get_clim()) == ("T", "w", (-6, 6))


def test_an_optimisation_shows_every_start(ax):
    histories = np.array([[1, 0.5, np.nan], [1, 0.1, 0.01]])
    result = nm.OptimizeResult(0.0, 0.01, histories[1], histories, "converged", "", ())
    np.testing.assert_array_equal(
        curves(nm.plot.optimization(result, ax=ax))["best start"][2], 0.01
    )
    assert len(ax.lines) == 3 and ax.get_yscale() == "log"


def test_what_cannot_be_drawn_is_explained(ax):
    batch = nm.Result(TS, 0, 1, "Redfield", states=STATES[None])
    with pytest.raises(ValueError, match="batch of shape"):
        nm.plot.populations(batch, ax=ax)
    with pytest.raises(ValueError, match="currents=True"):
        nm.plot.heat_currents(batch, ax=ax)
    with pytest.raises(ValueError, match="`levels` must count levels from 0 to 2"):
        nm.plot.populations(RESULT, [3], ax=ax)
    with pytest.raises(ValueError, match="one real number for each member"):
        nm.plot.sweep(swept({"J": TS}, T=TS), ax=ax)
    with pytest.raises(ValueError, match="neither a line nor a map"):
        nm.plot.sweep(swept(np.ones((5, 5, 5)), a=TS, b=TS, c=TS), ax=ax)


def test_signals_are_drawn_as_given(ax):
    drawn = nm.plot.two_time(TS, [np.exp(1j * TS)], ["C"], ax=ax).lines
    assert [line.get_label() for line in drawn] == ["Re C", "Im C"]
    np.testing.assert_array_equal(drawn[1].get_ydata(), np.sin(TS))
    with pytest.raises(ValueError, match="rows as long as the axis"):
        nm.plot.spectrum(TS, TS[1:], ax=ax)
    with pytest.raises(ValueError, match="Pick one waiting time"):
        nm.plot.two_dimensional(TS, TS, np.ones((5, 2, 5)), ax=ax)


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        nm.plot.populations(RESULT)
