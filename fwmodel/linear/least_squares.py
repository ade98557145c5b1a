"""‖AX + B‖² for a tall A, as ‖RX + C‖² + rest with a square R, in little memory and with no cancellation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpocon, dpotrf, dtpmqrt, dtpqrt

from fwmodel.arrays import Array, Index, scale_rows
from fwmodel.linear.tiles import row_slices
from fwmodel.threads import threads_for

BLOCK_ENTRIES = 250_000
# The Gram matrix loses about log10 of its condition number, at unit diagonal, in digits of the value.
LARGEST_CONDITION = 1e5
REFLECTORS_AT_ONCE = 32


class Compressed(NamedTuple):
    matrix: Array
    offset: Array
    rest: float


@dataclass(frozen=True)
class Picked:
    """matrix[rows], read only when it is sliced."""

    matrix: Any
    rows: Index

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.matrix.shape[1]

    def __getitem__(self, key: slice | Index) -> Array:
        return self.matrix[self.rows[key]]


@dataclass(frozen=True)
class Tall:
    """Dense or sparse matrices side by side, each with its own row scales. None stands for ones."""

    matrices: Sequence[Any]
    scales: Sequence[Array | None]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices[0].shape[0], sum(matrix.shape[1] for matrix in self.matrices)

    def take(self, rows: slice) -> "Tall":
        scales = [None if scale is None else scale[rows] for scale in self.scales]
        return Tall([matrix[rows] for matrix in self.matrices], scales)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Runs of rows in double precision. They may be views of the data."""
        height, width = self.shape
        for rows in row_slices(height, width, max(BLOCK_ENTRIES, width**2)):
            taken, parts = self.take(rows), []
            for matrix, scale in zip(taken.matrices, taken.scales):
                part = np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix, dtype=float)
                parts.append(part if scale is None else scale_rows(scale, part))
            yield rows, parts[0] if len(parts) == 1 else np.hstack(parts)


def compress(tall: Tall, offset: Array) -> Compressed:
    """`offset` is B, a matrix. Data that is not finite gives a result that is not finite."""
    with np.errstate(all="ignore"):
        triangle = gram_triangle(tall)
        return by_reflections(tall, offset) if triangle is None else by_triangle(tall, offset, triangle)


def merge(parts: Sequence[Compressed]) -> Compressed:
    """The sum of several, as one."""
    matrices, offsets, rests = zip(*parts)
    merged = by_reflections(Tall([np.vstack(matrices)], [None]), np.vstack(offsets))
    return merged._replace(rest=merged.rest + sum(rests))


def gram_triangle(tall: Tall) -> Array | None:
    """R from AᵀA, several times quicker than by QR. None if A is too ill-conditioned for that."""
    gram = np.zeros((tall.shape[1], tall.shape[1]))
    with threads_for(tall.shape[0] * tall.shape[1]):
        for _, block in tall.blocks():
            gram += block.T @ block
    norms = np.sqrt(gram.diagonal())
    if not ((norms > 1e-120) & (norms < 1e120)).all():
        return None
    gram /= norms
    gram /= norms[:, None]
    size = np.abs(gram).sum(axis=0).max()
    triangle, failure = dpotrf(gram.T, overwrite_a=True)
    if failure or dpocon(triangle, size)[0] * LARGEST_CONDITION < 1:
        return None
    triangle *= norms
    return triangle


def by_triangle(tall: Tall, offset: Array, triangle: Array) -> Compressed:
    """Expands about the least-squares solution, so that a near-exact fit keeps its small residual."""

    def whitened(slope: Array) -> Array:
        return solve_triangular(triangle, slope, trans="T", check_finite=False)

    slope = sum((block.T @ offset[rows] for rows, block in tall.blocks()), np.zeros(()))
    centre = -solve_triangular(triangle, whitened(slope), check_finite=False)
    slope, squares = np.zeros(centre.shape), 0.0
    for rows, block in tall.blocks():
        residual = block @ centre
        residual += offset[rows]
        slope += block.T @ residual
        squares += float(np.vdot(residual, residual))
    correction = whitened(slope)
    rest = float(np.maximum(squares - np.vdot(correction, correction), 0.0))
    return Compressed(triangle, correction - triangle @ centre, rest)


def by_reflections(tall: Tall, offset: Array) -> Compressed:
    """Householder QR, which takes in one block of rows at a time. A may have any rank."""
    width = tall.shape[1]
    triangle, rotated = np.zeros((width, width), order="F"), np.zeros((width, offset.shape[1]), order="F")
    rest = 0.0
    for rows, block in tall.blocks():
        at_once = min(REFLECTORS_AT_ONCE, width)
        triangle, reflectors, factors, _ = dtpqrt(0, at_once, triangle, block, overwrite_a=True)
        rotated, left_over, _ = dtpmqrt(0, reflectors, factors, rotated, offset[rows], trans="T")
        rest += float(np.vdot(left_over.T, left_over.T))
    return Compressed(triangle, rotated, rest)
