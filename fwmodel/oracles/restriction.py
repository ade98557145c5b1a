"""g on some of its entries, with the others held where they are."""

from dataclasses import fields, replace
from typing import TypeVar

import numpy as np

from fwmodel.arrays import Array, Index, Mask
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Block
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.groups import Groups
from fwmodel.oracles.product import Product
from fwmodel.oracles.separable import Separable

Part = TypeVar("Part")


def resting(blocks: Product, x: Array) -> Mask:
    """The entries that sit on a bound or a kink, and so tend to stay."""
    return blocks.join(lambda block, where: _resting(block, x[where])).astype(bool, copy=False)


def _resting(block: Block, x: Array) -> Mask:
    if isinstance(block, Separable):
        at_bound = (x == block.lower) | (x == block.upper)
        return at_bound | (x == block.kink.at) if block.kink else at_bound
    if isinstance(block, Budget | Ball):
        at_corner = isinstance(block, Ball) and block.q == 1 and x == block.centre.ravel()
        return _resting(block.base, x) | at_corner
    return (x == 0) & isinstance(block, Groups)


def base_of(block: Block) -> Separable | None:
    """The bounds and the penalties on single entries, if the block is made from such."""
    return block.base if isinstance(block, Budget | Ball) else block if isinstance(block, Separable) else None


def has_full_curvature(blocks: Product) -> bool:
    """Whether g has a ridge or another curved penalty in every block."""
    return all(base and (base.ridge or base.curved) for base in map(base_of, blocks.blocks))


def restrict(blocks: Product, is_chosen: Mask, x: Array) -> tuple[Product, Index]:
    """The blocks on the chosen entries, and those entries. A block that cannot be divided is taken whole."""
    parts, is_kept = [], is_chosen.copy()
    for block, where in blocks:
        mine = is_kept[where]
        if mine.any():
            part = None if mine.all() else _restricted(block, mine, x[where])
            mine |= part is None
            parts.append(part or block)
    return Product(parts), np.flatnonzero(is_kept)


def _restricted(block: Block, is_chosen: Mask, x: Array) -> Block | None:
    """It may mark more entries in `is_chosen`."""
    if isinstance(block, Separable):
        return _sliced(block, is_chosen)
    if isinstance(block, Budget) and len(block.rows) == 1:
        spent, base = block.rows[0] @ np.where(is_chosen, 0.0, x), _sliced(block.base, is_chosen)
        rows, used = block.rows[:, is_chosen], block.rows[0, is_chosen] @ x[is_chosen]
        if block.least[0] == block.most[0]:
            return Budget(base, rows, np.array([used]), np.array([used]))
        return Budget(base, rows, np.minimum(block.least - spent, used), np.maximum(block.most - spent, used))
    if isinstance(block, Ball) and len(block.radii) == 1:
        room = 1 - float((np.abs((x - block.centre[0]) / block.radii[0])[~is_chosen] ** block.q).sum())
        radii = block.radii[:, is_chosen] * max(room, 0.0) ** (1 / block.q)
        return (
            Ball(_sliced(block.base, is_chosen), block.q, block.centre[:, is_chosen], radii)
            if room > 1e-6
            else None
        )
    if isinstance(block, Groups):
        starts = np.cumsum(block.counts) - block.counts
        groups = np.logical_or.reduceat(is_chosen, starts)
        inner = _restricted(block.inner, groups, np.sqrt(np.add.reduceat(x * x, starts)))
        is_chosen |= np.repeat(groups, block.counts)
        return inner and Groups(inner, block.counts[groups])
    return None


def _sliced(part: Part, is_chosen: Mask) -> Part:
    """A Separable, or one of its penalties: dataclasses whose arrays have one number per entry."""
    changes = {}
    for field in fields(part):  # type: ignore[arg-type]
        value = getattr(part, field.name)
        if isinstance(value, np.ndarray):
            changes[field.name] = value[is_chosen]
        elif hasattr(value, "value"):
            changes[field.name] = _sliced(value, is_chosen)
    return replace(part, **changes)  # type: ignore[type-var]
