"""A whole solve over a general set."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear.compressed import row_counts
from fwmodel.model import Model
from fwmodel.oracles.general.libraries import SPARSE_COLUMN, libraries_for
from fwmodel.oracles.general.sets import Finding, GeneralSet
from fwmodel.solver.certificate import Linearization
from fwmodel.solver.correctors.base import Corrector
from fwmodel.solver.general.balancing import cone_balancing
from fwmodel.solver.general.oracle import LibraryOracle, Proposal
from fwmodel.solver.general.scaling import Scaling, equilibrated, least_squares_move, unscaled, whitened
from fwmodel.solver.loop import minimize
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.segment import Segment
from fwmodel.solver.settings import LIBRARY_ACCURACY, MOST_NEWTON_STEPS, NOISE_LEVELS, ZOOMS
from fwmodel.solver.steps import Exact, ParameterFree
from fwmodel.solver.termination import Goal


class GeneralCheck(Protocol):
    """Each method says whether the status is now decided."""

    def accepts(self, library: str, x: Array, duals: Array, slopes: list[Array]) -> bool: ...

    def accepts_farkas(self, library: str, x: Array, duals: Array) -> bool: ...

    def accepts_ray(self, library: str, x: Array, direction: Array) -> bool: ...

    def is_close_call(self) -> bool:
        """Whether the point that was accepted is only just feasible, or passes only as an optimum of zero."""


def solve_general(
    model: Model,
    tol: float,
    monitor: Monitor,
    check: GeneralCheck,
    is_last: bool,
    doubts_feasibility: bool,
    units: Array | None,
) -> Array | None:
    """Proposes endings until `check` takes one. Unless `is_last`, only the likeliest scaling is tried.

    Returns the columns' units if the first try sufficed. The next solve tries those `units` first.
    """
    answers: list[Array] = []
    for tries, (oracle, start) in enumerate(_attempts(model, tol, answers, units)):
        if monitor.must_stop():
            break
        solve = _Attempt(oracle, tol, monitor, check, answers)
        if (doubts_feasibility and not tries and solve.finds_empty(start)) or solve.decides(start):
            return None if tries else oracle.scaling.units
        if not is_last and (tries or units is None):
            break
    return None


def _attempts(
    model: Model, tol: float, answers: list[Array], units: Array | None
) -> Iterator[tuple[LibraryOracle, Point]]:
    """The oracles to try, the likeliest first, each with the point around which it starts.

    `answers` fills up with the points that the check has rejected.
    """
    (region,) = model.blocks.blocks
    assert isinstance(region, GeneralSet)
    origin = Objective(model.smooth, model.blocks).at(np.zeros(region.size))
    if not (origin.value < np.inf and np.isfinite(origin.gradient).all()):
        return
    is_sparse_and_linear = not model.smooth.terms and region.matrix.nnz <= SPARSE_COLUMN * region.size
    libraries = libraries_for(
        region.cones.is_polyhedral,
        max(region.cones.semidefinite, default=0),
        is_sparse_and_linear,
        int((row_counts(region.matrix) > 1).sum()),
    )
    accuracy = max(LIBRARY_ACCURACY * min(tol, 1e-6), 1e-14)
    if units is not None:
        yield LibraryOracle(region, Scaling(units), libraries[0], accuracy), origin
    oracle = LibraryOracle(region, equilibrated(origin, region), libraries[0], accuracy)
    for library in libraries:
        yield replace(oracle, library=library), origin
    oracle = replace(oracle, library=libraries[-1])
    if answers and (balancing := cone_balancing(region, answers[-1])) is not None:
        even = GeneralSet(balancing @ region.matrix, balancing @ region.offset, region.cones)
        yield replace(oracle, region=even, scaling=equilibrated(origin, even), balancing=balancing), origin
    scaling = whitened(origin, region)
    centre = origin.objective.at(least_squares_move(origin, region, scaling))
    if centre.value < np.inf:
        yield replace(oracle, scaling=scaling), centre
    yield replace(oracle, scaling=unscaled(origin, region), is_raw=True), origin


@dataclass(frozen=True)
class _Attempt:
    oracle: LibraryOracle
    tol: float
    monitor: Monitor
    check: GeneralCheck
    answers: list[Array]

    def finds_empty(self, start: Point) -> bool:
        """Without f the program may be far smaller."""
        proposal = self.oracle(start, has_objective=False)
        return proposal.finding == Finding.EMPTY and self._propose(start, proposal)

    def decides(self, point: Point) -> bool:
        """A quadratic f is its own model, so the oracle's first answer is the minimum, but for round-off."""
        proposal = self.oracle(point)
        reach, is_decided = proposal.reach, False
        if proposal.finding == Finding.MINIMUM and not point.objective.is_quadratic:
            point, proposal = self._descend(point.objective.at(proposal.x), proposal)
        for zoom in ZOOMS:  # Iterative refinement: the same program around the answer, in a finer unit.
            is_decided = self._propose(point, proposal) or is_decided
            if is_decided and not self.check.is_close_call():
                break
            point = point.objective.at(proposal.x)
            if (
                not zoom
                or proposal.finding != Finding.MINIMUM
                or point.value == np.inf
                or self.monitor.must_stop()
            ):
                break
            self.answers.append(point.x)
            if not is_decided and self._needs_balancing(point.x):
                break
            proposal = replace(self.oracle, is_raw=False)(point, zoom * reach)
        return is_decided

    def _needs_balancing(self, x: Array) -> bool:
        """Refining is of no use while the cones are lopsided."""
        oracle = self.oracle
        is_first = len(self.answers) == 1 and oracle.balancing is None
        return is_first and cone_balancing(oracle.region, x) is not None

    def _descend(self, start: Point, first: Proposal) -> tuple[Point, Proposal]:
        """The loop, with the strongly convex term of the paper's oracle in the metric of f's Hessian."""
        last, calls = (start, first), 0

        def oracle(point: Point) -> Linearization:
            nonlocal last, calls
            last, calls = (point, proposal := self.oracle(point, first.reach)), calls + 1
            goes_on = proposal.finding == Finding.MINIMUM and calls < MOST_NEWTON_STEPS
            descent = max(float(point.gradient @ (point.x - proposal.x)), 0.0) if goes_on else 0.0
            return Linearization(proposal.x, descent, np.inf, descent, descent, point.gradient)

        if start.value < np.inf and np.isfinite(start.gradient).all():
            self.monitor.arrived()
            goal = Goal(lambda point: self.oracle.accuracy * 10 * abs(point.value))
            minimize(start, ParameterFree(), _LineSearch(self.monitor.is_late), goal, self.monitor, oracle)
        return last

    def _propose(self, point: Point, proposal: Proposal) -> bool:
        check, library = self.check, self.oracle.library
        if proposal.finding == Finding.RAY:
            return any(
                check.accepts_ray(library, point.x, ray)
                for ray in self.oracle.purified_rays(point, proposal.x)
            ) and self._finds_point(point)
        if proposal.finding == Finding.EMPTY:
            sizes = np.abs(proposal.scaled_duals)
            masks = {
                (sizes > level * sizes.max()).tobytes(): sizes > level * sizes.max() for level in NOISE_LEVELS
            }
            return any(
                check.accepts_farkas(library, point.x, self.oracle.purified_duals(proposal, kept))
                for kept in masks.values()
            )
        return proposal.finding == Finding.MINIMUM and check.accepts(
            library, proposal.x, self.oracle.in_model(proposal.duals), proposal.slopes
        )

    def _finds_point(self, start: Point) -> bool:
        """A ray has verified. The status is `unbounded` if the set has a point, and else `infeasible`."""
        proposal = self.oracle(start, has_objective=False)
        return proposal.finding != Finding.RAY and self._propose(start, proposal)


class _LineSearch(Corrector):
    """The paper's step goes at most half way to a Newton point. This goes as far as f keeps falling."""

    patience = 3

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        return segment.point(Exact()(segment)) if segment.gap > 0 else None
