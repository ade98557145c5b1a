"""The parts that set fwmodel against CVXPY's solvers: large, small, coupled and structured models."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import geometric_mean, median

from benchmarks.contest import CAPPED, OURS, PEERS, SCS_FIRST, UNSUPPORTED, Case, Contest, hold_contest
from benchmarks.coupled import MODELS
from benchmarks.general_sets import LOSSES_OVER_SETS
from benchmarks.problems import HARDER, QUICK_SIZES, STANDARD, Builder
from benchmarks.structured import STRUCTURED, large_completion
from benchmarks.tables import Headline, Section, Setup, duration, megabytes, served, times, tiny

HEADER = ["Problem", "Solver", "Time", "Extra memory", "Objective error", "Violation", "Speed-up"]
# These only order the peers, which saves time and changes no result.
WON_BY_SCS = {
    *("simplex_least_squares", "box_least_squares", "lasso", "matrix_completion", "d_optimal_design"),
    *("log_optimal", "sector_portfolio", "correlated_box_least_squares", "sparse_matrix_completion"),
    *("sampled_sector_portfolio", "max_cut", "robust_pca"),
}


@dataclass
class Standings(Section):
    contests: list[Contest] = field(default_factory=list)

    def add(self, contest: Contest) -> None:
        self.contests.append(contest)
        self.rows += [
            _row(contest, solver)
            for solver, trial in contest.trials.items()
            if solver == OURS or trial.status != UNSUPPORTED
        ]
        print(f"{contest.name}: {speedup_of(contest)}", file=sys.stderr)

    @property
    def figures(self) -> list[tuple[float, bool]]:
        return [(each.speedup, each.is_lower_bound) for each in self.contests if each.speedup is not None]

    def summarized(self, rival: str = "the fastest CVXPY solver on each") -> "Standings":
        self.headlines += mean_and_lowest(self.title, rival, self.figures)
        return self


def speedup_of(contest: Contest) -> str:
    if contest.speedup is None:
        return "no accurate peer"
    return times(contest.speedup, contest.is_lower_bound) if contest.speedup else "not solved"


def _row(contest: Contest, solver: str) -> Sequence[str]:
    trial, is_ours = contest.trials[solver], solver == OURS
    if trial.status == CAPPED:
        time = f"> {duration(trial.seconds)}"
    elif not trial.values:
        time = trial.status
    else:
        time = duration(trial.seconds) + ("" if contest.is_accurate(solver) else " (inaccurate)")
    figures = time, megabytes(trial.memory), tiny(contest.error(solver)), tiny(trial.violation)
    return (
        contest.name if is_ours else "",
        served(solver, trial.library),
        *figures,
        speedup_of(contest) if is_ours else "",
    )


def hold(section: Standings, setup: Setup, case: Case, peers: Sequence[str] | None = None) -> None:
    if setup.wants(case.name):
        peers = peers or (SCS_FIRST if case.name in WON_BY_SCS else PEERS)
        case = replace(case, is_quick=setup.quick, peer_cap=setup.peer_cap)
        section.add(hold_contest(case, peers, setup.peer_cache))


def mean_and_lowest(title: str, rival: str, figures: Sequence[tuple[float, bool]]) -> list[Headline]:
    """`figures` has each speed-up, and whether it is only a lower bound."""
    if not figures:
        return []
    speedups, are_bounds = zip(*figures)
    mean = geometric_mean(speedups) if min(speedups) else 0.0
    return [
        Headline(f"{title} ({len(figures)}), against {rival}: geometric mean", times(mean, any(are_bounds))),
        Headline(f"{title}: lowest", times(*min(figures))),
    ]


def standard(setup: Setup) -> Section:
    return _family(setup, "Standard problems", STANDARD)


def harder(setup: Setup) -> Section:
    return _family(setup, "Harder variants", HARDER)


def _family(setup: Setup, title: str, builders: Mapping[str, Builder]) -> Section:
    section = Standings(title, HEADER)
    for name, builder in builders.items():
        hold(section, setup, Case(builder, QUICK_SIZES[name] if setup.quick else {}))
    return section.summarized()


def small(setup: Setup) -> Section:
    section = Standings("Small models", HEADER)
    for name, builder in STANDARD.items():
        # The sector limits are not a simple set.
        if name != "sector_portfolio":
            hold(section, replace(setup, peer_cache=None), Case(builder, QUICK_SIZES[name]), ["CLARABEL"])
    if section.figures:
        middle = median(speedup for speedup, _ in section.figures)
        section.headlines.append(Headline("Small models, against Clarabel: median", times(middle)))
    return section


def coupled(setup: Setup) -> Section:
    section = Standings("Coupled and nonsmooth models", HEADER)
    for builder in MODELS.values():
        hold(section, setup, Case(builder, {"n": 30 if setup.quick else 200}))
    return section.summarized()


def general_sets(setup: Setup) -> Section:
    section = Standings("Smooth losses over general sets", HEADER)
    for builder in LOSSES_OVER_SETS:
        sizes = {"m": 60, "n": 20, "rows": 12} if setup.quick else {}
        hold(section, setup, Case(builder, sizes), ["CLARABEL"])
    return section.summarized("Clarabel")


def structured(setup: Setup) -> Section:
    section = Standings("Low rank, transport, flows and orderings", HEADER)
    for builder, (quick_sizes, peers) in STRUCTURED.items():
        hold(section, setup, Case(builder, quick_sizes if setup.quick else {}), peers)
    section.summarized()
    # It stays out of the mean: no CVXPY solver is meant for this size.
    hold(section, setup, Case(large_completion, {"n": 20, "percent": 50} if setup.quick else {}), ["SCS"])
    return section
