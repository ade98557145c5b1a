"""Move separable penalties and uniformly convex regularizers into g, where their block takes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fwmodel.arrays import Array, Index, Mask, compact
from fwmodel.canon.assembly.regions import PlacedBlock, Placement
from fwmodel.canon.ir.indices import is_distinct, marked, mask_of
from fwmodel.canon.ir.kinks import Abs, Pos
from fwmodel.canon.ir.nodes import Node
from fwmodel.oracles.base import Block, BlockDuals, Role
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.penalties import Entropy, Kink, PowerPenalty, Ridge
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.squared_norm import SquaredNorm
from fwmodel.smooth.elementwise import SQUARE, AbsPower, NegativeEntropy
from fwmodel.smooth.grouped import NormPower

ENTROPY = 1.0


@dataclass(frozen=True, eq=False)
class Summand:
    """⟨weights, node⟩, as part of the objective."""

    node: Node
    weights: Array

    def subset(self, kept: Mask) -> "Summand":
        return self if kept.all() else Summand(self.node.subset(marked(kept)), self.weights[kept])

    @property
    def is_uniformly_convex(self) -> bool:
        function = self.node.function
        is_power = isinstance(function, AbsPower) and function.p >= 2
        is_square = isinstance(function, NormPower) and function.p < 2 and function.power == 2
        return (is_power or is_square) and self.node.argument.is_relabeling and self.weights.min() > 0


class Regularizers:
    """The separable part of g, by column. `exponent` is 0 for no curved penalty, and 1 for entropy."""

    def __init__(self, placement: Placement, linear: Array) -> None:
        self.placement, self.linear, self.constant = placement, linear, 0.0
        graph = placement.graph
        # Only variables are held here, and most of the columns after them are outputs of nodes.
        arrays = np.zeros((8, marked(graph.owner[: graph.width] == -1).max(initial=-1) + 1))
        self.at, self.up, self.down, self.curvature, self.centre, self.exponent, self.weight, self.origin = (
            arrays
        )

    def absorb(self, summand: Summand) -> Summand | None:
        """Returns what is left of the summand. It takes two rounds to read a symmetric matrix."""
        left = self._absorb_once(summand)
        return self._absorb_once(left) if left and not summand.node.argument.is_relabeling else left

    def _absorb_once(self, summand: Summand) -> Summand | None:
        node = summand.node
        form, function = node.argument, node.function
        if not form.is_selection or self.placement.graph.has_nodes(form):
            return summand
        if isinstance(function, NormPower):
            return None if summand.is_uniformly_convex and self._absorb_squared_norm(summand) else summand
        if isinstance(function, Abs | Pos):
            is_open, add = self._allows(form.cols, lambda placed: placed.takes_kink), self._add_kink
            is_open &= (self.up + self.down == 0)[form.cols] | (
                self.at[form.cols] == -form.offset / form.vals
            )
        elif function == SQUARE and np.bincount(form.cols).max() <= 2:
            is_open = self._allows(form.cols, lambda placed: placed.takes_bounds and placed.takes_ridge)
            add = self._add_ridge
        elif isinstance(function, NegativeEntropy) or summand.is_uniformly_convex:
            exponent = getattr(function, "p", ENTROPY)
            is_open = self._allows(
                form.cols,
                lambda placed: (
                    placed.takes_curved and np.isin(self.exponent[placed.columns], (0, exponent)).all()
                ),
            )
            is_same = (self.exponent[form.cols] == exponent) & (
                self.origin[form.cols] == -form.offset / form.vals
            )
            is_open &= (is_same | (self.exponent[form.cols] == 0)) & ((form.vals > 0) | (exponent != ENTROPY))
            add = self._add_curved
        else:
            return summand
        is_open &= summand.weights > 0
        if not is_distinct(form.cols):
            is_open &= mask_of(np.unique(form.cols, return_index=True)[1], form.size)
        if is_open.any():
            add(summand.subset(is_open))
        return None if is_open.all() else summand.subset(~is_open)

    def base(self, columns: Index) -> Separable:
        kink = ridge = curved = None
        if self.up[columns].any() or self.down[columns].any():
            kink = Kink(self.at[columns], self.up[columns], self.down[columns])
        if self.curvature[columns].any():
            ridge = Ridge(compact(self.curvature[columns]), compact(self.centre[columns]))
        if exponent := float(self.exponent[columns].max()):
            parts = self.weight[columns], self.origin[columns]
            curved = Entropy(*parts) if exponent == ENTROPY else PowerPenalty(*parts, exponent)
        lower, upper = compact(self.placement.lower[columns]), compact(self.placement.upper[columns])
        return Separable(lower, upper, kink, ridge, curved)  # type: ignore[arg-type]

    def _allows(self, columns: Index, takes: Callable[[PlacedBlock], object]) -> Mask:
        answers = np.array([bool(takes(placed)) for placed in self.placement.blocks] + [True])
        return answers[self.placement.home[columns]]

    def _add_kink(self, summand: Summand) -> None:
        node, form = summand.node, summand.node.argument
        columns, slopes = form.cols, summand.weights * np.abs(form.vals)
        is_even = node.function == Abs()
        up, down = slopes * (is_even | (form.vals > 0)), slopes * (is_even | (form.vals < 0))
        self.at[columns] = 0.0 - form.offset / form.vals
        self.up[columns] += up
        self.down[columns] += down

        def read(block_duals: BlockDuals, values: Array, duals: Array) -> None:
            share = (block_duals[Role.PENALTY][columns] + self.down[columns]) / (self.up + self.down)[columns]
            duals[node.slots] += (share * (up + down) - down) / form.vals

        self.placement.readers.append(read)

    def _add_ridge(self, summand: Summand) -> None:
        form = summand.node.argument
        curvature, centre = 2 * summand.weights * form.vals**2, 0.0 - form.offset / form.vals
        share = curvature / (curvature + self.curvature[form.cols])
        apart = centre - self.centre[form.cols]
        self.constant += float((share * self.curvature[form.cols]) @ apart**2) / 2
        self.centre[form.cols] += share * apart
        self.curvature[form.cols] += curvature

    def _add_curved(self, summand: Summand) -> None:
        form, exponent = summand.node.argument, getattr(summand.node.function, "p", ENTROPY)
        weight, origin = summand.weights * np.abs(form.vals) ** exponent, 0.0 - form.offset / form.vals
        self.exponent[form.cols], self.origin[form.cols] = exponent, origin
        self.weight[form.cols] += weight
        if exponent == ENTROPY:
            # s·u·log(s·u) = s·u·log u + s·log s·u
            slope = weight * np.log(form.vals)
            self.linear[form.cols] += slope
            self.constant -= float(slope @ origin)

    def _absorb_squared_norm(self, summand: Summand) -> bool:
        placement, form, function = self.placement, summand.node.argument, summand.node.function
        assert isinstance(function, NormPower)
        homes = placement.home[form.cols]
        if summand.weights.size > 1 or homes.min() != homes.max() or self.exponent[form.cols].any():
            return False
        if homes[0] < 0:
            placement.claim(PlacedBlock(form.cols, lambda base: base, True, True, True, True))
        placed = placement.blocks[placement.home[form.cols[0]]]
        if placed.columns.size != form.size or not placed.takes_curved:
            return False
        if not isinstance(placed.build(self.base(placed.columns)), Separable | Budget):
            return False
        scale, centre = np.zeros((2, placement.graph.width))
        scale[form.cols], centre[form.cols] = (
            np.abs(form.vals) * summand.weights[0] ** 0.5,
            -form.offset / form.vals,
        )

        def build(base: Separable) -> Block:
            within = placed.build(base)
            assert isinstance(within, Separable | Budget)
            return SquaredNorm(within, function.p, scale[placed.columns], centre[placed.columns])

        placement.blocks[placement.home[form.cols[0]]] = replace(placed, build=build, takes_curved=False)
        return True
