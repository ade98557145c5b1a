"""Whether nearly collinear columns leave a long flat valley that an estimated gap cannot see."""

import numpy as np
from scipy.optimize import nnls

from fwmodel.arrays import Array, Mask, length
from fwmodel.model import Model
from fwmodel.oracles.cells import is_polyhedral
from fwmodel.oracles.restriction import base_of
from fwmodel.solver.certificate import FAR
from fwmodel.solver.design import COLLINEAR, SINGULAR, Design
from fwmodel.solver.linsys.layout import MOST_COPIED_ENTRIES


def has_open_valley(model: Model, x: Array, is_binding: list[Mask], tol: float) -> bool:
    """Whether x can travel far along such a valley. `is_binding` marks the couplings' rows that hold x."""
    lower, upper = model.blocks.extent()
    is_plain = lower < upper
    for block, where in model.blocks:
        if (base := base_of(block)) and base.penalties:
            is_plain[where] = False
    design, flat = Design.of(model, np.flatnonzero(is_plain), is_binding), min(tol, COLLINEAR)
    if not design or design.is_well_above(flat):
        return False
    room = np.array([x - lower, upper - x])[:, design.entries] * design.norms
    can_fall, can_rise = room > FAR * length(design.offsets)
    columns = design.columns * np.where(can_rise, 1.0, -1.0)
    return _nearly_cancel(columns[:, can_fall & can_rise], columns[:, can_fall != can_rise], flat)


def newton_follows_valleys(model: Model) -> bool:
    """The step that confirms the gap needs flat faces, no kinks, and columns that it can factorize."""
    return (
        not model.couplings
        and all(map(is_polyhedral, model.blocks.blocks))
        and all(
            term.map.stored_entries < np.inf and term.offset.size * model.size <= MOST_COPIED_ENTRIES
            for term in model.smooth.terms
        )
    )


def _nearly_cancel(free: Array, sided: Array, flat: float) -> bool:
    """Whether some combination, with no negative weight on `sided`, is shorter than `flat` but not zero."""
    while True:
        left, values, _ = np.linalg.svd(free, full_matrices=False)
        if ((values > SINGULAR) & (values < flat)).any():
            return True
        span = left[:, values > SINGULAR]
        if not sided.size or span.shape[1] == len(span):
            return False
        weights, shortest = _shortest_mixture(sided - span @ (span.T @ sided))
        if shortest > SINGULAR:
            return shortest < flat
        # Columns that cancel exactly would mask a valley. They can move both ways, so they count as free.
        is_freed = weights > COLLINEAR * weights.max()
        free, sided = np.hstack([free, sided[:, is_freed]]), sided[:, ~is_freed]


def _shortest_mixture(columns: Array) -> tuple[Array, float]:
    """Its weights, and about its length where that is small."""
    system = np.vstack([columns, np.ones(columns.shape[1])])
    weights, residual = nnls(system, np.append(np.zeros(len(columns)), 1.0), maxiter=50 * columns.shape[1])
    return weights, float(residual)
