"""Blocks spelled in CVXPY, to test their oracles against."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Block
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.chains import Chains
from fwmodel.oracles.groups import Groups, SecondOrderCones
from fwmodel.oracles.penalties import Entropy
from fwmodel.oracles.product import Product
from fwmodel.oracles.ranked import Ranked, RankedLimit
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.spectral import Spectral
from fwmodel.oracles.squared_norm import SquaredNorm
from fwmodel.oracles.support import Support
from fwmodel.oracles.transformed import Rescaled, Rotated
from fwmodel.oracles.transport import Transport
from tests.oracles.cases import SPECTRAL


def spell(block, v):
    """The block's penalty and constraints in CVXPY, from its data alone."""
    match block:
        case Separable(lower, upper, kink, ridge, curved):
            penalty = 0
            if kink:
                penalty += kink.up @ cp.pos(v - kink.at) + kink.down @ cp.neg(v - kink.at)
            if ridge:
                penalty += ridge.curvature @ cp.square(v - ridge.centre) / 2
            if isinstance(curved, Entropy):
                penalty -= curved.weights @ cp.entr(v - curved.centre)
            elif curved:
                penalty += curved.weights @ cp.abs(v - curved.centre) ** curved.p
            return penalty, between(lower, v, upper)
        case Budget(base, rows, least, most):
            usage = cp.sum(cp.multiply(rows, v.reshape(rows.shape, order="C")), axis=1)
            penalty, constraints = spell(base, v)
            return penalty, constraints + between(least, usage, most)
        case Ball(base, q, centre, radii):
            unit = (v.reshape(radii.shape, order="C") - centre) / radii
            penalty, constraints = spell(base, v)
            return penalty, constraints + [cp.pnorm(unit[k], q) <= 1 for k in range(len(radii))]
        case Chains(base, up, down):
            (penalty, constraints), steps = spell(base, v), cp.diff(v)
            for prices, moves in ((up[:-1], steps), (down[:-1], -steps)):
                penalty += np.where(prices < np.inf, prices, 0) @ cp.pos(moves)
                constraints += between(
                    np.full(moves.size, -np.inf), moves, np.where(prices < np.inf, np.inf, 0)
                )
            return penalty, constraints
        case Ranked(weights, within, by_size):
            if by_size:
                return cp.dotsort(cp.abs(v), weights), between(-within.upper, v, within.upper)
            return cp.dotsort(v, weights), spell(within, v)[1]
        case RankedLimit(penalty, level):
            total, constraints = spell(penalty, v)
            return 0, [*constraints, total <= level]
        case Transport(base, least, most, height):
            (penalty, constraints), plan = spell(base, v), v.reshape((height, -1), order="C")
            sums = cp.hstack([cp.sum(plan, axis=1), cp.sum(plan, axis=0)])
            return penalty, constraints + between(least, sums, most)
        case SquaredNorm(within, p, scale, centre):
            penalty, constraints = spell(within, v)
            return penalty + cp.pnorm(cp.multiply(scale, v - centre), p) ** 2, constraints
        case Groups(inner, counts):
            norms = cp.hstack([cp.norm(v[end - n : end]) for n, end in zip(counts, counts.cumsum())])
            if isinstance(inner, Ball):
                return 0, [cp.pnorm(norms / inner.radii[0], inner.q) <= 1]
            return (inner.kink.up @ norms, []) if inner.kink else (0, [norms <= inner.upper])
        case SecondOrderCones(count, width):
            return 0, [cp.norm(v[k + 1 : k + width]) <= v[k] for k in range(0, count * width, width)]
        case Support(Budget(_, rows, _, most)):
            runs = v.reshape(rows.shape, order="C")
            return sum(cp.sum_largest(runs[k], int(count)) for k, count in enumerate(most)), []
        case Support(Ball(_, q, _, radii)):
            runs = cp.multiply(radii, v.reshape(radii.shape, order="C"))
            return sum(cp.pnorm(runs[k], q / (q - 1) if q > 1 else "inf") for k in range(len(radii))), []
        case Spectral(_, layout, name):
            units = layout.unpack(np.eye(block.size))
            if layout.is_complex:  # the real embedding holds each eigenvalue twice
                units = np.block([[units.real, -units.imag], [units.imag, units.real]])
            matrix = (v @ units.reshape(block.size, -1)).reshape(units.shape[1:], order="C")
            counts_twice = layout.is_complex and name not in ("spectral ball", "lambda_max")
            return SPECTRAL[name][1](matrix / (1 + counts_twice))
        case Rescaled(inner, scale, shift):
            return spell(inner, cp.multiply(scale, v) + shift)
        case Rotated(inner, basis):
            return spell(inner, v @ basis)
        case Product():
            penalties, constraints = zip(*[spell(part, v[where]) for part, where in block])
            return sum(penalties), sum(constraints, [])


def between(lower, v, upper):
    above, below = np.isfinite(lower), np.isfinite(upper)
    constraints = [v[above] >= lower[above]] if above.any() else []
    return constraints + ([v[below] <= upper[below]] if below.any() else [])


@dataclass
class Reference:
    """A block beside its CVXPY spelling."""

    block: Block

    def __post_init__(self):
        size = self.block.size
        self.v, self.cost, self.metric = (
            cp.Variable(size),
            cp.Parameter(size),
            cp.Parameter(size, nonneg=True),
        )
        penalty, self.constraints = spell(self.block, self.v)
        self.penalty = cp.Constant(0) + penalty

    @cached_property
    def problem(self):
        objective = self.cost @ self.v + self.penalty + self.metric @ cp.square(self.v) / 2
        return cp.Problem(cp.Minimize(objective), self.constraints)

    def minimum(self, cost, metric):
        """min ⟨cost, v⟩ + g(v) + ½·Σ metric·v²."""
        self.cost.value, self.metric.value = cost, metric
        self.problem.solve(cp.CLARABEL)
        return self.problem.solution.opt_val

    def check_feasible(self, point):
        assert point.shape == (self.block.size,) and np.isfinite(point).all()
        self.v.save_value(point)
        for constraint in self.constraints:
            assert np.max(constraint.expr.value) <= 1e-13 * max(1, np.abs(point).max())
        base = getattr(self.block, "within", self.block)
        if isinstance(base := getattr(base, "base", base), Separable):
            assert (point >= base.lower).all() and (point <= base.upper).all()

    def value(self, point):
        self.check_feasible(point)
        value = float(self.penalty.value)
        assert abs(self.block.value(point) - value) <= 1e-13 + 1e-12 * abs(value)
        return value
