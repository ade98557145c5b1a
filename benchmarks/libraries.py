"""The portfolio libraries on fwmodel and on Clarabel: `python -m benchmarks.libraries`."""

import argparse
import contextlib
import io
import sys
import time
import warnings
from collections.abc import Iterator
from statistics import geometric_mean
from typing import Any, NamedTuple
from unittest import mock

import cvxpy as cp
import pandas as pd

import fwmodel as fw
from benchmarks.library_cases import CASES, Case, market

MOST_SLOWDOWN = 3.0


class Run(NamedTuple):
    """CPU seconds of the library's whole call and of its solves, and the last problem solved."""

    whole: float
    solves: float
    problem: Any


@contextlib.contextmanager
def _watched(solves: list[tuple[float, Any]]) -> Iterator[None]:
    solve = cp.Problem.solve

    def timed(problem: cp.Problem, *arguments: Any, **options: Any) -> Any:
        started = time.process_time()
        value = solve(problem, *arguments, **options)
        solves.append((time.process_time() - started, problem))
        return value

    with mock.patch.object(cp.Problem, "solve", timed), contextlib.redirect_stdout(io.StringIO()):
        yield


def _run(case: Case, returns: pd.DataFrame, solver: str, repeats: int) -> Run | None:
    """The fastest of a few runs, or None if the solver fails."""
    runs = []
    for _ in range(repeats):
        solves: list[tuple[float, Any]] = []
        started = time.process_time()
        try:
            with _watched(solves):
                case(returns, solver)
        except Exception:  # Each library has its own way to say that the solver failed.
            return None
        runs.append(Run(time.process_time() - started, sum(seconds for seconds, _ in solves), solves[-1][1]))
    return min(runs, key=lambda run: run.whole)


def _cells(ours: Run | None, theirs: Run | None) -> list[str]:
    times = [f"{1e3 * run.whole:.0f} ms" if run else "failed" for run in (ours, theirs)]
    if not (ours and theirs):
        return [*times, "", "", "", ""]
    difference = abs(ours.problem.value - theirs.problem.value) / abs(theirs.problem.value)
    library = getattr(ours.problem.solver_stats.extra_stats, "library", None) or ""
    ratios = [f"{theirs.whole / ours.whole:.2f}×", f"{theirs.solves / ours.solves:.2f}×"]
    return [*times, *ratios, f"{difference:.0e}", library]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "words", nargs="*", help="run only the cases whose library or name holds one of these"
    )
    parser.add_argument("--assets", type=int, default=20)
    parser.add_argument("--days", type=int, default=250)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each of fwmodel's solves")
    chosen = parser.parse_args(arguments)
    fw.register(time_limit=chosen.time_limit)
    returns, slow = market(chosen.assets, chosen.days), []
    speedups: dict[str, list[float]] = {}
    print(
        "| Case | fwmodel | Clarabel | Speed-up | In the solves alone | Values differ by | Oracle's library |"
    )
    print("|---|---|---|---|---|---|---|")
    for library, cases in CASES.items():
        for name, case in cases.items():
            label = f"{library}: {name}"
            if chosen.words and not any(word in label for word in chosen.words):
                continue
            with warnings.catch_warnings(action="ignore"):
                ours, theirs = (_run(case, returns, solver, chosen.repeats) for solver in ("FW", "CLARABEL"))
            print("|", " | ".join([label, *_cells(ours, theirs)]), "|", flush=True)
            if ours and theirs:
                speedups.setdefault(library, []).append(theirs.whole / ours.whole)
            if theirs and (not ours or ours.whole > MOST_SLOWDOWN * theirs.whole):
                slow.append(label)
    print()
    for library, ratios in speedups.items():
        print(f"{library}: geometric mean {geometric_mean(ratios):.2f}×, least {min(ratios):.2f}×")
    print(f"Failed, or over {MOST_SLOWDOWN:g} times slower than Clarabel: {'; '.join(slow) or 'none'}")
    return int(bool(slow))


if __name__ == "__main__":
    sys.exit(main())
