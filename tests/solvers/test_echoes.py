"""Echo sequences against filter functions, and the doubts that kicks raise."""

import jax
import numpy as np
import pytest

import nmjax as nm
from nmjax.problem.dephasing import is_pure_dephasing
from nmjax.problem.kicked import with_kicks_apart
from nmjax.problem.problem import make_problem
from tests import echo_jobs as job
from tests.models import LOWER, PLUS, SX, SY, SZ, central_difference, distance
from tests.solvers.kicked_models import dissipator, markov_maps, with_classical_noise

pytestmark = pytest.mark.filterwarnings("error::nmjax.AccuracyWarning")

W, WEIGHTS = job.frequencies(spacing=0.25, highest=1500)
HAHN = [SX / 2, nm.Kicks(np.pi, 1.0)]


def test_the_140_sequences_equal_their_filter_functions():
    filters = job.cpmg_filters(W)
    assert distance(filters, job.closed_cpmg_filters(W)) < 1e-6
    assert distance(job.coherences(tol=1e-6), job.decay(filters, W, WEIGHTS)) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_their_derivatives_in_the_noise_equal_those_of_the_filter_functions(mode):
    filters = job.closed_cpmg_filters(W)
    expected = central_difference(lambda x: job.decay(filters, W, WEIGHTS, x).sum(1), job.NOISE)
    found = jax.jit(mode(lambda x: job.coherences(x, tol=1e-6).sum(axis=1)))(job.NOISE)
    assert distance(found, expected) < 1e-5 * abs(expected).max()


@pytest.mark.long
def test_redfield_gives_the_same_for_other_sequences_on_two_axes():
    lengths, bath = np.array([3.0, 0.5]), nm.LorentzianPeaks(0.5, 1.0, 6.0)
    about_x, about_y = nm.Kicks.uhrig([[4], [8]], lengths).split("XY")
    H = [[SX / 2, about_x], [SY / 2, about_y]]
    spectrum = np.asarray(bath.power_spectrum(W))
    times = (np.asarray(nm.Kicks.uhrig(n, lengths).times) for n in (4, 8))
    filters = np.array([job.filter_function(W, x, lengths) for x in times])
    expected = np.exp(-filters @ (WEIGHTS * spectrum) / (2 * np.pi))
    for method in None, nm.Redfield():
        result = nm.echo(H, [nm.Coupling(SZ / 2, bath)], PLUS, lengths, method, e_ops=[SX])
        assert distance(result.expect(SX), expected) < 1e-6
        assert result.method == ("Cumulant" if method is None else "Redfield")


@pytest.mark.long
@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_an_environment_is_fitted_for_the_kicks_in_any_unit(unit):
    lengths, pulses = np.array([1.0, 4.0]), 16
    bath = nm.Ohmic(T=0.5 * unit, alpha=0.1, wc=20.0 * unit, s=1.0)
    H = [SX / 2, nm.Kicks.cpmg(pulses, lengths / unit)]
    result = nm.echo(H, [nm.Coupling(SZ / 2, bath)], PLUS, lengths / unit)
    spectrum = np.asarray(bath.power_spectrum(W * unit) + bath.power_spectrum(-W * unit)) / 2 / unit
    filters = job.filter_function(W, np.asarray(nm.Kicks.cpmg(pulses, lengths).times), lengths)
    assert distance(result.expect(SX), np.exp(-filters @ (WEIGHTS * spectrum) / (2 * np.pi))) < 3e-5


def static(sigma):
    return [nm.Coupling(SZ / 2, nm.QuasiStatic(np.asarray(sigma)))]


def test_an_echo_undoes_static_noise_of_any_strength():
    result = nm.echo(HAHN, static([[1.0], [300.0]]), PLUS, [2.0, 0.0, 0.004, 2.003])
    expected = np.exp(-((np.array([[1.0], [300.0]]) * [0, 0, 0.004, 0.003]) ** 2) / 2)
    assert distance(result.expect(SX), expected) < 1e-9
    assert result.states.shape == (2, 4, 2, 2) and result.status.shape == (2, 4)


def test_kicks_and_a_result_can_be_saved(tmp_path):
    arguments = static([[1.0], [300.0]]), PLUS, [2.0, 0.0, 0.004, 2.003]
    nm.save(tmp_path / "echo.npz", (HAHN[1], nm.echo(HAHN, *arguments)))
    kicks, result = nm.load(tmp_path / "echo.npz")
    assert "on each piece" in str(result.chosen)
    assert distance(nm.echo([SX / 2, kicks], *arguments, result.chosen).states, result.states) == 0


def test_a_revival_from_below_the_tolerance_is_doubted():
    with pytest.warns(nm.AccuracyWarning, match="revives a coherence.*Use nm.Cumulant"):
        result = nm.echo(HAHN, static([3.0, 5.8]), PLUS, [2.0], nm.Redfield())
    assert result.status.tolist() == [nm.Status.OK, nm.Status.NOT_CONVERGED]
    assert abs(result.expect(SX)[0] - 1) < 1e-6


@pytest.mark.parametrize(
    "method", [nm.Cumulant(), pytest.param(nm.Redfield(), marks=pytest.mark.long)], ids=repr
)
def test_a_kick_onto_another_axis_is_doubted_under_strong_slow_noise(method):
    angles, sigmas = np.array([np.pi / 2, np.pi / 2, np.pi]), np.array([2.0, 0.3, 2.0])

    def run(sigmas):
        return nm.echo(
            [SX / 2, nm.Kicks(angles[:, None], 1.0)], static(sigmas), PLUS, [2.0], method
        )

    with pytest.warns(nm.AccuracyWarning, match="onto another axis.*Use nm.Exact"):
        result = run(sigmas)
    exact = [
        with_classical_noise(np.zeros((4, 4)), SZ / 2, s**2, 0, PLUS, [(1, x * SX / 2)], [2])[0]
        for x, s in zip(angles, sigmas, strict=True)
    ]
    errors = nm.trace_distance(result.states, np.array(exact))
    assert errors[0] > 0.1 and errors[1:].max() < 0.005
    assert result.status.tolist() == [nm.Status.POOR_EQUATION, nm.Status.OK, nm.Status.OK]


@pytest.mark.long
def test_the_doubts_reach_the_status_under_jit_and_vmap():
    def status(angle):
        H = [SX / 2, nm.Kicks(angle, 1.0)]
        return nm.echo(H, static(2.0), PLUS, [2.0], nm.Cumulant()).status[0]

    found = jax.jit(jax.vmap(status))(np.array([np.pi / 2, np.pi]))
    assert found.tolist() == [nm.Status.POOR_EQUATION, nm.Status.OK]


@pytest.mark.long
def test_the_cumulant_is_doubted_once_the_order_of_relaxation_matters():
    jumps = np.array([0.3, 1.0])[:, None, None] * LOWER
    with pytest.warns(nm.AccuracyWarning, match="ignores the order.*Use nm.Redfield"):
        result = nm.echo(HAHN, [nm.Lindblad(jumps)], PLUS, [2.0], nm.Cumulant())
    maps = np.array([markov_maps(dissipator(L), [(1, np.pi * SX / 2)], [2])[0] for L in jumps])
    errors = nm.trace_distance(result.states, (maps @ PLUS.ravel()).reshape(2, 2, 2))
    assert errors[0] < 0.01 and errors[1] > 0.1
    assert result.status.tolist() == [nm.Status.OK, nm.Status.POOR_EQUATION]


FLIP = nm.Kicks(np.pi, 1.0)


@pytest.mark.parametrize(
    ("H", "Q", "expected"),
    [
        ([SZ, [SX / 2, FLIP]], SZ, True),
        ([SY, [SZ / 2, FLIP]], 1e-9 * SY, True),
        ([[SZ, nm.Gaussian(1.0, 1.0, 0.2)], [SZ, nm.Kicks(0.3, 2.0)], [SX / 2, FLIP]], SZ, True),
        ([SZ + 1e-9 * SX, [SX / 2, FLIP]], SZ, False),
        ([1e9 * SZ, [SX / 2, FLIP]], SX, False),
        ([SX / 2, nm.Kicks([np.pi, 3.14], [1.0, 2.0])], SZ, False),
        ([[SX / 2, FLIP], [SY / 2, FLIP]], SZ, False),
    ],
)
def test_what_counts_as_pure_dephasing(H, Q, expected):
    problem = make_problem(H, [nm.Coupling(Q, nm.QuasiStatic(1.0))], PLUS)
    assert is_pure_dephasing(with_kicks_apart(problem)) == expected


@pytest.mark.long
def test_optimize_moves_a_kick_to_the_middle():
    def loss(kicks):
        return 1 - nm.echo([SX / 2, kicks], static(1.0), PLUS, [2.0]).expect(SX)[0]

    found = nm.optimize(loss, nm.Kicks(np.pi, 0.6), vary="times")
    assert abs(found.params.times[0] - 1) < 1e-4


@pytest.mark.long
def test_a_sweep_over_the_time_of_a_kick():
    def signal(time):
        H = [SX / 2, nm.Kicks(np.pi, time)]
        return nm.echo(H, static(1.0), PLUS, [2.0]).expect(SX)[0]

    times = np.array([0.5, 1.0, 1.8])
    found = nm.sweep(signal, {"time": times})
    assert distance(found.values, np.exp(-2 * (times - 1) ** 2)) < 1e-9


@pytest.mark.parametrize("lengths", [2.0, [], [1.0, -1.0], [np.nan], [1.0, 2.0, 3.0]])
def test_bad_lengths(lengths):
    with pytest.raises(ValueError, match="lengths"):
        nm.echo([SX / 2, nm.Kicks.cpmg(1, [1.0, 2.0])], static(1.0), PLUS, lengths)
