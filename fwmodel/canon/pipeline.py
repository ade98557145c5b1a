"""The canonicalizer's passes, in order, and the way back from x to the user's variables and duals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.assembly.assemble import Assembly, assemble
from fwmodel.canon.assembly.polytopes import Method
from fwmodel.canon.ir.convexity import check_convexity
from fwmodel.canon.ir.domains import Reciprocal, fold_pinned_roots, imply_bounds
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.ranges import Ranges, column_bounds, tidy_conditions
from fwmodel.canon.lowering.oracle_sets import Oracles, given_sets
from fwmodel.canon.lowering.walk import Lowered, lower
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
from fwmodel.errors import Infeasible, NotConvex, Obstacle, UnsupportedProblem, refusal
from fwmodel.model import Layer, Model, Wrapper
from fwmodel.oracles.base import Block, Forces


def canonicalize(
    problem: Any, nonconvex: bool = False, oracles: Oracles | None = None, corrective: str = "auto"
) -> "Canonical":
    lowered = lower(problem)
    if lowered.obstacles:
        raise refusal(lowered.obstacles + _nonconvex_parts(lowered.graph, nonconvex))
    given = given_sets(lowered.unknowns, oracles or {})
    try:
        if lowered.emptiness:
            raise Infeasible(lowered.emptiness)
        return Canonical(lowered, _presolved(lowered, nonconvex, given, Method.of(corrective)))
    except Infeasible as proof:
        return Canonical(lowered, None, str(proof))


def _normalize(graph: Graph) -> tuple[Layer, ...]:
    """The passes that come before the check of convexity. Returns what was peeled off the objective."""
    graph.undos.clear()
    tidy_conditions(graph)
    unread = graph.prune()
    sign_denominators(graph)
    imply_bounds(graph, [node for node in unread if not isinstance(node.function, Reciprocal)])
    graph.merge_alike()
    tighten_limits(graph)
    merge_quadratics(graph)
    fold_pinned_roots(graph)
    fold_constant_runs(graph)
    layers = unwrap_objective(graph)
    invert_rows(graph)
    roots_as_norms(graph)
    smooth_nonconvex_norms(graph)
    return layers


def _nonconvex_parts(graph: Graph, nonconvex: bool) -> list[Obstacle]:
    try:
        _normalize(graph)
        check_convexity(graph, nonconvex)
    except (NotConvex, UnsupportedProblem) as refused:
        return list(refused.obstacles)
    except Infeasible:
        pass
    return []


def _presolved(
    lowered: Lowered, nonconvex: bool, given: list[tuple[Index, Block]], method: Method
) -> Assembly:
    graph = lowered.graph
    reserved = np.concatenate([np.zeros(0, dtype=np.int64)] + [columns for columns, _ in given])
    layers = _normalize(graph)
    is_convex = check_convexity(graph, nonconvex)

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
    factor_capped_quadratics(graph)
    lift_kinks(graph, reserved)
    if len(graph.undos) > passes:
        tidy_conditions(graph)

    assembly = assemble(graph, given, method)
    model = replace(assembly.model, wrapper=Wrapper(layers), sense=lowered.sense, is_convex=is_convex)
    return replace(assembly, model=model)


@dataclass(frozen=True)
class Canonical:
    """`assembly` is None if presolve found that no point is feasible, for the reason in `emptiness`."""

    lowered: Lowered
    assembly: Assembly | None
    emptiness: str = ""

    @property
    def model(self) -> Model:
        assert self.assembly
        return self.assembly.model

    @property
    def has_stand_ins(self) -> bool:
        """Whether x holds entries that belong to no Variable, such as a bound on a kink."""
        assert self.assembly
        return bool((self.lowered.graph.family[self.assembly.order] < 0).any())

    @property
    def notes(self) -> list[str]:
        """What presolve did."""
        return [f"{what}: {count}" for what, count in self.lowered.graph.notes.items() if count]

    def names(self, entries: slice | Index) -> str:
        """The Variables that these entries of x belong to."""
        assert self.assembly
        families, counts = np.unique(
            self.lowered.graph.family[self.assembly.order[entries]], return_counts=True
        )
        names = []
        for family, count in zip(families[:4], counts):
            unknown = self.lowered.unknowns[family] if family >= 0 else None
            name = unknown.variable.name() if unknown else "auxiliary variables"
            names.append(
                name
                if not unknown or count == unknown.columns.size
                else f"{count} of {unknown.columns.size} entries of {name}"
            )
        return ", ".join(names + [f"and {families.size - 4} more"] * (families.size > 4))

    def guess(self) -> Array | None:
        """x from the Variables' current values, with NaN where they have none."""
        assert self.assembly
        values = np.full(self.lowered.graph.width, np.nan)
        for unknown in self.lowered.unknowns:
            unknown.guess(values)
        for undo in self.lowered.graph.undos:
            if undo.advance:
                undo.advance(values)
        x = values[self.assembly.order]
        return x if np.isfinite(x).any() else None

    def variables(self, x: Array) -> list[tuple[Any, Any]]:
        """Each Variable with its value at x."""
        values = self._columns(x)
        return [(unknown.variable, unknown.read(values)) for unknown in self.lowered.unknowns]

    def duals(
        self, x: Array, forces: Forces, multipliers: Sequence[Array], is_flat: bool
    ) -> list[tuple[Any, Any]]:
        """Each constraint with its dual value."""
        assert self.assembly
        graph, values = self.lowered.graph, self._columns(x)
        by_column = {role: np.zeros(graph.width) for role in forces}
        for role, force in forces.items():
            by_column[role][self.assembly.order] = force
        pulls = np.zeros(graph.slot_count)
        pulls[0] = 1.0
        for read in self.assembly.readers:
            read(by_column, values, pulls)
        for report, multiplier in zip(self.assembly.reports, multipliers):
            report(multiplier, values, pulls)
        if graph.undos or graph.curved_conditions():
            self._pull_through_nodes(values, pulls)
        if is_flat or graph.objective.is_constant:
            pulls[1:] = 0.0
        for undo in reversed(graph.undos):
            if undo.balance:
                undo.balance(values, pulls)
        return [(constraint, read_dual(pulls)) for constraint, read_dual in self.lowered.duals]

    @cached_property
    def _bounds(self) -> Ranges:
        assert self.assembly
        bounds = column_bounds(self.lowered.graph).subset(self.assembly.order)
        for block, where in self.model.blocks:
            if not block.has_prox:  # Clipping would move the point off a set that the user gave.
                bounds.least[where], bounds.most[where] = -np.inf, np.inf
        return bounds

    def _columns(self, x: Array) -> Array:
        assert self.assembly
        graph = self.lowered.graph
        values = np.zeros(graph.width)
        if self.model.couplings:
            # Multipliers hold some bounds, and only to the tolerance.
            x = np.minimum(np.maximum(x, self._bounds.least), self._bounds.most)
        values[self.assembly.order] = x
        for undo in reversed(graph.undos):
            if undo.restore:
                undo.restore(values)
        return values

    def _pull_through_nodes(self, values: Array, pulls: Array) -> None:
        """Kinks got their pulls from the solver. Smooth nodes get theirs by the chain rule."""
        graph = self.lowered.graph
        for node in graph.descendants(*(node.argument for node in graph.nodes)):
            node.evaluate(values)
        weights = np.zeros(graph.width)
        graph.objective.pull_back(pulls[:1], weights)
        for condition in graph.conditions:
            if graph.has_nodes(condition.form):
                condition.form.pull_back(pulls[condition.slots], weights)
        for node in reversed(graph.nodes):
            if not isinstance(node.function, Kinked):
                pulls[node.slots] = node.pull(values, weights[node.columns])
                if graph.has_nodes(node.argument):
                    node.argument.pull_back(pulls[node.slots], weights)
