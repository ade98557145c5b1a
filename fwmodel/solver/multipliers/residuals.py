"""A point of an augmented Lagrangian, judged by the problem with h itself."""

from functools import cached_property

import numpy as np

from fwmodel.arrays import EPSILON, Array
from fwmodel.model import Model
from fwmodel.oracles.separable import Separable
from fwmodel.solver.equilibration import Equilibration
from fwmodel.solver.feasibility import shortfall
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.objective import Point


class Residuals:
    """`value` has the nonsmooth terms themselves in place of their envelopes, and no constraints."""

    def __init__(self, point: Point, model: Model, equilibration: Equilibration) -> None:
        self.point, self.model, self.equilibration = point, model, equilibration
        count = len(model.smooth.terms)
        self.terms = [term for term in point.objective.smooth.terms if isinstance(term, EnvelopeTerm)]
        self.splits = [term.function.split(image) for term, image in zip(self.terms, point.images[count:])]
        self.value = model.smooth.value(point.x, point.images[:count]) + point.penalty
        for coupling, split in zip(model.couplings, self.splits):
            self.value += 0.0 if coupling.is_constraint else coupling.block.value(split.argument)

    @property
    def multipliers(self) -> list[Array]:
        """Those of a set that is slack are zero, whatever round-off its projection left."""
        found = []
        for coupling, term, split in zip(self.model.couplings, self.terms, self.splits):
            is_inexact = coupling.is_constraint and not isinstance(coupling.block, Separable)
            move = np.abs(split.multiplier / term.function.penalty).max()
            is_noise = is_inexact and move <= 20 * EPSILON * np.abs(split.argument).max()
            found.append(0 * split.multiplier if is_noise else split.multiplier)
        return found

    @property
    def movement(self) -> float:
        """How far the multipliers are about to move, in units of φ."""
        return sum(
            float(term.function.penalty @ split.residual**2) for term, split in zip(self.terms, self.splits)
        )

    @cached_property
    def sizes(self) -> list[Array]:
        typical = self.equilibration.typical(self.point.x)
        return [self.equilibration.rows(coupling, self.point.x, typical) for coupling in self.model.couplings]

    @cached_property
    def shortfalls(self) -> list[Array]:
        return [
            shortfall(coupling, split.argument, term.function.penalty)
            if coupling.is_constraint
            else 0 * split.residual
            for coupling, term, split in zip(self.model.couplings, self.terms, self.splits)
        ]

    @property
    def violation(self) -> float:
        return max(float(np.abs(missing / size).max()) for missing, size in zip(self.shortfalls, self.sizes))

    @property
    def primal(self) -> Array:
        """Of each coupling, the largest entry of Kx − s relative to its row's size."""
        return np.array([np.abs(split.residual / size).max() for split, size in zip(self.splits, self.sizes)])

    @property
    def priced_violation(self) -> float:
        """To first order, how far the violation has let the value fall below the optimum."""
        return sum(
            float(np.abs(split.multiplier) @ np.abs(missing))
            for split, missing in zip(self.splits, self.shortfalls)
        )

    @property
    def excess(self) -> float:
        """The part of the gap that no work on the inner problem can remove."""
        return max(self.value - self.point.value, self.priced_violation)
