"""The benchmark runs at tiny sizes, and scores fairly. Nothing here depends on how long a solve takes."""

import json
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.io import savemat

from benchmarks.__main__ import PARTS, ROOT, main
from benchmarks.contest import CAPPED, OURS, Case, Contest, Trial
from benchmarks.problems import HARDER, QUICK_SIZES, STANDARD
from benchmarks.solvers import HEADER, Standings
from benchmarks.specialists import FURTHER_MATCHES, MATCHES, time_to_optimum
from tests.checks import assert_solves, clarabel_value

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmark reads Linux's memory counters")


@pytest.mark.parametrize("name", [*STANDARD, *HARDER])
def test_each_problem_solves(name):
    assert_solves({**STANDARD, **HARDER}[name](np.random.default_rng(0), **QUICK_SIZES[name]), duals=False)


def test_every_part_runs(tmp_path, capsys):
    cache, chart = tmp_path / "peers.json", tmp_path / "chart.png"
    only = [
        f"--only={word}"
        for word in ("box", "risk_cap", "frontier", "tall", "lp_under_cones", "traffic", "long_only")
    ]
    assert main(["--quick", *only, f"--peer-cache={cache}", f"--chart={chart}"]) == 0
    printed = capsys.readouterr().out
    # Every part has a table but the one that needs a folder, and then comes the summary.
    assert printed.count("\n## ") == len(PARTS) and "not solved" not in printed
    assert len(json.loads(cache.read_text())) == 16 + 4 * ("PIQP" in cp.installed_solvers())
    assert chart.read_bytes().startswith(b"\x89PNG")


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


@pytest.mark.parametrize(
    ("match", "specialist"),
    [
        pytest.param(match, specialist, id=f"{match.builder.__name__}-{specialist.module}")
        for match in MATCHES + FURTHER_MATCHES
        # skglm takes many seconds to compile, and the plain Frank-Wolfe method as many to converge.
        for specialist in match.specialists[:1]
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_specialist_solves_the_same_problem_as_the_model(match, specialist):
    pytest.importorskip(specialist.module)
    case = Case(match.builder, match.quick_sizes)
    optimum = clarabel_value(case.build())
    assert time_to_optimum(match, specialist.solve, case, optimum, None) > 0


def test_maros_meszaros_reads_a_folder_and_counts_wrong_answers(tmp_path, capsys):
    """The point of x + y = 1 and x ≤ 0.25 that is nearest zero, and the same with a false optimal value."""
    limits = {"l": [1, -1e20, -1e20], "u": [1, 0.25, 1e20]}
    program = {"P": 2 * np.eye(2), "q": [0, 0], "r": 3, "A": [[1, 1], [1, 0], [0, 1]], **limits}
    for name in ("RIGHT", "SPOILT", "UNLISTED"):
        savemat(tmp_path / f"{name}.mat", program)
    (tmp_path / "optimal-values.json").write_text(json.dumps({"RIGHT": 3.625, "SPOILT": 3.7}))
    assert main(["maros_meszaros", f"--maros-meszaros={tmp_path}"]) == 0
    printed = capsys.readouterr().out
    assert "solved | 2 of 3 (67%); Clarabel 2" in printed and "wrong | 1; Clarabel 1" in printed


def test_a_row_names_the_library_that_worked():
    section = Standings("", HEADER)
    section.add(Contest("model", [1.0], {OURS: Trial("optimal", 0.5, None, [1.0], 0.0, "Clarabel")}))
    assert "| model | fwmodel (with Clarabel) |" in str(section)
