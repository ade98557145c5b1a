"""Give overlapping linear rows to a linear programming oracle, where that is asked for or beats multipliers."""

from enum import Enum, auto

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fwmodel.arrays import Array, Index, Mask
from fwmodel.canon.forms import stack
from fwmodel.canon.ranges import MOST_WRITTEN_OUT, Ranges, Rows
from fwmodel.canon.regions import Territory
from fwmodel.errors import Infeasible
from fwmodel.oracles.base import Forces, Role
from fwmodel.oracles.birkhoff import Birkhoff
from fwmodel.oracles.polytope import Polytope

# Independent polytopes get a model each, which lets their weights move apart, up to this many.
MOST_POLYTOPES = 32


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


def place_polytopes(territory: Territory, groups: list[Rows], method: Method) -> list[Rows]:
    """Returns the rows that are left for other sets, or for multipliers."""
    graph, live = territory.graph, [rows for rows in groups if rows.form.size]
    if method == Method.PROJECTIONS or sum(rows.form.size for rows in live) < 2:
        return groups
    if method == Method.ANY and graph.nodes:
        return groups
    if sum(rows.form.stored_entries for rows in live) > MOST_WRITTEN_OUT:
        return groups
    rows = _joined(live)
    form = rows.form
    matrix = sp.csr_array((form.vals, (form.rows, form.cols)), shape=(form.size, graph.width))
    is_left = np.ones(form.size, dtype=bool)
    for chosen in _overlapping(matrix, territory.home < 0):
        is_left[chosen] = not _place(territory, matrix[chosen], rows.subset(chosen))
    left = np.split(is_left, np.cumsum([rows.form.size for rows in live])[:-1])
    return [rows.subset(np.flatnonzero(kept)) for rows, kept in zip(live, left) if kept.any()]


def _joined(groups: list[Rows]) -> Rows:
    parts = zip(*((r.least, r.most, r.slots, r.coefficients) for r in (rows.ranges for rows in groups)))
    ranges = Ranges(*(np.concatenate(part, axis=-1) for part in parts))
    return Rows(stack([rows.form.flattened() for rows in groups]), ranges, groups[0].label)


def _overlapping(matrix: sp.csr_array, is_vacant: Mask) -> list[Index]:
    """Sets of rows that shared columns connect. A lone row is left out: it has an oracle in closed form."""
    rows = np.flatnonzero(abs(matrix) @ ~is_vacant == 0)
    links = sp.block_array([[None, matrix[rows]], [matrix[rows].T, None]])
    labels = connected_components(links, directed=False)[1][: rows.size]
    is_shared = np.bincount(labels)[labels] > 1
    labels = np.unique(labels[is_shared], return_inverse=True)[1] % MOST_POLYTOPES
    return [rows[is_shared][labels == label] for label in np.unique(labels)]


def _place(territory: Territory, matrix: sp.csr_array, rows: Rows) -> bool:
    graph, columns, ranges = territory.graph, np.unique(matrix.indices).astype(np.int64), rows.ranges
    bounds = territory.bounds.subset(columns)
    polytope = Polytope(matrix[:, columns], ranges.least, ranges.most, bounds.least, bounds.most)
    polytope = Birkhoff.recognized(polytope) or polytope
    if polytope.is_empty:
        label = graph.label_of(ranges.slots.max(axis=0))
        raise Infeasible(f"no point meets {label} and the linear constraints that share its variables")
    if not polytope.is_bounded:
        graph.notes["rows kept from the linear programming oracle, as their set is unbounded"] += (
            rows.form.size
        )
        return False
    graph.notes["rows held exactly by a polytope's oracle, in place of multipliers"] += rows.form.size
    territory.claim_whole(columns, polytope)
    territory.lower[columns], territory.upper[columns] = -np.inf, np.inf

    def read(forces: Forces, values: Array, pulls: Array) -> None:
        vertex = polytope.vertex(-forces[Role.SET][columns])
        ranges.report(vertex.row_forces, pulls)
        bounds.report(vertex.bound_forces, pulls)

    territory.readers.append(read)
    return True
