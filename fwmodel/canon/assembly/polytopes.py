"""Give overlapping linear rows to a linear programming oracle, if it is asked for or beats multipliers."""

from enum import Enum, auto

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError
from scipy.sparse.csgraph import connected_components

from fwmodel.arrays import Array, Index, Mask
from fwmodel.canon.assembly.regions import Placement
from fwmodel.canon.general.planning import plan_for
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.indices import marked
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.memberships import BlockAtForm
from fwmodel.canon.ir.ranges import MOST_WRITTEN_OUT, Ranges, Rows
from fwmodel.deadline import check_time
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import BlockDuals, Role
from fwmodel.oracles.birkhoff import Birkhoff
from fwmodel.oracles.polytope import Polytope

# Independent polytopes get a model each, which lets their weights move apart, up to this many.
MOST_POLYTOPES = 32
# The simplex method takes a few pivots for each row, and each pivot reads up to all the entries.
MOST_PIVOTING = 1e8
# With more rows, finding a vertex and showing the set bounded take longer than a general set's whole solve.
MOST_SIMPLEX_ROWS = 50


class Method(Enum):
    """What the chosen corrector needs from the sets."""

    ANY = auto()
    PROJECTIONS = auto()
    LINEAR_ORACLES = auto()
    VERTICES = auto()

    @classmethod
    def of(cls, corrective: str) -> "Method":
        if corrective in ("away", "pairwise", "fully_corrective"):
            return cls.VERTICES
        return {"auto": cls.ANY, "none": cls.LINEAR_ORACLES}.get(corrective, cls.PROJECTIONS)


def place_polytopes(
    placement: Placement, pieces: list[BlockAtForm], groups: list[Rows], method: Method, general: bool
) -> tuple[list[BlockAtForm], list[Rows]]:
    """Returns the pieces and rows that are left for other sets, or for multipliers."""
    graph, live = placement.graph, [rows for rows in groups if rows.form.size]
    balls = [piece for piece in pieces if piece.is_constraint and _is_polyhedral(piece)]
    forms = [part.form for part in live] + [ball.form for ball in balls]
    height, entries = sum(form.size for form in forms), sum(form.stored_entries for form in forms)
    if method == Method.PROJECTIONS or height < 2 or entries > MOST_WRITTEN_OUT:
        return pieces, groups
    is_linear = len(balls) == len(pieces) and not graph.has_nodes(graph.objective)
    is_linear &= all(isinstance(node.function, Kinked) for node in graph.nodes)
    if method == Method.ANY and not _beats_multipliers(is_linear, height, entries):
        return pieces, groups
    if general and height > MOST_SIMPLEX_ROWS and (plan := plan_for(graph, None)) and plan.is_cheap:
        return pieces, groups
    system = PolyhedralRows(graph, live, balls)
    check_time()
    is_left = np.ones(system.count + len(balls), dtype=bool)
    for sources in system.overlapping(placement.home < 0):
        is_left[sources] = not _place(placement, system, sources)
    *kept_rows, kept_balls = np.split(is_left, np.cumsum([rows.form.size for rows in live], dtype=int))
    placed = [ball for ball, is_kept in zip(balls, kept_balls) if not is_kept]
    return (
        [piece for piece in pieces if piece not in placed],
        [rows.subset(marked(kept)) for rows, kept in zip(live, kept_rows) if kept.any()],
    )


def _is_polyhedral(piece: BlockAtForm) -> bool:
    return isinstance(piece.block, Ball) and piece.block.q == 1


def _beats_multipliers(is_linear: bool, height: int, entries: float) -> bool:
    """Measured by benchmarks/routes.py.

    The oracle finds one vertex per call, so it wins where the solution is a vertex and pivots are cheap.
    """
    return is_linear and height * entries <= MOST_PIVOTING


class PolyhedralRows:
    """The linear rows, and then the ℓ1 balls as rows, in one matrix.

    A ball's argument is split into positive and negative parts, which are hidden columns past the graph's.
    `source` numbers each row's origin: the first `count` are the linear rows, and the others the balls.
    """

    def __init__(self, graph: Graph, groups: list[Rows], balls: list[BlockAtForm]) -> None:
        self.balls, self.width = balls, graph.width
        all_ranges = [Ranges.open(0), *(rows.ranges for rows in groups)]
        self.ranges = Ranges.joined(all_ranges)
        self.count = self.ranges.least.size
        forms = [rows.form.flattened() for rows in groups]
        least, sources, end = [self.ranges.least], [np.arange(self.count)], graph.width
        for place, ball in enumerate(balls):
            assert isinstance(ball.block, Ball)
            radii, size = ball.block.radii, ball.form.size
            above, below = Form.of(end + np.arange(size)), Form.of(end + size + np.arange(size))
            lengths = (above + below).scaled(1 / radii.ravel()).sums(radii.shape[1])
            forms += [ball.form.flattened() - above + below, lengths.shifted(-1.0)]
            least += [np.zeros(size), np.full(len(radii), -np.inf)]
            sources.append(np.full(size + len(radii), self.count + place))
            end += 2 * size
        form, self.source = stack(forms), np.concatenate(sources)
        self.matrix = sp.csr_array((form.vals, (form.rows, form.cols)), shape=(form.size, end))
        self.least = np.concatenate(least) - form.offset
        self.most = np.concatenate([self.ranges.most, np.zeros(form.size - self.count)]) - form.offset

    def overlapping(self, is_vacant: Mask) -> list[Index]:
        """Sets of sources that shared columns connect. A lone row or ball has an oracle in closed form."""
        entries = self.matrix[:, : self.width].tocoo()
        shape = self.count + len(self.balls), self.width
        reads = sp.csr_array((np.ones(entries.nnz), (self.source[entries.row], entries.col)), shape=shape)
        sources = marked(reads @ ~is_vacant == 0)
        check_time()
        reads, order = reads[sources], sources.size + self.width
        starts = np.append(reads.indptr, np.full(self.width, reads.nnz))
        links = sp.csr_array((reads.data, reads.indices + sources.size, starts), shape=(order, order))
        labels = connected_components(links, directed=False)[1][: sources.size]
        is_mapped = np.array([False] * self.count + [not ball.form.is_relabeling for ball in self.balls])
        is_needed = (np.bincount(labels)[labels] > 1) | is_mapped[sources]
        labels = np.unique(labels[is_needed], return_inverse=True)[1] % MOST_POLYTOPES
        return [sources[is_needed][labels == label] for label in np.unique(labels)]

    def polytope(self, rows: Index, bounds: Ranges) -> tuple[Index, Polytope]:
        """The graph's columns that these rows read, and their set."""
        matrix = self.matrix[rows]
        read = np.unique(matrix.indices).astype(np.int64)
        columns = read[read < self.width]
        hidden = read.size - columns.size
        lower = np.concatenate([bounds.least[columns], np.zeros(hidden)])
        upper = np.concatenate([bounds.most[columns], np.full(hidden, np.inf)])
        polytope = Polytope(matrix[:, read], self.least[rows], self.most[rows], lower, upper, hidden=hidden)
        return columns, Birkhoff.recognized(polytope) or polytope

    def report(self, rows: Index, row_duals: Array, values: Array, duals: Array) -> None:
        sources = self.source[rows]
        is_plain = sources < self.count
        self.ranges.report(row_duals[is_plain], duals, sources[is_plain])
        for source in np.unique(sources[~is_plain]):
            ball = self.balls[source - self.count]
            ball.report(row_duals[sources == source][: ball.form.size], values, duals)


def _flaw(polytope: Polytope) -> str:
    try:
        return "empty or too thin" if polytope.is_empty else "" if polytope.is_bounded else "unbounded"
    except SolverError:
        return "too badly scaled"


def _place(placement: Placement, system: PolyhedralRows, sources: Index) -> bool:
    graph, rows = placement.graph, marked(np.isin(system.source, sources))
    columns, polytope = system.polytope(rows, placement.bounds)
    if flaw := _flaw(polytope):
        graph.notes[f"rows denied a polytope's oracle, because their set is {flaw}"] += sources.size
        return False
    graph.notes["rows held by a polytope's oracle, in place of multipliers"] += sources.size
    placement.claim_whole(columns, polytope)
    placement.lower[columns], placement.upper[columns] = -np.inf, np.inf

    def read(block_duals: BlockDuals, values: Array, duals: Array) -> None:
        vertex = polytope.vertex(-block_duals[Role.SET][columns])
        system.report(rows, vertex.row_duals, values, duals)
        placement.bounds.report(vertex.bound_duals, duals, columns)

    placement.readers.append(read)
    return True
