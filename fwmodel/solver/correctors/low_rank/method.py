"""The low-rank corrector: add columns where the dual matrix is not semidefinite, and descend on the factor.

It follows the rank-raising scheme of Journée, Bach, Absil and Sepulchre. Its own eigenvalues are rough,
and only say when to stop: the loop's oracle certifies.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array, length
from fwmodel.model import Model
from fwmodel.oracles import krylov
from fwmodel.oracles.completions import Completed, Completions
from fwmodel.oracles.elliptope import Elliptope
from fwmodel.oracles.separable import Separable
from fwmodel.solver.correctors.automatic import Automatic
from fwmodel.solver.correctors.low_rank.descent import MOST_GROWTH, descend, error
from fwmodel.solver.correctors.low_rank.geometry import Geometry
from fwmodel.solver.correctors.low_rank.lifted import Iterate, Lifted, entries_read
from fwmodel.solver.objective import Point
from fwmodel.solver.segment import Segment

# Below this order a full decomposition costs less than the interpreter's share of a step on the factor.
SMALLEST_ORDER = 40
# Where f reads more of the entries than this, it is so well conditioned that proximal steps win.
LARGEST_SHARE_READ = 0.6
# Each row that multipliers hold costs the preconditioner a product with the factor.
MOST_ROWS = 100
# One proposal takes at most this many rounds of adding columns and descending, of this many steps each.
MOST_ROUNDS, MOST_STEPS = 12, 250
# The least number of columns that a round may add. It may also add half of those that there are.
FEWEST_OFFERED = 6
# Of the rough search for new columns. With fewer, more rounds are needed than the steps would cost.
KRYLOV_STEPS = 5
# After this many iterations in which the gap has not halved, the usual correctors take over.
MOST_IDLE = 3
# So they do if the rank passes this share of the order while nothing presses it down.
LARGEST_FREE_RANK = 0.2


class Outlook(NamedTuple):
    """An estimate of the gap, and directions outside the factor's span with their slopes, steepest first."""

    gap: float
    slopes: Array
    directions: Array


class LowRank(Automatic):
    name = "low_rank"

    def __init__(self, is_late: Callable[[], bool], geometry: Geometry, where: slice) -> None:
        super().__init__(is_late)
        self.geometry, self.where = geometry, where
        self._lifted: Lifted | None = None
        self._factor: Array | None = None
        self._directions = np.zeros((geometry.height, 0))
        self._has_given_up, self._idle, self._least_gap, self._caution = False, 0, np.inf, 0.5

    @classmethod
    def suiting(cls, model: Model, is_late: Callable[[], bool]) -> "LowRank | None":
        """For a model whose only unknown is one matrix, if f reads a part of it or is linear."""
        moving = [
            (block, where)
            for block, where in model.blocks
            if not (isinstance(block, Separable) and np.array_equal(block.lower, block.upper))
        ]
        if len(moving) != 1 or not (geometry := Geometry.of(moving[0][0])):
            return None
        where = moving[0][1]
        if isinstance(geometry.block, Completed):
            return LowRankAlone(is_late, geometry, where)
        if not geometry.by_row:
            if geometry.layout.rank < SMALLEST_ORDER or model.barriers or not model.is_convex:
                return None
            rows = sum(part.block.size for part in model.couplings)
            are_linear = all(isinstance(part.block, Separable) and not part.inner for part in model.couplings)
            if not (are_linear and rows <= MOST_ROWS and (rows or model.smooth.terms)):
                return None
            entries = entries_read(model.smooth, where)
            if entries is None or entries.size > LARGEST_SHARE_READ * geometry.layout.size:
                return None
        return cls(is_late, geometry, where)

    def begin(self, point: Point) -> Point:
        self._lifted = Lifted(point.objective.smooth, self.geometry, self.where, point.x)
        self._idle, self._least_gap = 0, np.inf
        return super().begin(point)

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        return self._by_factors(segment) or super().propose(segment, stepped)

    def _by_factors(self, segment: Segment) -> Point | None:
        """None once it has given up."""
        if self._has_given_up:
            return None
        point = segment.start
        if self._factor is None:
            self._factor = self._first_factor(point.x, segment.vertex)
        self._offer(point, segment.vertex)
        return self._improved(point, self.allowed_gap / (abs(point.value) or np.inf))

    def _improved(self, point: Point, tol: float) -> Point | None:
        """Rounds, until the estimated gap is below `tol` times the value."""
        geometry, floor, lifted = self.geometry, point.objective.floor, self._lifted
        assert lifted and self._factor is not None
        iterate = lifted.at(self._factor, None)
        if iterate is None:
            self._has_given_up = True
            return None
        for count in range(MOST_ROUNDS):
            outlook = self._look(iterate, floor)
            wanted = max(self._caution * tol * abs(iterate.value), iterate.noise / 100)
            if outlook.gap <= wanted:
                if count:
                    break
                # The loop's oracle has seen more than the estimate does.
                self._caution, wanted = self._caution / 4, outlook.gap / 4
            before, iterate = iterate, self._round(lifted, iterate, outlook, wanted)
            if self._has_given_up:
                return None
            is_crowded = iterate.factor.shape[1] > LARGEST_FREE_RANK * geometry.layout.rank
            self._has_given_up = is_crowded and not (iterate.held or geometry.ridge or lifted.has_linear_part)
            is_at_floor = iterate.value - floor <= 10 * iterate.noise
            if iterate is before or is_at_floor or self._has_given_up or self.is_late():
                break
        self._factor = iterate.factor
        self._idle = 0 if outlook.gap < self._least_gap / 2 else self._idle + 1
        self._least_gap = min(self._least_gap, outlook.gap)
        self._has_given_up |= self._idle >= MOST_IDLE and not geometry.by_row
        x = geometry.point(iterate.factor)
        if x.size < point.x.size:
            x = np.concatenate([point.x[: self.where.start], x, point.x[self.where.stop :]])
        return point.objective.at(x)

    def _first_factor(self, x: Array, vertex: Array) -> Array:
        """Of the start if its rank is low, as a warm start's is. Or else of the vertex, or of zero."""
        geometry = self.geometry
        factor = geometry.factor(x[self.where])
        if (
            (factor is None or factor.shape[1] > geometry.layout.rank / 2)
            and geometry.least
            and not geometry.by_row
        ):
            factor = geometry.factor(vertex[self.where])
        empty = np.zeros((geometry.height, 0), complex if geometry.layout.is_complex else float)
        return empty if factor is None else factor.astype(empty.dtype)

    def _offer(self, point: Point, vertex: Array) -> None:
        """The oracle's answer joins the directions from which new columns are sought."""
        block = self.geometry.block
        found: Array | None
        if isinstance(block, Elliptope):
            found = block.dual(point.gradient[self.where], point.x[self.where]).direction[:, None]
        else:
            found = self.geometry.factor(vertex[self.where]) if block.has_linear_oracle else None
        if found is not None:
            self._directions = np.hstack([found[:, :1], self._directions])

    def _look(self, iterate: Iterate, floor: float) -> Outlook:
        geometry, factor = self.geometry, iterate.factor
        height, rank = factor.shape
        basis = factor / np.linalg.norm(factor, axis=0)
        width = min(max(FEWEST_OFFERED, rank // 2), height)
        fresh = krylov.probes(height, width, rank)
        start = np.hstack([self._directions[:, : width - 2], fresh])[:, :width].astype(factor.dtype)

        def outside(block: Array) -> Array:
            return block - basis @ (basis.conj().T @ block)

        ritz = krylov.rough_pairs(
            lambda block: -outside(iterate.slack(outside(block))), outside(start), KRYLOV_STEPS
        )
        self._directions = ritz.vectors
        span = np.linalg.qr(np.hstack([basis, iterate.residual, ritz.vectors[:, :2]]))[0]
        lowest = np.linalg.eigvalsh(span.conj().T @ iterate.slack(span))[0]
        reach = height if geometry.by_row else geometry.most
        if reach == np.inf:
            is_limited = geometry.ridge and floor > -np.inf
            reach = (iterate.value - floor) / geometry.ridge if is_limited else length(factor) ** 2 or 1.0
        gap = reach * max(-lowest, 0.0) + abs(np.vdot(factor, iterate.residual).real)
        return Outlook(float(gap), ritz.values, ritz.vectors)

    def _round(self, lifted: Lifted, start: Iterate, outlook: Outlook, wanted: float) -> Iterate:
        """Returns `start` itself if nothing could be gained."""
        # While the columns that there are have not settled, their error shows outside their span too.
        is_new = outlook.slopes > max(error(start), 0.1 * outlook.slopes[0])
        iterate = _widened(lifted, start, outlook.directions[:, is_new], outlook.slopes[is_new])
        if iterate is start:
            enough = error(start) * np.clip(0.5 * wanted / (outlook.gap or 1.0), 0.01, 0.3)
            enough = max(enough, min(0.1 * outlook.slopes[0], 0.3 * error(start)))
        else:
            enough = 0.1 * outlook.slopes[0]
        farthest = MOST_GROWTH * length(iterate.factor)
        iterate = descend(lifted, iterate, enough, MOST_STEPS, self.is_late)
        # The usual correctors move in straight lines, along which the loop can test for a ray.
        self._has_given_up = length(iterate.factor) > farthest and self.geometry.most == np.inf
        return start if iterate is start else _narrowed(lifted, iterate)


class LowRankAlone(LowRank):
    """Where x is a few entries of the matrix, every iterate needs factors. No other corrector has any."""

    def begin(self, point: Point) -> Point:
        if self._factor is None:  # A warm start is held already.
            self._factor = self.geometry.balanced(np.vstack(self._completions.held[:2]))
        return super().begin(point)

    def improve(self, segment: Segment, size: float) -> Point:
        if self._has_given_up:
            return segment.start
        stepped = segment.point(size)
        value, factors = stepped.value, self._completions.factors(stepped.x)
        proposal = self._by_factors(segment)
        if proposal and proposal.value <= value + 4 * segment.start.value_noise:
            return proposal
        self._factor = self.geometry.balanced(np.vstack(factors))
        return stepped.objective.at(self.geometry.point(self._factor))

    @property
    def _completions(self) -> Completions:
        assert isinstance(self.geometry.block, Completed)
        return self.geometry.block.completions


def _widened(lifted: Lifted, start: Iterate, directions: Array, slopes: Array) -> Iterate:
    """With new columns whose squared lengths are in proportion to their slopes. φ is convex in those."""
    if not slopes.size:
        return start
    bends, fall = lifted.curvatures(start)[0].mean(), float(slopes @ slopes)
    # Without a curvature to go by, the new columns are first tried as long as an old one.
    size = (
        1 / bends
        if bends
        else (length(start.factor) ** 2 or 1.0) / (1 + start.factor.shape[1]) / slopes.sum()
    )
    for _ in range(30):
        end = lifted.at(np.hstack([start.factor, directions * np.sqrt(size * slopes)]), start.held)
        change = end.value - start.value if end else np.inf
        if end and change <= start.noise - 0.3 * size * fall:
            return end
        size *= max(0.1, size * fall / (2 * (size * fall + change)))
    return start


def _narrowed(lifted: Lifted, iterate: Iterate) -> Iterate:
    """With orthogonal columns, and without the short ones that are only shrinking."""
    iterate = lifted.at(lifted.geometry.balanced(iterate.factor), iterate.held) or iterate
    factor, residual = iterate.factor, iterate.residual
    lengths = np.linalg.norm(factor, axis=0)
    inward = np.einsum("ij,ij->j", factor.conj(), residual).real / lengths
    is_idle = (inward > 0.5 * np.linalg.norm(residual, axis=0)) & (lengths < 0.1 * lengths.max(initial=0.0))
    if not is_idle.any():
        return iterate
    fewer = lifted.at(np.ascontiguousarray(factor[:, ~is_idle]), iterate.held)
    return fewer if fewer and fewer.value <= iterate.value + iterate.noise else iterate
