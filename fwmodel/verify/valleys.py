"""Slopes that no single column shows: along combinations of columns that nearly cancel.

Powers of a year, or a timestamp beside an intercept, leave a long flat valley. Each column's residual is then
tiny beside its terms, far from the optimum. Taken as a variable of its own, the valley has a large one.
"""

import numpy as np

from fwmodel.arrays import EPSILON, Array, Index, Mask, length
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Cone
from fwmodel.linear.collinearity import COLLINEAR, SINGULAR, unit_design
from fwmodel.verify.lagrangian import Lagrangian

# A row holds a column if its share of the column's terms could absorb the residual this many times over.
HOLDS = 1e3
MOST_VALLEYS = 8


def valley_residual(lagrangian: Lagrangian, is_open: Mask, negligible: float) -> float:
    """The largest residual along a valley of the open columns, beyond round-off, relative to its terms.

    Rows whose price is worth less than `negligible` do not close a valley.
    """
    point, residual = lagrangian.point, lagrangian.residual
    is_open = is_open & point.is_variable
    for form, pulls in lagrangian.terms[int(lagrangian.pulls[0] != 0) :]:
        if not form.products:
            is_firm = np.abs(pulls[form.rows] * form.vals) > HOLDS * np.abs(residual[form.cols])
            is_open[form.cols[is_firm & (form.counts[form.rows] == 1)]] = False
    columns = np.flatnonzero(is_open)
    if columns.size < 2:
        return 0.0
    worst = 0.0
    # A small price may be noise, or may close the valley that would show. So look with and without.
    held, unpriced = (_holding_rows(lagrangian, level) for level in (negligible, np.inf))
    directions = _valleys(held, columns, is_open.size)
    if any(one.size != other.size for (_, one), (_, other) in zip(held, unpriced)):
        directions += _valleys(unpriced, columns, is_open.size)
    for direction in directions:
        terms = (
            sum(length(pulls * form.linear_value(direction)) ** 2 for form, pulls in lagrangian.terms) ** 0.5
        )
        noise = 8 * EPSILON * length(lagrangian.magnitudes * direction)
        if terms > 0:
            worst = max(worst, (abs(float(residual @ direction)) - noise) / terms)
    return worst


def _holding_rows(lagrangian: Lagrangian, negligible: float) -> list[tuple[Form, Index]]:
    point = lagrangian.point
    parts = [
        (node.argument, np.full(node.slots.size, weights.any()))
        for node, weights in lagrangian.weights.items()
    ]
    for condition in point.graph.conditions:
        is_held = np.full(condition.slots.size, condition.cone == Cone.ZERO)
        if condition.cone != Cone.ZERO and (pulls := lagrangian.pulls[condition.slots]).any():
            is_held = np.abs(pulls) * point.size.of(condition.form) > negligible
        parts.append((condition.form, is_held | (condition.layout is not None and is_held.any())))
    return [
        (form, np.flatnonzero(is_held & ((form.counts > 1) | bool(form.products)))) for form, is_held in parts
    ]


def _valleys(parts: list[tuple[Form, Index]], columns: Index, width: int) -> list[Array]:
    everywhere = np.arange(width)
    design = unit_design(
        [(form.to_map(everywhere, width), rows) for form, rows in parts if rows.size], columns
    )
    if design is None or design.is_well_above(COLLINEAR):
        return []
    _, values, right = np.linalg.svd(design.columns, full_matrices=False)
    directions = []
    for mix in right[(values < COLLINEAR) & (values > SINGULAR)][::-1][:MOST_VALLEYS]:
        directions.append(np.zeros(width))
        directions[-1][design.entries] = mix / design.norms
    return directions
