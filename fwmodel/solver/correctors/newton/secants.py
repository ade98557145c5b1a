"""Curvature that the Hessian misses, learned from steps that the line search had to cut short.

A residual on the straight part of a loss, such as Huber's, has no curvature until the step reaches its
kink. Without a memory of those kinks, Newton's method would find them one step at a time.
"""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import Diagonal, DiagonalPlusRankOnes, LinearMap
from fwmodel.solver.dual_estimates import is_rough
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.segment import Segment

FADE = 0.2
# Multiples of the step taken at which to look for kinks.
REACHES = np.array([2.0, 8.0, 64.0, 1024.0])


class Secants:
    """Extra diagonal curvature, by term."""

    def __init__(self) -> None:
        self._extras: dict[int, Array] = {}

    def added_to(self, weights: list[LinearMap]) -> list[LinearMap]:
        """The terms' Hessians, with what has been learned."""
        weights = list(weights)
        for position, extra in self._extras.items():
            known = weights[position] if position < len(weights) else None
            if isinstance(known, Diagonal) and known.entries.size == extra.size:
                weights[position] = Diagonal(known.entries + extra)
            elif isinstance(known, DiagonalPlusRankOnes) and known.entries.size == extra.size:
                weights[position] = DiagonalPlusRankOnes(known.entries + extra, known.bends)
        return weights

    def fade(self, factor: float = FADE) -> None:
        self._extras = {position: factor * extra for position, extra in self._extras.items()}

    def learn(self, segment: Segment, size: float) -> bool:
        """Look along the segment beyond `size`. Returns whether any entry was stiffer than it seemed."""
        start, has_learned = segment.start, False
        reaches = np.unique(np.minimum(size * REACHES, 1.0))
        for position, term in enumerate(start.objective.smooth.terms):
            known = start.hessians[position]
            if (
                term.is_quadratic
                or is_rough(term)
                or isinstance(term, EnvelopeTerm)
                or not isinstance(known, Diagonal | DiagonalPlusRankOnes)
            ):
                continue
            image, pull, change = start.images[position], start.pulls[position], segment.changes[position]
            expected, extra = known.apply(change), np.zeros(image.size)
            # A row that is overshot may pull without limit. In the end its pull will be like the others'.
            most = 2 * np.abs(pull).max() or np.inf
            for reach in reaches:
                surprise = (term.pull(image + reach * change) - pull - reach * expected) * np.sign(change)
                extra = np.fmax(extra, np.minimum(surprise, most) / np.abs(reach * change))
            extra[np.abs(change) <= 1e-6 * np.abs(change).mean()] = 0.0
            before = self._extras.get(position)
            self._extras[position] = (
                extra if before is None or before.size != extra.size else np.maximum(before, extra)
            )
            has_learned |= bool(extra.any())
        return has_learned
