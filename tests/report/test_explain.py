import re

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from fwmodel.report.latex import typeset

x, X = cp.Variable(3, name="x"), cp.Variable((3, 3), name="X")


def test_it_names_f_g_and_h_and_changes_nothing():
    rng = np.random.default_rng(0)
    w, c = cp.Variable(40, name="w"), cp.Variable(name="intercept")
    loss = cp.sum_squares(rng.standard_normal((50, 40)) @ w + c - 1)
    problem = cp.Problem(cp.Minimize(loss), [w >= 0, cp.sum(w) == 1, rng.standard_normal((4, 40)) @ w <= 0])
    explanation = fw.explain(problem)
    text = str(explanation)
    assert re.search(r"f\s+sum_squares\(const\[50×40\] @ w \+ intercept", text)
    assert re.search(r"g\s+w\s+simplex; linear", text) and re.search(r"g\s+intercept\s+free", text)
    assert re.search(r"h\s+const\[4×40\] @ w <= 0\s+constraint, by 4 multipliers", text)
    assert not explanation.obstacles and len(text) < 3000
    assert w.value is None and problem.status is None and problem.constraints[0].dual_value is None


def test_it_gives_the_hints_their_sources_and_the_rate():
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(np.ones((4, 3)) @ x - 9) ** 1.5)), [cp.norm(x) <= 1])
    explanation = fw.explain(problem)
    assert re.search(r"nu\s+0.5\s+proved", str(explanation))
    assert "O(1/sqrt(ε))" in str(explanation) and explanation.hints.rho == 2
    assert re.search(r"holder_constant\s+7\s+user", str(fw.explain(problem, nu=0.5, holder_constant=7)))


def test_parts_are_named_after_what_they_hold():
    rows = np.array([[1.0, 2, 0], [0, 1, 3]])
    limits = [x >= 0, cp.sum(x) == 1, rows[0] @ x <= 1, rows[1] @ x <= 1]
    text = str(fw.explain(cp.Problem(cp.Minimize(cp.sum(cp.abs(rows @ x - 2) ** 1.5)), limits)))
    assert re.search(r"f\s+power\(abs\(", text)
    assert re.search(r"h\s+const\[3\] @ x <= 1 and 1 more\s+constraint, by 2 multipliers", text)


def test_it_lists_every_obstacle():
    counts = [cp.Variable(integer=True, name=f"n{i}") for i in range(12)]
    explanation = fw.explain(cp.Problem(cp.Minimize(cp.prod(x) + sum(counts) - cp.sum_squares(X))))
    expressions = {obstacle.expression for obstacle in explanation.obstacles}
    assert expressions == {"prod(x)", "sum_squares(X)", *(count.name() for count in counts)}
    for obstacle in explanation.obstacles:
        assert obstacle.way_out in str(explanation)


def test_options_change_the_verdict():
    problem = cp.Problem(cp.Maximize(cp.sum_squares(x)), [cp.norm1(x) <= 1])
    assert "nonconvex=True" in str(fw.explain(problem))
    accepted = fw.explain(problem, nonconvex=True)
    assert not accepted.obstacles and "stationary" in str(accepted)


def test_a_parameter_without_a_value_is_an_obstacle():
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= cp.Parameter(name="floor")])
    assert [obstacle.expression for obstacle in fw.explain(problem).obstacles] == ["floor"]


def test_a_parameter_without_a_value_hides_no_other_obstacle():
    weight, Q = cp.Parameter(nonpos=True, name="weight"), cp.Parameter((3, 3), PSD=True, name="Q")
    problem = cp.Problem(cp.Minimize(cp.prod(x) + cp.quad_form(x, Q) - weight * cp.norm1(x)))
    assert {obstacle.expression for obstacle in fw.explain(problem).obstacles} == {"weight", "Q", "prod(x)"}
    assert weight.value is None and Q.value is None


def test_a_name_cannot_break_lines_or_drive_the_terminal():
    y = cp.Variable(name="a\nb\x1b[31m")
    for constraints in ([y >= 0], [y >= 1, y <= 0]):
        text = str(fw.explain(cp.Problem(cp.Minimize(y), constraints)))
        assert r"a\nb\x1b[31m" in text and "\x1b" not in text


def test_it_reports_what_presolve_found():
    assert "infeasible" in str(fw.explain(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, x <= 0])))
    t = cp.Variable()
    problem = cp.Problem(cp.Minimize(t), [cp.sum_squares(x - 2) <= t, cp.norm1(x) <= 1])
    assert "epigraph" in str(fw.explain(problem))


def test_a_model_of_many_pieces_stays_short():
    pieces = [cp.Variable(2) for _ in range(200)]
    problem = cp.Problem(
        cp.Minimize(sum(cp.sum(piece) for piece in pieces)), [cp.norm(piece) <= 1 for piece in pieces]
    )
    text = str(fw.explain(problem))
    assert "192 more constraints" in text and text.count("\n") < 60


@pytest.mark.parametrize("integer", [False, True])
def test_names_are_escaped(integer):
    y = cp.Variable(2, name=r"<img src=a>$_}\)\href", integer=integer)
    page = fw.explain(cp.Problem(cp.Minimize(cp.sum_squares(y - 2)), [cp.norm1(y) <= 1]))._repr_html_()
    assert "<img" not in page and r"\href" not in page
    assert page.count(r"\(") == page.count(r"\)") > 0
    assert r"\$\_\}\backslash{})" in page


@pytest.mark.parametrize(
    ("expression", "latex"),
    [
        (cp.sum_squares(np.ones((9, 3)) @ x), r"\|[\cdot]_{9 \times 3}\,x\|_2^2"),
        (cp.pnorm(x - 1, 1.5) ** 1.5, r"{\|x - 1\|_{1.5}}^{1.5}"),
        (x - (x + 1), "x - (x + 1)"),
        (2 * (x + 1) / 1e-7, r"\frac{2 \cdot (x + 1)}{1 \cdot 10^{-7}}"),
        ((X @ X).T[0], r"{({(X\,X)}^\top)}_{0}"),
        (cp.sum(X, axis=0) == 1, r"\operatorname{sum}(X, \mathrm{axis}=0) = 1"),
        (cp.sum(x) + cp.Parameter(name="gamma"), r"\sum x + {\gamma}"),
        (cp.quad_form(x, cp.Constant(np.eye(3), name="Q")), r"x^\top Q\,x"),
        (X >> 0, r"X \succeq 0"),
    ],
    ids=range(9),
)
def test_expressions_are_typeset(expression, latex):
    assert typeset(expression).replace(r"\left", "").replace(r"\right", "") == latex
