"""How large g's domain is: its diameter, and the range of an affine map on it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import TINY, Array, length
from fwmodel.linear import LinearMap
from fwmodel.linear.base import CHUNK_ENTRIES
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Block
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.completions import Completed
from fwmodel.oracles.groups import Groups
from fwmodel.oracles.product import Product
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.spectral import Spectral
from fwmodel.oracles.transformed import Rescaled, Rotated
from fwmodel.oracles.user import UserOracle

# What one question may spend on oracle calls, and on reading rows, in dense multiply-adds.
ORACLE_BUDGET = 2e9
LARGEST_READ = 2e8


class Region:
    """The domain of g. Couplings only cut it down, so whatever holds on it holds on the feasible set."""

    def __init__(self, blocks: Product) -> None:
        self.blocks = blocks.domain()
        self.is_bounded = self.blocks.has_linear_oracle
        # A user's oracle may take only some costs: a shortest path needs positive ones.
        self.takes_any_cost = not any(isinstance(block, UserOracle) for block in self.blocks.blocks)

    @cached_property
    def diameter(self) -> float:
        """An upper bound, in the Euclidean norm."""
        return length(np.array([diameter(block) for block in self.blocks.blocks]))

    def ranges(self, matrix: LinearMap, offset: Array) -> tuple[Array, Array] | None:
        """Bounds on each entry of matrix·x + offset. None if the map or the set cannot be read."""
        height, width = matrix.shape
        if min(matrix.stored_entries, height * width) > LARGEST_READ or not self.takes_any_cost:
            return None
        is_sparse = matrix.stored_entries <= CHUNK_ENTRIES
        lower, upper = offset.astype(float), offset.astype(float)
        pieces = 1 if is_sparse else min(height, 1 + height * width // CHUNK_ENTRIES)
        for index in np.array_split(np.arange(height), pieces):
            rows = matrix.rows(index)
            for block, where in self.blocks:
                part = sp.csr_array(rows[:, where])
                part.eliminate_zeros()
                asks_oracle = 2 * height * block.cost * len(self.blocks.blocks) <= ORACLE_BUDGET
                lower[index] += _least(block, part, asks_oracle)
                upper[index] -= _least(block, -part, asks_oracle)
        return lower, upper


def _least(block: Block, rows: sp.csr_array, asks_oracle: bool) -> Array:
    """A lower bound on each row's product with the points of a set."""
    lower, upper = block.extent()
    ends = np.where(rows.data > 0, lower[rows.indices], upper[rows.indices])
    least = sp.csr_array((rows.data * ends, rows.indices, rows.indptr), shape=rows.shape).sum(axis=1)
    if isinstance(block, Separable) or not block.has_linear_oracle:
        return least
    if isinstance(block, Budget) and block.rows.shape[0] == 1 and (room := _room(block)) is not None:
        steepest = (rows @ sp.diags_array(1 / block.rows[0])).min(axis=1).toarray().ravel()
        spent = np.where(steepest > 0, max(block.least[0] - block.most[0] + room[0], 0.0), room[0])
        least = np.maximum(least, rows @ block.base.lower + steepest * spent)
        if block.is_simplex:
            return least
    if isinstance(block, Ball) and len(block.radii) == 1:
        sizes = abs(rows @ sp.diags_array(block.radii[0]))
        reach = sizes.max(axis=1).toarray().ravel()
        if block.q > 1:
            dual, shares = block.q / (block.q - 1), sp.diags_array(1 / np.maximum(reach, TINY)) @ sizes
            reach = reach * shares.power(dual).sum(axis=1) ** (1 / dual)
        least = np.maximum(least, rows @ block.centre[0] - reach)
        if block.base.is_plain:
            return least
    if asks_oracle:
        for position in np.flatnonzero(np.diff(rows.indptr)):
            row, entries = np.zeros(block.size), slice(*rows.indptr[position : position + 2])
            np.add.at(row, rows.indices[entries], rows.data[entries])
            least[position] = row @ block.minimize_linear(row)
        return least
    point = block.minimize_linear(np.ones(block.size))
    return np.fmax(least, rows @ point - np.sqrt(rows.power(2).sum(axis=1)) * diameter(block))


def diameter(block: Block) -> float:
    """An upper bound on the Euclidean diameter of a set."""
    if not block.has_linear_oracle or isinstance(block, UserOracle):
        return np.inf
    lower, upper = block.extent()
    across = min(length(upper - lower), _diameter_by_shape(block))
    if across == np.inf and 2 * block.size * block.cost <= ORACLE_BUDGET:
        axes = (np.eye(1, block.size, entry)[0] for entry in range(block.size))
        widths = [axis @ (block.minimize_linear(-axis) - block.minimize_linear(axis)) for axis in axes]
        return length(np.array(widths))
    return across


def _diameter_by_shape(block: Block) -> float:
    if isinstance(block, Ball):
        return 2 * length(block.radii.max(axis=1)) * block.radii.shape[1] ** max(0.5 - 1 / block.q, 0.0)
    if isinstance(block, Budget) and (room := _room(block)) is not None:
        return 2**0.5 * length(room / block.rows.min(axis=1))
    if isinstance(block, Completed):
        return 2 * block.radius
    if isinstance(block, Rotated):
        return diameter(block.inner)
    if isinstance(block, Rescaled):
        return diameter(block.inner) / float(np.abs(block.scale).min())
    if isinstance(block, Spectral | Groups):
        inner = block.inner
        if isinstance(inner, Ball) and not inner.centre.any():
            return _diameter_by_shape(inner)
        if isinstance(block, Spectral) and isinstance(inner, Budget) and not inner.base.lower.any():
            return 2**0.5 * _diameter_by_shape(inner)
        return 2 * length(np.abs(inner.extent()).max(axis=0))
    return np.inf


def _room(block: Budget) -> Array | None:
    """For a set inside simplices: how much of each budget is left at the lower bounds."""
    if block.rows.min() <= 0:
        return None
    room = block.most - (block.rows * block.base.lower.reshape(block.rows.shape)).sum(axis=1)
    return room if np.isfinite(room).all() else None
