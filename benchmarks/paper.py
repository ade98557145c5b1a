"""Rerun the three tables of Ito, Lu and He (2023), and draw their three figures.

python -m benchmarks.paper                  # small sizes, under a minute
python -m benchmarks.paper --sizes medium   # the paper's smaller sizes, as in docs/paper.md
python -m benchmarks.paper --sizes paper    # every size, ten instances, no cap: days
"""

import argparse
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import fwmodel as fw
from benchmarks.paper_problems import EXPERIMENTS, Experiment, Row

Runs = dict[Row, dict[str, list[fw.Result]]]


class Preset(NamedTuple):
    sizes: dict[int, tuple[int, ...]]
    instances: dict[int, int]
    max_iters: int


PRESETS = {
    "quick": Preset({1: (200,), 2: (100,), 3: (100,)}, {1: 1, 2: 1, 3: 1}, 2000),
    "medium": Preset({1: (1000,), 2: (1000,), 3: (100, 200)}, {1: 3, 2: 3, 3: 10}, 6000),
    "paper": Preset(
        {1: (1000, 5000), 2: (1000, 5000), 3: (100, 200, 300, 400, 500)}, {1: 10, 2: 10, 3: 10}, 10**7
    ),
}
COLORS = {"Algorithm 1": "tab:blue", "Algorithm 2": "tab:red"}


def run(experiment: Experiment, size: int, instances: int, max_iters: int) -> Runs:
    runs: Runs = defaultdict(lambda: defaultdict(list))
    for seed in range(instances):
        for instance in experiment.instances(size, np.random.default_rng(seed)):
            for rule in instance.rules:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the table marks these
                    result = instance.run(rule, max_iters)
                # The hints hold on to the instance's matrix.
                runs[instance.row][rule].append(replace(result, hints=None))
    return runs


def table(experiment: Experiment, by_size: dict[int, Runs]) -> str:
    """Markdown. A cell has the mean count, then the paper's in brackets, then the mean seconds."""
    lines = []
    for size, runs in by_size.items():
        for position, (row, by_rule) in enumerate(runs.items()):
            cells = [f"{entry:g}" for entry in row]
            for column, results in enumerate(by_rule.values()):
                cut_short = "> " if any(result.status != "optimal" for result in results) else ""
                count, seconds = np.mean(
                    [(result.iterations, result.solve_time) for result in results], axis=0
                )
                printed = (
                    f" ({experiment.printed[size][position][column]})" if size in experiment.printed else ""
                )
                cells.append(f"{cut_short}{count:.1f}{printed}, {seconds:.2f} s")
            lines.append(cells)
    header = [*experiment.columns, *by_rule]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *lines])


def figure(experiment: Experiment, runs: Runs) -> Figure:
    """The first instance of each drawn row: the least relative gap above, and the objective below."""
    rows = [row for row in runs if experiment.is_drawn(row)]
    drawing = Figure(figsize=(3.2 * len(rows), 5), layout="constrained")
    axes = drawing.subplots(2, len(rows), sharex="col", squeeze=False)
    for row, (above, below) in zip(rows, axes.T):
        results = {rule: each[0] for rule, each in runs[row].items()}
        is_convex = all(result.bound is not None for result in results.values())
        least = min(result.history.value.min() for result in results.values())
        for rule, result in results.items():
            history, color = result.history, COLORS.get(rule, "tab:green")
            level = history.value - least if is_convex else history.value / history.value[0]
            above.loglog(history.time, np.minimum.accumulate(history.gap) / history.gap[0], color, label=rule)
            below.plot(history.time, np.where(level > 0, level, np.nan), color)
        above.set_title(", ".join(f"{name} = {entry:g}" for name, entry in zip(experiment.columns, row)))
        below.set(xlabel="seconds", yscale="log" if is_convex else "linear")
    axes[0, 0].set_ylabel("least gap / first gap")
    axes[1, 0].set_ylabel("objective − least objective" if is_convex else "objective / first objective")
    axes[0, 0].legend(loc="lower left", fontsize="small")
    return drawing


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sizes", choices=PRESETS, default="quick")
    parser.add_argument("--tables", type=int, nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--instances", type=int, help="random instances per row")
    parser.add_argument("--max-iters", type=int, help="a run that reaches this is marked with >")
    parser.add_argument("--figures", type=Path, default=Path("build"), help="the folder for the figures")
    options = parser.parse_args(arguments)
    preset = PRESETS[options.sizes]
    max_iters = options.max_iters or preset.max_iters
    options.figures.mkdir(parents=True, exist_ok=True)
    for number in options.tables:
        experiment, instances = EXPERIMENTS[number], options.instances or preset.instances[number]
        by_size = {size: run(experiment, size, instances, max_iters) for size in preset.sizes[number]}
        print(f"Table {number}\n\n{table(experiment, by_size)}\n", flush=True)
        drawn = [runs for runs in by_size.values() if any(map(experiment.is_drawn, runs))]
        figure(experiment, drawn[-1]).savefig(options.figures / f"paper_figure_{number}.png", dpi=75)


if __name__ == "__main__":
    main()
