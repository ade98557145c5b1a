"""A polyhedron's rows of one entry as bounds, which cost a library no row."""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear.compressed import row_counts
from fwmodel.oracles.general.sets import GeneralSet


class Bounds:
    """Of several on one side of an entry, the tightest serves. `is_row` marks the other inequalities."""

    def __init__(self, region: GeneralSet) -> None:
        matrix, offset, equal = region.matrix, region.offset, region.cones.zero
        self.rows = equal + np.flatnonzero(row_counts(matrix)[equal:] == 1)
        columns, self._scales = (
            matrix.indices[matrix.indptr[self.rows]],
            matrix.data[matrix.indptr[self.rows]],
        )
        order = np.argsort(offset[self.rows] / np.abs(self._scales))[::-1]
        self._chosen = np.full((2, region.size), -1)
        self._chosen[(self._scales < 0)[order].astype(int), columns[order]] = order
        ends = np.append(-offset[self.rows] / self._scales, 0.0)[self._chosen]
        self.lower, self.upper = np.where(self._chosen < 0, [[-np.inf], [np.inf]], ends)
        self.is_row = np.arange(offset.size) >= equal
        self.is_row[self.rows] = False

    @property
    def cross(self) -> bool:
        return bool((self.lower > self.upper).any())

    def report(self, on_lower: Array, on_upper: Array, duals: Array) -> None:
        """Put the bounds' prices, by entry, among the rows' duals."""
        for side, prices in zip(self._chosen, (on_lower, on_upper)):
            duals[self.rows[side[side >= 0]]] = prices[side >= 0] / np.abs(self._scales[side[side >= 0]])
