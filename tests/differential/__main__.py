"""Solve random models in disguise, and judge every answer. The exit code is 1 if any is wrong."""

import argparse
import contextlib
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from threadpoolctl import threadpool_limits

import fwmodel as fw
from tests.differential.verdicts import DISGUISES_PER_MODEL, FAULTS, FINISHED, UNJUDGED, build, judge


def run(cases, time_limit, jobs=1):
    one = partial(judge, time_limit=time_limit)
    if jobs == 1:
        yield from map(one, cases)
        return
    pool = ProcessPoolExecutor(jobs, initializer=threadpool_limits, initargs=(1,))
    try:
        # A model's disguises go to one worker, which solves the clean twin once.
        yield from pool.map(one, cases, chunksize=DISGUISES_PER_MODEL)
    finally:
        pool.shutdown(cancel_futures=True)


def share_finished(verdicts):
    judged = [verdict for verdict in verdicts if verdict.name != UNJUDGED]
    return sum(verdict.name in FINISHED for verdict in judged) / max(len(judged), 1)


def tally(verdicts):
    families, disguises = defaultdict(list), defaultdict(list)
    for verdict in verdicts:
        families[verdict.family].append(verdict)
        for disguise in verdict.disguises:
            disguises[disguise].append(verdict)
    lines = []
    for title, groups in {"family": families, "disguise": disguises, "": {"all": verdicts}}.items():
        lines.append(f"\n{title:24}  models   wrong  finished  library  ms each")
        for name, group in sorted(groups.items()):
            wrong = sum(verdict.name in FAULTS for verdict in group)
            served = sum(verdict.library is not None for verdict in group) / len(group)
            cost = 1000 * sum(verdict.seconds for verdict in group) / len(group)
            lines.append(
                f"{name:24}{len(group):8}{wrong:8}{share_finished(group):10.1%}{served:9.1%}{cost:9.0f}"
            )
    counts = Counter(verdict.name for verdict in verdicts).most_common()
    return "\n".join([*lines, "", ", ".join(f"{count} {name}" for name, count in counts)])


def show(case, time_limit):
    problem = build(case)[-1]
    print(problem)
    verdict = judge(case, time_limit, partial(fw.solve, verbose=True))
    print(verdict, flush=True)
    if verdict.name == "crash":
        fw.solve(problem, time_limit=time_limit)  # For the traceback.
    return [verdict]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.differential", description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=5000)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the number of the first case")
    parser.add_argument("--case", type=int, help="print this one model, and solve it with a log")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=3, help="seconds for each solve")
    given = parser.parse_args()
    if given.case is not None:
        return show(given.case, given.time_limit)
    verdicts = []
    with contextlib.suppress(KeyboardInterrupt):
        for verdict in run(range(given.first, given.first + given.count), given.time_limit, given.jobs):
            verdicts.append(verdict)
            if verdict.name not in FINISHED:
                print(verdict, flush=True)
    print(tally(verdicts) if verdicts else "No model was solved.")
    return verdicts


if __name__ == "__main__":
    sys.exit(any(verdict.name in FAULTS for verdict in main()))
