import os
import subprocess
import sys
import threading
import time

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from fwmodel.report.comparison import Comparison
from fwmodel.report.copies import freeze, thaw
from fwmodel.report.trial import Row, run_trial
from tests.checks import clarabel_value


def test_solvers_agree_and_the_problem_is_left_as_it_was(blend):
    expected = clarabel_value(blend)
    cold = fw.solve(blend)
    blend.solve(solver="SCS")
    (weights,) = blend.variables()

    def state():
        duals = [constraint.dual_value for constraint in blend.constraints]
        cache = [blend._cache.key, blend._cache.param_prog, blend._solver_cache["SCS"]]
        return [weights.value, blend.value, blend.status, blend.solver_stats, *duals, *cache]

    before, values = state(), weights.value.copy()
    table = fw.compare(blend, ["clarabel", {"solver": "SCS", "eps": 1e-9}, "fw", "newton", "fw"])
    assert all(old is new for old, new in zip(before, state())) and np.array_equal(values, weights.value)
    assert [row.solver for row in table] == ["clarabel", "SCS eps=1e-09", "fw", "newton", "fw"]
    for row in table:
        assert row.status == "optimal" and row.value == pytest.approx(expected, rel=1e-5)
        assert row.violation < 1e-6 and 0 <= row.distance < 1e-4 and row.time > 0
    assert table[2].iterations == table[4].iterations == cold.iterations > 0


def test_by_default_the_installed_solvers_that_apply_run():
    x, radius = cp.Variable(3), cp.Parameter(value=2.0)
    table = fw.compare(cp.Problem(cp.Maximize(np.array([1, 2, 2]) @ x), [cp.norm(x) <= radius]))
    labels = {row.solver for row in table}
    assert {"fw", "CLARABEL", "SCS"} <= labels and not {"OSQP", "SCIPY"} & labels
    assert [row.value for row in table] == pytest.approx([6] * len(table), rel=1e-3)


def test_a_library_that_served_is_named():
    x = cp.Variable(3)
    limits = [cp.norm1(x) <= 1, x[0] + 2 * x[1] <= 0.3, x[1] >= x[2]]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, 2, 3]))), limits)
    table = fw.compare(problem, ["fw", {"libraries": False}, "CLARABEL"])
    library = fw.solve(problem).library
    assert library and [row.library for row in table] == [library, None, None]
    assert f"fw (oracle: {library})" in str(table) and table.to_pandas()["library"][0] == library


def test_failures_are_rows(blend):
    problem = cp.Problem(blend.objective, [cp.norm(blend.variables()[0]) <= 0.1])
    entries = [
        "OSQP",
        "openloop",
        {"tol": -1},
        {"label": "raises", "callback": lambda state: 1 / 0},
        {"label": "dies", "callback": lambda state: os._exit(7)},
        {"label": "cannot be sent", "callback": lambda state, lock=threading.Lock(): None},  # noqa: B008
        "fw",
    ]
    table = fw.compare(problem, entries)
    assert [row.status for row in table] == ["unsupported"] * 2 + ["error"] * 4 + ["optimal"]
    assert "ZeroDivisionError" in table["raises"].message and "code 7" in table["dies"].message
    assert "tol=-1" in str(table) and "Did you mean 'open_loop'?" in table["openloop"].message


def test_a_time_out_ends_a_run_that_ignores_the_clock(blend, tmp_path):
    def hang(state):
        (tmp_path / "pid").write_text(str(os.getpid()))
        time.sleep(600)

    stuck, later = fw.compare(blend, [{"callback": hang}, "CLARABEL"], time_limit=2)
    assert (stuck.status, stuck.value, later.status) == ("timeout", None, "optimal")
    if os.name == "posix":
        with pytest.raises(ProcessLookupError):
            os.kill(int((tmp_path / "pid").read_text()), 0)


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import cvxpy as cp, fwmodel as fw\n"
        "print('started')\n"
        "def half(segment): return 0.5\n"
        "x = cp.Variable(2)\n"
        "problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [cp.norm(x) <= 1])\n"
        "table = fw.compare(problem, [{'step': half}, {'solver': 'SCS', 'verbose': True}])\n"
        "print([row.status for row in table])"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines() == ["started", "['optimal', 'optimal']"]


def test_step_rules_are_entries_told_apart_by_their_settings(blend):
    table = fw.compare(blend, [fw.steps.OpenLoop(), fw.steps.OpenLoop(first=2)], max_iters=3)
    assert [(row.solver, row.history.step[1]) for row in table] == [
        ("OpenLoop(first=0)", 1.0),
        ("OpenLoop(first=2)", 0.5),
    ]
    assert str(table).count("max_iters=3") == 1


def test_bad_arguments_raise_before_any_run(blend):
    with pytest.raises(TypeError, match="cvxpy.Problem"):
        fw.compare(blend.objective)
    with pytest.raises(TypeError, match="name or a dict"):
        fw.compare(blend, [3])
    with pytest.raises(ValueError, match="time_limit"):
        fw.compare(blend, time_limit=-1)


def test_a_copy_is_cold_even_when_it_is_deep():
    x = cp.Variable(2, value=np.ones(2))
    matrix, state = cp.Constant(np.eye(2)), x
    for _ in range(150):
        state = 0.9 * state + x
    assert matrix.is_psd()
    twin, extras = thaw(freeze(cp.Problem(cp.Minimize(cp.sum(matrix @ state))), {"x": x, "Q": matrix}))
    assert twin.variables()[0] is extras["x"] and extras["x"].value is None and extras["Q"]._psd_test is None
    assert np.array_equal(x.value, [1, 1])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_trial_measures_the_violation_of_the_point_returned(blend):
    row = run_trial(blend, "", {"solver": "SCS", "max_iters": 3}, lambda: None)
    weights = blend.variables()[0].value
    expected = max(
        -weights.min() / max(1, abs(weights).max()), abs(weights.sum() - 1) / max(1, weights.sum())
    )
    assert row.violation == pytest.approx(expected) and expected > 1e-4


@pytest.mark.parametrize("solver", [{}, {"solver": "CLARABEL"}])
def test_a_trial_of_an_infeasible_problem_has_no_value(solver):
    x = cp.Variable()
    row = run_trial(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]), "", solver, lambda: None)
    assert (row.status, row.value, row.violation) == ("infeasible", None, None)


@pytest.fixture
def table():
    rows = [
        Row("fw", "optimal", 9.0, None, 0.0, 5, 0.01),
        Row("loose", "optimal", 11.0, None, 1e-2, 7, 0.5),
        Row("<b>$best", "optimal", 10.0, None, 1e-9, 9, 2.0),
        Row("late", "timeout", time=60.0),
        Row("broken", "error", message="<script>"),
    ]
    return Comparison(rows, sense=-1.0)


def test_distance_is_from_the_best_feasible_value(table):
    assert [row.distance for row in table] == [1.0, -1.0, 0.0, None, None]
    assert "loose: The value is better only at a point that breaks" in str(table)


def test_the_table_prints_renders_converts_and_plots(table, pyplot):
    assert len({len(line) for line in str(table).splitlines()[:6]}) == 1
    page = table._repr_html_()
    assert "&lt;b&gt;" in page and "<script>" not in page
    frame = table.to_pandas()
    assert frame["value"].tolist()[:3] == [9, 11, 10] and frame["value"].isna().sum() == 2
    ax = table.plot()
    ax.figure.canvas.draw()
    assert [bar.get_width() for bar in ax.patches] == [0.01, 0.5, 2.0, 60.0, 0.0]
    with pytest.raises(KeyError, match="loose"):
        table["SCS"]


def test_a_worker_may_print_at_start_up(blend, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome.\\nNo end of line', end='', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (row,) = fw.compare(blend, "fw")
    assert row.status == "optimal" and row.value == pytest.approx(clarabel_value(blend), rel=1e-5)
