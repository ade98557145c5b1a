"""Run many random models: python -m tests.differential [count] [seed]."""

import sys
from collections import Counter

from hypothesis import HealthCheck, Phase, given, seed, settings

from tests.differential.cases import FAULTS, cases, verdict


def run(count, start, report=print):
    """How many models got each verdict. Every one that is not `optimal` is reported."""
    verdicts = Counter()

    @seed(start)
    @settings(
        max_examples=count,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(cases)
    def judge(case):
        name, details = verdict(case)
        verdicts[name] += 1
        if name != "optimal":
            report(f"{name}: {case}: {details}")

    judge()
    return verdicts


if __name__ == "__main__":
    count, start = (int(word) for word in (sys.argv[1:] + ["5000", "0"][len(sys.argv) - 1 :]))
    verdicts = run(count, start, lambda line: print(line, flush=True))
    print(dict(verdicts))
    sys.exit(any(verdicts[fault] for fault in FAULTS))
