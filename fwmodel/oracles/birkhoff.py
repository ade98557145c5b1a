"""The doubly stochastic matrices, whose oracle is an assignment problem."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from fwmodel.arrays import Array, Index, is_uniform
from fwmodel.oracles.polytope import Polytope


@dataclass(frozen=True, eq=False)
class Birkhoff(Polytope):
    """A polytope in which x[grid] ≥ 0 is a square matrix whose rows and columns each sum to `total`."""

    grid: Index
    total: float

    library = None
    is_empty = False
    is_bounded = True

    @classmethod
    def recognized(cls, polytope: Polytope) -> "Birkhoff | None":
        """In any order of rows and entries, and with or without the one row that the others imply."""
        matrix, order = polytope.matrix, round(polytope.size**0.5)
        if not (
            order**2 == polytope.size == matrix.shape[1]
            and matrix.shape[0] in (2 * order - 1, 2 * order)
            and (np.diff(matrix.indptr) == order).all()
            and (polytope.least == polytope.most).all()
            and not polytope.lower.any()
        ):
            return None
        values, lines = matrix.data.reshape(-1, order), matrix.indices.reshape(-1, order)
        totals = polytope.least / values[:, 0]
        if not (
            (values == values[:, :1]).all() and is_uniform(totals) and 0 < totals[0] <= polytope.upper.min()
        ):
            return None
        if (grid := _grid(lines)) is None:
            return None
        parts = matrix, polytope.least, polytope.most, polytope.lower, polytope.upper
        return cls(*parts, grid, float(totals[0]))

    def describe(self) -> str:
        return f"Birkhoff polytope of order {len(self.grid)}, by an assignment oracle"

    def extent(self) -> tuple[Array, Array]:
        return self.lower, np.full(self.size, self.total)

    def minimize_linear(self, cost: Array) -> Array:
        vertex = np.zeros(self.size)
        vertex[self.grid[linear_sum_assignment(cost[self.grid])]] = self.total
        return vertex


def _grid(lines: Index) -> Index | None:
    """The entries as a square, if the lines are its rows and columns. One line may be missing."""
    order = lines.shape[1]
    crosses_first = np.isin(lines, lines[0]).sum(axis=1) == 1
    places = []
    for family in (lines[crosses_first], lines[~crosses_first]):
        if len(family) > order or np.unique(family).size < family.size:
            return None
        place = np.full(order**2, order - 1)
        place[family] = np.arange(len(family))[:, None]
        places.append(place)
    grid = np.full((order, order), -1)
    grid[tuple(places)] = np.arange(order**2)
    return grid if grid.min() >= 0 else None
