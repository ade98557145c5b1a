"""Whether a point and its duals are optimal."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fwmodel.arrays import EPSILON, SPECK, Array, Index, length
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.lowering.centring import Centring
from fwmodel.oracles.base import Block
from fwmodel.smooth.elementwise import AbsPower, PosPower
from fwmodel.verify.allowances import (
    COARSEST_VALUE,
    FAR_OUT,
    FORGIVEN,
    NOISIEST,
    RESOLUTION,
    ROUND_OFF,
    SMALLEST_ENTRY,
)
from fwmodel.verify.enclosure import enclosure, stated_box
from fwmodel.verify.evaluation import Evaluation, Spread
from fwmodel.verify.lagrangian import Lagrangian
from fwmodel.verify.oracle_bound import Tangents, oracle_bound
from fwmodel.verify.specks import Specks
from fwmodel.verify.valleys import valley_residual


@dataclass(frozen=True)
class Question:
    """`graph` is the problem before presolve. `given_sets` are the user's oracles, with their columns."""

    graph: Graph
    tol: float
    is_convex: bool = True
    given_sets: list[tuple[Index, Block]] = field(default_factory=list)
    centring: Centring | None = None

    @property
    def given(self) -> Index:
        return np.concatenate([np.zeros(0, dtype=np.int64), *(columns for columns, _ in self.given_sets)])


@dataclass(frozen=True)
class Candidate:
    """A point by column, and duals by slot, that the solver proposes.

    `gap` is the solver's own estimate, which can deny `optimal` but never grant it. `allowed` is the gap that
    `gap_reduction` asks for. Without `tangents`, a bound is sought from the duals and a box around the set.
    """

    values: Array
    duals: Array
    gap: float = 0.0
    allowed: float | None = None
    tangents: Tangents | None = None


@dataclass(frozen=True)
class Verdict:
    """Of the objective to minimize. `failure` names the first test that fails, and is empty if none does.

    `excess` is the violation in the rows' own units. It is measured only for a library's answer that passes.
    """

    value: float
    gap: float
    bound: float | None
    violation: float
    duals: Array
    failure: str
    is_zero: bool = False
    round_off: float = 0.0
    excess: float = 0.0

    @property
    def is_optimal(self) -> bool:
        return not self.failure


def check_optimality(question: Question, candidate: Candidate) -> Verdict:
    return _Test(question, candidate).verdict()


class _Test:
    def __init__(self, question: Question, candidate: Candidate) -> None:
        self.question, self.candidate, self.graph = question, candidate, question.graph
        self.point = Evaluation(question.graph, candidate.values, question.tol)
        self.value, self.tol = self.point.value, question.tol
        self.allowed, self.resolution = self.tol * abs(self.value), 0.0
        if candidate.allowed is not None:
            self.allowed = candidate.allowed
            self.tol = (
                float(np.clip(self.allowed / np.float64(abs(self.value)), self.tol, 1.0))
                if self.value
                else self.tol
            )

    def verdict(self) -> Verdict:
        violation, candidate = self.point.violation, self.candidate
        if violation == np.inf:
            return Verdict(
                self.value, np.inf, None, violation, candidate.duals, "the point is outside an atom's domain"
            )
        bound = (
            oracle_bound(candidate.tangents) if candidate.tangents and self.question.is_convex else -np.inf
        )
        verdict = self._at_the_floor() or self._within_allowed(bound)
        if verdict.failure and violation <= self.question.tol and self.allowed < self.zero >= abs(self.value):
            self.allowed = self.zero
            again = self._at_the_floor() or self._within_allowed(bound)
            verdict = replace(again, is_zero=True) if again.is_optimal else verdict
        # A constant that the other terms cancel, as a shift leaves one, takes digits from the bound too.
        noise = RESOLUTION * abs(float(self.graph.objective.offset[0]))
        if verdict.bound is not None and noise > FORGIVEN * self.allowed and not verdict.is_zero:
            verdict = replace(verdict, bound=verdict.bound - noise, gap=verdict.gap + noise)
        if verdict.failure:
            return replace(verdict, round_off=float(self.point.round_off.of(self.graph.objective)[0]))
        excess = self.point.excess if violation and not candidate.tangents else 0.0
        return replace(verdict, round_off=max(self.resolution, noise), excess=excess)

    def _at_the_floor(self) -> Verdict | None:
        """An objective at the least that its atoms can be needs no constraint to hold it there."""
        graph, violation = self.graph, self.point.violation
        if violation > self.question.tol or graph.owner[graph.objective.cols].min(initial=0) < 0:
            return None
        form = graph.objective.flattened()
        ends = np.where(form.vals > 0, graph.lower[form.cols], graph.upper[form.cols])
        floor = min(float(form.offset[0] + form.vals @ ends), self.value)
        if self.value - floor > self.allowed:
            return None
        return Verdict(self.value, self.value - floor, floor, violation, np.zeros(graph.slot_count), "")

    def _within_allowed(self, bound: float) -> Verdict:
        value, duals = self.value, self._without_far_prices()
        if not self.graph.conditions and not self.point.violation and abs(value - bound) <= self.allowed:
            return Verdict(value, max(value - bound, 0.0), min(bound, value), 0.0, duals, "")
        first = Lagrangian(self.point, duals, by_tangents=True)
        verdict = self._with(first, bound)
        smooth = [node for node in self.graph.nodes if not isinstance(node.function, Kinked)]
        if (
            verdict.is_optimal
            or verdict.violation > self.question.tol
            or self.point.in_conditions.issuperset(smooth)
        ):
            return verdict
        # Where a slope turns faster than x's digits can show, the duals' own slopes give the better tangents.
        second = Lagrangian(self.point, duals, by_tangents=False)
        for lagrangian in (lambda: second, second.with_residual_absorbed):
            if (other := self._with(lagrangian(), bound)).is_optimal:
                return other
            verdict = min(verdict, other, key=lambda each: each.gap)
        return verdict

    def _without_far_prices(self) -> Array:
        """Round-off in the dual of a limit like 10³⁰ would be worth more than the whole objective."""
        duals = self.candidate.duals
        for condition, rows in self.point.rows.items():
            if condition.cone == Cone.NONPOSITIVE:
                is_far = duals[condition.slots] * -rows > self.allowed / self.tol
                if is_far.any():
                    duals = duals.copy()
                    duals[condition.slots[is_far]] = 0.0
        return duals

    def _with(self, lagrangian: Lagrangian, bound: float) -> Verdict:
        value, violation, allowed = self.value, self.point.violation, self.allowed
        if not (np.isfinite(lagrangian.residual).all() and np.isfinite(lagrangian.slack)):
            return Verdict(value, np.inf, None, violation, self.candidate.duals, "a slope is infinite")
        if self.question.is_convex and not self.candidate.tangents:
            bound = self._box_bound(lagrangian)
        gain, rough = max(lagrangian.gain, -lagrangian.slack), allowed / self.tol**0.5
        if bound - value > gain + rough:  # The model that gave the bound is not this problem.
            bound = -np.inf
        if 0 < bound - value <= COARSEST_VALUE * abs(value) and not violation:
            bound = value  # Only round-off puts a bound above a feasible point, as in a near-exact fit.
        gap = max(abs(value - bound), gain)
        if not self.question.is_convex:
            gap = max(self.candidate.gap, gain)
            failure = "the gap is too large" if gap > allowed else ""
        elif gap <= allowed:
            # A proved gap is of second order in x's error, and the duals are of first order.
            is_poor = self._estimate(lagrangian, self.tol**0.5, rough, is_proved=True) > rough
            failure = "the duals are not optimal" if is_poor else ""
        else:
            estimate, failure = self._unproved(lagrangian, gain, allowed)
            if not failure or bound == -np.inf:
                gap, bound = estimate, -np.inf
        if violation > self.question.tol:
            failure = "a constraint is violated"
        proved = None if bound == -np.inf else bound if violation else min(bound, value)
        return Verdict(value, gap, proved, violation, lagrangian.duals, failure)

    def _unproved(self, lagrangian: Lagrangian, gain: float, allowed: float) -> tuple[float, str]:
        """The estimated gap, and the test that fails."""
        centring, x = self.question.centring, self.point.values
        sizes = centring.sizes(x) if centring else x
        resolution = self.resolution = RESOLUTION * length(lagrangian.magnitudes * sizes)
        coarsest = max(COARSEST_VALUE * abs(self.value), allowed)
        is_gainful = gain > allowed and self.point.violation > FORGIVEN * self.tol
        allowed += min(resolution, coarsest)
        estimate = self._estimate(lagrangian, max(FORGIVEN * self.tol, ROUND_OFF), allowed)
        gap = max(estimate, gain, self.candidate.gap)
        if is_gainful or not gap <= allowed:
            return gap, "the gap is too large"
        if resolution > 4 * coarsest:
            return resolution, "round-off in the value is too large"
        if self._rests_on_specks(lagrangian):
            return gap, "the answer rests on entries that are as small as round-off"
        is_open = np.ones(self.graph.width, dtype=bool)
        is_open[self.question.given] = False
        if valley_residual(lagrangian, is_open, FORGIVEN * allowed) > min(self.tol**0.5, FORGIVEN):
            return gap, "the objective still falls along nearly collinear columns"
        return gap, ""

    def _rests_on_specks(self, lagrangian: Lagrangian) -> bool:
        """Round-off in place of a zero can stop a ray at 10¹⁶, and leave an optimum there."""
        x = self.point.values * self.point.is_variable
        if np.abs(x).max(initial=0.0) < FAR_OUT:
            return False
        by_columns, ones = length(Specks(self.graph).column_lengths * x), np.ones(x.size)
        worth = sum(
            float(np.abs(duals) @ np.minimum(np.sqrt(form.row_energy(ones)) * length(x), by_columns))
            for form, duals in lagrangian.terms
        )
        return SPECK * worth > max(0.01 * abs(self.value), self.allowed)

    def _estimate(
        self, lagrangian: Lagrangian, forgiven: float, enough: float, is_proved: bool = False
    ) -> float:
        """Complementarity, plus what the residual is worth. Each stage costs more, and can only lower it."""
        x, sizes = self.point.values, np.abs(lagrangian.residual)
        sizes[self.question.given] = 0.0
        slack = max(lagrangian.slack, 0.0)
        if is_proved and (estimate := slack + float(sizes @ np.abs(x) + sizes.sum())) <= enough:
            return estimate
        room = self._room(lagrangian, *stated_box(self.graph))
        reach = np.abs(x)
        np.minimum(np.maximum(reach, 1.0, out=reach), room, out=reach)
        if (
            not is_proved
            and (is_drawn := (sizes > self.tol**0.5 * lagrangian.magnitudes) & (room > reach)).any()
        ):
            reach = np.where(is_drawn, np.clip(self.point.spans, reach, room), reach)
        if (estimate := slack + float(sizes @ reach)) <= enough:
            return estimate
        # Where the terms cancel to the tolerance, nothing draws an entry beyond its own size.
        reach = np.where(sizes <= self.tol * lagrangian.magnitudes, np.minimum(reach, np.abs(x)), reach)
        sizes = np.maximum(sizes - forgiven * lagrangian.magnitudes, 0.0)
        if (estimate := slack + float(sizes @ reach)) <= enough:
            return estimate
        if not (is_proved or self.candidate.tangents):
            return estimate  # No Newton step has probed a library's answer, which may lie far along a ray.
        steady, whole = lagrangian.curvatures
        noise = RESOLUTION * np.sqrt(whole) * length(np.sqrt(whole) * x)
        sizes -= np.minimum(
            noise, sizes if is_proved else np.minimum(sizes, NOISIEST * lagrangian.magnitudes)
        )
        # Over the curvature, a residual's worth is of second order, and would pass duals with one digit.
        moves = sizes / (whole * self.tol**0.25 if is_proved else steady)
        return slack + float(sizes @ np.fmin(reach, moves))

    def _room(self, lagrangian: Lagrangian, lower: Array, upper: Array) -> Array:
        """How far each column can move the way that the residual draws it. It overwrites the box."""
        x, residual = self.point.values, lagrangian.residual
        room = np.subtract(upper, x, out=upper)
        np.subtract(x, lower, out=room, where=residual > 0)
        room[residual == 0] = 0.0
        return np.maximum(room, 0.0, out=room)

    def _box_bound(self, lagrangian: Lagrangian) -> float:
        box = enclosure(self.graph, self.value)
        worth = float(np.abs(lagrangian.residual) @ self._room(lagrangian, *box))
        return min(self.value - lagrangian.slack - worth, self.value) if worth < np.inf else -np.inf

    @cached_property
    def zero(self) -> float:
        """The size up to which the objective is zero: what changes too small to count would do to it."""
        point, objective = self.point, self.graph.objective
        sizes, energies, offset = np.abs(point.values), np.zeros(point.values.size), 1.0
        for node in self.graph.nodes:
            node.argument.add_column_energy(np.ones(node.slots.size), energies)
            offset = max(offset, float(np.abs(node.argument.offset).max()))
        # Neither huge coefficients nor a drift along a null direction may make such a move large for an atom.
        share, unit = FORGIVEN * min(self.tol, 1e-6), energies**-0.5
        small = share * np.minimum(np.clip(sizes, SMALLEST_ENTRY**0.5, 1.0), unit)
        small += np.minimum(RESOLUTION * sizes, share * offset * unit)
        spread = Spread(point, small, 4 * RESOLUTION)
        noise = float(np.abs(objective.vals) @ spread.columns(objective)[objective.cols])
        weights = np.zeros(sizes.size)
        weights[objective.cols] = np.abs(objective.vals)
        for node in self.graph.nodes:
            function, weight = node.function, weights[node.columns]
            if isinstance(function, AbsPower | PosPower) and function.p > 2:
                # A higher power need fall no further than a square would.
                noise += share**2 * float(weight @ function.value(spread.of(node.argument) / share))
            elif not isinstance(function, Kinked) and function.width == 1:
                # A loss that only tends to zero, such as log(1 + eᶻ), is zero when lost beside log 2.
                start = np.abs(node.value_at(np.zeros(node.slots.size)))
                noise += EPSILON * float((weight * np.nan_to_num(start, posinf=0.0)).max())
        return noise + RESOLUTION * abs(float(objective.offset[0]))
