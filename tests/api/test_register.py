import functools
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers import defines

import fwmodel as fw


@pytest.fixture(autouse=True)
def registered():
    fw.register()
    yield
    fw.unregister()


def fit():
    rng = np.random.default_rng(0)
    x = cp.Variable(20)
    residual = rng.standard_normal((30, 20)) @ x - rng.standard_normal(30)
    return cp.Problem(cp.Minimize(cp.sum_squares(residual)), [x >= 0, cp.sum(x) == 1]), x


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: problem.solve(solver="FW"),
        lambda problem: problem.solve(solver="fw"),
        lambda problem: problem.solve("Fw"),
        lambda problem: problem.solve("FW", False, False),
        lambda problem: problem.solve(solver_path=["FW", "CLARABEL"]),
        lambda problem: problem.solve(solver_path=[("fw", {"tol": 1e-8})]),
        lambda problem: problem.solve(method="fw", solver="FW"),
    ],
)
def test_every_spelling_reaches_us(call):
    problem, _ = fit()
    assert call(problem) == pytest.approx(fit()[0].solve(solver="CLARABEL"), rel=1e-6)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "FWMODEL")


def test_importing_does_not_register():
    script = "import cvxpy as cp; own = cp.Problem._solve; import fwmodel; "
    script += "assert cp.Problem._solve is own and 'FW' not in cp.installed_solvers()"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_it_is_undone_however_often_it_was_called():
    fw.unregister()
    own, installed = cp.Problem._solve, cp.installed_solvers()
    fw.register()
    fw.register()
    assert sorted(cp.installed_solvers()) == sorted([*installed, "FW"])
    fw.unregister()
    fw.unregister()
    assert cp.Problem._solve is own and cp.installed_solvers() == installed
    with pytest.raises(cp.SolverError, match="not installed"):
        fit()[0].solve(solver="FW")


def test_a_later_wrapper_of_someone_else_survives(monkeypatch):
    ours = cp.Problem._solve
    theirs = functools.wraps(ours)(lambda *arguments, **options: ours(*arguments, **options))
    with monkeypatch.context() as patch:
        patch.setattr(cp.Problem, "_solve", theirs)
        fw.unregister()
        assert cp.Problem._solve is theirs
        with pytest.raises(cp.SolverError, match="not installed"):
            fit()[0].solve(solver="FW")


def test_other_solvers_and_cvxpys_choice_are_untouched():
    def names():
        x = cp.Variable(2)
        problems = [cp.Problem(cp.Minimize(f(x)), [x >= 1]) for f in (cp.sum, cp.sum_squares, cp.norm)]
        for problem in problems:
            problem.solve()
        return [problem.solver_stats.solver_name for problem in problems]

    fw.register(max_iters=0)
    chosen = names()
    problem, _ = fit()
    problem.solve("SCS", eps=1e-6)
    assert problem.solver_stats.solver_name == "SCS"
    fw.unregister()
    assert chosen == names()


def test_defaults_yield_to_a_solves_own_options_and_stay_off_the_method():
    seen = []
    fw.register(callback=seen.append)
    fit()[0].solve(solver="FW", callback=None)
    fit()[0].solve(method="fw")
    assert not seen
    with pytest.raises(TypeError, match="Did you mean 'tol'"):
        fw.register(toll=1e-3)
    fit()[0].solve(solver="FW")
    assert seen


@pytest.mark.filterwarnings("error")
def test_a_far_point_raises_and_changes_nothing():
    problem, x = fit()
    problem.solve(solver="CLARABEL")

    def state():
        return x.value.tolist(), problem.constraints[1].dual_value, problem.value, problem.status

    before, stats = state(), problem.solver_stats
    with pytest.raises(cp.SolverError, match="user_limit"):
        problem.solve(solver="FW", max_iters=0, warm_start=False)
    assert state() == before and problem.solver_stats is stats
    problem.solve(solver_path=[("FW", {"max_iters": 0, "warm_start": False}), "CLARABEL"])
    assert problem.solver_stats.solver_name == "CLARABEL" and problem.solver_stats is not stats
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(method="fw", max_iters=0, warm_start=False)
    assert problem.status == "user_limit"


def test_a_near_point_is_returned_with_a_warning():
    problem, x = fit()
    best = problem.solve(method="fw", tol=1e-10)
    x.value = (1 - 1e-6) * x.value + 1e-6 / x.size
    with pytest.warns(UserWarning, match="inaccurate") as caught:
        assert problem.solve(solver="FW", tol=1e-12, max_iters=0) == pytest.approx(best, rel=1e-4)
    assert problem.status == "user_limit" and caught[0].filename == __file__


def test_infeasible_is_a_status_and_unsupported_is_a_solver_error():
    x = cp.Variable(2)
    assert cp.Problem(cp.Minimize(x[0]), [x >= 1, cp.sum(x) == 1]).solve(solver="FW") == np.inf
    whole = cp.Variable(integer=True)
    assert cp.Problem(cp.Minimize(whole), [whole >= 0.5]).solve(solver_path=["FW", "HIGHS"]) == 1


@pytest.mark.parametrize("route", [{"solver": "FW"}, {"method": "fw", "solver": None}])
def test_cvxpys_keywords(route, capsys):
    harmless = {"ignore_dpp": True, "enforce_dpp": True, "canon_backend": "SCIPY", "verbose": None}
    harmless |= {"gp": False, "qcp": False, "requires_grad": False}
    problem, _ = fit()
    problem.solve(**route, **harmless)
    assert problem.status == "optimal" and not capsys.readouterr().out
    problem.solve(**route, verbose=2)
    assert "optimal" in capsys.readouterr().out
    with pytest.raises(TypeError, match="ignore_ddp"):
        problem.solve(**route, ignore_ddp=True)
    with pytest.raises(fw.UnsupportedProblem, match="requires_grad"):
        problem.solve(**route, requires_grad=True)


def test_we_are_no_fallback_and_have_no_cone_program():
    with pytest.raises(ValueError, match="another solver"):
        fit()[0].solve(solver="FW", fallback="fw")
    with pytest.raises(cp.SolverError):
        fit()[0].get_problem_data("FW")


@pytest.mark.parametrize(
    "change", [(cp.Problem, "_solve", lambda self: None), (defines, "SOLVER_MAP_CONIC", ())]
)
def test_a_changed_cvxpy_is_a_clear_error(change, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match='method="fw"'):
        patch.setattr(*change)
        fw.register()
