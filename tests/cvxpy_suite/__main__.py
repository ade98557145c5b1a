"""Solve the problems of CVXPY's own test suite, and compare the answers with those of CVXPY's solvers.

python -m tests.cvxpy_suite FOLDER                    # The first run harvests the problems into FOLDER.
python -m tests.cvxpy_suite FOLDER -k perspective     # Only those from the tests with this in their names.
python -m tests.cvxpy_suite FOLDER --failed           # Only those that were not right the last time.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import cvxpy as cp

from tests.cvxpy_suite.harvest import FOLDER_VARIABLE
from tests.cvxpy_suite.replay import Verdict, judge, name_of

LEAST_SHARE_RIGHT = 0.99


def harvest(folder):
    folder.mkdir(parents=True, exist_ok=True)
    suite, root = Path(cp.__file__).parent / "tests", Path(__file__).parents[2]
    paths = os.pathsep.join(filter(None, [str(root), os.environ.get("PYTHONPATH")]))
    plugins = ["-p", "tests.cvxpy_suite.harvest", "-p", "no:cacheprovider"]
    subprocess.run(
        [sys.executable, "-m", "pytest", suite, "-q", "--tb=no", "-W", "ignore", *plugins],
        cwd=folder,
        env={**os.environ, FOLDER_VARIABLE: str(folder), "PYTHONPATH": paths},
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("-k", default="", help="a part of a test's name, or of a problem's")
    parser.add_argument("--failed", action="store_true")
    parser.add_argument("--time-limit", type=float, default=5.0, help="seconds for each problem")
    given = parser.parse_args()
    if not any(given.folder.glob("*.problem")):
        harvest(given.folder)
    counts = Counter()
    for path in sorted(given.folder.glob("*.problem")):
        name, record = f"{path.stem} {name_of(path)}", path.with_suffix(".verdict")
        was_right = record.exists() and json.loads(record.read_text()) == Verdict.RIGHT
        if given.k not in name or (given.failed and was_right):
            continue
        verdict, detail = judge(path, given.time_limit)
        record.write_text(json.dumps(verdict))
        counts[verdict] += 1
        if verdict != Verdict.RIGHT:
            print(f"{verdict:9} {name}: {detail}", flush=True)
    judged = counts.total() - counts[Verdict.SKIPPED]
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in Verdict))
    is_short = counts[Verdict.RIGHT] < LEAST_SHARE_RIGHT * judged
    return int(is_short or counts[Verdict.WRONG] + counts[Verdict.CRASHED] > 0)


if __name__ == "__main__":
    sys.exit(main())
