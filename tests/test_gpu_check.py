"""`nmjax gpu-check`, on a CPU: it tells right numbers from wrong, and keeps to its time."""

import json
import sys
import time

import numpy as np
import pytest
from models import SX, SZ, distance

import nmjax as nm
from nmjax.cli import main
from nmjax.gpu_check import checks, jobs, run, worker
from nmjax.gpu_check.references import PlainRedfield, reference

CARD = {"platform": "gpu", "kind": "Some card", "count": 1}
FIRST, SECOND, THIRD = jobs.JOBS["hierarchy"].sizes


def timing(size, seconds=1.0, sample=0.5, expected=None):
    numbers = {"sample": [sample], "expected": expected and [expected]}
    return {"number": size, "seconds": seconds, "compile_seconds": 2.0} | numbers


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    """Runs one part with these findings for workers. Returns the status, the file and the print."""

    def with_findings(part, gpu, cpu=(), machine=CARD):
        def findings(task, numbers, variables, deadline):
            if task == "machine":
                return iter([machine])
            return iter(cpu if variables.get("JAX_PLATFORMS") == "cpu" else gpu)

        monkeypatch.setattr(run, "findings", findings)
        monkeypatch.setattr(run, "cores", lambda: 1)
        path = tmp_path / "table.md"
        status = main(["gpu-check", "--only", part, "-o", str(path)])
        return status, path.read_text("utf-8") if path.exists() else "", capsys.readouterr()

    return with_findings


def test_the_table_names_the_card_and_says_what_was_left_out(command):
    gpu = [timing(FIRST, 0.5), timing(SECOND, 2.0), timing(THIRD, 9.0)]
    cpu = [timing(FIRST, 2.0), {"number": SECOND, "estimate": 300.0}]
    status, table, printed = command("hierarchy", gpu, cpu)
    assert status == 0 and "1 × Some card" in table and f"nmjax {nm.__version__}" in table
    assert "| 500 ms | 2 s | **4** |" in table
    assert "| 2 s | skipped: about 300 s |" in table and "| 9 s | out of time |" in table
    assert table.count("not checked") == 2 and "2 of 3 rows are incomplete" in printed.out


@pytest.mark.parametrize(
    ("gpu", "cpu", "message"),
    [
        (timing(FIRST, sample=0.5001), timing(FIRST), "on the GPU is off by 1.0e-04"),
        (timing(FIRST, sample=np.nan), timing(FIRST), "on the GPU is off by nan"),
        (timing(FIRST, expected=0.6), timing(FIRST, expected=0.6), "on the CPU is off by 1.0e-01"),
        ({"number": FIRST, "failure": "No kernel"}, timing(FIRST), "failed on the GPU. No kernel"),
        ({"failure": "It crashed."}, timing(FIRST), "failed on the GPU. It crashed."),
    ],
)
def test_a_wrong_or_failed_job_is_an_error(command, gpu, cpu, message):
    status, table, printed = command("hierarchy", [gpu], [cpu])
    assert status == 1 and message in printed.err and "is right" not in printed.out
    assert "wrong" in table or "failed" in table


@pytest.mark.parametrize(("value", "gradient", "status"), [(0, 0, 0), (1e-3, 0, 1), (0, 1e-3, 1)])
def test_a_wrong_reference_model_is_an_error(command, value, gradient, status):
    assert command("models", [{"number": 0, "value": value, "gradient": gradient}])[0] == status


def test_a_run_that_finds_nothing_is_no_success(command):
    status, _, printed = command("models", [])
    assert status == 1 and "Raise --seconds" in printed.err
    status, _, printed = command("models", [], machine=CARD | {"platform": "cpu"})
    assert status == 1 and "no GPU" in printed.err and "--on-cpu" in printed.err


def test_a_page_with_markers_keeps_its_text(command, tmp_path):
    (tmp_path / "table.md").write_text("Top\n<!-- gpu-check -->\nOld\n<!-- /gpu-check -->\nEnd\n")
    _, page, _ = command("qubit", [timing(1)], [timing(1)])
    assert page.startswith("Top\n<!-- gpu-check -->\n\nMeasured on") and "Old" not in page
    assert page.endswith("|\n\n<!-- /gpu-check -->\nEnd\n")


def test_a_cut_run_keeps_its_rows(command):
    def interrupted():
        yield timing(FIRST, 0.5)
        raise KeyboardInterrupt

    status, table, _ = command("hierarchy", interrupted())
    assert status == 130 and "| 500 ms |" in table


@pytest.mark.parametrize("seconds", ["0", "nan", "inf"])
def test_the_time_must_be_a_positive_number(seconds, capsys):
    assert main(["gpu-check", "--seconds", seconds]) == 1
    assert "--seconds must be a positive number" in capsys.readouterr().err


def test_a_size_that_would_overrun_is_skipped():
    """The line through the last two sizes sees that the first second is a fixed cost."""

    def pretend(size):
        return jobs.Timing(1 + size / 1000, 0.0, np.zeros(1))

    job = jobs.Job(str, (1, 10, 10_000, 10**7), pretend, tolerance=0, trial_size=1)
    found = list(worker.timed(job, job.sizes, time.time() + 1000))
    assert [x["seconds"] for x in found[:3]] == [1.001, 1.01, 11]
    assert found[3] == {"number": 10**7, "estimate": pytest.approx(10_001)}


@pytest.mark.parametrize(
    ("ending", "seconds", "last"), [("time.sleep(600)", 2, []), ("sys.exit(3)", 600, ["status 3"])]
)
def test_a_worker_that_hangs_or_crashes_keeps_its_findings(monkeypatch, ending, seconds, last):
    line = json.dumps({"number": 1})
    script = f"import sys, time; print('noise'); print({line!r}, flush=True); {ending}"
    monkeypatch.setattr(run, "_WORKER", [sys.executable, "-S", "-c", script])
    first, *rest = run.findings("qubit", [1], {}, time.time() + seconds)
    assert first == {"number": 1}
    assert all(words in x["failure"] for words, x in zip(last, rest, strict=True))


def test_the_plain_redfield_equation_gives_the_stored_values():
    model = reference("spin_boson")
    found = PlainRedfield(model.H, model.couplings).expect(SX + SZ, model.rho0, model.ts)
    states = model.expected["redfield"]["states"]
    assert distance(found, np.einsum("ab,tba->t", SX + SZ, states)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "number",
    [pytest.param(k, marks=pytest.mark.long) if k else k for k in range(len(checks.CHECKS))],
)
@pytest.mark.filterwarnings("ignore::nmjax.AccuracyWarning")
def test_a_reference_model_passes_its_check(number):
    errors = checks.errors_of(checks.CHECKS[number])
    assert 0 < errors.value < checks.CHECKS[number].tolerance
    assert 0 < errors.gradient < checks.GRADIENT_TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("part", ["qubit", pytest.param(None, marks=pytest.mark.long)])
def test_the_command_runs_on_a_cpu(part, tmp_path, capsys):
    path = tmp_path / "table.md"
    only = ["--only", part] if part else []
    assert main(["gpu-check", "--on-cpu", "--seconds", "3000", "-o", str(path), *only]) == 0
    assert "incomplete" not in capsys.readouterr().out
    assert "a CPU in place of a GPU" in path.read_text("utf-8")
    assert "| One qubit under `Redfield` |" in path.read_text("utf-8")
