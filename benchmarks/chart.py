"""The chart of solve times."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.contest import CAPPED, OURS
from benchmarks.solvers import Standings

STYLES = {
    OURS: ("#0072B2", "o"),
    "CLARABEL": ("#D55E00", "s"),
    "SCS": ("#009E73", "D"),
    "PIQP": ("#E69F00", "v"),
    "OSQP": ("#CC79A7", "^"),
}


def draw(sections: Sequence[Standings], path: Path) -> None:
    counts = [len(section.contests) for section in sections]
    figure = Figure(figsize=(9, 1.2 + 0.5 * len(counts) + 0.27 * sum(counts)), layout="constrained")
    panels = figure.subplots(len(sections), sharex=True, squeeze=False, height_ratios=counts)[:, 0]
    for axes, section in zip(panels, sections):
        for row, contest in enumerate(section.contests):
            for solver, trial in contest.trials.items():
                colour, marker = STYLES[solver]
                fill = colour if contest.is_accurate(solver) else "none"
                marker = ">" if trial.status == CAPPED else marker
                axes.plot(trial.seconds, row, marker=marker, color=colour, markerfacecolor=fill)
        axes.set_yticks(range(len(section.contests)), [contest.name for contest in section.contests])
        axes.set(xscale="log", ylim=(len(section.contests) - 0.5, -0.5), title=section.title)
        axes.grid(color="0.9")
    panels[-1].set_xlabel("Seconds for the solve call, with compilation")
    keys = [(solver, colour, marker, colour) for solver, (colour, marker) in STYLES.items()]
    keys += [("inaccurate", "0.3", "o", "none"), ("stopped at the cap", "0.3", ">", "none")]
    handles = [
        Line2D([], [], linestyle="", label=label, color=colour, marker=marker, markerfacecolor=fill)
        for label, colour, marker, fill in keys
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
