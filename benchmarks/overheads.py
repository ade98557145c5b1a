"""What fwmodel adds to the arithmetic that it cannot avoid: time per iteration, and growth with size."""

import time
from statistics import median
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import fwmodel as fw
from benchmarks.measure import isolated, seconds_of
from benchmarks.tables import Headline, Section, Setup, duration, times

ITERATIONS = 40
ROW_ENTRIES = 50


def _seconds_per_iteration(problem: cp.Problem, **options: Any) -> float:
    """The mean, from the first iterate to the last."""
    stamps: list[float] = []
    options |= {"max_iters": ITERATIONS, "warm_start": False}
    fw.solve(problem, callback=lambda state: stamps.append(time.perf_counter()), **options)
    return (stamps[-1] - stamps[0]) / (len(stamps) - 1)


def _plain_iteration(order: int) -> tuple[float, float]:
    """The ball is Euclidean, so that every vertex is dense and both products are full ones."""
    rng = np.random.default_rng(0)
    data, x = cp.Constant(rng.standard_normal((order, order))), cp.Variable(order)
    matrix, point = data.value, rng.standard_normal(order)
    ball = cp.norm(x) <= 2 * np.linalg.norm(point)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(data @ x - matrix @ point)), [ball])
    iterations, products = [], []
    for _ in range(3):
        iterations.append(_seconds_per_iteration(problem, corrective="none"))
        products += [seconds_of(lambda: matrix.T @ (matrix @ point)) for _ in range(10)]
    return median(iterations), median(products)


def iteration(setup: Setup) -> Section:
    order = 100 if setup.quick else 5000
    whole, products = isolated(_plain_iteration, order)
    title, figure = f"One plain iteration, dense {order} × {order}", times(whole / products)
    return Section(
        title,
        ["Iteration", "Its two products", "Ratio"],
        [[duration(whole), duration(products), figure]],
        [Headline(f"{title}, over its two products", figure)],
    )


def _sparse_costs(entries: int) -> dict[str, float]:
    """Sparse least squares over a box. Height and width grow with the entries."""
    rng, height = np.random.default_rng(0), entries // ROW_ENTRIES
    width = height // 2
    matrix = sp.random_array((height, width), density=ROW_ENTRIES / width, format="csr", rng=rng)
    matrix.data -= 0.5
    target = matrix @ rng.uniform(-0.5, 1.5, width)

    def build() -> cp.Problem:
        x = cp.Variable(width)
        return cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - target)), [x >= 0, x <= 1])

    def compile_time(problem: cp.Problem) -> float:
        return seconds_of(lambda: fw.compile(problem))

    point = rng.standard_normal(width)
    measures = {
        "Compile time": lambda: compile_time(build()),
        "Time per iteration": lambda: _seconds_per_iteration(build()),
        "Time per plain iteration": lambda: _seconds_per_iteration(build(), corrective="none"),
        "SciPy's two products": lambda: seconds_of(lambda: matrix.T @ (matrix @ point)),
    }
    return {name: median(measure() for _ in range(3)) for name, measure in measures.items()}


def scaling(setup: Setup) -> Section:
    entries = 6_000 if setup.quick else 500_000
    fewer, more = (isolated(_sparse_costs, count) for count in (entries, 10 * entries))
    section = Section("Ten times the non-zeros", ["", f"{entries:,}", f"{10 * entries:,}", "Ratio"])
    for name in fewer:
        ratio = more[name] / fewer[name]
        section.rows.append([name, duration(fewer[name]), duration(more[name]), times(ratio)])
        if name in ("Compile time", "Time per iteration"):
            section.headlines.append(Headline(f"{name}, at ten times the non-zeros", times(ratio)))
    return section
