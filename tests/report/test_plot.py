import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw

pytestmark = pytest.mark.usefixtures("pyplot")
CURVES = {"gap": "gap", "objective": "value", "step_size": "step", "lipschitz": "lipschitz"}


@pytest.fixture
def result():
    rng = np.random.default_rng(0)
    x = cp.Variable(5)
    loss = cp.sum_squares(rng.standard_normal((8, 5)) @ x - 3 * rng.standard_normal(8))
    return fw.solve(cp.Problem(cp.Minimize(loss), [cp.norm(x) <= 1]), corrective="none")


def line(ax, label):
    ax.figure.canvas.draw()
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found.get_xydata()


@pytest.mark.parametrize("against", ["iteration", "time"])
@pytest.mark.parametrize("name", CURVES)
def test_curves_draw_the_history_on_the_axes_given(name, against, result, pyplot):
    ax = pyplot.subplots()[1]
    assert getattr(fw.plot, name)({"mine": result}, ax, against=against) is ax
    expected = np.column_stack([getattr(result.history, field) for field in (against, CURVES[name])])
    np.testing.assert_array_equal(line(ax, "mine"), expected)


def test_the_bounds_lie_above_the_run(result):
    ceiling = line(fw.plot.gap(result), "the theorem's bound")[:, 1]
    assert np.isfinite(ceiling).any() and not (ceiling < np.minimum.accumulate(result.history.gap)).any()
    ceiling = line(fw.plot.objective(result, optimum=result.value), "the theorem's bound")[:, 1]
    assert np.isfinite(ceiling).any() and not (ceiling < result.history.value - result.value).any()
    assert len(fw.plot.gap([result, result], bound=False).lines) == 2


def test_a_comparison_plots_our_runs(blend):
    table = fw.compare(blend, ["open_loop", "SCS", "fw"], max_iters=50)
    ax = fw.plot.gap(table)
    assert len(ax.lines) == 2 and len(line(ax, "open_loop")) == 51


def test_bad_arguments_say_what_to_pass(result):
    with pytest.raises(TypeError, match="extra_stats"):
        fw.plot.gap(result.value)
    with pytest.raises(ValueError, match="against"):
        fw.plot.gap(result, against="seconds")
    with pytest.raises(ValueError, match="nothing to plot"):
        fw.plot.gap(fw.Result("infeasible", np.inf))
    with pytest.raises(ValueError, match="two real unknowns"):
        fw.plot.path(cp.Problem(cp.Minimize(cp.sum(cp.Variable(3)))))


def test_a_path_shows_the_set_and_its_vertices_and_changes_nothing():
    x = cp.Variable(2, value=[0.1, 0.2])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1.0, 0.8]))), [cp.norm1(x) <= 1])
    ax = fw.plot.path(problem, start=[-0.5, 0.0], max_iters=200)
    iterates = line(ax, "iterates")
    np.testing.assert_allclose(iterates[[0, -1]], [[-0.5, 0], [0.6, 0.4]], atol=0.02)
    for points in (ax.patches[0].get_xy(), line(ax, "oracle's vertices")):
        np.testing.assert_allclose(np.sort(abs(points)), [[0, 1]] * len(points), atol=1e-12)
    assert x.value.tolist() == [0.1, 0.2] and problem.status is None


def test_a_path_shades_a_set_that_no_oracle_gives():
    a, b = cp.Variable(name="a", nonneg=True), cp.Variable(name="b", nonneg=True)
    problem = cp.Problem(cp.Minimize((b - 3) ** 2 + (a - 2) ** 2), [a + 2 * b <= 4, 3 * a + b <= 6])
    ax = fw.plot.path(problem, start=[0, 0], corrective="auto")
    np.testing.assert_allclose(line(ax, "last"), [[1.2, 1.4]], atol=1e-3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    region = ax.collections[0].get_paths()[0]
    assert region.contains_point((0.5, 0.5)) and not region.contains_point((1.9, 1.0))


def test_importing_the_package_loads_nothing_optional():
    code = (
        "import sys, fwmodel.plot; from fwmodel.steps import OpenLoop;"
        "print({'sympy', 'matplotlib', 'pandas', 'dask', 'tqdm'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_path_shows_the_whole_polygon_when_presolve_keeps_only_an_edge(pyplot):
    u, v = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(3 * u + 2 * v), [u >= 0, v >= 0, u + v <= 4, u + 3 * v <= 6, u <= 3])
    ax = fw.plot.path(problem, start=[0, 0])
    regions = [outline for shading in ax.collections if shading.filled for outline in shading.get_paths()]
    assert ax.get_ylim()[0] < 0 and any(outline.contains_point((1, 0.5)) for outline in regions)
