"""Typical sizes of x and of the couplings' rows, so that the user never has to scale a constraint."""

from collections.abc import Sequence

import numpy as np

from fwmodel.arrays import TINY, Array
from fwmodel.linear import LinearMap
from fwmodel.model import Coupling, Model
from fwmodel.oracles.base import Block
from fwmodel.oracles.cells import is_polyhedral
from fwmodel.oracles.penalties import Entropy
from fwmodel.oracles.restriction import base_of
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.transformed import Rescaled
from fwmodel.solver import settings
from fwmodel.solver.objective import Objective
from fwmodel.solver.scales import row_magnitudes


class Equilibration:
    """`shape` balances the columns of all maps against each other. `first` scales it to the data."""

    def __init__(self, model: Model, couplings: Sequence[Coupling], x: Array) -> None:
        self.model = model
        parts = [(part.map, part.offset) for part in couplings] + [
            (term.map, term.offset) for term in model.smooth.terms
        ]
        lower, upper = model.blocks.extent()
        shape = _balanced([linear_map for linear_map, _ in parts], upper - lower)
        ratios = [np.abs(x) / shape, np.abs(model.blocks.join(lambda block, where: _centre(block))) / shape]
        ratios += [np.abs(offset) / np.sqrt(linear_map.row_energy(shape**2)) for linear_map, offset in parts]
        ratios = [ratio[(ratio > 0) & (ratio < np.inf)] for ratio in ratios]
        if not any(ratio.size for ratio in ratios):
            ratios = [((upper - lower) / shape)[(upper > lower) & (upper - lower < np.inf)]]
        middles = np.log([np.median(ratio) for ratio in ratios if ratio.size])
        middles = middles[middles > middles.max(initial=-np.inf) + np.log(settings.NEGLIGIBLE_DATA)]
        scale = np.exp(np.median(middles)) if middles.size else 1 / np.median(shape) if shape.size else 1.0
        self.first = np.where(upper > lower, np.minimum(scale * shape, upper - lower), scale * shape)

    def typical(self, x: Array) -> Array:
        """|x|, raised where it is near zero so that every row has a size."""
        shrinking = np.clip(np.abs(x / self.first).max(initial=0), settings.MOST_SHRINKING, 1)
        return np.maximum(np.abs(x), settings.SMALL_ENTRY * shrinking * self.first)

    def rows(self, coupling: Coupling, x: Array, typical: Array) -> Array:
        """The size of each entry of the coupling's argument, as if nothing cancelled."""
        sizes = row_magnitudes(coupling.map, coupling.offset, typical)
        if coupling.inner:
            image = coupling.map.apply(x) + coupling.offset
            sizes = row_magnitudes(coupling.inner.jacobian(image), coupling.inner.value(image), sizes)
        if not isinstance(coupling.block, Separable):
            sizes = np.sqrt(coupling.block.conform(sizes**2))
        return np.where(sizes > TINY**0.5, sizes, sizes.max() if sizes.max() > TINY**0.5 else 1.0)

    def penalties(self, objective: Objective, x: Array) -> list[Array]:
        """For each coupling, the penalty at which missing its rows by their own size costs φ's range."""
        couplings, typical = self.model.couplings, np.maximum(self.first, np.abs(x))
        sizes = [self.rows(coupling, x, typical) for coupling in couplings]
        ranges = [value_range(coupling, size) for coupling, size in zip(couplings, sizes)]
        point = objective.at(x)
        total = sum(ranges) + float(np.abs(point.gradient) @ typical)
        total += abs(objective.blocks.value(objective.clip(x + typical)) - point.penalty)
        if not total > 0 and objective.smooth.terms:
            total = abs(objective.at(objective.clip(x + typical)).value - point.value)
        total = total if 0 < total < np.inf else 1.0
        constrained = sum(size.size for coupling, size in zip(couplings, sizes) if coupling.is_constraint)
        if entropies := [part for block in objective.blocks.blocks if (part := _entropy_of(block))]:
            # x is exponential in the multipliers, so their first move must be about the entropy's weight.
            reach = sum(float(part.weights.mean()) for part in entropies) * float(
                np.abs(x).sum() or typical.sum()
            )
            total = min(total, max(reach, settings.ENTROPY_PENALTY * total))
        first = settings.EXACT_FIRST_PENALTY if self._is_small_qp(objective) else settings.FIRST_PENALTY
        per_row = first * total / max(constrained, 1)
        return [
            coupling.block.conform((own / size.size if own else per_row) / size**2)
            for coupling, size, own in zip(couplings, sizes, ranges)
        ]

    def _is_small_qp(self, objective: Objective) -> bool:
        couplings = self.model.couplings
        return (
            bool(objective.smooth.terms and objective.is_quadratic and objective.is_convex)
            and self.model.size <= settings.LARGEST_DENSE
            and sum(coupling.block.size for coupling in couplings) <= settings.FEW_SLACKS
            and all(coupling.is_constraint and not coupling.inner for coupling in couplings)
            and all(map(is_polyhedral, [*objective.blocks.blocks, *(part.block for part in couplings)]))
        )


def _centre(block: Block) -> Array:
    """Where the block's penalty draws its entries."""
    if isinstance(block, Rescaled):
        return block.shift / block.scale
    base = base_of(block) or Separable.free(0)
    return base.kink.at if base.kink else base.ridge.centre if base.ridge else np.zeros(block.size)


def _entropy_of(block: Block) -> Entropy | None:
    base = base_of(block)
    return base.curved if base and isinstance(base.curved, Entropy) else None


def _balanced(maps: list[LinearMap], widths: Array) -> Array:
    """Sizes for the entries of x at which each map's columns are alike, whatever the units of either."""
    shape = _consensus(
        [linear_map.column_energy(np.ones(linear_map.shape[0])) for linear_map in maps], widths
    )
    rows = [linear_map.row_energy(shape**2) for linear_map in maps]
    energies = [
        linear_map.column_energy(np.where(size > 0, 1 / size, 0.0)) for linear_map, size in zip(maps, rows)
    ]
    return _consensus(energies, widths)


def _consensus(energies: list[Array], widths: Array) -> Array:
    """Fit log energy[map, column] = level[map] − 2·log size[column], over the columns that each map reads."""
    logs = np.log([*energies, widths**-2.0])
    is_known = np.isfinite(logs)
    logs = np.where(is_known, logs, 0.0)
    levels = logs.sum(axis=1) / np.maximum(is_known.sum(axis=1), 1)
    for _ in range(settings.BALANCING_SWEEPS):
        columns = ((logs - levels[:, None]) * is_known).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
        levels = ((logs - columns) * is_known).sum(axis=1) / np.maximum(is_known.sum(axis=1), 1)
    return np.exp(-columns / 2)


def value_range(coupling: Coupling, sizes: Array) -> float:
    if coupling.is_constraint:
        return 0.0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], sizes.size)
    block = coupling.block
    return abs(block.value(signs * sizes) + block.value(-signs * sizes) - 2 * block.value(0 * sizes)) / 2
