"""Split a graph into f and one general set, and read the answer back by column and by slot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import SPECK, Array, Index
from fwmodel.canon.general.epigraphs import real_symmetric, rule_for
from fwmodel.canon.general.rows import ConeRows
from fwmodel.canon.ir.convexity import faults_of
from fwmodel.canon.ir.domains import edge_of
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.indices import marked
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.presolve.quadratics import root_matrix
from fwmodel.linear import Dense, Sparse
from fwmodel.linear.compressed import by_rows
from fwmodel.model import Model
from fwmodel.oracles.general.sets import GeneralSet
from fwmodel.oracles.product import Product
from fwmodel.smooth.base import Function
from fwmodel.smooth.elementwise import SQUARE, Huber, PosPower
from fwmodel.smooth.quadratic import Quadratic
from fwmodel.smooth.terms import QuadraticTerm, Smooth, Term


@dataclass(frozen=True)
class GeneralProgram:
    """`model` is f over one GeneralSet. x[i] is the graph's column `columns[i]`, and further entries help.

    `readers` are the set's rows and then each term's argument, with slot s as the column `graph.width + s`.
    """

    model: Model
    graph: Graph
    columns: Index
    readers: list[Form]

    def values(self, x: Array) -> Array:
        values = np.zeros(self.graph.width)
        values[self.columns] = x[: self.columns.size]
        return values

    def duals(self, duals: Array, slopes: list[Array]) -> Array:
        """From the set's duals and the terms' slopes."""
        start, count = self.graph.width, self.graph.slot_count
        slot_duals = np.zeros(count)
        for reader, slope in zip(self.readers, [-duals, *slopes]):
            slot_duals += np.bincount(reader.cols, reader.vals * slope[reader.rows], start + count)[start:][
                :count
            ]
        slot_duals[0] = 1.0
        return slot_duals


def can_write(graph: Graph) -> bool:
    """Whether every part is convex by the rules, and has either a place in f or a form in cones."""
    return not faults_of(graph) and all(
        rule_for(node.function) or isinstance(node.function, Quadratic) or node in own_terms(graph)
        for node in graph.nodes
    )


def general_program(graph: Graph, keeps_f: bool, sense: float) -> GeneralProgram:
    """Quadratic terms always stay in f. With `keeps_f`, so do all that are smooth everywhere."""
    return _Writer(graph, keeps_f).program(sense)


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
    """Slot s is written as the column `graph.width + s`, so that the rows show how they depend on it."""

    def __init__(self, graph: Graph, keeps_f: bool) -> None:
        self.graph, self.rows = graph, ConeRows(graph.width + graph.slot_count)
        self.weights = np.zeros(graph.width)
        graph.objective.pull_back(np.ones(1), self.weights)
        self.is_used = graph.owner[: graph.width] == -1
        self.terms: list[tuple[Function, Array, Form]] = []
        self.costs: list[Form] = []
        for condition in graph.conditions:
            form = self._at(condition.slots)
            if condition.layout:
                self.rows.semidefinite(real_symmetric(form, condition.layout))
            else:
                (self.rows.zero if condition.cone == Cone.ZERO else self.rows.nonnegative)(-form)
        own = own_terms(graph)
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

    def program(self, sense: float) -> GeneralProgram:
        graph, (form, cones) = self.graph, self.rows.finished()
        columns = marked(self.is_used)
        kept = np.concatenate([columns, np.arange(graph.width + graph.slot_count, self.rows.width)])
        definitions = self._definitions(kept)
        expansion = by_rows(
            (definitions.rows, definitions.cols, definitions.vals), (self.rows.width, kept.size)
        )

        def resolved(form: Form) -> tuple[sp.csr_array, Array]:
            matrix = by_rows((form.rows, form.cols, form.vals), (form.size, self.rows.width)) @ expansion
            matrix.sum_duplicates()
            return matrix, form.value(definitions.offset)

        linear = np.zeros(self.rows.width)
        for cost in (graph.objective, *self.costs):
            cost.pull_back(np.ones(1), linear)
        written = [form, *(argument for _, _, argument in self.terms)]
        matrices, offsets = zip(*map(resolved, written))
        _drop_specks(matrices, cost := linear[kept])
        terms = []
        for (function, weights, _), linear_map, shift in zip(self.terms, matrices[1:], offsets[1:]):
            kind = QuadraticTerm if isinstance(function, Quadratic) else Term
            terms.append(kind(function, weights, Sparse(linear_map), shift))  # type: ignore[arg-type]
        smooth = Smooth(tuple(terms), cost, float(graph.objective.offset[0]))
        model = Model(smooth, Product([GeneralSet(matrices[0], offsets[0], cones)]), sense=sense)
        return GeneralProgram(model, graph, columns, written)

    def _definitions(self, kept: Index) -> Form:
        """Each written column in terms of x, which holds the `kept` ones. A slot is its row of the graph."""
        graph, place = self.graph, np.full(self.rows.width, -1)
        place[kept] = np.arange(kept.size)
        parts = [(part.form, part.slots) for part in graph.conditions]
        parts += [(node.argument, node.slots) for node in graph.nodes]
        stacked = stack([Form.of(kept), *(form.flattened() for form, _ in parts), Form(np.zeros(1))])
        sources = np.full(self.rows.width, stacked.size - 1)
        sources[np.concatenate([kept, *(graph.width + slots for _, slots in parts)])] = np.arange(
            stacked.size - 1
        )
        form = stacked.take(sources)
        form = Form(form.offset, (form.rows, place[form.cols], form.vals))
        return form if form.cols.min(initial=0) >= 0 else form.only(form.cols >= 0)


def _drop_specks(matrices: Sequence[sp.csr_array], cost: Array) -> None:
    """Equilibration would blow round-off in place of a zero up to an entry. The check still reads it."""
    sizes, columns = [np.abs(matrix.data) for matrix in matrices], np.abs(cost)
    everything = np.concatenate([*sizes, columns[columns > 0]])
    if everything.min(initial=np.inf) > SPECK * everything.max(initial=0.0):
        return
    is_speck = columns <= SPECK * columns.max()
    columns[is_speck] = 0.0
    for matrix, size in zip(matrices, sizes):
        np.maximum.at(columns, matrix.indices, size)
    for matrix, size in zip(matrices, sizes):
        rows = np.repeat(abs(matrix).max(axis=1).toarray().ravel(), np.diff(matrix.indptr))
        matrix.data[size <= SPECK * np.minimum(rows, columns[matrix.indices])] = 0.0
        matrix.eliminate_zeros()
    cost[is_speck & ((columns == 0) | (np.abs(cost) <= SPECK * columns))] = 0.0
