"""The judgement of `make gpu-compile`, on programs written as XLA prints them."""

import pytest
from gpu_programs import PROGRAMS

from benchmarks.gpu_compile.__main__ import PAGE, main, with_row
from benchmarks.gpu_compile.compiler import POOL_BYTES, Compiled
from benchmarks.gpu_compile.verdict import MEMBERS, judged

HLO = """HloModule jit_f

%fused (p: f64[4]) -> f64[4] {{
  %p = f64[4]{{0}} parameter(0)
  ROOT %s = f64[4]{{0}} sine(%p)
}}

%body (p: (s32[], f64[4])) -> (s32[], f64[4]) {{
  %p = (s32[], f64[4]{{0}}) parameter(0)
  %f = f64[4]{{0}} fusion(%x), kind=kLoop, calls=%fused
  ROOT %t = (s32[], f64[4]{{0}}) tuple(%i, %f)
}}

%test (p: (s32[], f64[4])) -> pred[] {{
  ROOT %c = pred[] fusion(%p), kind=kLoop, calls=%fused
}}

ENTRY %main (x: f64[4]) -> f64[4] {{
  %c = f64[4]{{0}} custom-call(%x), custom_call_target="{target}", metadata={{op_name="f/{name}"}}
  ROOT %w = (s32[], f64[4]{{0}}) while(%c), condition=%test, body=%body{passes}
}}
"""


def program(target="cusolver_syevd_ffi", name="eigh", passes=None, buffers=100, runs=10):
    known = f', backend_config={{"known_trip_count":{{"n":"{passes}"}}}}' if passes else ""
    return Compiled(HLO.format(target=target, name=name, passes=known), buffers, runs, beside=0)


def test_kernels_and_tests_are_counted_through_loops_and_not_fusions():
    assert judged(program(), 20)[:3] == ([], 3, 1)
    assert judged(program(passes=50), 20)[:3] == ([], 3, 0)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"passes": 2 * MEMBERS}, "loops over the members"),
        ({"target": "xla_ffi_python_gpu_callback"}, "calls the host"),
        ({"target": "cusolver_geev_ffi", "name": "eig"}, "calls the host at f/eig"),
        ({"buffers": 201}, "needs 201 B, but nmjax counted 200 B"),
        ({"buffers": 2 * POOL_BYTES, "runs": POOL_BYTES}, "needs 127 GB"),
    ],
)
def test_each_fault_is_found(change, fault):
    (found,) = judged(program(**change), 20).faults
    assert found.startswith(fault)


def test_one_row_of_the_manual_is_rewritten_alone():
    page = PAGE.read_text("utf-8")
    changed = with_row(page, next(iter(PROGRAMS)), ["1"] * 5)
    assert set(changed.splitlines()) - set(page.splitlines()) == {"| Redfield" + " | 1" * 5 + " |"}
    assert changed.count("\n") == page.count("\n")


@pytest.mark.parametrize(("only", "message"), [("nothing", "The programs are"), ("(", "regular")])
def test_a_filter_that_finds_nothing_is_refused(only, message, capsys):
    with pytest.raises(SystemExit):
        main([only])
    assert message in capsys.readouterr().err
