"""Give sorted weights of plain entries a block, with the bounds and the sum that treat them alike."""

from dataclasses import replace

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.assembly.regions import Placement
from fwmodel.canon.assembly.regularizers import Summand
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.indices import marked
from fwmodel.canon.ir.kinks import SortedSum
from fwmodel.canon.ir.memberships import BlockAtForm, Report, passing_to
from fwmodel.canon.ir.ranges import SLACK, Rows
from fwmodel.oracles.base import Block, BlockDuals, Role
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.epigraph import Epigraph
from fwmodel.oracles.ranked import Ranked, RankedLimit
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.transformed import Rescaled


def place_ranked(
    placement: Placement, pieces: list[BlockAtForm], groups: list[Rows], summands: list[Summand]
) -> tuple[list[BlockAtForm], list[Rows], list[Summand]]:
    """Returns what is left of each. Limits choose before penalties."""
    groups, left_pieces, left_summands = list(groups), [], []
    for piece in pieces:
        if not _place_limit(placement, piece, groups):
            left_pieces.append(piece)
    for summand in summands:
        node = summand.node
        penalty = node.function.penalty(summand.weights) if isinstance(node.function, SortedSum) else None
        if not (penalty and _place(placement, penalty, None, node.argument, passing_to(node.slots), groups)):
            left_summands.append(summand)
    return left_pieces, groups, left_summands


def _place_limit(placement: Placement, piece: BlockAtForm, groups: list[Rows]) -> bool:
    """An epigraph at a constant height."""
    penalty, form = piece.block.penalty if isinstance(piece.block, Epigraph) else None, piece.form
    if not (isinstance(penalty, Ranked) and form.take(np.zeros(1, dtype=np.int64)).is_constant):
        return False

    def report(dual: Array, values: Array, duals: Array) -> None:
        piece.report(np.append(-max(penalty.gauge(dual), 0.0), dual), values, duals)

    return _place(placement, penalty, form.offset[0], form.take(np.arange(1, form.size)), report, groups)


def _place(
    placement: Placement, penalty: Ranked, level: float | None, form: Form, report: Report, groups: list[Rows]
) -> bool:
    """On success, takes the row of the sum out of `groups`."""
    if not (form.is_relabeling and placement.is_vacant(form.cols)):
        return False
    columns, scale = form.cols, form.vals
    ends = [scale * bound[columns] + form.offset for bound in (placement.lower, placement.upper)]
    # Tighter bounds on some entries are left to multipliers.
    lower, upper = np.minimum(*ends), np.maximum(*ends)
    least, most, by_size = lower.min(), upper.max(), penalty.by_size and lower.min() < 0
    if by_size:
        most = max(most, -least)
        least = -most
    box = Separable(np.full(form.size, 0.0 if by_size else least), np.full(form.size, most))
    place, row = (0, None) if by_size else _sum_row(groups, form)
    inner: Separable | Budget = box
    if row is not None:
        total = groups[place].subset(np.array([row]))
        unit = total.form.vals[total.form.cols == columns[0]] / scale[0]
        limits = [end / unit + form.offset.sum() for end in (total.ranges.least, total.ranges.most)]
        inner = Budget(box, np.ones((1, form.size)), np.minimum(*limits), np.maximum(*limits))
        if not (inner.least[0] < form.size * most and form.size * least < inner.most[0]):
            return False
    block: Block = (penalty := replace(penalty, inner=inner, by_size=by_size))
    if level is not None:
        block = RankedLimit(penalty, level)
        if not penalty.weights.sum() * block.lowest[0] < level - SLACK * abs(level):
            return False

    is_plain = (scale == 1).all() and not form.offset.any()
    placement.claim_whole(columns, block if is_plain else Rescaled(block, scale, form.offset))
    placement.lower[columns[np.where(scale > 0, lower == least, upper == most)]] = -np.inf
    placement.upper[columns[np.where(scale > 0, upper == most, lower == least)]] = np.inf
    if row is not None:
        groups[place] = groups[place].subset(np.delete(np.arange(groups[place].form.size), row))

    def read(block_duals: BlockDuals, values: Array, duals: Array) -> None:
        report(block_duals[Role.PENALTY if level is None else Role.SET][columns] / scale, values, duals)
        if row is not None:
            total.ranges.report(block_duals[Role.BUDGET][total.form.cols[:1]] / total.form.vals[0], duals)

    placement.readers.append(read)
    return True


def _sum_row(groups: list[Rows], form: Form) -> tuple[int, int | None]:
    """The group and the row that limit a multiple of the sum of the form's entries."""
    order: Index = np.argsort(form.cols)
    for place, rows in enumerate(groups):
        for row in marked(rows.form.counts == form.size) if not rows.form.products else ():
            found = rows.form.take(np.array([row]))
            mine = np.argsort(found.cols)
            ratios = found.vals[mine] / form.vals[order]
            if np.array_equal(found.cols[mine], form.cols[order]) and (ratios == ratios[0]).all():
                return place, int(row)
    return 0, None
