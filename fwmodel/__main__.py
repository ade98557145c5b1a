"""`python -m fwmodel`: the paper's ℓp regression over an ℓq ball, by fwmodel and by Clarabel."""

import argparse
import sys

import cvxpy as cp
import numpy as np

from fwmodel.report.compare import compare

P, Q = 1.6, 1.5
TIME_LIMIT = 12.0


def lp_over_lq(size: int) -> cp.Problem:
    """Section 5.1 of Ito, Lu and He: A has eigenvalues in [1, 100], and A⁻¹b lies outside the ball."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((size, size))).Q
    A = basis @ np.diag(rng.uniform(1, 100, size)) @ basis.T
    outside = rng.standard_normal(size)
    b = A @ outside * (10 / np.linalg.norm(outside, Q))
    x = cp.Variable(size, name="x")
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(A @ x - b) ** P) / P), [cp.pnorm(x, Q) <= 1])


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m fwmodel", description="Race fwmodel against Clarabel.")
    parser.add_argument("--size", type=int, default=400, help="the number of unknowns (default: 400)")
    size = parser.parse_args(arguments).size
    if size < 1:
        parser.error("--size must be at least 1")
    print(
        f"minimize sum(|A x - b|^{P}) / {P} subject to ||x||_{Q} <= 1, with A {size} x {size}\n", flush=True
    )
    table = compare(lp_over_lq(size), ["fw", "CLARABEL"], time_limit=TIME_LIMIT)
    print(table)
    ours, theirs = table
    if ours.time and theirs.time and ours.status == theirs.status == cp.OPTIMAL:
        print(f"\nClarabel took {theirs.time / ours.time:.3g} times as long, compilation included.")
    return 0 if ours.status == cp.OPTIMAL else 1


if __name__ == "__main__":
    sys.exit(main())
