"""Correctors propose a better point after the paper's step. A proposal is kept only if it lowers φ."""

from collections.abc import Callable

from fwmodel.arrays import Array
from fwmodel.solver import settings
from fwmodel.solver.correctors.newton.method import Newton
from fwmodel.solver.correctors.newton.working_set import WorkingSet
from fwmodel.solver.correctors.proximal import AcceleratedGradient
from fwmodel.solver.objective import Point
from fwmodel.solver.segment import Segment


class Corrector:
    """No correction: the paper's algorithm alone. One corrector serves every run of the loop in a solve."""

    name = "none"
    patience = 200
    max_iters = 100_000
    # The gap that would end the run. The loop keeps it up to date.
    wanted_gap = 0.0
    # The same in the units of the proof, which differ from the segment's if a block has no linear oracle.
    allowed_gap = 0.0

    def __init__(self, is_late: Callable[[], bool]) -> None:
        self.is_late = is_late

    def begin(self, point: Point) -> Point:
        """Called at the start of each run of the loop. Returns the point to start from."""
        return point

    def expect_flat_valley(self) -> None:
        """Called when a small gradient has turned out to hide a large decrease."""

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        return None

    def decomposition(self, point: Point) -> tuple[Callable[[int], Array], Array] | None:
        """The point as a convex combination, (vertex by place, weights), if this corrector keeps one."""
        return None

    def improve(self, segment: Segment, size: float) -> Point:
        stepped = segment.point(size)
        proposal = self.propose(segment, stepped)
        # Within round-off φ cannot tell them apart, and the proposal has the smaller gap.
        if proposal and proposal.value <= stepped.value + 4 * segment.start.value_noise:
            return proposal
        return stepped


class ProximalCorrector(Corrector):
    name = "proximal"
    patience = 20
    max_iters = 10_000

    def __init__(self, is_late: Callable[[], bool]) -> None:
        super().__init__(is_late)
        self.accelerated = AcceleratedGradient(is_late)

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        return self.accelerated.propose(segment.start, settings.PROXIMAL_BATCH)


class NewtonCorrector(ProximalCorrector):
    name = "newton"
    patience = 8

    def __init__(self, is_late: Callable[[], bool]) -> None:
        super().__init__(is_late)
        self.newton = Newton(is_late)

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        working = self.newton.prepare(segment.start, self.accelerated.lipschitz)
        return self._newton_or_proximal(segment.start, stepped, working)

    def _newton_or_proximal(self, point: Point, stepped: Point, working: WorkingSet) -> Point:
        proposal = self.newton.propose(point, working)
        is_better = proposal and proposal.value <= stepped.value + 4 * point.value_noise
        if proposal and is_better and not _is_dense(point, stepped, proposal, working):
            return proposal
        return self.accelerated.propose(proposal or point, settings.RESCUE_BATCH)


def _is_dense(point: Point, stepped: Point, proposal: Point, working: WorkingSet) -> bool:
    """Whether the solution seems to need far more entries than the working set had room for."""
    return bool(
        working.is_truncated
        and point.value - proposal.value < settings.NARROW_LEAD * (point.value - stepped.value)
        and (proposal.x != point.x).sum() >= settings.DENSE_SOLUTION * working.index.size
    )
