"""Curvature for the kinks that a Newton step is about to meet.

An envelope's row has no curvature until the step reaches its limit or its kink, so Newton's method would
find those rows one step at a time. Here each gets the curvature weight/distance² of a logarithmic barrier.
The weight rises when steps are cut short, and fades as they succeed.
"""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import Diagonal, DiagonalPlusRankOnes, LinearMap
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Role
from fwmodel.oracles.budget import Budget, face_along
from fwmodel.oracles.groups import Groups
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.support import Support
from fwmodel.solver.multipliers.envelope import Envelope

# The barrier's weight, as a share of what the last step gained.
SHARE = 0.03


class Lookahead:
    def __init__(self) -> None:
        self.weight = 0.0

    def learn(self, size: float, decrease: float) -> None:
        """From a step that the line search cut to `size`, and that lowered φ by `decrease`."""
        if size < 0.3:
            self.weight = max(min(10 * self.weight, 100 * decrease), SHARE * decrease)
        else:
            self.weight = min(self.weight * (0.15 if size > 0.9 else 0.6), SHARE * decrease)

    def stiffened(self, envelope: Envelope, image: Array, hessian: LinearMap) -> LinearMap:
        block, penalty = envelope.coupling.block, envelope.penalty
        if (
            not self.weight > 0
            or envelope.coupling.inner
            or not isinstance(hessian, Diagonal | DiagonalPlusRankOnes)
        ):
            return hessian
        split = envelope.split(image)
        assert split.proximal
        if isinstance(block, Support):
            return (
                self._near_the_top(block, split.argument + envelope.multiplier / penalty, penalty) or hessian
            )
        point = split.proximal.point
        if isinstance(block, Separable):
            distances = (
                np.abs(point - block.kink.at)
                if block.kink
                else np.minimum(point - block.lower, block.upper - point)
            )
            return Diagonal(np.maximum(hessian.entries, self._curvature(distances, penalty)))
        if isinstance(block, Groups) and not block.has_linear_oracle:
            distances = np.repeat(
                np.sqrt(np.add.reduceat(point**2, np.cumsum(block.counts) - block.counts)), block.counts
            )
            extra = self._curvature(distances, penalty) * (1 - hessian.entries / penalty)
            return DiagonalPlusRankOnes(hessian.entries + extra, getattr(hessian, "bends", []))
        return hessian

    def _curvature(self, distances: Array, penalty: Array) -> Array:
        return np.fmin(self.weight / distances**2, penalty)

    def _near_the_top(self, block: Support, target: Array, penalty: Array) -> LinearMap | None:
        """For a maximum, or a sum of the largest: the distances are from the level that the largest reach."""
        dual = block.dual
        if not (isinstance(dual, Budget) or (isinstance(dual, Ball) and dual.q == 1)):
            return None
        forces = dual.prox(-target, np.zeros(target.size), 1 / penalty).forces()
        if isinstance(dual, Budget):
            distances, normals = np.abs(forces[Role.BOUNDS]), dual.rows
        else:
            heights = forces[Role.SET].reshape(dual.radii.shape) * dual.radii
            levels = np.abs(heights).max(axis=1, keepdims=True)
            distances = ((levels - np.abs(heights)) / dual.radii).ravel() + np.abs(forces[Role.BOUNDS])
            normals = np.sign(heights) / dual.radii
        face = face_along(self._curvature(distances, penalty), normals)
        return face.response if face.index.size == target.size else None
