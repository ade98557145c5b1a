"""Plots of a run's history."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np

from fwmodel.api.result import Result
from fwmodel.arrays import Array
from fwmodel.hints import Hints
from fwmodel.report.axes import axes_or_new
from fwmodel.report.trial import Row
from fwmodel.solver.monitor import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Run = Result | Row
Runs = Run | Iterable[Run] | Mapping[str, Run]
Against = Literal["iteration", "time"]
FEW_POINTS = 40


def gap(
    runs: Runs, ax: "Axes | None" = None, *, against: Against = "iteration", bound: bool = True
) -> "Axes":
    """The Frank-Wolfe gap, on a log scale. With `bound`, the theorem's bound on the least gap so far.

    `runs` is a Result, a list of them, a dict from labels to them, or a Comparison.
    """
    return _draw(runs, ax, against, "gap", "log", lambda history: history.gap, "gap" if bound else None)


def objective(
    runs: Runs,
    ax: "Axes | None" = None,
    *,
    against: Against = "iteration",
    optimum: float | None = None,
    bound: bool = True,
) -> "Axes":
    """The objective. Given the `optimum`, the distance from it on a log scale, under the theorem's bound."""
    if optimum is None:
        return _draw(runs, ax, against, "objective", "linear", lambda history: history.value)

    def distance(history: History) -> Array:
        return np.abs(history.value - optimum)

    return _draw(
        runs, ax, against, "distance from the optimal value", "log", distance, "error" if bound else None
    )


def step_size(runs: Runs, ax: "Axes | None" = None, *, against: Against = "iteration") -> "Axes":
    """The size of the step that led to each iterate, on a log scale."""
    return _draw(runs, ax, against, "step size", "log", lambda history: history.step)


def lipschitz(runs: Runs, ax: "Axes | None" = None, *, against: Against = "iteration") -> "Axes":
    """The line search's estimate L_t, on a log scale. Rules that keep none draw nothing."""
    return _draw(runs, ax, against, "$L_t$", "log", lambda history: history.lipschitz)


def _draw(
    runs: Runs,
    ax: "Axes | None",
    against: Against,
    title: str,
    scale: str,
    curve: Callable[[History], Array],
    bound: str | None = None,
) -> "Axes":
    if against not in ("iteration", "time"):
        raise ValueError(f"against={against!r} is not valid. It must be 'iteration' or 'time'.")
    labelled = _labelled(runs)
    ax = axes_or_new(ax)

    def drawable(values: Array) -> Array:
        return np.where(np.isfinite(values) & ((values > 0) | (scale == "linear")), values, np.nan)

    for label, history, hints in labelled:
        along, label = getattr(history, against), label.replace("$", r"\$")
        (line,) = ax.plot(
            along, drawable(curve(history)), marker="." * (along.size <= FEW_POINTS), label=label
        )
        if bound and hints and (ceiling := hints.bounds(history).get(bound)) is not None:
            name = f"{label}: bound" if label else "the theorem's bound"
            ax.plot(along, drawable(ceiling), "--", color=line.get_color(), linewidth=1, label=name)
    if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_yscale(scale)
    else:
        ax.text(0.5, 0.5, "no positive values to draw", ha="center", transform=ax.transAxes)
    ax.set(xlabel="iteration" if against == "iteration" else "seconds, after compilation", ylabel=title)
    if against == "iteration" and ax.get_xscale() == "linear":
        ax.locator_params("x", integer=True)
    ax.grid(True, alpha=0.3)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return ax


def _labelled(runs: Runs) -> list[tuple[str, History, Hints | None]]:
    """The runs that have iterates. Those of other solvers, in a Comparison, do not."""
    if isinstance(runs, Mapping):
        pairs = [(str(label), run) for label, run in runs.items()]
    elif isinstance(runs, Iterable):
        pairs = [(run.solver if isinstance(run, Row) else f"run {n}", run) for n, run in enumerate(runs, 1)]
    else:
        pairs = [("", runs)]
    for _, run in pairs:
        if not isinstance(run, Run):
            raise TypeError(
                f"Expected a Result, but got {type(run).__name__}. fw.solve(problem) returns one, and after "
                'problem.solve(method="fw") it is in problem.solver_stats.extra_stats.'
            )
    if not any(run.history for _, run in pairs):
        raise ValueError("There is nothing to plot: none of these runs has any iterates of fwmodel's.")
    return [(label, run.history, getattr(run, "hints", None)) for label, run in pairs if run.history]
