"""Products with a large sparse matrix, shared among threads. SciPy's own product runs on one."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array
from fwmodel.threads import spare_threads

Compressed: TypeAlias = sp.csr_array | sp.csc_array

# A band of fewer entries does not pay for its thread.
BAND_ENTRIES = 1_500_000


def sparse_product(matrix: Compressed, x: Array) -> Array:
    """matrix @ x, on the threads that BLAS is not using."""
    if matrix.data.size < 2 * BAND_ENTRIES:
        return matrix @ x
    # Each band of columns makes a whole product of its own, which its entries should outweigh.
    least = BAND_ENTRIES if matrix.format == "csr" else max(BAND_ENTRIES, 4 * matrix.shape[0])
    count = min(spare_threads(), matrix.nnz // least)
    return banded_product(matrix, x, count) if count > 1 else matrix @ x


def banded_product(matrix: Compressed, x: Array, count: int) -> Array:
    """matrix @ x, from `count` bands of rows (CSR) or columns (CSC) with about equal numbers of entries."""
    by_rows, x = matrix.format == "csr", np.ascontiguousarray(x)
    shares = (np.arange(1, count) * matrix.nnz // count).astype(matrix.indptr.dtype)
    edges = [0, *np.searchsorted(matrix.indptr, shares).tolist(), matrix.indptr.size - 1]
    first, *rest = pairwise(edges)

    def multiply(start: int, stop: int) -> Array:
        return _band(matrix, start, stop) @ (x if by_rows else x[start:stop])

    # A pool that outlived the call would hang in a forked process.
    with ThreadPoolExecutor(len(rest)) as pool:
        others = [pool.submit(multiply, *span) for span in rest]
        parts = [multiply(*first), *(other.result() for other in others)]
    return np.concatenate(parts) if by_rows else sum(parts[1:], parts[0])


def _band(matrix: Compressed, start: int, stop: int) -> Compressed:
    height, width = matrix.shape
    band = type(matrix)((stop - start, width) if matrix.format == "csr" else (height, stop - start))
    low, high = matrix.indptr[start], matrix.indptr[stop]
    # SciPy's constructor and its slicing would both copy the entries.
    band.data, band.indices = matrix.data[low:high], matrix.indices[low:high]
    band.indptr = matrix.indptr[start : stop + 1] - low
    return band
