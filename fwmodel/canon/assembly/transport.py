"""Find a transport polytope: nonnegative entries that two families of sums arrange in a full grid."""

import numpy as np

from fwmodel.arrays import Array, Index, Mask, is_uniform
from fwmodel.canon.assembly.regions import PlacedBlock, Placement
from fwmodel.canon.assembly.regularizers import Summand
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.indices import mask_of
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.ranges import MOST_WRITTEN_OUT, SLACK, Rows
from fwmodel.oracles.base import BlockDuals, Role
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.transport import Transport
from fwmodel.smooth.elementwise import SQUARE, AbsPower, NegativeEntropy
from fwmodel.smooth.grouped import NormPower

# Below this many entries, setting up costs as much as the general methods take.
SMALLEST_PLAN = 400


def place_transport(
    placement: Placement, groups: list[Rows], summands: list[Summand], libraries: bool
) -> bool:
    """Whether the plan took the rows. It takes all or none."""
    graph, forms = placement.graph, [rows.form for rows in groups]
    if not 2 * SMALLEST_PLAN <= sum(form.stored_entries for form in forms) <= MOST_WRITTEN_OUT:
        return False
    if not all(_has_even_row(form) for form in forms):
        return False
    form = stack([form.flattened() for form in forms])
    if not (found := _grid(form)):
        return False
    order, grid = found
    height, columns, scale = len(grid), grid.ravel(), form.vals[np.cumsum(form.counts) - 1]
    ends = [
        np.concatenate(side) / scale
        for side in zip(*((rows.ranges.least, rows.ranges.most) for rows in groups))
    ]
    least, most = np.maximum(np.minimum(*ends), 0.0)[order], np.maximum(*ends)[order]
    if not (placement.is_vacant(columns) and _balance(least, most, height)) or placement.lower[columns].any():
        return False
    if (placement.upper[grid] < np.minimum.outer(most[:height], most[height:])).any():
        return False
    is_in_plan = mask_of(columns, graph.width)
    has_ridge, has_entropy, others = _penalties(summands, is_in_plan)
    is_regularized = has_ridge or has_entropy
    if not (is_regularized or libraries) or ((is_regularized or others) and (ends[0] != ends[1]).any()):
        return False
    if others and not _suits_projections(others, is_regularized, columns.size):
        return False

    placement.upper[columns] = np.inf
    built: list[Transport] = []

    def build(base: Separable) -> Transport:
        built[:] = [Transport(base, least, most, height, has_prox=bool(others))]
        return built[0]

    def read(block_duals: BlockDuals, values: Array, duals: Array) -> None:
        if built[0].has_prox:
            sums = block_duals[Role.SET]
            multipliers = np.concatenate([sums[grid[:, 0]], sums[grid[0]] - sums[grid[0, 0]]])
        else:
            multipliers, bound_duals = built[0].multipliers(-block_duals[Role.SET][columns])
            placement.bounds.report(bound_duals, duals, columns)
        row_duals = multipliers[np.argsort(order)] / scale
        for rows, block_dual in zip(groups, np.split(row_duals, np.cumsum([form.size for form in forms]))):
            rows.ranges.report(block_dual, duals)

    placement.claim(
        PlacedBlock(
            columns, build, True, True, takes_curved=has_entropy, takes_ridge=has_ridge, takes_loss=True
        )
    )
    placement.readers.append(read)
    return True


def _has_even_row(form: Form) -> bool:
    """A look at the first row spares most other models the rest."""
    values = form.take(np.zeros(1, dtype=np.int64)).flattened().vals
    return values.size > 1 and bool((values == values[0]).all())


def _grid(form: Form) -> tuple[Index, Index] | None:
    """The form's rows, with those that sum the grid's rows first, and the grid of columns."""
    counts, ends = form.counts, np.cumsum(form.counts)
    width = int(counts[0])
    height = form.size - width
    if form.cols.size != 2 * height * width or (form.vals != form.vals[ends - 1].repeat(counts)).any():
        return None
    is_in_first = mask_of(form.cols[:width], form.cols.max() + 1)
    is_across = form.rows_with(is_in_first[form.cols])
    is_across[0] = False
    if np.count_nonzero(is_across) != width or (counts != np.where(is_across, height, width)).any():
        return None
    lines, crossing = form.cols[~is_across[form.rows]].reshape(height, width), form.cols[is_across[form.rows]]
    place = np.full(is_in_first.size, -1)
    place[crossing] = np.arange(width).repeat(height)
    grid = np.full((height, width), -1)
    grid[np.arange(height)[:, None], place[lines]] = lines
    if place[lines].min() < 0 or grid.min() < 0 or np.count_nonzero(mask_of(lines, place.size)) < grid.size:
        return None
    return np.argsort(is_across, kind="stable"), grid


def _balance(least: Array, most: Array, height: int) -> bool:
    """Whether the limits give a bounded set with something to move. Totals that all but meet are made to."""
    sides = slice(height), slice(height, None)
    for side, other in (sides, sides[::-1]):
        needed, offered = least[side].sum(), most[other].sum()
        if needed > offered * (1 + SLACK):
            return False
        if needed > offered:
            least[other][least[other] == most[other]] *= needed / offered
            most[other] *= needed / offered
    return bool(least.any() and (least <= most).all() and min(most[side].max() for side in sides) < np.inf)


def _penalties(summands: list[Summand], is_in_plan: Mask) -> tuple[bool, bool, list[Summand]]:
    """Whether the objective has a ridge on the whole plan and an even entropy on it, and its other parts."""
    curvature, entropy = np.zeros((2, is_in_plan.size))
    squares, entropies, others = [], [], []
    for summand in summands:
        function, form = summand.node.function, summand.node.argument
        is_entrywise = form.is_relabeling and summand.weights.min() > 0 and is_in_plan[form.cols].all()
        if is_entrywise and function == SQUARE:
            curvature[form.cols] += summand.weights
            squares.append(summand)
        elif is_entrywise and isinstance(function, NegativeEntropy) and not form.offset.any():
            entropy[form.cols] += summand.weights * form.vals
            entropies.append(summand)
        else:
            others.append(summand)
    has_ridge = bool(squares and curvature[is_in_plan].all())
    has_entropy = bool(entropies and entropy.max() > 0 and is_uniform(entropy[is_in_plan]))
    # A block that takes one curved penalty is offered them all.
    for summand in others:
        function, form = summand.node.function, summand.node.argument
        if form.is_selection and is_in_plan[form.cols].any():
            has_entropy &= not (
                isinstance(function, NegativeEntropy | AbsPower | NormPower) and function != SQUARE
            )
    return has_ridge, has_entropy, others + squares * (not has_ridge) + entropies * (not has_entropy)


def _suits_projections(others: list[Summand], is_regularized: bool, size: int) -> bool:
    """Where the objective is flat in most directions, each projection is as hard as a linear program."""
    if any(isinstance(summand.node.function, Kinked) for summand in others):
        return False
    return is_regularized or 2 * sum(summand.node.argument.size for summand in others) >= size
