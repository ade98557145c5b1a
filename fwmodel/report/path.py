"""The picture of a run in two variables: the set, the level curves, the oracle's vertices and the path."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality

from fwmodel.api.calls import compile_problem, solve
from fwmodel.api.options import Options
from fwmodel.api.result import State
from fwmodel.arrays import Array
from fwmodel.canon.canonical import Canonical
from fwmodel.report.axes import axes_or_new
from fwmodel.report.copies import freeze, thaw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEFAULTS = {"corrective": "none", "max_iters": 30}
DIRECTIONS = 360
GRID = 61
# Beyond this ratio of width to height, the two axes get scales of their own.
MOST_STRETCH = 20
SHADE, EDGE = "#dbe9f6", "#4a7fb0"


def path(
    problem: cp.Problem, ax: "Axes | None" = None, *, start: Sequence[float] | None = None, **options: Any
) -> "Axes":
    """Solve a copy of a problem in two unknowns, and draw the run. The problem is not changed.

    `options` are those of `fw.solve`, but by default there is no corrector and at most 30 iterations.
    """
    twin, options = thaw(freeze(problem, DEFAULTS | options))
    plane = _Plane(twin)
    canonical = compile_problem(twin, Options.read(options))
    if start is not None:
        if np.shape(start) != (2,):
            raise ValueError(f"start must be two numbers, but it is {start!r}.")
        plane.move_to(np.asarray(start, dtype=float))
    points, vertices = _follow(plane, options)
    with np.errstate(all="ignore"):
        outline = _outline(plane, canonical)
        xs, ys = _grid(np.vstack([points, vertices, outline, *([] if start is None else [start])]))
        # Presolve may have confined an unknown to its limit, and so the oracle to one edge of the set.
        is_edge = canonical.model.size < 2 and not any(
            isinstance(part, Equality) for part in plane.conditions
        )
        is_outline_exact = len(outline) and not (canonical.model.couplings or is_edge)
        conditions = [] if is_outline_exact else plane.conditions
        levels, *excesses = plane.survey(xs, ys, conditions)

    ax = axes_or_new(ax, height=4.4)
    if is_outline_exact:
        ax.fill(*outline.T, facecolor=SHADE, edgecolor=EDGE, linewidth=1.5)
    else:
        _shade(ax, xs, ys, conditions, excesses)
        if len(outline):
            ax.fill(*outline.T, fill=False, edgecolor=EDGE, linestyle=":", label="oracle's set")
    if np.isfinite(levels).any():
        heights = np.unique(np.quantile(levels[np.isfinite(levels)], np.linspace(0.06, 0.97, 12) ** 2))
        ax.contour(xs, ys, levels, heights, colors="0.65", linewidths=0.6, linestyles="solid")
    for point, vertex in zip(points, vertices):
        ax.plot(*np.transpose([point, vertex]), color="C1", linewidth=0.6, alpha=0.35)
    ax.plot(*vertices.T, "s", color="C1", markersize=5, label="oracle's vertices")
    ax.plot(*points.T, "o-", color="C3", markersize=3, linewidth=1.2, label="iterates")
    ax.plot(*points[-1], "*", color="black", markersize=10, label="last")
    is_to_scale = 1 / MOST_STRETCH < np.ptp(xs) / np.ptp(ys) < MOST_STRETCH
    ax.set(xlim=xs[[0, -1]], ylim=ys[[0, -1]], aspect="equal" if is_to_scale else "auto")
    ax.set_xlabel(plane.names[0], parse_math=False)
    ax.set_ylabel(plane.names[1], parse_math=False)
    ax.legend(
        fontsize="small", loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4, ncols=3, frameon=False
    )
    return ax


class _Plane:
    """A problem's two unknowns as coordinates, in the order in which they were declared."""

    def __init__(self, problem: cp.Problem) -> None:
        self.problem = problem
        self.variables = sorted(problem.variables(), key=lambda variable: variable.id)
        size = sum(variable.size * (1 + variable.is_complex()) for variable in self.variables)
        if size != 2 or any(variable.is_complex() for variable in self.variables):
            raise ValueError(f"A path needs exactly two real unknowns, but this problem has {size}.")
        self.names = [
            variable.name() + f"[{position}]" * (variable.size > 1)
            for variable in self.variables
            for position in range(variable.size)
        ]
        self.conditions = problem.constraints + [part for item in self.variables for part in item.domain]

    def coordinates(self, values: Mapping[Any, Any]) -> Array:
        return np.concatenate([np.ravel(values[variable]) for variable in self.variables])

    def move_to(self, point: Array) -> None:
        for variable, entries in zip(self.variables, np.split(point, len(self.variables))):
            variable.save_value(entries.reshape(variable.shape))

    def survey(self, xs: Array, ys: Array, conditions: list[Any]) -> Array:
        """On the grid, the objective (NaN outside its domain) and each condition's excess."""
        found = np.empty((1 + len(conditions), ys.size, xs.size))
        for row, column in np.ndindex(ys.size, xs.size):
            self.move_to(np.array([xs[column], ys[row]]))
            found[:, row, column] = [self.problem.objective.value, *map(_excess, conditions)]
        return np.where(np.isfinite(found), found, np.nan)


def _follow(plane: _Plane, options: dict[str, Any]) -> tuple[Array, Array]:
    points, vertices, theirs = [], [], options.get("callback")

    def record(state: State) -> object:
        points.append(plane.coordinates(state.point))
        vertices.append(plane.coordinates(state.vertex))
        return theirs and theirs(state)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        result = solve(plane.problem, **options | {"callback": record})
    if not points:
        raise ValueError(f"There is no path to draw. {result.message}")
    return np.array(points), np.array(vertices)[:-1]  # The last one was not followed.


def _outline(plane: _Plane, canonical: Canonical) -> Array:
    """The oracle's answers all the way round. Empty if its set is unbounded, or not in the plane."""
    domain = canonical.model.blocks.domain()
    if not (domain.has_linear_oracle and 0 < domain.size <= 2):
        return np.zeros((0, 2))
    angles = (np.arange(DIRECTIONS) + 0.5) * 2 * np.pi / DIRECTIONS
    costs = np.column_stack([np.cos(angles), np.sin(angles)])[:, : domain.size]
    corners = (canonical.variables(domain.minimize_linear(cost)) for cost in costs)
    return np.array([plane.coordinates(dict(corner)) for corner in corners])


def _grid(points: Array) -> tuple[Array, Array]:
    """Around the points, with a margin."""
    centre, widths = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0)
    widest = widths.max() or np.abs(centre).max() or 1.0
    if not 0 < widths.min() < widest / MOST_STRETCH:
        widths = np.maximum(widths, 0.6 * widest)
    xs, ys = (middle + 0.68 * width * np.linspace(-1, 1, GRID) for middle, width in zip(centre, widths))
    return xs, ys


def _excess(condition: Any) -> float:
    """It changes sign at the boundary, so that a coarse grid still gives a sharp edge."""
    if isinstance(condition, cp.constraints.Inequality | cp.constraints.Equality | cp.Zero):
        return float(np.max(condition.expr.value))
    if isinstance(condition, cp.NonNeg):
        return -float(np.min(condition.expr.value))
    return float(np.max(condition.violation())) or -np.finfo(float).tiny


def _shade(ax: "Axes", xs: Array, ys: Array, conditions: list[Any], excesses: list[Array]) -> None:
    inequalities = []
    for condition, excess in zip(conditions, excesses):
        if isinstance(condition, cp.constraints.Equality | cp.Zero):
            ax.contour(xs, ys, excess, [0.0], colors=EDGE, zorder=1.5)
        else:
            inequalities.append(excess)
    if inequalities:
        worst = np.max(inequalities, axis=0)
        ax.contourf(xs, ys, worst, [-np.finfo(float).max, 0.0], colors=SHADE)
        ax.contour(xs, ys, worst, [0.0], colors=EDGE)
