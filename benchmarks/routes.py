"""Time both routes for linear constraints: multipliers, and a polytope's oracle.

Run `python -m benchmarks.routes [name ...]`. The rule in canon/assembly/polytopes.py comes from this table.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import fwmodel as fw
from fwmodel.canon.assembly import polytopes

Feasible = tuple[cp.Variable, list[Any]]


def sectors(rng: np.random.Generator, size: int) -> Feasible:
    x = cp.Variable(size, nonneg=True)
    members = np.arange(size) % 10 == np.arange(10)[:, None]
    return x, [cp.sum(x) == 1, members.astype(float) @ x <= 0.12, x <= 10 / size]


def dense_rows(rng: np.random.Generator, size: int, count: int) -> Feasible:
    x, matrix = cp.Variable(size, bounds=[0, 1]), rng.standard_normal((count, size))
    return x, [matrix @ x <= matrix @ rng.random(size) + 0.1]


def assignment(rng: np.random.Generator, order: int) -> Feasible:
    x = cp.Variable((order, order), nonneg=True)
    return x, [cp.sum(x, axis=0) == 1, cp.sum(x, axis=1) == 1]


def transport(rng: np.random.Generator, order: int) -> Feasible:
    x = cp.Variable((order, order), nonneg=True)
    supply, demand = rng.dirichlet(np.full(order, 5.0), 2)
    return x, [cp.sum(x, axis=0) == supply, cp.sum(x, axis=1) == demand]


def grid_flow(rng: np.random.Generator, side: int) -> Feasible:
    step, same = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1), sp.eye_array(side)
    incidence = sp.vstack([sp.kron(step, same), sp.kron(same, step)], format="csr").T
    supply = np.zeros(side**2)
    supply[[0, -1]] = 1, -1
    x = cp.Variable(incidence.shape[1], nonneg=True)
    return x, [incidence @ x == supply]


SETS: dict[str, Callable[[np.random.Generator], Feasible]] = {
    "sectors_100": partial(sectors, size=100),
    "sectors_5000": partial(sectors, size=5000),
    "rows_3x200": partial(dense_rows, size=200, count=3),
    "rows_60x30": partial(dense_rows, size=30, count=60),
    "rows_200x400": partial(dense_rows, size=400, count=200),
    "rows_350x600": partial(dense_rows, size=600, count=350),
    "assignment_10": partial(assignment, order=10),
    "assignment_100": partial(assignment, order=100),
    "transport_10": partial(transport, order=10),
    "transport_100": partial(transport, order=100),
    "flow_6": partial(grid_flow, side=6),
    "flow_40": partial(grid_flow, side=40),
}
OBJECTIVES = ("linear", "rank_3", "distance")


def build(name: str, objective: str) -> cp.Problem:
    """The objectives have solutions at a vertex, on a face of low dimension, and on one of high dimension."""
    rng = np.random.default_rng(0)
    variable, constraints = SETS[name](rng)
    x = cp.vec(variable, order="C")
    cost = rng.random(x.size) - 0.3
    if objective == "linear":
        value = cost @ x
    elif objective == "rank_3":
        value = cost @ x + cp.sum_squares(rng.standard_normal((3, x.size)) @ x - 1)
    else:
        value = cp.sum_squares(x - cost / x.size)
    return cp.Problem(cp.Minimize(value), constraints)


def seconds(problem: cp.Problem, by_oracle: bool, limit: float) -> float:
    """The least processor time of up to three solves, or infinity if the status is not optimal."""
    times: list[float] = []
    with (
        mock.patch.object(polytopes, "_beats_multipliers", return_value=by_oracle),
        mock.patch("fwmodel.api.routes.plan_for", return_value=None),
        mock.patch("fwmodel.canon.assembly.assemble.place_transport", return_value=False),
        mock.patch("fwmodel.canon.assembly.assemble.place_flows", return_value=False),
    ):
        while len(times) < 3 and sum(times) < 0.3:
            started = time.process_time()
            if fw.solve(problem, warm_start=False, time_limit=limit).status != cp.OPTIMAL:
                return np.inf
            times.append(time.process_time() - started)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SETS), help=", ".join(SETS))
    parser.add_argument("--limit", type=float, default=3.0, help="seconds for each solve")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print("Seconds by multipliers / by the oracle. A dash: not optimal within the limit.\n")
    print(f"| Set | {' | '.join(OBJECTIVES)} |\n|{'---|' * (1 + len(OBJECTIVES))}")
    for name in arguments.names:
        problems = [build(name, objective) for objective in OBJECTIVES]
        cells = [
            " / ".join(
                f"{seconds(problem, by_oracle, arguments.limit):.3f}" for by_oracle in (False, True)
            ).replace("inf", "–")
            for problem in problems
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
