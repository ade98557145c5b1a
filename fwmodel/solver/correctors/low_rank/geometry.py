"""A matrix block in terms of one factor W, after Burer and Monteiro.

A semidefinite matrix is W·Wᴴ. A rectangular one is L·Rᴴ, where W stacks L on R, and its nuclear norm is the
least ‖W‖²/2. So each block is a ridge on W, limits on ‖W‖², or fixed lengths for the rows of W.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fwmodel.arrays import Array
from fwmodel.oracles.base import Block
from fwmodel.oracles.completions import Completed
from fwmodel.oracles.decompositions import Decomposition, Factors
from fwmodel.oracles.elliptope import Elliptope
from fwmodel.oracles.layouts import Rectangular, Symmetric
from fwmodel.oracles.spectral import Spectral

# A column this short, in squared length beside the longest, is round-off.
VANISHED = 1e-14


@dataclass(frozen=True, eq=False)
class Geometry:
    """g is ridge·‖W‖² where least ≤ ‖W‖² ≤ most. For an elliptope the limits hold for each row instead."""

    block: Spectral | Elliptope | Completed
    ridge: float = 0.0
    least: float = 1.0
    most: float = 1.0

    @classmethod
    def of(cls, block: Block) -> "Geometry | None":
        if isinstance(block, Elliptope):
            return cls(block)
        if isinstance(block, Completed):
            return cls(block, block.weight / 2, 0.0, 2 * block.radius)
        if not isinstance(block, Spectral) or not (trace := block.as_trace()):
            return None
        halves = 2 if isinstance(block.layout, Rectangular) else 1
        return cls(block, trace.weight / halves, trace.least * halves, trace.most * halves)

    @cached_property
    def layout(self) -> Rectangular | Symmetric:
        return self.block.layout

    @cached_property
    def by_row(self) -> bool:
        return isinstance(self.block, Elliptope)

    @cached_property
    def height(self) -> int:
        layout = self.layout
        return layout.height + layout.width if isinstance(layout, Rectangular) else layout.rank

    def sides(self, factor: Array) -> tuple[Array, Array]:
        """L and R."""
        if isinstance(self.layout, Rectangular):
            return factor[: self.layout.height], factor[self.layout.height :]
        return factor, factor

    def point(self, factor: Array) -> Array:
        """The block's entries."""
        if isinstance(self.block, Elliptope):
            return self.block.gram(factor)
        left, right = self.sides(factor)
        if isinstance(self.block, Completed):
            return self.block.completions.hold(left, right)
        return self.layout.pack(left @ right.conj().T)

    def factor(self, point: Array) -> Array | None:
        """A factor of the block's entries, or None if their rank is not low."""
        if isinstance(self.block, Completed):
            return self.balanced(np.vstack(self.block.completions.factors(point)))
        matrix = self.layout.unpack(point)
        if isinstance(self.block, Elliptope):
            matrix /= np.outer(self.block.roots, self.block.roots)
        decomposition = Decomposition(matrix, isinstance(self.layout, Symmetric))
        found = decomposition.thin() or (decomposition.full() if self.by_row else None)
        return None if found is None else self._joined(found)

    def balanced(self, factor: Array) -> Array:
        """The factor of the same matrix whose columns are orthogonal and fall in length."""
        if isinstance(self.layout, Symmetric):
            basis, lengths, _ = np.linalg.svd(factor, full_matrices=False)
            return self._joined(Factors(basis, lengths**2, basis.conj().T))
        (left, first), (right, second) = map(np.linalg.qr, self.sides(factor))
        turn, spectrum, back = np.linalg.svd(first @ second.conj().T, full_matrices=False)
        return self._joined(Factors(left @ turn, spectrum, back @ right.conj().T))

    def _joined(self, factors: Factors) -> Array:
        left, spectrum, right = factors
        kept = spectrum > VANISHED * spectrum.max(initial=0.0)
        whole = left if isinstance(self.layout, Symmetric) else np.vstack([left, right.conj().T])
        return np.ascontiguousarray(whole[:, kept] * np.sqrt(spectrum[kept]))

    def inner(self, first: Array, second: Array) -> Any:
        """The inner product over what one limit covers: a column of them by row, or else a number."""
        if self.by_row:
            return np.einsum("ij,ij->i", first.view(float), second.view(float))[:, None]
        return np.vdot(first, second).real

    def retracted(self, factor: Array, held: float | None) -> Array:
        """Scaled into the limits, or onto the one that is `held`."""
        if self.least == 0 and self.most == np.inf:
            return factor
        squared = self.inner(factor, factor)
        wanted = 1.0 if self.by_row else held or min(max(float(squared), self.least), self.most)
        return factor * np.sqrt(wanted / squared) if self.by_row or squared else factor

    def pressed(self, factor: Array, slope: Array) -> tuple[float | None, Array]:
        """The limit that the slope presses W against, if any, and its multiplier."""
        squared = self.inner(factor, factor)
        if not (self.by_row or squared):
            return None, np.zeros(())
        multiplier = -self.inner(factor, slope) / squared
        if self.least == self.most or (multiplier > 0 and squared >= self.most * (1 - 1e-12)):
            return self.most, multiplier
        if multiplier < 0 and squared <= self.least * (1 + 1e-12):
            return self.least, multiplier
        return None, np.zeros(())
