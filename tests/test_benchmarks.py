"""The benchmark runs at tiny sizes, and scores fairly. Nothing here depends on how long a solve takes."""

import json
import sys

import numpy as np
import pytest

from benchmarks.__main__ import PARTS, ROOT, main
from benchmarks.contest import CAPPED, OURS, Contest, Trial
from benchmarks.problems import HARDER, QUICK_SIZES, STANDARD
from tests.checks import assert_solves

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmark reads Linux's memory counters")


@pytest.mark.parametrize("name", [*STANDARD, *HARDER])
def test_each_problem_solves(name):
    assert_solves({**STANDARD, **HARDER}[name](np.random.default_rng(0), **QUICK_SIZES[name]), duals=False)


def test_every_part_runs(tmp_path, capsys):
    cache, chart = tmp_path / "peers.json", tmp_path / "chart.png"
    only = [f"--only={word}" for word in ("box", "risk_cap", "frontier", "tall")]
    assert main(["--quick", *only, f"--peer-cache={cache}", f"--chart={chart}"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("\n## ") == len(PARTS) and "not solved" not in printed
    assert len(json.loads(cache.read_text())) == 12 and chart.read_bytes().startswith(b"\x89PNG")


def test_the_peer_cache_stays_out_of_the_repository(capsys):

    with pytest.raises(SystemExit):
        main([f"--peer-cache={ROOT / 'peers.json'}"])
    assert "outside the repository" in capsys.readouterr().err


def contest(ours=1.0, **peers):
    return Contest("", [1.0], {OURS: Trial("optimal", 0.5, None, [ours], 0.0), **peers})


def test_the_rival_is_the_fastest_peer_that_is_or_may_be_accurate():
    wrong, infeasible = Trial("optimal", 1.0, None, [1.1], 0.0), Trial("optimal", 1.0, None, [1.0], 0.1)
    right, capped = Trial("optimal", 4.0, None, [1.0001], 1e-4), Trial(CAPPED, 6.0)
    full = contest(a=wrong, b=infeasible, c=right, d=capped)
    assert (full.rival, full.speedup, full.is_lower_bound) == ("c", 8, False)
    bounded = contest(a=wrong, d=capped)
    assert (bounded.speedup, bounded.is_lower_bound) == (12, True)
    assert contest(a=wrong).speedup is None
    assert contest(1.0001, c=right).speedup == 0
