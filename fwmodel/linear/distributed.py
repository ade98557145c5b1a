"""Dask arrays. The work runs on the user's scheduler, and only vectors and small factors travel."""

import sys
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index
from fwmodel.linear.external import External, Streamed
from fwmodel.linear.least_squares import Compressed, Tall, compress, merge

# The scheduler's time for one round of tasks, in dense multiply-adds.
ROUND_TRIP = 3e7
MERGED_AT_ONCE = 8


def is_dask_array(data: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(data, module.Array)


class Distributed(External):
    """A two-dimensional Dask array with NumPy chunks."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))

    def product(self, x: Array, transposed: bool = False, squared: bool = False) -> Array:
        import dask.array as da

        height = self.shape[transposed]
        if not x.size:
            return np.zeros((height, 0))
        # The vector goes into the graph, and not onto a worker, so that it survives the loss of one.
        chunks = (self.matrix.chunks[not transposed], -1)
        vectors = da.from_array(x.reshape(len(x), -1), chunks=chunks, name=False)
        shares = da.blockwise(
            _chunk_product,
            "ijk",
            *(self.matrix, "ji" if transposed else "ij", vectors, "jk"),
            adjust_chunks={"j": 1},
            meta=np.zeros((0, 0, 0)),
            transposed=transposed,
            squared=squared,
        )
        return _computed(shares.sum(axis=1)).reshape(height, *x.shape[1:])

    @property
    def cost(self) -> float:
        return ROUND_TRIP + float(self.shape[0]) * self.shape[1]

    @property
    def stored_entries(self) -> float:
        return np.inf

    def columns(self, index: Index) -> Array:
        return self._checked(_computed(self.matrix[:, index]).astype(float))

    def rows(self, index: Index) -> sp.csr_array:
        return sp.csr_array(self._checked(_computed(self.matrix[index]).astype(float)))


def compress_on_cluster(tall: Tall, offset: Array) -> Compressed:
    """`compress`, where some of the matrices are Dask arrays. Each chunk is read once."""
    from dask import delayed

    lead = max(filter(is_dask_array, tall.matrices), key=lambda matrix: matrix.shape[1])
    heights = (lead if lead.numblocks[1] == 1 else lead.rechunk(("auto", -1))).chunks[0]
    ends = np.cumsum((0, *heights)).tolist()
    runs = [slice(start, stop) for start, stop in zip(ends, ends[1:])]

    def split(data: Any) -> Any:
        if is_dask_array(data):
            return data.rechunk((heights, -1)).to_delayed()[:, 0]
        return [None if data is None else data[rows] for rows in runs]

    chunks = zip(runs, zip(*map(split, tall.matrices)), zip(*map(split, tall.scales)))
    parts = [
        delayed(_compress_chunk)(matrices, scales, offset[rows])
        for rows, matrices, scales in chunks
        if rows.stop > rows.start
    ]
    while len(parts) > 1:
        starts = range(0, len(parts), MERGED_AT_ONCE)
        parts = [delayed(merge)(parts[start : start + MERGED_AT_ONCE]) for start in starts]
    return _computed(parts[0])


def _compress_chunk(matrices: Any, scales: Any, offset: Array) -> Compressed:
    return compress(Tall(matrices, scales), offset)


def _chunk_product(chunk: Array, x: Array, transposed: bool, squared: bool) -> Array:
    with np.errstate(all="ignore"):
        return Streamed(chunk).product(x, transposed, squared)[:, None]


def _computed(lazy: Any) -> Any:
    with warnings.catch_warnings():
        # Its advice, to scatter the vectors, would lose them with a worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        return lazy.compute()
