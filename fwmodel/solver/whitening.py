"""A change of the free entries, for columns that are nearly collinear or offsets that they nearly cancel.

Powers of a year, or a timestamp as the target, make a long flat valley. Steps crawl along it, and an
estimated gap does not see it. In an orthogonal basis around the least-squares point there is no valley.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.linalg import qr

from fwmodel.arrays import Array, Index, length
from fwmodel.linear import Dense, LinearMap, Placed, Scaled, Sum
from fwmodel.linear.collinearity import COLLINEAR, SINGULAR, Design, unit_design
from fwmodel.model import Coupling, Model
from fwmodel.oracles.separable import Separable
from fwmodel.smooth.terms import Term
from fwmodel.solver.linsys.layout import MOST_COPIED_ENTRIES

CANCELLED = 1e-5

Part = TypeVar("Part", Term, Coupling)


@dataclass(frozen=True)
class Whitening:
    """x[free] = centre + basis·z[free]. The other entries stay as they are."""

    free: Index
    centre: Array
    basis: Array

    @classmethod
    def of(cls, model: Model) -> "Whitening | None":
        """None if the model needs no such change, or if finding it would cost too much."""
        free = _free_entries(model)
        parts: list[Term | Coupling] = [*model.smooth.terms, *model.couplings]
        if sum(part.offset.size for part in parts) * free.size > MOST_COPIED_ENTRIES:
            return None
        design = unit_design(
            [(part.map, np.arange(part.offset.size)) for part in parts], free, [part.offset for part in parts]
        )
        if not design or design.entries.size > design.offsets.size:
            return None
        is_collinear = not design.is_well_above(COLLINEAR)
        if is_collinear:
            design = _without_dependent_columns(design)
            is_collinear = not design.is_well_above(COLLINEAR)
        free, columns, offsets, norms = design
        if is_collinear:
            left, values, right = np.linalg.svd(columns, full_matrices=False)
            if values[-1] < SINGULAR * values[0]:
                return None
            basis = right.T / values
            centre = basis @ (-offsets @ left)
        else:
            basis, centre = np.eye(free.size), np.linalg.solve(columns.T @ columns, -offsets @ columns)
        # An exact fit keeps its offsets, since they show what counts as zero.
        is_cancelled = SINGULAR < length(columns @ centre + offsets) / np.float64(length(offsets)) < CANCELLED
        if not (is_collinear or is_cancelled):
            return None
        return cls(free, centre / norms * is_cancelled, basis / norms[:, None])

    def applied(self, model: Model) -> Model:
        smooth, linear = model.smooth, model.smooth.linear.copy()
        constant = smooth.constant + float(linear[self.free] @ self.centre)
        linear[self.free] = linear[self.free] @ self.basis
        return replace(
            model,
            smooth=replace(
                smooth, terms=tuple(map(self._moved, smooth.terms)), linear=linear, constant=constant
            ),
            couplings=tuple(map(self._moved, model.couplings)),
            barriers=tuple(replace(barrier, cone=self._moved(barrier.cone)) for barrier in model.barriers),
        )

    def to_original(self, z: Array) -> Array:
        x = z.copy()
        x[self.free] = self.centre + self.basis @ z[self.free]
        return x

    def from_original(self, x: Array) -> Array:
        z = x.copy()
        z[self.free] = np.linalg.solve(self.basis, x[self.free] - self.centre)
        return z

    def _moved(self, part: Part) -> Part:
        columns, width = part.map.columns(self.free), part.map.shape[1]
        linear_map: LinearMap = Dense(columns @ self.basis)
        if self.free.size < width:
            others = np.ones(width)
            others[self.free] = 0.0
            linear_map = Sum([Scaled(part.map, right=others), Placed(linear_map, self.free, width)])
        return replace(part, map=linear_map, offset=part.offset + columns @ self.centre)


def _free_entries(model: Model) -> Index:
    is_free = np.zeros(model.size, dtype=bool)
    for block, where in model.blocks:
        if isinstance(block, Separable) and not block.penalties:
            is_free[where] = (block.lower == -np.inf) & (block.upper == np.inf)
    return np.flatnonzero(is_free)


def _without_dependent_columns(design: Design) -> Design:
    """A column that others span exactly, as a full set of dummies spans an intercept, stays as it is."""
    triangle, order = qr(design.columns, mode="r", pivoting=True)
    kept = np.sort(order[np.abs(triangle.diagonal()) > SINGULAR])
    return Design(design.entries[kept], design.columns[:, kept], design.offsets, design.norms[kept])
