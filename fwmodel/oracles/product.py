"""g itself: blocks on consecutive runs of x."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fwmodel.arrays import Array, compact
from fwmodel.linear import BlockDiagonal
from fwmodel.oracles.base import Block, BlockDuals, Face, Proximal, Role


class Product(Block):
    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = tuple(blocks)
        ends = np.cumsum([0] + [block.size for block in blocks]).tolist()
        self.slices = tuple(slice(start, stop) for start, stop in zip(ends, ends[1:]))

    @property
    def size(self) -> int:
        return self.slices[-1].stop if self.slices else 0

    def __iter__(self) -> Iterator[tuple[Block, slice]]:
        return zip(self.blocks, self.slices)

    @property
    def has_linear_oracle(self) -> bool:
        return all(block.has_linear_oracle for block in self.blocks)

    @property
    def has_prox(self) -> bool:
        return all(block.has_prox for block in self.blocks)

    @property
    def cost(self) -> float:
        return sum(block.cost for block in self.blocks)

    def describe(self) -> str:
        return "; ".join(block.describe() for block in self.blocks)

    def value(self, x: Array) -> float:
        return sum(block.value(x[where]) for block, where in self)

    def minimize_linear(self, cost: Array) -> Array:
        return self.join(lambda block, where: block.minimize_linear(cost[where]))

    def conform(self, metric: Array) -> Array:
        return self.join(lambda block, where: block.conform(metric[where]))

    def extent(self) -> tuple[Array, Array]:
        extents = [block.extent() for block in self.blocks]
        if len(extents) == 1:
            return extents[0]
        lower, upper = (np.concatenate([np.zeros(0)] + [ends[side] for ends in extents]) for side in (0, 1))
        return compact(lower), compact(upper)

    def domain(self) -> "Product":
        if all(block.domain() is block for block in self.blocks):
            return self
        return Product([block.domain() for block in self.blocks])

    def floor(self) -> float:
        return sum(block.floor() for block in self.blocks)

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        parts = [block.prox(cost[where], anchor[where], metric[where]) for block, where in self]
        if len(parts) == 1:
            return parts[0]

        def face() -> Face:
            faces = [part.face() for part in parts]
            index = np.concatenate([face.index + where.start for face, where in zip(faces, self.slices)])
            return Face(index, BlockDiagonal([face.response for face in faces]))

        def duals() -> BlockDuals:
            joined = {role: np.zeros(self.size) for role in Role}
            for part, where in zip(parts, self.slices):
                for role, dual in part.duals().items():
                    joined[role][where] = dual
            return joined

        return Proximal(np.concatenate([np.zeros(0)] + [part.point for part in parts]), face, duals)

    def tracker(self) -> Callable[[Array, Array, Array], Array]:
        trackers = {id(block): block.tracker() for block in self.blocks}
        return lambda cost, anchor, metric: self.join(
            lambda block, where: trackers[id(block)](cost[where], anchor[where], metric[where])
        )

    def join(self, part: Callable[[Block, slice], Array]) -> Array:
        """One array from one part per block."""
        parts = [part(block, where) for block, where in self]
        return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])
