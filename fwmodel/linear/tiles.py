"""Passes over a dense matrix in tiles that fit the cache, so that no temporary is as large as the matrix."""

from collections.abc import Iterator

import numpy as np

from fwmodel.arrays import Array

TILE_ENTRIES = 65_536


def row_slices(height: int, width: int, entries: int = TILE_ENTRIES) -> Iterator[slice]:
    step = max(1, entries // max(width, 1))
    return (slice(start, min(start + step, height)) for start in range(0, height, step))


def tiled_product(matrix: Array, x: Array, squared: bool = False) -> Array:
    """matrix @ x in double precision, whatever the matrix's type; or the same with its entries squared."""

    def read(tile: Array) -> Array:
        return np.square(tile, dtype=float) if squared else np.ascontiguousarray(tile, dtype=float)

    if matrix.size <= TILE_ENTRIES:
        return read(matrix) @ x
    height, width = matrix.shape
    # A tile should outweigh the part of x, or of the product, that it goes through.
    entries = max(TILE_ENTRIES, 4 * min(x.size // width, 16) * min(height, width))
    product = np.zeros((height, *x.shape[1:]))
    if abs(matrix.strides[0]) >= abs(matrix.strides[1]):
        for rows in row_slices(height, width, entries):
            product[rows] = read(matrix[rows]) @ x
    else:
        for columns in row_slices(width, height, entries):
            product += read(matrix.T[columns]).T @ x[columns]
    return product
