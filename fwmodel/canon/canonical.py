"""A compiled problem, and the way back from x to the user's variables and duals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fwmodel.arrays import Array, Index, filled
from fwmodel.canon.assembly.assemble import Assembly
from fwmodel.canon.ir.convexity import faults_of
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.ranges import Ranges, column_bounds
from fwmodel.canon.lowering.sampling import CompletedUnknown
from fwmodel.canon.lowering.walk import Lowered
from fwmodel.canon.presolve.roots import roots_as_norms
from fwmodel.model import Model
from fwmodel.oracles.base import Block, BlockDuals


@dataclass(frozen=True)
class Canonical:
    """`statement` is the graph before presolve, and `lowered.graph` after. They share columns and slots.

    `assembly` is None if presolve found no feasible point, for the reason in `emptiness`. It is also None
    if presolve `is_deferred`, for a try over a general set.
    """

    lowered: Lowered
    statement: Graph
    given: list[tuple[Index, Block]]
    assembly: Assembly | None
    emptiness: str = ""
    is_deferred: bool = False

    @property
    def model(self) -> Model:
        assert self.assembly
        return self.assembly.model

    @property
    def is_sampled(self) -> bool:
        """Whether x is a few entries of a matrix, which no library's cone can hold."""
        return any(isinstance(unknown, CompletedUnknown) for unknown in self.lowered.unknowns[:1])

    @cached_property
    def conic_statement(self) -> Graph:
        """With the roots that are norms written as such, since cones need each node convex by itself."""
        if not faults_of(self.statement):
            return self.statement
        roots_as_norms(graph := self.statement.copy())
        return graph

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
        values = self.lowered.centring.applied(values) if self.lowered.centring else values
        for undo in self.lowered.graph.undos:
            if undo.advance:
                undo.advance(values)
        x = values[self.assembly.order]
        return x if np.isfinite(x).any() else None

    def variables(self, x: Array) -> list[tuple[Any, Any]]:
        """Each Variable with its value at x."""
        return self.read_variables(self.columns(x))

    def read_variables(self, values: Array) -> list[tuple[Any, Any]]:
        values = self.lowered.centring.undone(values) if self.lowered.centring else values
        return [(unknown.variable, unknown.read(values)) for unknown in self.lowered.unknowns]

    def read_ray(self, changes: Array) -> dict[Any, Any]:
        changes = self.lowered.centring.undone(changes) if self.lowered.centring else changes
        return {unknown.variable: unknown.read_direction(changes) for unknown in self.lowered.unknowns}

    def read_duals(self, graph: Graph, values: Array, duals: Array) -> list[tuple[Any, Any]]:
        """Each constraint with its dual value, from the duals on a statement."""
        balance(graph, values, duals := duals.copy())
        return [(constraint, read_dual(duals)) for constraint, read_dual in self.lowered.duals]

    def duals(
        self,
        values: Array,
        block_duals: BlockDuals,
        multipliers: Sequence[Array],
        slopes: dict[int, Array],
        needs_all: bool,
    ) -> Array:
        """The duals on the statement. `slopes` are those of f's terms, by position, that are not gradients.

        The check takes the objective's gradients itself, so only a pass or `needs_all` asks for them.
        """
        assert self.assembly
        graph, values = self.lowered.graph, values.copy()
        by_column = dict.fromkeys(block_duals, filled(graph.width, np.float64(0)))
        for role, block_dual in block_duals.items():
            if block_dual.any():
                by_column[role] = np.zeros(graph.width)
                by_column[role][self.assembly.order] = block_dual
        duals = np.zeros(graph.slot_count)
        duals[0] = 1.0
        for read in self.assembly.readers:
            read(by_column, values, duals)
        for report, multiplier in zip(self.assembly.reports, multipliers):
            report(multiplier, values, duals)
        if needs_all or graph.undos or graph.curved_conditions():
            self._chain_through_nodes(values, duals)
        for position, slope in slopes.items():
            duals[self.assembly.term_slots[position]] = slope
        balance(graph, values, duals)
        return duals

    @cached_property
    def _bounds(self) -> Ranges:
        assert self.assembly
        bounds = column_bounds(self.lowered.graph).subset(self.assembly.order)
        for block, where in self.model.blocks:
            if not block.has_prox:  # Clipping would move the point off a set that the user gave.
                bounds.least[where], bounds.most[where] = -np.inf, np.inf
        return bounds

    def columns(self, x: Array) -> Array:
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

    def _chain_through_nodes(self, values: Array, duals: Array) -> None:
        """Kinks got their duals from the solver. Smooth nodes get theirs by the chain rule."""
        graph = self.lowered.graph
        for node in graph.descendants(*(node.argument for node in graph.nodes)):
            node.evaluate(values)
        weights = np.zeros(graph.width)
        graph.objective.pull_back(duals[:1], weights)
        for condition in graph.conditions:
            if graph.has_nodes(condition.form):
                condition.form.pull_back(duals[condition.slots], weights)
        for node in reversed(graph.nodes):
            if not isinstance(node.function, Kinked):
                duals[node.slots] = node.slopes(values, weights[node.columns])
                if graph.has_nodes(node.argument):
                    node.argument.pull_back(duals[node.slots], weights)


def balance(graph: Graph, values: Array, duals: Array) -> None:
    """Undo the graph's passes on the duals."""
    for undo in reversed(graph.undos):
        if undo.balance:
            undo.balance(values, duals)
