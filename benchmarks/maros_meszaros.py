"""The quadratic programs of Maros and Mészáros, from a folder of MAT files: robustness beside Clarabel.

Each file has P, q, r, A, l and u, to minimize xᵀPx / 2 + qᵀx + r subject to l ≤ Ax ≤ u, as in the repository
qpsolvers/maros_meszaros_qpbenchmark. The optimal values come from the folder's optimal-values.json, by name,
or else from Clarabel at a tight tolerance.
"""

import contextlib
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat

import fwmodel as fw
from benchmarks.contest import CAPPED, FAILED, OUR_ACCURACY, OURS, PEER_ACCURACY
from benchmarks.measure import Capped, Failed, Stopwatch, isolated
from benchmarks.tables import Headline, Section, Setup, duration, served, times, tiny

TIME_LIMIT = 5.0
SHIFT = 0.1  # Seconds, so that the smallest problems do not decide the mean.
NO_LIMIT = 9e19  # The files write 1e20, but for round-off.
PEER = "CLARABEL"
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class Answer(NamedTuple):
    """`violation` is the largest of any row, relative to that row's terms where those exceed 1."""

    status: str
    seconds: float = TIME_LIMIT
    value: float = np.nan
    violation: float = np.nan
    bound: float | None = None
    library: str | None = None

    def error(self, optimum: float) -> float:
        return abs(self.value - optimum) / max(abs(optimum), 1.0)

    def is_solved(self, optimum: float, accuracy: float) -> bool:
        return self.status == cp.OPTIMAL and self.error(optimum) <= accuracy and self.violation <= accuracy

    def is_wrong(self, optimum: float, accuracy: float) -> bool:
        """Every one of these problems has an optimum."""
        if self.bound is not None and self.bound > optimum + accuracy * max(abs(optimum), 1.0):
            return True
        return self.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) and not self.is_solved(
            optimum, accuracy
        )


class QuadraticProgram:
    def __init__(self, path: Path) -> None:
        data = loadmat(path)
        P, self.A = (sp.csr_array(data[name], dtype=float) for name in "PA")
        q, r, lower, upper = (data[name].astype(float).ravel() for name in "qrlu")
        self.lower = np.where(lower > -NO_LIMIT, lower, -np.inf)
        self.upper = np.where(upper < NO_LIMIT, upper, np.inf)
        self.x = cp.Variable(q.size)
        is_fixed = self.lower == self.upper
        relations = [
            (is_fixed, lambda rows: self.A[rows] @ self.x == self.upper[rows]),
            (np.isfinite(self.lower) & ~is_fixed, lambda rows: self.A[rows] @ self.x >= self.lower[rows]),
            (np.isfinite(self.upper) & ~is_fixed, lambda rows: self.A[rows] @ self.x <= self.upper[rows]),
        ]
        objective = cp.quad_form(self.x, cp.psd_wrap(P)) / 2 + q @ self.x + r[0]
        constraints = [relation(np.flatnonzero(rows)) for rows, relation in relations if rows.any()]
        self.problem = cp.Problem(cp.Minimize(objective), constraints)

    def violation(self) -> float:
        rows = self.A @ self.x.value
        missed = np.maximum(self.lower - rows, rows - self.upper)
        return float(np.max(missed / np.maximum(abs(self.A) @ np.abs(self.x.value), 1.0), initial=0.0))


def _solve(path: Path, solver: str, options: dict[str, float]) -> Answer:
    def solve(problem: cp.Problem) -> object:
        if solver == OURS:
            return fw.solve(problem, time_limit=TIME_LIMIT)
        return problem.solve(solver=solver, time_limit=TIME_LIMIT, **options)

    # A tiny solve first loads the solver's code.
    x = cp.Variable(3, nonneg=True)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x[1:] + x[:-1] <= 1]))
    program = QuadraticProgram(path)
    with (stopwatch := Stopwatch(2 * TIME_LIMIT)).running():
        result = solve(program.problem)
    if program.x.value is None:
        return Answer(program.problem.status, stopwatch.seconds)
    figures = stopwatch.seconds, float(program.problem.value), program.violation()
    return Answer(
        program.problem.status, *figures, getattr(result, "bound", None), getattr(result, "library", None)
    )


def _answer(path: Path, solver: str, **options: float) -> Answer:
    with contextlib.suppress(Capped):
        try:
            return isolated(_solve, path, solver, options)
        except Failed as failure:
            print(f"{solver} failed on {path.stem}: {failure}", file=sys.stderr)
            return Answer(FAILED)
    return Answer(CAPPED, 2 * TIME_LIMIT)


def shifted_mean(seconds: Sequence[float]) -> float:
    return geometric_mean([each + SHIFT for each in seconds]) - SHIFT


def maros_meszaros(setup: Setup) -> Section:
    header = ["Problem", OURS, "Time", "Objective error", "Violation", "Clarabel", "Its time"]
    section, folder = Section(f"Maros-Meszaros, {TIME_LIMIT:g} s each", header), setup.maros_meszaros
    if folder is None:
        return section
    known = folder / "optimal-values.json"
    optima = json.loads(known.read_text()) if known.exists() else {}
    paths = [path for path in sorted(folder.glob("*.mat")) if setup.wants(path.stem)]
    if setup.quick:
        paths = sorted(paths, key=lambda path: path.stat().st_size)[:3]
    charged: dict[str, list[float]] = {OURS: [], PEER: []}
    solved, wrong, by_library = dict.fromkeys(charged, 0), dict.fromkeys(charged, 0), 0
    for path in paths:
        if path.stem not in optima:
            reference = _answer(path, PEER, **TIGHT)
            if reference.status != cp.OPTIMAL:
                print(f"{path.stem} has no reference value, and is left out", file=sys.stderr)
                continue
            optima[path.stem] = reference.value
        optimum, row = optima[path.stem], [path.stem]
        for solver, accuracy in ((OURS, OUR_ACCURACY), (PEER, PEER_ACCURACY)):
            answer = _answer(path, solver)
            is_solved, is_wrong = answer.is_solved(optimum, accuracy), answer.is_wrong(optimum, accuracy)
            solved[solver] += is_solved
            wrong[solver] += is_wrong
            by_library += answer.library is not None
            # Giving up early earns nothing.
            charged[solver].append(answer.seconds if is_solved else TIME_LIMIT)
            row += [served(answer.status, answer.library) + " **wrong**" * is_wrong, duration(answer.seconds)]
            row += [tiny(answer.error(optimum)), tiny(answer.violation)] * (solver == OURS)
        section.rows.append(row)
        print(", ".join(row), file=sys.stderr)
    if count := len(section.rows):
        ratio = shifted_mean(charged[OURS]) / shifted_mean(charged[PEER])
        figures = {
            "solved": f"{solved[OURS]} of {count} ({solved[OURS] / count:.0%}); Clarabel {solved[PEER]}",
            "wrong": f"{wrong[OURS]}; Clarabel {wrong[PEER]}",
            "served by a library": f"{by_library} of {count}",
            f"time over Clarabel's (geometric mean, shifted by {SHIFT:g} s)": times(ratio),
        }
        section.headlines += [Headline(f"Maros-Meszaros: {name}", figure) for name, figure in figures.items()]
    return section
