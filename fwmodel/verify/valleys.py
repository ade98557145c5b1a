"""Slopes that no single column shows: along combinations of columns that nearly cancel.

Powers of a year, or a timestamp beside an intercept, leave a long flat valley. Each column's residual is then
tiny beside its terms, far from the optimum. Taken as a variable of its own, the valley has a large one.
"""

import numpy as np

from fwmodel.arrays import EPSILON, Array, Index, Mask, length
from fwmodel.canon.ir.graph import Cone
from fwmodel.canon.ir.ranges import is_linear
from fwmodel.linear import Diagonal, compose
from fwmodel.linear.collinearity import COLLINEAR, SINGULAR, unit_design
from fwmodel.verify.lagrangian import Lagrangian

# A row holds a column if its share of the column's terms could absorb the residual this many times over.
HOLDS = 1e3
MOST_VALLEYS = 8


def valley_residual(lagrangian: Lagrangian, is_open: Mask, negligible: float) -> float:
    """The largest residual along a valley of the open columns, beyond round-off, relative to its terms.

    A valley does not count if following it is worth less than `negligible`.
    """
    point, residual = lagrangian.point, lagrangian.residual
    is_open = is_open & point.is_variable
    for form, duals in lagrangian.terms[int(lagrangian.duals[0] != 0) :]:
        if not form.products:
            is_firm = np.abs(duals[form.rows] * form.vals) > HOLDS * np.abs(residual[form.cols])
            is_open[form.cols[is_firm & form.is_alone]] = False
    columns = np.flatnonzero(is_open)
    if columns.size < 2:
        return 0.0
    worst = 0.0
    for direction in _valleys(lagrangian, columns):
        terms = length(
            np.array([length(duals * form.linear_value(direction)) for form, duals in lagrangian.terms])
        )
        excess = abs(float(residual @ direction)) - 8 * EPSILON * length(lagrangian.magnitudes * direction)
        if terms and excess > worst * terms:
            downhill = -np.sign(residual @ direction) * direction
            if excess * min(_distance(lagrangian, downhill), _room(lagrangian, downhill)) > negligible:
                worst = excess / terms
    return worst


def _valleys(lagrangian: Lagrangian, columns: Index) -> list[Array]:
    """The least singular directions of the rows, each weighted by its dual."""
    width = lagrangian.residual.size
    parts = [
        (compose(Diagonal(duals), form.to_map(np.arange(width), width)), rows)
        for form, duals in lagrangian.terms
        if (rows := np.flatnonzero((duals != 0) & ((form.counts > 1) | bool(form.products)))).size
    ]
    design = unit_design(parts, columns, keeps_weights=True)
    if design is None or design.is_well_above(COLLINEAR):
        return []
    _, values, right = np.linalg.svd(design.columns, full_matrices=False)
    directions = []
    for mix in right[(values < COLLINEAR) & (values > SINGULAR)][::-1][:MOST_VALLEYS]:
        directions.append(np.zeros(width))
        directions[-1][design.entries] = mix / design.norms
    return directions


def _distance(lagrangian: Lagrangian, direction: Array) -> float:
    """How far x goes before the rows change by their own size: a mean, weighted by their prices."""
    point, sizes, changes = lagrangian.point, 0.0, 0.0
    for form, duals in lagrangian.terms:
        change = np.abs(form.linear_value(direction))
        sizes += float(np.abs(duals * change) @ (np.abs(form.value(point.values)) + point.size.of(form)))
        changes += float(np.abs(duals * change) @ change)
    return sizes / changes


def _room(lagrangian: Lagrangian, direction: Array) -> float:
    """How far x goes before it breaks some linear row, priced or not, by that row's whole size."""
    point, room = lagrangian.point, np.inf
    squares = np.maximum(point.values**2, 1.0)
    for condition, rows in point.rows.items():
        if is_linear(point.graph, condition):
            changes = condition.form.linear_value(direction)
            changes = np.abs(changes) if condition.cone == Cone.ZERO else changes
            rooms = np.abs(rows) + np.sqrt(condition.form.row_energy(squares))
            room = min(room, float(np.min(rooms / changes, where=changes > 0, initial=np.inf)))
    return room
