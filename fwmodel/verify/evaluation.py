"""The problem at a point: its value, its rows, and the size and round-off of each."""

import weakref
from functools import cached_property

import numpy as np

from fwmodel.arrays import EPSILON, SPECK, Array
from fwmodel.canon.ir.domains import edge_of
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Condition, Cone, Graph
from fwmodel.canon.ir.kinks import Kinked, Largest, OfSpectrum
from fwmodel.canon.ir.nodes import Node
from fwmodel.smooth.quadratic import Quadratic
from fwmodel.verify.allowances import AMOUNT, LARGEST_ENTRY, NEAR_CONE, ROUND_OFF, SMALLEST_ENTRY, STEEPEST


class Spread:
    """How far each row moves if each variable moves by `moves`, and each number by `share` of itself.

    With a `cap`, atoms' values count up to it, and offsets not at all. It is computed when asked for,
    since it costs a pass over the data.
    """

    def __init__(self, point: "Evaluation", moves: Array, share: float, cap: float = np.inf) -> None:
        # The point keeps its Spreads, and a cycle would keep all their vectors until the next collection.
        self._point, self._moves, self._share, self._cap = weakref.proxy(point), moves, share, cap
        self._known: set[Node] = set()

    def of(self, form: Form) -> Array:
        moves = self.columns(form)
        offset = self._share * np.abs(form.offset) if self._cap == np.inf else 0.0
        return np.sqrt(form.row_energy(moves**2)) + offset

    def columns(self, form: Form) -> Array:
        """By column, and right for those that the form reads."""
        for node in self._point.graph.descendants(form):
            if node not in self._known:
                self._known.add(node)
                own = np.minimum(self._share * np.abs(self._point.values[node.columns]), self._cap)
                through = self._through(node, self.of(node.argument))
                if self._cap < np.inf and not edge_of(node):
                    # An atom's own value shows its size, however much its argument's terms cancel.
                    through = np.minimum(
                        through, np.abs(self._point.values[node.columns]) + through / STEEPEST
                    )
                self._moves[node.columns] = through + own
        return self._moves

    def _through(self, node: Node, moves: Array) -> Array:
        function, z = node.function, self._point.inside[node]
        if isinstance(function, OfSpectrum):
            return np.array([np.linalg.norm(moves)])
        if isinstance(function, Kinked):
            return (
                moves.reshape(node.columns.size, -1).max(axis=1)
                if isinstance(function, Largest)
                else function.value(moves)
            )
        spread = np.nan_to_num(np.sqrt(function.jacobian(z).row_energy(moves**2)), posinf=0.0)
        if function.width == 1:
            # Near an edge the slope holds only over a tiny distance.
            secant = np.abs(function.value(z + moves) - function.value(z))
            return np.fmin(spread, secant)
        if isinstance(function, Quadratic):
            return spread + 16 * EPSILON * (np.abs(function.matrix.diagonal()) @ z**2)
        if edge_of(node):
            steepest = STEEPEST * moves.reshape(node.columns.size, -1).max(axis=1)
            return np.minimum(spread, steepest + np.abs(self._point.values[node.columns]) / STEEPEST)
        return spread


class Evaluation:
    """`values` holds the variables' columns. The nodes' are computed here.

    `arguments` holds each node's argument, and `inside` the nearby point of its domain where it is evaluated.
    """

    def __init__(self, graph: Graph, values: Array, tol: float) -> None:
        self.graph, self.values = graph, values[: graph.width].copy()
        self.is_variable = graph.owner[: graph.width] == -1
        self.values[~self.is_variable] = 0.0
        self.arguments: dict[Node, Array] = {}
        self.inside: dict[Node, Array] = {}
        self.in_conditions = set(graph.descendants(*(part.form for part in graph.conditions)))
        self._outside = 0.0
        for node in graph.nodes:
            self._evaluate(node, tol)
        self.value = float(graph.objective.value(self.values)[0])

    @cached_property
    def rows(self) -> dict[Condition, Array]:
        return {part: part.form.value(self.values) for part in self.graph.conditions}

    @cached_property
    def size(self) -> Spread:
        sizes, family = np.abs(self.values), self.graph.family[: self.graph.width]
        counted = np.clip(sizes, SMALLEST_ENTRY, LARGEST_ENTRY)
        if sizes.max(initial=0.0) * AMOUNT > LARGEST_ENTRY:
            # A Variable with an entry near zero has no offset, so its large entries are amounts.
            is_amount = np.isin(family, family[(sizes <= 1) & (family >= 0)])
            counted = np.maximum(counted, AMOUNT * sizes * is_amount)
        return Spread(self, counted, 1.0, LARGEST_ENTRY)

    @cached_property
    def round_off(self) -> Spread:
        return Spread(self, EPSILON / 2 * np.abs(self.values), EPSILON / 2)

    @cached_property
    def spans(self) -> Array:
        """By column, the move that changes some atom's argument by about its present size."""
        spans = np.zeros(self.graph.width)
        for node, z in self.arguments.items():
            energies, weighted = np.zeros((2, self.graph.width))
            node.argument.add_column_energy(np.ones(z.size), energies)
            node.argument.add_column_energy(z**2, weighted)
            is_read = energies > (10 * SPECK) ** 2 * energies.max()
            spans[is_read] = np.maximum(spans[is_read], np.sqrt(weighted[is_read]) / energies[is_read])
        return spans

    @cached_property
    def violation(self) -> float:
        """Of all constraints and domains: the largest excess beyond round-off, over its row's size."""
        if not (np.isfinite(self.values).all() and np.isfinite(self.value)):
            return np.inf
        return max([self._outside, *map(self._violation_of, self.graph.conditions)])

    @property
    def excess(self) -> float:
        """The most by which a row misses its limit, in its own units, as CVXPY reports it."""
        most = 0.0
        for condition, rows in self.rows.items():
            misses = -np.linalg.eigvalsh(condition.layout.unpack(rows)) if condition.layout else rows
            most = max(most, float((np.abs(misses) if condition.cone == Cone.ZERO else misses).max()))
        return most

    def pretend_inside(self, node: Node) -> None:
        """Evaluate a node at some point of its domain. A certificate of infeasibility needs no more."""
        edge, inside = edge_of(node), np.zeros(node.slots.size)
        self.arguments[node] = node.argument.value(np.nan_to_num(self.values))
        if edge:
            unit = np.eye(edge.order).ravel() if edge.order else np.ones(1)
            inside[edge.entries] = edge.least + np.resize(unit, inside[edge.entries].size)
        self.inside[node], self.values[node.columns] = inside, node.value_at(inside)

    def _violation_of(self, condition: Condition) -> float:
        rows = self.rows[condition]
        if condition.layout:
            return self._indefiniteness(
                condition.layout.unpack(rows), condition.form, slice(condition.layout.rank)
            )
        return self._relative(np.abs(rows) if condition.cone == Cone.ZERO else rows, condition.form)

    def _relative(self, excess: Array, form: Form) -> float:
        if excess.max() <= 0 or (excess := excess - self.round_off.of(form)).max() <= 0:
            return 0.0
        sizes = self.size.of(form)
        # A row that reads nothing has no terms to measure it by.
        return float(np.max(excess / np.where(sizes > 0, sizes, SMALLEST_ENTRY**0.5)))

    def _indefiniteness(self, matrix: Array, form: Form, diagonal: slice) -> float:
        """The least eigenvalue, with each row and column in the units of its own diagonal entry."""
        sizes = self.size.of(form)[diagonal]
        sizes = np.maximum(sizes, np.minimum(np.abs(matrix.diagonal()), LARGEST_ENTRY))
        roots = np.sqrt(np.where(sizes > 0, sizes, sizes.max() or 1.0))
        padded = matrix + np.linalg.norm(self.round_off.of(form)) * np.eye(len(matrix))
        try:
            np.linalg.cholesky(padded)
        except np.linalg.LinAlgError:
            return max(-float(np.linalg.eigvalsh(padded / roots / roots[:, None])[0]), 0.0)
        return 0.0

    def _evaluate(self, node: Node, tol: float) -> None:
        z = self.arguments[node] = self.inside[node] = node.argument.value(self.values)
        edge = edge_of(node)
        if not np.isfinite(z).all():
            self.values[node.columns] = np.nan
            return
        if edge and edge.is_closed:
            z = self._moved_inside(node, edge.entries, edge.order, tol if node in self.in_conditions else 0.0)
        self.values[node.columns] = node.value_at(z)

    def _moved_inside(self, node: Node, entries: slice, order: int, tol: float) -> Array:
        """An argument may miss a closed domain as a row may miss its limit. A constraint gets that room."""
        z, inside = self.arguments[node].copy(), self.arguments[node].copy()
        if order:
            if np.isfinite(node.value_at(z)).all():
                return z
            size = self.size.of(node.argument)[entries].max() or 1.0
            for matrix in inside[entries].reshape(-1, order, order):
                least = float(np.linalg.eigvalsh(matrix + matrix.T)[0]) / 2
                self._outside = max(self._outside, -least / size)
                matrix += max(ROUND_OFF * max(np.abs(matrix).max(), size) - least, 0.0) * np.eye(order)
            self.inside[node] = inside
            return inside
        if z[entries].min() > 0 and not tol:
            return z
        excess = np.full(z.size, -np.inf)
        excess[entries] = -z[entries]
        self._outside = max(self._outside, self._relative(excess, node.argument))
        sizes = self.size.of(node.argument)
        room = max(tol, EPSILON**2) * np.where(sizes > 0, sizes, EPSILON)[entries]
        inside[entries], z[entries] = np.maximum(z[entries], room), np.maximum(z[entries], 0.0)
        if tol and (width := node.function.width) > 1:
            # A point may be this near to a cone and still far off in its logarithm.
            largest = np.minimum(sizes, np.abs(z)).reshape(-1, width).max(axis=1)
            inside += tol * NEAR_CONE * np.repeat(largest, width) * (inside > 0)
            # At a perspective's apex the room can raise the value, and then the edge itself serves better.
            near = np.minimum(inside, np.where(z > 0, z, EPSILON * inside))
            is_better = node.function.curvature * (node.value_at(near) - node.value_at(inside)) < 0
            inside = np.where(np.repeat(is_better, width), near, inside)
        self.inside[node] = inside
        return z if node.vanishes_at_zero and not tol else inside
