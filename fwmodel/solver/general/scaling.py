"""The one change of variables in which a library sees a general set: x = centre + unit·basis·d."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from fwmodel.arrays import Array
from fwmodel.linear.collinearity import SINGULAR
from fwmodel.oracles.general.sets import GeneralSet
from fwmodel.solver.objective import Point
from fwmodel.solver.settings import EQUILIBRATION_SWEEPS, MOST_WHITENING_WORK


@dataclass(frozen=True)
class Scaling:
    """`basis` is diagonal, unless the columns are whitened. The rows are scaled at each call."""

    basis: sp.csr_array

    def of(self, matrix: Any) -> sp.csr_array:
        return sp.csr_array(matrix @ self.basis)


def unscaled(point: Point, region: GeneralSet) -> Scaling:
    return Scaling(sp.eye_array(region.size, format="csr"))


def equilibrated(point: Point, region: GeneralSet) -> Scaling:
    """Ruiz's method in the Euclidean norm, which gives negligible entries no say. Bounds take no part."""
    squares, homes = region.matrix.power(2), region.cones.of_row
    is_bound = (np.diff(squares.indptr) == 1) & (np.bincount(homes)[homes] == 1)
    squares, homes = squares[~is_bound], homes[~is_bound]
    bends = np.zeros(region.size)
    for term, hessian in zip(point.objective.smooth.terms, point.hessians):
        bends += term.map.column_energy(np.abs(hessian.diagonal()))
    bends, transposed, columns = np.nan_to_num(bends, posinf=0.0), squares.T, np.ones(region.size)
    is_read = (transposed @ np.ones(homes.size) + bends) > 0
    for _ in range(EQUILIBRATION_SWEEPS):
        rows = np.bincount(homes, squares @ columns)[homes] / np.bincount(homes)[homes]
        energies = transposed @ np.where(rows > 0, 1 / rows, 0.0)
        if bends.any():
            energies += bends / np.mean((bends * columns)[bends > 0])
        columns = np.where(energies > 0, 1 / energies, 1.0)
        columns /= np.exp(np.log(columns[is_read]).mean()) if is_read.any() else 1.0
    # An entry that only bounds and the cost read takes the unit in which its cost is like the others'.
    costs = np.abs(point.gradient) * np.sqrt(columns)
    typical = costs[is_read].max(initial=0.0) or 1.0
    return Scaling(
        sp.diags_array(
            np.where(is_read | (costs == 0), np.sqrt(columns), np.sqrt(columns) * typical / costs),
            format="csr",
        )
    )


def whitened(point: Point, region: GeneralSet) -> Scaling | None:
    """An orthogonal basis for the columns, in which nearly collinear ones leave no valley."""
    scaling = equilibrated(point, region)
    matrix, _ = _all_rows(point, region, scaling)
    matrix = matrix[np.diff(matrix.indptr) > 1]
    read = np.unique(matrix.indices)
    if (
        not read.size > 1
        or matrix.shape[0] * read.size**2 > MOST_WHITENING_WORK
        or read.size**3 > MOST_WHITENING_WORK
    ):
        return None
    dense = matrix[:, read].toarray()
    _, values, right = np.linalg.svd(dense, full_matrices=len(dense) < read.size)
    values = np.append(values, np.zeros(read.size - values.size)) / values[0]
    is_flat = (values > SINGULAR) & (values < 1e-3)
    if not is_flat.any():
        return None
    # Only the valleys are stretched, so that entries outside them keep their sparse rows.
    flat = np.where(np.abs(right[is_flat]) > 1e-3 * values[is_flat, None], right[is_flat], 0.0)
    stretch = sp.coo_array((flat.T * (1 / values[is_flat] - 1)) @ flat)
    placed = sp.csr_array((stretch.data, (read[stretch.row], read[stretch.col])), shape=scaling.basis.shape)
    return Scaling(sp.csr_array(scaling.basis + scaling.basis @ placed))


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
