"""Carries the solver's proposals to the check, in the statement's columns and slots, and keeps the best."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from fwmodel.arrays import Array
from fwmodel.canon.canonical import Canonical, balance
from fwmodel.canon.general.program import GeneralProgram
from fwmodel.canon.ir.graph import Graph
from fwmodel.deadline import OutOfTime
from fwmodel.model import Model
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.proposals import Outcome
from fwmodel.solver.settings import CLOSE_CALL, NOISE_LEVELS, SNAP_LEVELS
from fwmodel.verify.enclosure import stated_box
from fwmodel.verify.evaluation import Evaluation
from fwmodel.verify.infeasibility import check_infeasibility, impossible_rows
from fwmodel.verify.optimality import Candidate, Question, Verdict, check_optimality
from fwmodel.verify.oracle_bound import Tangents
from fwmodel.verify.unboundedness import check_ray, check_unboundedness


@dataclass(frozen=True)
class Decision:
    """`status` is empty unless the check has granted one. `verdict` goes with a point to return."""

    status: str = ""
    graph: Graph | None = None
    values: Array | None = None
    duals: Array | None = None
    verdict: Verdict | None = None
    ray: Array | None = None
    outcome: Outcome | None = None
    library: str | None = None


class Referee:
    """The only place where `optimal`, `infeasible` and `unbounded` are granted."""

    def __init__(self, tol: float) -> None:
        self.tol, self.decision = tol, Decision()
        self._ray: Array | None = None

    @property
    def has_decided(self) -> bool:
        return bool(self.decision.status)

    def offer_point(
        self, question: Question, candidate: Candidate, outcome: Outcome | None, library: str | None
    ) -> Verdict | None:
        """None if the point completes the proof of unboundedness."""
        if self.offer_feasible(question, candidate.values, library):
            return None
        verdict, best = check_optimality(question, candidate), self.decision.verdict
        if verdict.violation == np.inf or (self.has_decided and not verdict.is_optimal):
            return verdict
        if verdict.is_optimal or best is None or self._distance(verdict) <= self._distance(best):
            status = cp.OPTIMAL if verdict.is_optimal else ""
            self.decision = Decision(
                status, question.graph, candidate.values, verdict.duals, verdict, None, outcome, library
            )
        return verdict

    def offer_farkas(self, question: Question, values: Array, duals: Array, library: str | None) -> bool:
        if (certificate := check_infeasibility(question, values, duals)) is not None:
            self.decision = Decision(cp.INFEASIBLE, question.graph, values, certificate, library=library)
        return certificate is not None

    def offer_ranges(self, question: Question) -> None:
        if (certificate := impossible_rows(question.graph)) is not None:
            self.decision = Decision(
                cp.INFEASIBLE, question.graph, np.zeros(question.graph.width), certificate
            )

    def offer_ray(self, question: Question, values: Array, direction: Array) -> bool:
        """Whether the direction verifies. The status needs a feasible point too."""
        if is_ray := check_ray(question, direction, values):
            self._ray = direction
        return is_ray

    def offer_feasible(self, question: Question, values: Array, library: str | None) -> bool:
        if self._ray is not None and check_unboundedness(question, self._ray, values):
            self.decision = Decision(cp.UNBOUNDED, ray=self._ray, library=library)
        return self.decision.status == cp.UNBOUNDED

    def _distance(self, verdict: Verdict) -> tuple[float, float]:
        """A point so far out that its value is round-off must not pass for the best."""
        if verdict.violation <= self.tol:
            return self.tol, verdict.value + verdict.round_off
        return verdict.violation, verdict.gap


@dataclass(frozen=True)
class ModelCheck:
    """For a solve by our own oracles. `settle_feasibility` solves the side problem, and offers its answer."""

    referee: Referee
    question: Question
    canonical: Canonical
    model: Model
    settle_feasibility: Callable[[], bool]

    def accepts(self, outcome: Outcome) -> bool:
        try:
            return self._accepts(outcome)
        except OutOfTime:  # The duals and the bound need an oracle. The point is still worth returning.
            duals = np.append(1.0, np.zeros(self.canonical.lowered.graph.slot_count - 1))
            candidate = Candidate(self.canonical.columns(outcome.x), duals, np.inf)
            self.referee.offer_point(self.question, candidate, outcome, self._library)
            raise

    def _accepts(self, outcome: Outcome) -> bool:
        model, wrapper, values = self.model, self.model.wrapper, self.canonical.columns(outcome.x)
        envelopes = [term.function for term in outcome.envelopes]
        tangents = Tangents(
            model,
            outcome.x,
            outcome.touches,
            [part.multiplier for part in envelopes],
            [part.penalty for part in envelopes],
        )
        allowed = None if outcome.allowed is None else wrapper.gap(outcome.value, outcome.allowed)
        candidate = Candidate(
            values,
            duals_of(self.canonical, outcome, values),
            wrapper.gap(outcome.value, outcome.gap),
            allowed,
            tangents,
        )
        self.referee.offer_point(self.question, candidate, outcome, self._library)
        return self.referee.has_decided

    def accepts_ray(self, x: Array, direction: Array) -> bool:
        # Far out, an eliminated epigraph variable is on the straight part of its kink.
        step = direction / np.abs(direction).max() * 1e6 * (1 + np.abs(x).max())
        values, near, far = (self.canonical.columns(x + count * step) for count in range(3))
        if not self.referee.offer_ray(self.question, values, far - near):
            return False
        return self.referee.offer_feasible(self.question, values, self._library) or self.settle_feasibility()

    def proves_infeasible(self) -> bool:
        return self.settle_feasibility()

    @property
    def _library(self) -> str | None:
        return next((block.library for block in self.model.blocks.blocks if block.library), None)


@dataclass(frozen=True)
class SideCheck:
    """For the problem of least violation, whose answer matters only as evidence about the statement."""

    referee: Referee
    question: Question
    side: Canonical
    graph: Graph

    def accepts(self, outcome: Outcome) -> bool:
        values = self.side.columns(outcome.x)
        if self.referee.offer_feasible(self.question, values, None):
            return True
        duals = duals_of(self.side, outcome, values, needs_all=True)
        for graph in (self.side.statement, self.graph):
            balance(graph, values, duals)
        is_feasible = outcome.value <= (1e-6 * self.question.tol) ** 2
        return is_feasible or any(
            self.referee.offer_farkas(self.question, values, purified, None)
            for purified in _without_noise(self.question.graph, duals / (np.abs(duals[1:]).max() or 1.0))
        )

    def accepts_ray(self, x: Array, direction: Array) -> bool:
        return False

    def proves_infeasible(self) -> bool:
        return False


@dataclass(frozen=True)
class GeneralSetCheck:
    """For a solve over a general set. Each of the library's answers is an iterate."""

    referee: Referee
    question: Question
    program: GeneralProgram
    monitor: Monitor

    def accepts(self, library: str, x: Array, duals: Array, slopes: list[Array]) -> bool:
        candidate = Candidate(self._values(x), self.program.duals(duals, slopes))
        verdict = self.referee.offer_point(self.question, candidate, None, library)
        for level in SNAP_LEVELS if verdict and verdict.violation > self.question.tol else ():
            snapped = replace(candidate, values=self._snapped(candidate.values, level))
            if (
                Evaluation(self.question.graph, snapped.values, self.question.tol).violation
                <= self.question.tol
            ):
                verdict = self.referee.offer_point(self.question, snapped, None, library)
                break
        if verdict:
            self.monitor.arrived()
            self.monitor.record(verdict.value, verdict.gap, x, x)
        return self.referee.has_decided

    def accepts_farkas(self, library: str, x: Array, duals: Array) -> bool:
        return self.referee.offer_farkas(
            self.question, self._values(x), self.program.duals(duals, []), library
        )

    def accepts_ray(self, library: str, x: Array, direction: Array) -> bool:
        return self.referee.offer_ray(self.question, self._values(x), self.program.values(direction))

    def is_close_call(self) -> bool:
        verdict = self.referee.decision.verdict
        return verdict is not None and (verdict.is_zero or verdict.excess > CLOSE_CALL * self.question.tol)

    def _snapped(self, values: Array, level: float) -> Array:
        """An interior point only nears its bounds and zeros, and a row of such entries is all noise."""
        near = level * np.abs(values).max()
        lower, upper = stated_box(self.question.graph)
        for end in (np.clip(0.0, lower, upper), lower, upper):
            values = np.where(np.abs(values - end) <= near, end, values)
        return values

    def _values(self, x: Array) -> Array:
        """Bounds hold exactly in what is returned."""
        lower, upper = stated_box(self.question.graph)
        return np.minimum(np.maximum(self.program.values(x), lower), upper)


def duals_of(canonical: Canonical, outcome: Outcome, values: Array, needs_all: bool = False) -> Array:
    terms = outcome.point.objective.smooth.terms
    slopes = {position: terms[position].slopes(touch) for position, touch in outcome.touches.items()}
    return canonical.duals(values, outcome.duals(), outcome.multipliers, slopes, needs_all)


def _without_noise(graph: Graph, duals: Array) -> Iterator[Array]:
    """The duals, and then without more and more of those whose rows take no real part."""
    yield duals
    sizes, ones = np.zeros(duals.size), np.ones(graph.width)
    parts = [(part.form, part.slots) for part in graph.conditions]
    for form, slots in parts + [(node.argument, node.slots) for node in graph.nodes]:
        sizes[slots] = np.abs(duals[slots]) * np.sqrt(form.row_energy(ones))
    for level in NOISE_LEVELS[1:]:
        yield duals * ((sizes == 0) | (sizes > level * sizes.max()))
