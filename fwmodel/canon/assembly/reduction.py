"""Shrink tall least-squares terms: ‖Ax + b‖² becomes ‖Rx + c‖² + rest, where R is square."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.indices import marked
from fwmodel.canon.ir.memo import remembered
from fwmodel.canon.ir.values import dense
from fwmodel.linear import AlongAxis, Chain, Dense, LinearMap, Placed, Scaled, Sparse, Sum, compose
from fwmodel.linear.distributed import Distributed, compress_on_cluster, is_dask_array
from fwmodel.linear.external import Streamed
from fwmodel.linear.least_squares import Compressed, Picked, Tall, by_reflections, by_triangle, gram_triangle
from fwmodel.model import Model
from fwmodel.smooth.elementwise import SQUARE
from fwmodel.smooth.terms import Term

FEWEST_ENTRIES = 100_000
# Factoring n columns takes the time of about n/15 products. After that, iterations are nearly free.
MOST_COLUMNS = 1_000
MOST_DISTRIBUTED_COLUMNS = 4_000
# An intercept, or the like: few enough columns to compare by content.
NARROW = 4
MOST_KEPT = 2


@dataclass(frozen=True)
class DataMatrix:
    """diag(scale)·matrix, applied along the middle axis of a (before, ·, after) array.

    `rebuild` gives the piece's map on x, with another matrix of the same width in its place.
    """

    matrix: Any
    scale: Array | None = None
    rebuild: Callable[[LinearMap], LinearMap] = lambda core: core
    batch: tuple[int, int] = (1, 1)

    def inside(self, wrap: Callable[[LinearMap], LinearMap]) -> "DataMatrix":
        return replace(self, rebuild=lambda core: wrap(self.rebuild(core)))

    def as_columns(self, values: Array) -> Array:
        """The term's entries, with one row for each row of the matrix."""
        before, after = self.batch
        return values.reshape(before, -1, after).swapaxes(0, 1).reshape(-1, before * after)

    def picked(self, rows: Index) -> "DataMatrix | None":
        """Only these rows. None if they may cut across the batch."""
        if self.batch != (1, 1):
            return None
        would_copy = isinstance(self.matrix, np.ndarray | Picked)
        matrix = Picked(self.matrix, rows) if would_copy else self.matrix[rows]
        return replace(self, matrix=matrix, scale=None if self.scale is None else self.scale[rows])

    def scaled(self, scale: Array) -> "DataMatrix | None":
        """None if the scale differs between uses of the same row."""
        if (scale == scale[0]).all():
            factor = scale[0]
            return self.inside(lambda part: Scaled(part, np.full(part.shape[0], factor)))
        columns = self.as_columns(scale)
        if (columns != columns[:, :1]).any():
            return None
        return replace(self, scale=columns[:, 0] if self.scale is None else self.scale * columns[:, 0])


def reduced(model: Model) -> Model:
    pairs = [_reduced_term(term) or (term, 0.0) for term in model.smooth.terms]
    if all(new is old for (new, _), old in zip(pairs, model.smooth.terms)):
        return model
    terms, rests = zip(*pairs)
    smooth = replace(model.smooth, terms=terms, constant=model.smooth.constant + sum(rests))
    return replace(model, smooth=smooth)


def _reduced_term(term: Term) -> tuple[Term, float] | None:
    if term.function != SQUARE or term.map.cost < FEWEST_ENTRIES or not term.weights.min() >= 0:
        return None
    pieces, offset, weight = _pieces(term.map), term.offset, float(term.weights.max())
    if not (pieces and weight and _pays(pieces, term.map.cost)):
        return None
    if term.weights.min() < weight:
        roots = np.sqrt(term.weights / weight)
        pieces, offset = _all([piece.scaled(roots) for piece in pieces]), roots * offset
    if not pieces:
        return None
    tall = Tall([piece.matrix for piece in pieces], [piece.scale for piece in pieces])
    matrix, columns, rest = _compressed(tall, pieces[0].as_columns(offset))
    if not (np.isfinite(matrix).all() and np.isfinite(columns).all() and np.isfinite(rest)):
        return None  # The term's own products will name the cause.
    cores = np.split(matrix, np.cumsum([piece.matrix.shape[1] for piece in pieces])[:-1], axis=1)
    parts = [piece.rebuild(Dense(core)) for piece, core in zip(pieces, cores)]
    before, after = pieces[0].batch
    offset = columns.reshape(-1, before, after).swapaxes(0, 1).ravel()
    linear_map = parts[0] if len(parts) == 1 else Sum(parts)
    return replace(term, weights=np.full(offset.size, weight), map=linear_map, offset=offset), weight * rest


def _pieces(part: LinearMap) -> list[DataMatrix]:
    """The map as a sum of pieces, or nothing if it is not one."""
    match part:
        case Dense() | Streamed() | Distributed():
            return [DataMatrix(part.matrix)]
        case Sparse():
            return _sparse_pieces(part)
        case Sum():
            groups = [_pieces(summand) for summand in part.parts]
            return [piece for group in groups for piece in group] if all(groups) else []
        case Placed(index=index, shape=(_, width)):
            return [piece.inside(lambda new: Placed(new, index, width)) for piece in _pieces(part.inner)]
        case Chain(outer=Sparse() as outer) if outer.reads_one and outer.stored_entries == outer.shape[0]:
            rows = outer.to_sparse()
            pieces = _all([piece.picked(rows.indices) for piece in _pieces(part.inner)])
            return _all([piece.scaled(rows.data) for piece in pieces])
        case Chain(inner=inner):
            return [piece.inside(lambda new: compose(new, inner)) for piece in _pieces(part.outer)]
        case Scaled(left=left, right=right):
            pieces = _pieces(part.inner)
            if right is not None:
                pieces = [piece.inside(lambda new: Scaled(new, right=right)) for piece in pieces]
            return pieces if left is None else _all([piece.scaled(left) for piece in pieces])
        case AlongAxis(before=before, after=after):
            return [
                replace(
                    piece.inside(lambda new: AlongAxis(new, before, after)),
                    batch=(before * piece.batch[0], piece.batch[1] * after),
                )
                for piece in _pieces(part.inner)
            ]
    return []


def _sparse_pieces(part: Sparse) -> list[DataMatrix]:
    matrix, width = part.matrix, part.shape[1]
    counts = (
        np.diff(matrix.indptr) if matrix.format == "csc" else np.bincount(matrix.indices, minlength=width)
    )
    used = marked(counts)
    if not 0 < used.size <= min(MOST_COLUMNS, part.shape[0] // 2):
        return []
    if used.size == width:
        return [DataMatrix(matrix)]
    return [DataMatrix(matrix[:, used], rebuild=lambda core: Placed(core, used, width))]


def _all(pieces: list[DataMatrix | None]) -> list[DataMatrix]:
    kept = [piece for piece in pieces if piece]
    return kept if len(kept) == len(pieces) else []


def _pays(pieces: list[DataMatrix], cost: float) -> bool:
    if any(piece.batch != pieces[0].batch for piece in pieces):
        return False
    height, width = pieces[0].matrix.shape[0], sum(piece.matrix.shape[1] for piece in pieces)
    if any(is_dask_array(piece.matrix) for piece in pieces):
        return width < height and width <= MOST_DISTRIBUTED_COLUMNS
    least_ratio = 4 if pieces[0].batch == (1, 1) else 2
    # Sparse data would be factored as if it were dense.
    return height >= least_ratio * width and width <= MOST_COLUMNS and 2 * cost >= height * width


def _compressed(tall: Tall, offset: Array) -> Compressed:
    """For a Constant, the factor is kept for the next solve. So is the whole answer, for the same offset."""
    by_rows = [matrix.tocsr() if sp.issparse(matrix) else matrix for matrix in tall.matrices]
    tall = Tall(by_rows, tall.scales)
    if any(map(is_dask_array, tall.matrices)):
        return compress_on_cluster(tall, offset)
    kept = _kept_for(tall)
    if "triangle" not in kept:
        kept["triangle"] = gram_triangle(tall)
    last_offset, answer = kept.get("last", (None, None))
    if answer is None or not np.array_equal(last_offset, offset):
        triangle = kept["triangle"]
        answer = by_reflections(tall, offset) if triangle is None else by_triangle(tall, offset, triangle)
        kept["last"] = offset.copy(), answer
    return answer


def _kept_for(tall: Tall) -> dict[str, Any]:
    """What earlier solves left behind, if they had the same matrices and scales."""
    wide = [matrix for matrix in tall.matrices if matrix.shape[1] > NARROW] or tall.matrices[:1]
    if len(wide) > 1 or not isinstance(main := wide[0], np.ndarray):
        return {}
    digest = hashlib.sha256()
    for matrix, scale in zip(tall.matrices, tall.scales):
        digest.update(repr((matrix.shape, matrix is main, scale is None)).encode())
        if matrix is main:
            digest.update(repr(main.__array_interface__).encode())
        else:
            digest.update(np.ascontiguousarray(dense(matrix[:]), dtype=float).data)
        if scale is not None:
            digest.update(np.ascontiguousarray(scale).data)
    # Lowering hands on views of a Constant's array.
    owner = main.base if isinstance(main.base, np.ndarray) else main
    shelf: dict[bytes, dict[str, Any]] = remembered(owner, "least squares", dict)
    if digest.digest() not in shelf and len(shelf) >= MOST_KEPT:
        shelf.clear()
    return shelf.setdefault(digest.digest(), {})
