"""Recognize a linear objective over semidefinite matrices whose diagonal is fixed."""

import numpy as np

from fwmodel.arrays import Array, is_uniform
from fwmodel.canon.assembly.regions import Placement
from fwmodel.canon.ir.indices import mask_of
from fwmodel.canon.ir.memberships import BlockAtForm
from fwmodel.canon.ir.ranges import Rows
from fwmodel.oracles.base import BlockDuals, Role
from fwmodel.oracles.elliptope import Elliptope
from fwmodel.oracles.layouts import Symmetric
from fwmodel.oracles.spectral import Spectral


def place_elliptope(placement: Placement, pieces: list[BlockAtForm], groups: list[Rows]) -> list[BlockAtForm]:
    """Returns the pieces that are left. Only the low-rank corrector can move in this set, so it is taken
    only where it is the whole problem."""
    graph = placement.graph
    if len(pieces) != 1 or graph.nodes or placement.blocks or any(rows.form.size for rows in groups):
        return pieces
    piece = pieces[0]
    cone, form = piece.block, piece.form
    if not (isinstance(cone, Spectral) and isinstance(cone.layout, Symmetric) and form.is_relabeling):
        return pieces
    columns, on_diagonal = form.cols, form.cols[: cone.layout.rank]
    diagonal = placement.lower[on_diagonal]
    if not (diagonal.min() > 0 and np.array_equal(diagonal, placement.upper[on_diagonal])):
        return pieces
    is_plain = form.vals[0] > 0 and is_uniform(form.vals) and not form.offset.any()
    if not (is_plain and mask_of(columns, graph.width)[graph.objective.columns].all()):
        return pieces
    block, off = Elliptope(diagonal, cone.layout), slice(diagonal.size, None)
    if not (diagonal.size > 1 and _are_implied(placement, columns[off], block, off)):
        return pieces
    placement.lower[columns], placement.upper[columns] = -np.inf, np.inf
    placement.claim_whole(columns, block)

    def read(block_duals: BlockDuals, values: Array, duals: Array) -> None:
        block_dual = block_duals[Role.SET][columns]
        prices = block.dual(-block_dual, values[columns]).prices
        block_dual[: prices.size] += prices
        piece.report(block_dual / form.vals, values, duals)
        placement.bounds.report(-prices, duals, on_diagonal)

    placement.readers.append(read)
    return []


def _are_implied(placement: Placement, columns: Array, block: Elliptope, off: slice) -> bool:
    """Whether the bounds off the diagonal, such as X <= 1, cut nothing away."""
    if placement.is_unbounded(columns):
        return True
    reach = block.extent()[1][off] * (1 - 1e-14)
    return bool((placement.lower[columns] <= -reach).all() and (placement.upper[columns] >= reach).all())
