"""The routes that a solve can take, in their order: our own oracles, and a library's for one general set."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from cvxpy.error import DCPError, SolverError

from fwmodel.api.options import Options
from fwmodel.api.referee import Decision, GeneralSetCheck, ModelCheck, Referee, SideCheck
from fwmodel.api.stepping import step_rule
from fwmodel.canon.assembly.reduction import reduced
from fwmodel.canon.canonical import Canonical
from fwmodel.canon.general.planning import Plan, plan_for
from fwmodel.canon.general.program import can_write, general_program
from fwmodel.canon.general.skeleton import skeleton_of
from fwmodel.canon.ir.convexity import faults_of
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.least_violation import least_violation
from fwmodel.canon.pipeline import compile_graph
from fwmodel.canon.precedent import Groundwork
from fwmodel.deadline import OutOfTime
from fwmodel.hints import Hints
from fwmodel.model import Model
from fwmodel.oracles.product import Product
from fwmodel.smooth.terms import Smooth
from fwmodel.solver.correctors.choice import choose_corrector
from fwmodel.solver.general.run import solve_general
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.run import Algorithm, solve_model
from fwmodel.solver.settings import LAST_TRIES, SIDE_TOLERANCE
from fwmodel.solver.steps import ParameterFree
from fwmodel.verify.optimality import Question


def general_plan(canonical: Canonical, options: Options) -> Plan | None:
    """None if the solve stays off general sets. One that names its method gets that method."""
    is_convex = canonical.assembly is None or canonical.model.is_convex
    if not (options.allows_general_sets and is_convex) or canonical.is_sampled:
        return None
    graph, model = canonical.statement, canonical.model if canonical.assembly else None
    return graph.remembered("plan", lambda: plan_for(graph, model))


class Solve:
    def __init__(
        self,
        canonical: Canonical,
        options: Options,
        hints: Hints | None,
        deadline: float,
        earlier: Groundwork | None,
    ) -> None:
        self.canonical, self.options, self._groundwork = canonical, options, earlier
        nothing = Model(Smooth((), np.zeros(0)), Product([]))
        model = canonical.model if canonical.assembly else nothing
        self.monitor = Monitor(model, np.inf, deadline, [])
        self.corrector = choose_corrector(options.corrective, model, self.monitor.is_late)
        self.monitor.max_iters = self.corrector.max_iters if options.max_iters is None else options.max_iters
        self._rule = step_rule(options, hints, model) if hints else ParameterFree()
        tol = options.gap_reduction if options.gap_reduction and model.couplings else options.tol
        is_convex = model.is_convex if canonical.assembly else not faults_of(canonical.statement)
        self.referee, self.question = (
            Referee(tol),
            Question(canonical.statement, tol, is_convex, canonical.given, canonical.lowered.centring),
        )
        self.plan, self._has_stalled = general_plan(canonical, options), False
        self._error: SolverError | None = None

    def decide(self) -> Decision:
        plan, monitor = self.plan, self.monitor
        routes: list[Callable[[], object]] = [self._by_own_oracles, self._by_feasibility]
        if plan:
            first = (
                [] if plan.goes_first and monitor.max_iters else [lambda: self._by_own_oracles(plan.budget)]
            )
            last = LAST_TRIES * plan.budget if self.options.max_iters is None else np.inf
            routes = [*first, self._by_general_set, lambda: self._by_own_oracles(last), self._by_feasibility]
        if self.canonical.is_deferred:
            routes = [self._by_general_set] * bool(plan)
        if self.canonical.emptiness:
            routes.insert(0, lambda: self.referee.offer_ranges(self.question))
        for route in routes:
            try:
                route()
            except KeyboardInterrupt:
                if not self.referee.decision.verdict:
                    raise
                monitor.interrupt()
            except OutOfTime:
                monitor.time_out()
            except SolverError as error:  # Another route may not meet the same trouble.
                self._error = self._error or error
            if self.referee.has_decided or (monitor.reason and self.referee.decision.verdict):
                break
        if not (
            self.referee.has_decided
            or self.referee.decision.verdict
            or monitor.reason
            or self.canonical.is_deferred
        ):
            raise self._error or SolverError(_no_answer(self.canonical.emptiness))
        return self.referee.decision

    @property
    def groundwork(self) -> Groundwork | None:
        """For the next solve, if a general set went first and sufficed."""
        decision = self.referee.decision
        sufficed = self.plan and self.plan.goes_first and decision.library and not decision.outcome
        return self._groundwork if sufficed else None

    def _by_own_oracles(self, budget: float = np.inf) -> None:
        canonical, options, monitor = self.canonical, self.options, self.monitor
        if not canonical.assembly or self._has_stalled:
            return
        model, best = self._reduced, self.referee.decision.outcome
        guess = best.x if best else canonical.guess() if options.warm_start else None
        method = Algorithm(self._rule, self.corrector, options.tol, options.gap_reduction, int(options.seed))
        check = ModelCheck(
            self.referee, self.question, canonical, model, lambda: self._by_feasibility(always=True)
        )
        monitor.begin_route(model, canonical.columns, budget)
        self._has_stalled = True
        solve_model(model, guess, method, monitor, check)
        self._has_stalled = monitor.iterations < monitor.budget

    @cached_property
    def _reduced(self) -> Model:
        return reduced(self.canonical.model)

    def _by_general_set(self) -> None:
        """First with f out of the cones. If Newton's method fails there, f's terms join the set."""
        graph = self.canonical.conic_statement
        if self.monitor.reason or not can_write(graph):
            return
        question, doubts = replace(self.question, graph=graph), bool(self.canonical.emptiness)
        for keeps_f in (True, False):
            earlier = self._groundwork
            skeleton = skeleton_of(graph, keeps_f, earlier.skeleton if earlier else None)
            units = earlier.units if earlier and skeleton is earlier.skeleton else None
            program = general_program(graph, skeleton, self.canonical.lowered.sense)
            is_last = not keeps_f or all(term.is_quadratic for term in program.model.smooth.terms)
            self.monitor.begin_route(program.model, program.values)
            check = GeneralSetCheck(self.referee, question, program, self.monitor)
            units = solve_general(program.model, question.tol, self.monitor, check, is_last, doubts, units)
            self._groundwork = Groundwork(skeleton, units)
            if is_last or self.referee.has_decided or self.monitor.must_stop():
                return

    def _by_feasibility(self, always: bool = False) -> bool:
        """Minimize the violation: first of the linear rows and domains, which is cheap, and then of all."""
        statement, best = self.canonical.conic_statement, self.referee.decision.verdict
        if not always and best and best.violation <= self.question.tol:
            return False
        question = replace(self.question, graph=statement)
        for has_curved_rows in (False, True)[
            : 1
            + bool(
                statement.curved_conditions()
                or any(statement.has_nodes(node.argument) for node in statement.nodes)
            )
        ]:
            if self.referee.has_decided:
                break
            side, graph = self._side_problem(has_curved_rows)
            if side and side.assembly:
                monitor = self.monitor.aside(side.model)
                method = Algorithm(
                    ParameterFree(), choose_corrector("auto", side.model, monitor.is_late), SIDE_TOLERANCE
                )
                with suppress(SolverError):
                    solve_model(
                        side.model, None, method, monitor, SideCheck(self.referee, question, side, graph)
                    )
                if monitor.interrupted:
                    raise KeyboardInterrupt
        return self.referee.has_decided

    def _side_problem(self, has_curved_rows: bool) -> tuple[Canonical | None, Graph]:
        graph = least_violation(self.canonical.conic_statement, has_curved_rows)
        with suppress(DCPError, SolverError):
            lowered = replace(self.canonical.lowered, graph=graph.copy(), sense=1.0)
            return compile_graph(lowered, self.canonical.given, False, "auto", False), graph
        return None, graph


def _no_answer(emptiness: str) -> str:
    if emptiness:
        return f"It seems that {emptiness}, but by too little to prove. Check those limits, or loosen them."
    return "Found no point inside the objective's domain, and no proof that there is none. Rescale the data."
