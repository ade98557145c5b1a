"""Which terms stay in f, and the cones that the rest needs. Each row of the graph is still a symbol."""

from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.general.epigraphs import real_symmetric, rule_for
from fwmodel.canon.general.rows import ConeRows
from fwmodel.canon.ir.domains import edge_of
from fwmodel.canon.ir.entries import NO_INDEX
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.indices import marked, mask_of
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.presolve.quadratics import root_matrix
from fwmodel.linear import Dense
from fwmodel.oracles.general.sets import Cones
from fwmodel.smooth.base import Function
from fwmodel.smooth.elementwise import SQUARE, Huber, PosPower
from fwmodel.smooth.quadratic import Quadratic


@dataclass(frozen=True)
class Skeleton:
    """Forms over `width` columns: the graph's, then slot s as the column `graph.width + s`, then new ones.

    `columns` are those of the graph that x holds. It fits any graph of the same `outline`, if it has one.
    """

    outline: list[object] | None
    width: int
    columns: Index
    rows: Form
    cones: Cones
    terms: list[tuple[Function, Array, Form]]
    costs: list[Form]


def skeleton_of(graph: Graph, keeps_f: bool, earlier: Skeleton | None) -> Skeleton:
    """Quadratic terms always stay in f. With `keeps_f`, so do all that are smooth everywhere."""
    weights, own = np.zeros(graph.width), own_terms(graph)
    graph.objective.pull_back(np.ones(1), weights)
    outline: list[object] = [keeps_f, graph.slot_count, graph.owner[: graph.width].tobytes()]
    outline += [slots.tobytes() for slots in graph.implied]
    outline += [(part.cone, part.layout, part.slots.tobytes()) for part in graph.conditions]
    outline += [
        (
            node.function,
            node.columns.tobytes(),
            node.slots.tobytes(),
            node in own and weights[node.columns].tobytes(),
        )
        for node in graph.nodes
    ]
    if earlier and earlier.outline == outline:
        return earlier
    writer = _Writer(graph, keeps_f, weights, own)
    rows, cones = writer.rows.finished()
    fits = None if writer.has_read_data else outline
    return Skeleton(fits, writer.rows.width, marked(writer.is_used), rows, cones, writer.terms, writer.costs)


def own_terms(graph: Graph) -> set[Node]:
    """The smooth nodes of affine arguments that only the objective reads."""
    others = [part.form for part in graph.conditions] + [node.argument for node in graph.nodes]
    read = {position for form in others for position in graph.nodes_in(form)}
    return {
        node
        for position, node in enumerate(graph.nodes)
        if position not in read
        and not isinstance(node.function, Kinked)
        and not graph.has_nodes(node.argument)
    }


class _Writer:
    def __init__(self, graph: Graph, keeps_f: bool, weights: Array, own: set[Node]) -> None:
        self.graph, self.rows = graph, ConeRows(graph.width + graph.slot_count)
        self.weights, self.has_read_data = weights, False
        self.is_used = graph.owner[: graph.width] == -1
        self.terms: list[tuple[Function, Array, Form]] = []
        self.costs: list[Form] = []
        # An atom's cone holds its domain, and a second copy would leave the duals without a limit.
        is_needed = ~mask_of(np.concatenate([NO_INDEX, *graph.implied]), graph.slot_count)
        for condition in graph.conditions:
            form = self._at(condition.slots[is_needed[condition.slots]])
            if condition.layout:
                self.rows.semidefinite(real_symmetric(form, condition.layout))
            else:
                (self.rows.zero if condition.cone == Cone.ZERO else self.rows.nonnegative)(-form)
        for node in graph.nodes:
            if not (node in own and self._keep_in_f(node, keeps_f)):
                self._write(node)

    def _at(self, slots: Index) -> Form:
        return Form.of(self.graph.width + slots)

    def _keep_in_f(self, node: Node, keeps_f: bool) -> bool:
        function, z, weights = node.function, self._at(node.slots), self.weights[node.columns]
        assert not isinstance(function, Kinked)
        if isinstance(function, Huber) or function == PosPower(2.0):
            # A piecewise square is a square of a variable that rows tie to z, and one program solves it.
            inner = self.rows.new(z.size)
            if isinstance(function, Huber):
                outer = self.rows.new(z.size)
                self.rows.nonnegative(outer + z - inner)
                self.costs.append(outer.total(2 * function.threshold * weights))
            self.rows.nonnegative(inner - z + outer if isinstance(function, Huber) else inner - z)
            function, z = SQUARE, inner
        is_quadratic = function == SQUARE or isinstance(function, Quadratic)
        if is_quadratic or (keeps_f and not edge_of(node)) or not rule_for(function):
            self.terms.append((function, weights, z))
            return True
        return False

    def _write(self, node: Node) -> None:
        function, z = node.function, self._at(node.slots)
        self.has_read_data |= isinstance(function, Quadratic) or function == SQUARE
        if isinstance(function, Quadratic):
            root = z.mapped(Dense(root_matrix(self.graph, function))).flattened()
            self._squares(node.columns, root, np.array([root.size]), float(function.curvature))
        elif function == SQUARE and (groups := self._sums_of_squares(node)):
            order, weights, counts = groups
            firsts = np.cumsum(counts) - counts
            relative = np.sqrt(weights / np.repeat(weights[firsts], counts))
            self._squares(node.columns[order[firsts]], z.take(order).scaled(relative), counts, 1.0)
        else:
            rule = rule_for(function)
            assert rule
            rule(self.rows, function, Form.of(node.columns), z)
            self.is_used[node.columns] = True

    def _squares(self, columns: Index, z: Form, counts: Index, sign: float) -> None:
        """The cone is best conditioned where its two sides are alike, so a cap on the sum sets their unit."""
        units = np.ones(self.graph.width)
        for form in (part.form for part in self.graph.conditions if part.cone == Cone.NONPOSITIVE):
            is_alone = np.bincount(form.rows, self.graph.owner[form.cols] < 0, form.size)[form.rows] == 0
            caps = np.abs(form.offset[form.rows] / form.vals)
            units[form.cols[is_alone & (caps > 0)]] = caps[is_alone & (caps > 0)] ** 0.5
        self.rows.rotated(Form.of(columns).scaled(sign / units[columns]), Form(units[columns]), z, counts)
        self.is_used[columns] = True

    def _sums_of_squares(self, node: Node) -> tuple[Index, Array, Index] | None:
        """If one row reads each square, it takes one cone: the order by row, the weights, the counts."""
        graph = self.graph
        position = graph.owner[node.columns[0]]
        forms = [
            form.only(graph.owner[form.cols] == position)
            for form in graph.forms()
            if position in graph.nodes_in(form)
        ]
        readers = stack([Form(form.offset, (form.rows, form.cols, form.vals)) for form in forms])
        if readers.cols.size != node.columns.size:
            return None
        return (
            graph.run[readers.cols].astype(np.int64),
            np.abs(readers.vals),
            readers.counts[readers.counts > 0],
        )
