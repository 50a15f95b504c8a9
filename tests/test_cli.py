import re
import sys
import warnings

import numpy as np
import pytest
from models import reference

import nmjax as nm
from nmjax.cli import main
from nmjax.examples import demo
from nmjax.examples.models import heat_transport

pytestmark = pytest.mark.slow

PNG = b"\x89PNG"
W = np.linspace(0, 25, 251)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.c_[np.arange(W.size), W, 0.1 * W * np.exp(-W)]
    np.savetxt("three.csv", table, delimiter=",", header="row,energy,J")
    np.savetxt("two.txt", table[:, 1:])
    return tmp_path


def test_fit_converts_units_and_saves_what_it_reports(folder, capsys):
    command = (
        "fit three.csv --columns energy 2 --unit meV --to cm^-1 --without-pi -T 10K --t-max 5ps "
        "--tol 1e-4 -o bath.npz --plot fit.png"
    )
    assert main(command.split()) == 0
    bath = nm.load("bath.npz")
    exact = nm.Ohmic(T=6.950348, alpha=0.1 * np.pi, wc=8.065544)
    ts = np.linspace(0, 0.9418, 50)
    C = exact.correlation(ts)
    np.testing.assert_allclose(bath.correlation(ts), C, atol=1.2e-4 * abs(C[0]))
    assert f"Fit of {bath.terms} terms on [0, 0.9418" in capsys.readouterr().out
    assert (folder / "fit.png").read_bytes().startswith(PNG)


def test_a_fit_that_meets_its_tolerance_with_wrong_rates_gets_a_warning(capsys):
    assert main(["fit", "two.txt", "-T", "0.2", "--t-max", "2", "-o", "bath.npz"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("nmjax fit: warning: ") and "Raise --t-max" in line
    size, w = map(float, re.search(r"off by (\S+) of its value at w = (-?[\d.]*\d)", line).groups())
    exact = nm.Ohmic(T=0.2, alpha=0.1, wc=1.0).power_spectrum(w)
    error = abs(float(nm.load("bath.npz").power_spectrum(w) / exact) - 1)
    assert error > 1e-3 and size == pytest.approx(error, rel=0.1)


def test_negative_rates_get_a_warning(capsys):
    assert main(["fit", "two.txt", "-T", "0", "--t-max", "10", "--tol", "1e-3"]) == 0
    assert "is negative at w = -" in capsys.readouterr().err


def test_a_good_fit_gets_no_warning(capsys):
    np.savetxt("smooth.txt", np.c_[W / 4, W / 4 * np.exp(-((W / 4) ** 2))])
    assert main(["fit", "smooth.txt", "-T", "1", "--t-max", "30"]) == 0
    assert capsys.readouterr().err == ""


def test_a_warning_of_the_library_is_one_plain_line(capsys, monkeypatch):
    monkeypatch.setattr(demo, "run", lambda _: warnings.warn("Doubtful.", nm.AccuracyWarning, 2))
    assert main(["demo"]) == 0
    assert capsys.readouterr().err == "nmjax demo: warning: Doubtful.\n"


def test_a_noisy_table_is_told_a_tolerance_that_it_meets(capsys):
    noise = 1 + 0.05 * np.random.default_rng(0).uniform(-1, 1, W.size)
    np.savetxt("noisy.txt", np.c_[W, W * np.exp(-W) * noise])
    command = ["fit", "noisy.txt", "-T", "0", "--max-terms", "6"]
    assert main(command) == 1
    tolerance = re.search(r"Pass --tol (\S+),", capsys.readouterr().err)[1]
    assert main([*command, "--tol", tolerance]) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.txt -T 1", "missing.txt: No such file"),
        ("three.csv -T 1", r"line 2: .* 1 \('energy'\).* --columns"),
        ("two.txt -T 300K", "give that of the file with --unit"),
        ("two.txt -T 0,5", "--temperature must be a number"),
        ("two.txt -T -1", "--temperature must be finite and >= 0"),
        ("two.txt -T 1 --unit meV --t-max 3K", "Cannot convert"),
        ("two.txt -T 1 --tol 2", "--tol must be"),
        ("two.txt -T 1 -o two.txt", "would overwrite"),
        ("two.txt -T 1 -o nowhere/bath.npz", "folder that exists"),
        ("two.txt -T 1 --plot fit.doc", "must end in .png"),
    ],
)
def test_failures_are_one_line_and_touch_no_file(folder, capsys, arguments, message):
    before = {file: file.read_bytes() for file in folder.iterdir()}
    assert main(["fit", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_demo_prints_the_reference_currents_and_a_true_derivative(folder, capsys):
    assert main(["demo"]) == 0
    text, warned = capsys.readouterr()
    assert not warned
    table = np.loadtxt(re.findall(r"^ +\d+ .*", text, re.MULTILINE))
    data = reference("heat_transport")
    currents = [data.expected[k]["heat_currents"] for k in ("redfield", "redfield_no_lamb_shift")]
    np.testing.assert_allclose(table, np.c_[data.ts, *currents][2:], atol=1e-6)
    assert (folder / "nmjax_demo.png").read_bytes().startswith(PNG)

    model = heat_transport()
    hot = nm.fit([heat_transport(T_hot=T).envs[1] for T in (1.98, 2.02)], t_max=200, tol=1e-8)
    couplings = [data.couplings[0], nm.Coupling(model.Qs[1], hot)]
    last = nm.solve(model.H, couplings, model.rho0, [200], currents=True).heat_currents[:, 0, 1]
    slope = float(re.search(r"dT_hot = (\S+),", text)[1])
    assert slope == pytest.approx(float(last[1] - last[0]) / 0.04, rel=1e-3)


def test_demo_without_matplotlib_names_the_extra(folder, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result = nm.Result(W, 0, 1, "Redfield", heat_currents=np.c_[W, W])
    demo.draw(result, result, folder / "figure.png")
    assert "`plot` extra" in capsys.readouterr().out
    assert not (folder / "figure.png").exists()
