"""The public calls: `solve`, `compile`, and the method behind `problem.solve(method="fw")`."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from fwmodel.api.factors import low_rank_values
from fwmodel.api.geometric import LogLog, solve_geometric
from fwmodel.api.log import Progress
from fwmodel.api.options import Options
from fwmodel.api.outcomes import result_of, value_as_written
from fwmodel.api.result import MOST_LISTED_ENTRIES, OnDemand, Result, State
from fwmodel.api.routes import Solve
from fwmodel.api.writeback import write_back
from fwmodel.arrays import Array
from fwmodel.canon.canonical import Canonical
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.pipeline import canonicalize, canonicalize_completion, deferred_model
from fwmodel.canon.precedent import Groundwork, Precedent
from fwmodel.deadline import GRACE, OutOfTime, ending_at
from fwmodel.errors import UnsupportedProblem
from fwmodel.hints import Hints
from fwmodel.solver.monitor import Monitor, Observer, Record
from fwmodel.threads import threads_for

# A matrix with every entry an unknown takes up to a hundred copies of memory: here about 3 GB.
LARGEST_WHOLE = 4_000_000

_precedents: "WeakKeyDictionary[cp.Problem, Precedent]" = WeakKeyDictionary()


def solve(problem: cp.Problem, **options: Any) -> Result:
    """Solve a CVXPY problem, fill in its values, duals and status, and return a Result.

    docs/reference.md lists the options.
    """
    result = solve_quietly(problem, Options.read(options))
    warn_if_inaccurate(result, stacklevel=3)
    return result


def warn_if_inaccurate(result: Result, stacklevel: int) -> None:
    if result.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE) and result.solver == "FWMODEL":
        warnings.warn(f"Solution may be inaccurate. {result.message}", UserWarning, stacklevel=stacklevel)


def solve_quietly(problem: cp.Problem, chosen: Options) -> Result:
    """`solve`, for a caller that judges an inaccurate result itself."""
    if chosen.gp:
        return solve_geometric(problem, chosen, solve_quietly)
    return _attempt(problem, chosen, time.perf_counter())


def _attempt(problem: cp.Problem, chosen: Options, started: float, is_whole: bool = False) -> Result:
    precedent = _take_precedent(problem, chosen)
    try:
        with ending_at(_deadline(chosen, started) + GRACE):
            canonical = compile_problem(problem, chosen, is_whole, precedent)
    except OutOfTime:
        return _out_of_time(problem, started)
    except UnsupportedProblem as refusal:
        # Another solver would ignore the sets that oracles give.
        if chosen.fallback is None or chosen.oracles:
            raise
        return _fall_back(problem, chosen, refusal, started)
    with np.errstate(all="ignore"), threads_for(0), ending_at(_deadline(chosen, started)):
        result = _solve(problem, canonical, chosen, started, precedent.groundwork if precedent else None)
    if result is None:
        return _attempt(problem, chosen, started, is_whole)
    if result.status == cp.OPTIMAL_INACCURATE and canonical.is_sampled:
        # Factors have failed, and the other correctors need every entry.
        fits = canonical.lowered.unknowns[0].variable.size <= LARGEST_WHOLE
        return _attempt(problem, chosen, started, is_whole=True) if fits else result
    return result


def _take_precedent(problem: cp.Problem, options: Options) -> Precedent | None:
    """Only an optimal solve leaves one behind. A log or a callback gets to see a whole solve."""
    precedent = _precedents.pop(problem, None) if isinstance(problem, cp.Problem) else None
    is_plain = not (options.verbose or options.callback or options.max_iters == 0)
    return precedent if options.warm_start and is_plain and _keeps_precedents(options) else None


def _keeps_precedents(options: Options) -> bool:
    return options.allows_general_sets and not options.nonconvex


def solve_method(problem: cp.Problem, *positional: Any, **options: Any) -> float:
    if positional:
        raise TypeError(f'method="fw" takes options by name only, but got {positional!r}.')
    return solve(problem, **options).value


class CompiledModel:
    """A problem that fwmodel has accepted, with default options. Each solve reads its Parameters again."""

    def __init__(self, problem: cp.Problem, options: dict[str, Any]) -> None:
        self.problem, self._options = problem, options

    def __repr__(self) -> str:
        entries = sum(variable.size for variable in self.problem.variables())
        parts = [f"{entries} entries", f"{len(self.problem.constraints)} constraints"]
        parts += [f"{name}={value!r}" for name, value in self._options.items()]
        return f"CompiledModel({', '.join(parts)})"

    def __getstate__(self) -> tuple[dict[str, Any], int]:
        return vars(self), ID_COUNTER.count

    def __setstate__(self, state: tuple[dict[str, Any], int]) -> None:
        vars(self).update(state[0])
        # CVXPY numbers its objects from one in each process, so new ones would collide with the problem's.
        ID_COUNTER.count = max(ID_COUNTER.count, state[1])

    @property
    def hints(self) -> Hints | None:
        """For the Parameters' current values. None if presolve finds the problem infeasible."""
        options = Options.read(self._options)
        canonical = compile_problem(self.problem, options)
        return hints_for(canonical, options) if canonical.assembly else None

    def solve(self, **options: Any) -> Result:
        return solve(self.problem, **{**self._options, **options})


def compile(problem: cp.Problem, **options: Any) -> CompiledModel:
    """Check that fwmodel takes the problem, without solving it. The options become the model's defaults."""
    chosen = Options.read(options)
    try:
        compile_problem(problem, chosen)
    except cp.error.ParameterError:
        pass  # Parameters may get their values later.
    except UnsupportedProblem:
        if chosen.fallback is None:
            raise
    return CompiledModel(problem, options)


def compile_problem(
    problem: cp.Problem, options: Options, is_whole: bool = False, precedent: Precedent | None = None
) -> Canonical:
    """`is_whole` keeps every entry of a matrix to complete. So does a callback, which may keep iterates."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"Expected a cvxpy.Problem, but got {type(problem).__name__}.")
    if options.gp:
        problem = LogLog(problem).problem
    with np.errstate(all="ignore"), threads_for(0):
        may_sample = options.is_default_method and not (
            is_whole or precedent or options.callback or options.oracles or options.gp
        )
        return (canonicalize_completion(problem) if may_sample else None) or canonicalize(
            problem,
            options.nonconvex,
            options.oracles,
            options.corrective,
            options.libraries,
            options.allows_general_sets,
            precedent,
        )


def hints_for(canonical: Canonical, options: Options) -> Hints:
    return Hints(canonical.model, options.nu, options.holder_constant, int(options.seed))


def _deferred_hints(graph: Graph, sense: float, *settings: Any) -> Hints | None:
    with np.errstate(all="ignore"):
        return Hints(model, *settings) if (model := deferred_model(graph, sense)) else None


def _solve(
    problem: cp.Problem, canonical: Canonical, options: Options, started: float, groundwork: Groundwork | None
) -> Result | None:
    """None if presolve was deferred and turns out to be needed. The problem is then untouched."""
    compile_time, hints = (
        time.perf_counter() - started,
        hints_for(canonical, options) if canonical.assembly else None,
    )
    solve = Solve(canonical, options, hints, _deadline(options, started), groundwork)
    monitor = solve.monitor
    progress = (
        Progress(canonical, options, solve.corrector.name, solve.plan, compile_time)
        if options.verbose
        else None
    )
    monitor.observers += [_observer(canonical, monitor, options.callback)] if options.callback else []
    monitor.observers += [progress] if progress else []
    result = None
    try:
        decision, lowered = solve.decide(), canonical.lowered
        if canonical.is_deferred and decision.status != cp.OPTIMAL and not monitor.reason:
            return None
        variables = [(unknown.variable, None) for unknown in canonical.lowered.unknowns]
        if decision.values is not None and decision.verdict:
            variables = canonical.read_variables(decision.values)
        settings = options.nu, options.holder_constant, int(options.seed)
        result = replace(
            result_of(decision, canonical, monitor, options),
            _hints=partial(_deferred_hints, lowered.graph, lowered.sense, *settings)
            if canonical.is_deferred
            else hints,
            _low_rank=low_rank_values(canonical, variables),
        )
        if decision.status == cp.OPTIMAL and _keeps_precedents(options) and not canonical.is_sampled:
            _precedents[problem] = Precedent.of(canonical, None if result._low_rank else solve.groundwork)
        if decision.outcome and (decomposition := solve.corrector.decomposition(decision.outcome.point)):
            vertex, weights = decomposition
            vertices = OnDemand(lambda place: dict(canonical.variables(vertex(place))), weights.size)
            is_small = weights.size * decision.outcome.x.size <= MOST_LISTED_ENTRIES
            result = replace(result, vertices=list(vertices) if is_small else vertices, weights=weights)
        duals = []
        if decision.graph and decision.values is not None and decision.duals is not None:
            duals = canonical.read_duals(decision.graph, decision.values, decision.duals)
        result = replace(result, solve_time=time.perf_counter() - started)
        write_back(problem, result, variables, duals, compile_time)
        if (verdict := decision.verdict) and verdict.is_optimal:
            if (value := value_as_written(problem, result.value, verdict.round_off, options.tol)) is not None:
                write_back(problem, result := replace(result, value=value), variables, duals, compile_time)
    finally:
        if progress:
            progress.close(result)
    if monitor.interrupted:
        raise KeyboardInterrupt
    return result


def _deadline(options: Options, started: float) -> float:
    return np.inf if options.time_limit is None else started + options.time_limit


def _observer(canonical: Canonical, monitor: Monitor, callback: Callable[[State], object]) -> Observer:
    def observe(record: Record, x: Array, vertex: Array) -> object:
        columns = monitor.to_observed
        point, corner = (lambda at=at: dict(canonical.read_variables(columns(at))) for at in (x, vertex))
        return callback(
            State(record.iteration, record.value, record.gap, record.time, record.step, point, corner)
        )

    return observe


def _out_of_time(problem: cp.Problem, started: float) -> Result:
    seconds = time.perf_counter() - started
    message = "The solve reached time_limit during compilation, so there is no point."
    result = Result(cp.USER_LIMIT, np.nan, solve_time=seconds, message=message)
    write_back(problem, result, [], [], seconds)
    return result


def _fall_back(problem: cp.Problem, options: Options, refusal: UnsupportedProblem, started: float) -> Result:
    assert options.fallback
    name = options.fallback.upper()
    cause = refusal.obstacles[0] if refusal.obstacles else refusal
    message = f"fwmodel used the fallback solver {name}, because of {cause}"
    warnings.warn(message, UserWarning, stacklevel=4)
    problem.solve(solver=name, verbose=options.verbose)
    iterations, seconds = max(problem.solver_stats.num_iters or 0, 0), time.perf_counter() - started
    return Result(
        problem.status, problem.value, iterations=iterations, solve_time=seconds, message=message, solver=name
    )
