"""Nearly collinear columns, which make a long flat valley in the objective."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from fwmodel.arrays import Array, Index, Mask, length
from fwmodel.model import Coupling, Model
from fwmodel.oracles.cells import is_polyhedral
from fwmodel.oracles.restriction import base_of
from fwmodel.smooth.terms import Term
from fwmodel.solver.certificate import FAR

MOST_WORK = 3e7
# Singular values at unit columns: below the first there is a valley, and below the second they count as zero.
COLLINEAR, SINGULAR = 1e-3, 1e-13


class Design(NamedTuple):
    """Columns of all the maps, one map above the other, scaled so that no entry's or row's units matter."""

    entries: Index
    columns: Array
    offsets: Array
    norms: Array

    @classmethod
    def of(cls, model: Model, entries: Index, is_kept: Mask | slice = slice(None)) -> "Design | None":
        """For those entries that a kept row reads. None if they outnumber the rows, or cost too much."""
        parts: list[Term | Coupling] = [*model.smooth.terms, *model.couplings]
        height = sum(part.offset.size for part in parts)
        if not 0 < entries.size <= height or height * entries.size * (entries.size + 10) > MOST_WORK:
            return None
        if any(part.map.stored_entries == np.inf for part in parts):
            return None
        columns = np.vstack([part.map.columns(entries) for part in parts])[is_kept]
        offsets, is_used = np.concatenate([part.offset for part in parts])[is_kept], columns.any(axis=0)
        columns = columns if is_used.all() else columns[:, is_used]
        squares = columns**2
        rows = np.sqrt(squares @ (1 / squares.sum(axis=0)))
        is_read = rows > 0
        columns, offsets = columns[is_read] / rows[is_read, None], offsets[is_read] / rows[is_read]
        norms = np.linalg.norm(columns, axis=0)
        if not (np.isfinite(norms).all() and norms.all() and 0 < norms.size <= len(columns)):
            return None
        return cls(entries[is_used], columns / norms, offsets, norms)


def has_open_valley(model: Model, x: Array, is_binding: list[Mask], tol: float) -> bool:
    """Whether x can travel far along a valley whose slope is too slight for an estimated gap to show.

    `is_binding` marks the rows of each coupling that hold x in place.
    """
    if not model.couplings and all(map(is_polyhedral, model.blocks.blocks)):
        return False  # There the Newton step that confirms the gap follows the valley to its end.
    lower, upper = model.blocks.extent()
    is_plain = lower < upper
    for block, where in model.blocks:
        if (base := base_of(block)) and base.penalties:
            is_plain[where] = False
    in_terms = np.ones(sum(term.offset.size for term in model.smooth.terms), dtype=bool)
    design = Design.of(model, np.flatnonzero(is_plain), np.concatenate([in_terms, *is_binding]))
    flat = min(tol, COLLINEAR)
    if not design or np.linalg.eigvalsh(design.columns.T @ design.columns)[0] > max(flat**2, 1e-12):
        return False
    room = np.array([x - lower, upper - x])[:, design.entries] * design.norms
    can_fall, can_rise = room > FAR * length(design.offsets)
    left, values, _ = np.linalg.svd(design.columns[:, can_fall & can_rise], full_matrices=False)
    if ((values > SINGULAR) & (values < flat)).any():
        return True
    sided = (design.columns * np.where(can_rise, 1.0, -1.0))[:, can_fall != can_rise]
    span = left[:, values > SINGULAR]
    return SINGULAR < _least_image(sided - span @ (span.T @ sided)) < flat


def _least_image(columns: Array) -> float:
    """About the length of the shortest mixture of the columns, where that is small."""
    if not columns.size:
        return np.inf
    system = np.vstack([columns, np.ones(columns.shape[1])])
    return float(nnls(system, np.append(np.zeros(len(columns)), 1.0), maxiter=50 * columns.shape[1])[1])
