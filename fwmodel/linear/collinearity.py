"""The columns that read some entries, as one small dense matrix in which collinearity can be measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.linear.base import CHUNK_ENTRIES, LinearMap

MOST_WORK = 3e7
# Singular values at unit columns: below the first there is a valley, and below the second they count as zero.
COLLINEAR, SINGULAR = 1e-3, 1e-13


class Design(NamedTuple):
    """All the maps, one above the other, scaled so that no entry's or row's units matter."""

    entries: Index
    columns: Array
    offsets: Array
    norms: Array

    def is_well_above(self, level: float) -> bool:
        """A quick test that no singular value is as low as this. It cannot see below 10⁻⁶."""
        height, width = self.columns.shape
        return width <= height and np.linalg.eigvalsh(self.columns.T @ self.columns)[0] > max(level**2, 1e-12)


def unit_design(
    parts: Sequence[tuple[LinearMap, Index]],
    entries: Index,
    offsets: Sequence[Array] = (),
    keeps_weights: bool = False,
) -> Design | None:
    """Of these rows of each map, for those entries that a row reads. None if there are too many."""
    if not (entries.size and (rows := _affordable([chosen for _, chosen in parts], entries.size))):
        return None
    columns = np.vstack([_block(part[0], chosen, entries) for part, chosen in zip(parts, rows)])
    shifts = np.concatenate(
        [offset[chosen] for offset, chosen in zip(offsets, rows)] or [np.zeros(len(columns))]
    )
    is_used = columns.any(axis=0)
    columns = columns if is_used.all() else columns[:, is_used]
    squares = columns**2
    sizes = np.sqrt(squares @ (1 / squares.sum(axis=0)))
    sizes = np.sign(sizes) if keeps_weights else sizes
    is_read = sizes > 0
    columns, shifts = columns[is_read] / sizes[is_read, None], shifts[is_read] / sizes[is_read]
    norms = np.linalg.norm(columns, axis=0)
    if not (norms.size and np.isfinite(norms).all() and norms.all()):
        return None
    return Design(entries[is_used], columns / norms, shifts, norms)


def _affordable(rows: list[Index], width: int) -> list[Index]:
    """All the rows, or a sample from the tall maps, or none. A valley shows in a sample too."""
    height = sum(chosen.size for chosen in rows)
    if height * width * (min(height, width) + 10) <= MOST_WORK:
        return rows if height else []
    quota = int(MOST_WORK / (width * (width + 10)))
    if quota < 2 * width or sum(min(chosen.size, quota) for chosen in rows) > 4 * quota:
        return []
    rng = np.random.default_rng(0)
    return [rng.choice(chosen, quota, replace=False) if chosen.size > quota else chosen for chosen in rows]


def _block(linear_map: LinearMap, rows: Index, entries: Index) -> Array:
    step = max(1, CHUNK_ENTRIES // max(linear_map.shape))
    return np.hstack(
        [linear_map.columns(entries[start : start + step])[rows] for start in range(0, entries.size, step)]
    )
