"""The one change of variables in which a library sees a general set: x = centre + unit·basis·d."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from fwmodel.arrays import Array
from fwmodel.linear.collinearity import COLLINEAR, SINGULAR
from fwmodel.linear.compressed import entries_of, rescaled, row_counts
from fwmodel.oracles.general.sets import GeneralSet
from fwmodel.solver.objective import Point
from fwmodel.solver.settings import EQUILIBRATION_SWEEPS, MOST_WHITENING_WORK


@dataclass(frozen=True)
class Scaling:
    """The basis is diag(units), or diag(units)·turn if the columns are whitened.

    The rows are scaled at each call.
    """

    units: Array
    turn: sp.csr_array | None = None

    @cached_property
    def basis(self) -> sp.csr_array:
        diagonal = sp.diags_array(self.units, format="csr")
        return diagonal if self.turn is None else sp.csr_array(diagonal @ self.turn)

    def of(self, matrix: sp.csr_array) -> sp.csr_array:
        return rescaled(matrix, right=self.units) if self.turn is None else matrix @ self.basis

    def move(self, scaled: Array) -> Array:
        return self.units * scaled if self.turn is None else self.basis @ scaled

    def slope(self, gradient: Array) -> Array:
        return self.units * gradient if self.turn is None else gradient @ self.basis


def unscaled(point: Point, region: GeneralSet) -> Scaling:
    return Scaling(np.ones(region.size))


def equilibrated(point: Point, region: GeneralSet, columns_first: bool = False) -> Scaling:
    """Ruiz's method in the Euclidean norm, which gives negligible entries no say. Bounds take no part.

    Whichever side goes first takes up most of the scale, since a row can share a unit with its own slack.
    """
    (rows, cols, vals), cones = entries_of(region.matrix), region.cones.of_row
    widths = np.bincount(cones)
    is_kept = ((row_counts(region.matrix) != 1) | (widths[cones] != 1))[rows]
    homes, cols, squares = cones[rows[is_kept]], cols[is_kept].astype(np.intp), vals[is_kept] ** 2
    bends = np.zeros(region.size)
    for term, hessian in zip(point.objective.smooth.terms, point.hessians):
        rows, read, vals = entries_of(term.map.to_sparse())
        bends += np.bincount(read, vals**2 * np.abs(hessian.diagonal())[rows], region.size)
    bends[~np.isfinite(bends)] = 0.0
    is_read, columns = np.bincount(cols, squares, region.size) + bends > 0, np.ones(region.size)
    bent, count = np.count_nonzero(bends), np.count_nonzero(is_read) or 1
    if columns_first:
        columns[is_read] = 1 / (np.bincount(cols, squares, region.size) + bends)[is_read]
    for _ in range(EQUILIBRATION_SWEEPS):
        sizes = np.bincount(homes, squares * columns[cols], widths.size)
        energies = np.bincount(cols, squares * np.where(sizes > 0, widths / sizes, 0.0)[homes], region.size)
        totals = energies + bends * (bent / (bends @ columns)) if bent else energies
        columns = np.where(totals > 0, 1 / totals, 1.0)
        columns /= np.exp(np.log(columns[is_read]).sum() / count)
    # An entry that only bounds and the cost read takes the unit in which its cost is like the others'.
    units = np.sqrt(columns)
    costs = np.abs(point.gradient) * units
    typical = costs[is_read].max(initial=0.0) or 1.0
    return Scaling(np.where(is_read | (costs == 0), units, units * typical / costs))


def whitened(point: Point, region: GeneralSet) -> Scaling:
    """An orthogonal basis for the columns, in which nearly collinear ones leave no valley."""
    scaling = equilibrated(point, region, columns_first=True)
    matrix, _ = _all_rows(point, region, scaling)
    matrix = matrix[np.diff(matrix.indptr) > 1]
    read = np.unique(matrix.indices)
    if (
        not read.size > 1
        or matrix.shape[0] * read.size**2 > MOST_WHITENING_WORK
        or read.size**3 > MOST_WHITENING_WORK
    ):
        return scaling
    values, right = _singular(matrix[:, read].toarray())
    is_flat = (values > SINGULAR) & (values < COLLINEAR)
    if not is_flat.any():
        return scaling
    # Only the valleys' entries are turned, so that the others keep their sparse rows.
    read = read[(np.abs(right[is_flat]) > COLLINEAR * values[is_flat, None]).any(axis=0)]
    values, right = _singular(matrix[:, read].toarray())
    turn = sp.eye_array(region.size, format="lil")
    turn[np.ix_(read, read)] = right.T / np.where(values > SINGULAR, values, 1.0)
    return Scaling(scaling.units, sp.csr_array(turn))


def _singular(dense: Array) -> tuple[Array, Array]:
    """One value for each column, relative to the largest, and the right vectors."""
    _, values, right = np.linalg.svd(dense, full_matrices=len(dense) < dense.shape[1])
    return np.append(values, np.zeros(dense.shape[1] - values.size)) / values[0], right


def least_squares_move(point: Point, region: GeneralSet, scaling: Scaling) -> Array:
    """The move that brings all rows and arguments nearest to zero. It takes a huge common offset off them."""
    matrix, offset = _all_rows(point, region, scaling)
    return scaling.basis @ lsmr(matrix, -offset, atol=1e-14, btol=1e-14, conlim=1e14, maxiter=300)[0]


def _all_rows(point: Point, region: GeneralSet, scaling: Scaling) -> tuple[sp.csr_array, Array]:
    terms = point.objective.smooth.terms
    matrix = scaling.of(sp.vstack([region.matrix, *(term.map.to_sparse() for term in terms)], format="csr"))
    images = [term.argument(image) for term, image in zip(terms, point.images)]
    offset = np.concatenate([region.matrix @ point.x + region.offset, *images])
    lengths = np.sqrt(matrix.power(2).sum(axis=1))
    scale = np.where(lengths > 0, 1 / lengths, 0.0)
    return sp.csr_array(sp.diags_array(scale) @ matrix), scale * offset
