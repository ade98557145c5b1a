"""The canonicalizer's passes, in order."""

from dataclasses import replace
from typing import Any

import numpy as np

from fwmodel.arrays import Index
from fwmodel.canon.assembly.assemble import Assembly, assemble
from fwmodel.canon.assembly.polytopes import Method
from fwmodel.canon.canonical import Canonical
from fwmodel.canon.ir.convexity import check_convexity, faults_of
from fwmodel.canon.ir.domains import Reciprocal, fold_pinned_roots, imply_bounds
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.ranges import tidy_conditions
from fwmodel.canon.lowering.centring import find_centring
from fwmodel.canon.lowering.oracle_sets import Oracles, given_sets
from fwmodel.canon.lowering.sampling import lower_sampled
from fwmodel.canon.lowering.walk import Lowered, lower, lower_centred
from fwmodel.canon.precedent import Precedent
from fwmodel.canon.presolve.epigraphs import eliminate_epigraphs
from fwmodel.canon.presolve.equalities import eliminate_equalities
from fwmodel.canon.presolve.lifting import lift_kinks
from fwmodel.canon.presolve.monotone import (
    fold_constant_runs,
    invert_rows,
    smooth_over_kinks,
    unwrap_objective,
)
from fwmodel.canon.presolve.quadratics import factor_capped_quadratics, merge_quadratics
from fwmodel.canon.presolve.ratios import sign_denominators
from fwmodel.canon.presolve.roots import roots_as_norms, smooth_nonconvex_norms
from fwmodel.canon.presolve.signs import straighten_kinks, tighten_limits
from fwmodel.deadline import check_time
from fwmodel.errors import Infeasible, NotConvex, Obstacle, UnsupportedProblem, refusal
from fwmodel.model import Layer, Model, Wrapper
from fwmodel.oracles.base import Block
from fwmodel.oracles.completions import Completed


def canonicalize(
    problem: Any,
    nonconvex: bool = False,
    oracles: Oracles | None = None,
    corrective: str = "auto",
    libraries: bool = True,
    general: bool = False,
    precedent: Precedent | None = None,
) -> Canonical:
    """`general` says that the solve may go to a general set."""
    lowered = lower(problem)
    if lowered.obstacles:
        raise refusal(lowered.obstacles + _nonconvex_parts(lowered.graph, nonconvex))
    if precedent and (canonical := precedent.repriced(lowered)):
        return canonical
    given = given_sets(lowered.unknowns, oracles or {})
    # A named corrector works in the user's own variables.
    if corrective == "auto" and (centring := find_centring(lowered.graph, _columns_of(given))):
        lowered = lower_centred(problem, lowered, centring)
        given = given_sets(lowered.unknowns, oracles or {})
    return compile_graph(
        lowered,
        given,
        nonconvex,
        corrective,
        libraries,
        general,
        bool(precedent and precedent.groundwork),
    )


def deferred_model(graph: Graph, sense: float) -> Model | None:
    """What a presolve that was deferred would have made of this graph."""
    try:
        return _presolved(Lowered(graph.copy(), sense=sense), False, [], Method.ANY, True, True).model
    except Infeasible:
        return None


def _columns_of(given: list[tuple[Index, Block]]) -> Index:
    return np.concatenate([np.zeros(0, dtype=np.int64)] + [columns for columns, _ in given])


def canonicalize_completion(problem: Any) -> Canonical | None:
    """In the entries that it reads. None unless it is a smooth convex loss and one nuclear norm."""
    if not (lowered := lower_sampled(problem)):
        return None
    try:
        canonical = compile_graph(lowered, [], False, "auto", False)
    except (NotConvex, UnsupportedProblem):
        return None
    if not canonical.assembly or (model := canonical.model).couplings or model.barriers:
        return None
    block, *others = model.blocks.blocks
    if others or not (isinstance(block, Completed) and model.smooth.terms):
        return None
    # A penalty's bound needs a floor under the loss.
    has_floor = model.floor > -np.inf and not model.smooth.linear.any()
    return canonical if 0 < block.radius < np.inf or (block.weight > 0 and has_floor) else None


def compile_graph(
    lowered: Lowered,
    given: list[tuple[Index, Block]],
    nonconvex: bool,
    corrective: str,
    libraries: bool,
    general: bool = False,
    defers: bool = False,
) -> Canonical:
    statement = _state(lowered.graph)
    if defers and not faults_of(statement):
        return Canonical(lowered, statement, given, None, is_deferred=True)
    try:
        assembly = _presolved(lowered, nonconvex, given, Method.of(corrective), libraries, general)
    except Infeasible as finding:
        return Canonical(lowered, statement, given, None, str(finding))
    statement.share_columns(lowered.graph)
    return Canonical(lowered, statement, given, assembly)


def _state(graph: Graph) -> Graph:
    """The problem as the check reads it: in arrays, with its domains, and each quadratic in one piece."""
    graph.undos.clear()
    tidy_conditions(graph)
    unread = graph.prune()
    sign_denominators(graph)
    imply_bounds(graph, [node for node in unread if not isinstance(node.function, Reciprocal)])
    graph.merge_alike()
    tighten_limits(graph)
    merge_quadratics(graph)
    statement = graph.copy()
    graph.undos.clear()
    return statement


def _normalize(graph: Graph) -> tuple[Layer, ...]:
    """The passes that come before the check of convexity. Returns what was peeled off the objective."""
    fold_pinned_roots(graph)
    fold_constant_runs(graph)
    layers = unwrap_objective(graph)
    invert_rows(graph)
    roots_as_norms(graph)
    smooth_nonconvex_norms(graph)
    return layers


def _nonconvex_parts(graph: Graph, nonconvex: bool) -> list[Obstacle]:
    try:
        _state(graph)
        _normalize(graph)
        check_convexity(graph, nonconvex)
    except (NotConvex, UnsupportedProblem) as refused:
        return list(refused.obstacles)
    except Infeasible:
        pass
    return []


def _presolved(
    lowered: Lowered,
    nonconvex: bool,
    given: list[tuple[Index, Block]],
    method: Method,
    libraries: bool,
    general: bool,
) -> Assembly:
    graph = lowered.graph
    reserved = _columns_of(given)
    layers = _normalize(graph)
    is_convex = check_convexity(graph, nonconvex)

    check_time()
    passes = len(graph.undos)
    straighten_kinks(graph)
    eliminate_equalities(graph, reserved)
    if eliminate_epigraphs(graph, reserved):
        smooth_over_kinks(graph)
        eliminate_equalities(graph, reserved)
    if len(graph.undos) > passes:
        fold_constant_runs(graph)
        layers = unwrap_objective(graph) + layers
        invert_rows(graph)
    check_time()
    factor_capped_quadratics(graph)
    lift_kinks(graph, reserved)
    if len(graph.undos) > passes:
        tidy_conditions(graph)

    check_time()
    assembly = assemble(graph, given, method, libraries, general)
    model = replace(assembly.model, wrapper=Wrapper(layers), sense=lowered.sense, is_convex=is_convex)
    return replace(assembly, model=model)
