"""Rerun the three tables of Ito, Lu and He (2023), and draw their three figures.

python -m benchmarks.paper                  # small sizes, in seconds
python -m benchmarks.paper --sizes medium   # the paper's smaller sizes, as in docs/paper.md
python -m benchmarks.paper --sizes largest  # its largest sizes, with one instance and two rules
python -m benchmarks.paper --sizes paper    # every size, ten instances, no cap: days
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper_problems import EXPERIMENTS, Experiment, Instance, Row


class Trace(NamedTuple):
    """One run, with an entry for each iterate. The seconds are the processor's, as in the paper."""

    values: np.ndarray
    gaps: np.ndarray
    seconds: np.ndarray
    is_finished: bool


Runs = dict[Row, dict[str, list[Trace]]]


class Preset(NamedTuple):
    sizes: dict[int, tuple[int, ...]]
    instances: dict[int, int]
    max_iters: int
    rules: tuple[str, ...] = ()


# The rules that all three tables have.
SHARED_RULES = ("Algorithm 2", "Norm-free")
PRESETS = {
    "quick": Preset({1: (200,), 2: (100,), 3: (100,)}, {1: 1, 2: 1, 3: 1}, 2000),
    "medium": Preset({1: (1000,), 2: (1000,), 3: (100, 200)}, {1: 3, 2: 3, 3: 6}, 6000),
    "largest": Preset({1: (5000,), 2: (5000,), 3: (500,)}, {1: 1, 2: 1, 3: 1}, 6000, SHARED_RULES),
    "paper": Preset(
        {1: (1000, 5000), 2: (1000, 5000), 3: (100, 200, 300, 400, 500)}, {1: 10, 2: 10, 3: 10}, 10**7
    ),
}
COLORS = {"Algorithm 1": "tab:blue", "Algorithm 2": "tab:red", "Norm-free": "tab:orange"}


def trace(instance: Instance, rule: str, max_iters: int) -> Trace:
    started, clock = time.process_time(), []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The table marks these.
        result = instance.run(rule, max_iters, lambda state: clock.append(time.process_time() - started))
    return Trace(result.history.value, result.history.gap, np.array(clock), result.status == "optimal")


def run(experiment: Experiment, size: int, instances: int, max_iters: int, rules: Sequence[str] = ()) -> Runs:
    """With all of the experiment's rules, unless some are named."""
    runs: Runs = defaultdict(lambda: defaultdict(list))
    for seed in range(instances):
        for instance in experiment.instances(size, np.random.default_rng(seed)):
            for rule in instance.rules:
                if rule in rules or not rules:
                    runs[instance.row][rule].append(trace(instance, rule, max_iters))
    return runs


def table(experiment: Experiment, by_size: dict[int, Runs]) -> str:
    """Markdown: each rule's mean count with the paper's in brackets, then the rules' mean seconds."""
    lines = []
    for size, runs in by_size.items():
        for position, (row, by_rule) in enumerate(runs.items()):
            counts = {rule: _mean_count(traces) for rule, traces in by_rule.items()}
            if size in experiment.printed:
                for rule, its in zip(experiment.printed_rules, experiment.printed[size][position]):
                    if rule in counts:
                        counts[rule] += f" ({its})"
            seconds = (np.mean([each.seconds[-1] for each in traces]) for traces in by_rule.values())
            lines.append(
                [*map("{:g}".format, row), *counts.values(), " / ".join(map("{:.3f}".format, seconds))]
            )
    header = [*experiment.columns, *by_rule, "Seconds"]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---:"] * len(header), *lines])


def _mean_count(traces: list[Trace]) -> str:
    mark = "" if all(each.is_finished for each in traces) else "> "
    return f"{mark}{np.mean([each.gaps.size - 1 for each in traces]):.1f}"


def figure(experiment: Experiment, runs: Runs) -> Figure:
    """The first instance of each drawn row: the least relative gap above, and the objective below."""
    rows, is_convex = [row for row in runs if experiment.is_drawn(row)], experiment.is_convex
    drawing = Figure(figsize=(3.2 * len(rows), 5.2), layout="constrained")
    axes = drawing.subplots(2, len(rows), sharex="col", squeeze=False)
    for row, (above, below) in zip(rows, axes.T):
        firsts = {rule: traces[0] for rule, traces in runs[row].items()}
        least = min(first.values.min() for first in firsts.values())
        for rule, (values, gaps, seconds, _) in firsts.items():
            level, color = values - least if is_convex else values / values[0], COLORS.get(rule, "tab:green")
            above.loglog(seconds, np.minimum.accumulate(gaps) / gaps[0], color, label=rule)
            below.plot(seconds, np.where(level > 0, level, np.nan), color)
        above.set_title(", ".join(f"{name} = {entry:g}" for name, entry in zip(experiment.columns, row)))
        below.set(xlabel="processor seconds", yscale="log" if is_convex else "linear")
        below.xaxis.set_minor_formatter("")
        left, right = below.get_xlim()
        below.set_xlim(right=max(right, 10 ** np.ceil(np.log10(left) + 1)))  # At least two labelled ticks.
    axes[0, 0].set_ylabel("least gap / first gap")
    axes[1, 0].set_ylabel("objective − least objective" if is_convex else "objective / first objective")
    drawing.legend(handles=above.lines, loc="outside lower center", ncols=4, frameon=False)
    return drawing


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sizes", choices=PRESETS, default="quick")
    parser.add_argument("--tables", type=int, nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--rules", nargs="+", choices=SHARED_RULES, help="only these step rules")
    parser.add_argument("--instances", type=int, help="random instances per row")
    parser.add_argument("--max-iters", type=int, help="a run that reaches this is marked with >")
    parser.add_argument("--figures", type=Path, default=Path("build"), help="the folder for the figures")
    options = parser.parse_args(arguments)
    preset = PRESETS[options.sizes]
    max_iters, rules = options.max_iters or preset.max_iters, options.rules or preset.rules
    options.figures.mkdir(parents=True, exist_ok=True)
    for number in options.tables:
        experiment, instances = EXPERIMENTS[number], options.instances or preset.instances[number]
        by_size = {size: run(experiment, size, instances, max_iters, rules) for size in preset.sizes[number]}
        print(f"Table {number}\n\n{table(experiment, by_size)}\n", flush=True)
        if drawn := [runs for runs in by_size.values() if any(map(experiment.is_drawn, runs))]:
            figure(experiment, drawn[-1]).savefig(options.figures / f"paper_figure_{number}.png", dpi=90)


if __name__ == "__main__":
    main()
