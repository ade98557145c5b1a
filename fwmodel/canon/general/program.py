"""Split a graph into f and one general set, and read the answer back by column and by slot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import SPECK, Array, Index
from fwmodel.canon.general.epigraphs import rule_for
from fwmodel.canon.general.skeleton import Skeleton, own_terms
from fwmodel.canon.ir.convexity import faults_of
from fwmodel.canon.ir.entries import merged
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Graph
from fwmodel.linear import Sparse
from fwmodel.linear.compressed import by_rows
from fwmodel.model import Model
from fwmodel.oracles.general.sets import GeneralSet
from fwmodel.oracles.product import Product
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


def general_program(graph: Graph, skeleton: Skeleton, sense: float) -> GeneralProgram:
    kept = np.concatenate([skeleton.columns, np.arange(graph.width + graph.slot_count, skeleton.width)])
    definitions, linear = _definitions(graph, skeleton.width, kept), np.zeros(skeleton.width)
    for part in (graph.objective, *skeleton.costs):
        part.pull_back(np.ones(1), linear)
    written = [skeleton.rows, *(argument for _, _, argument in skeleton.terms)]
    matrices, offsets = zip(*(_resolved(form, definitions, kept.size) for form in written))
    _drop_specks(matrices, cost := linear[kept])
    terms = []
    for (function, weights, _), linear_map, shift in zip(skeleton.terms, matrices[1:], offsets[1:]):
        kind = QuadraticTerm if isinstance(function, Quadratic) else Term
        terms.append(kind(function, weights, Sparse(linear_map), shift))  # type: ignore[arg-type]
    smooth = Smooth(tuple(terms), cost, float(graph.objective.offset[0]))
    model = Model(smooth, Product([GeneralSet(matrices[0], offsets[0], skeleton.cones)]), sense=sense)
    return GeneralProgram(model, graph, skeleton.columns, written)


def _definitions(graph: Graph, width: int, kept: Index) -> Form:
    """A skeleton's columns in terms of x, which holds the `kept` ones. A slot is its row of the graph."""
    place = np.full(width, -1)
    place[kept] = np.arange(kept.size)
    parts = [(part.form, part.slots) for part in graph.conditions]
    parts += [(node.argument, node.slots) for node in graph.nodes]
    stacked = stack([Form.of(kept), *(form.flattened() for form, _ in parts), Form(np.zeros(1))])
    sources = np.full(width, stacked.size - 1)
    sources[np.concatenate([kept, *(graph.width + slots for _, slots in parts)])] = np.arange(
        stacked.size - 1
    )
    form = stacked.take(sources)
    form = Form(form.offset, (form.rows, place[form.cols], form.vals))
    return form if form.cols.min(initial=0) >= 0 else form.only(form.cols >= 0)


def _resolved(form: Form, definitions: Form, size: int) -> tuple[sp.csr_array, Array]:
    """The matrix and offset of a skeleton's form, over the `size` entries of x."""
    parts = definitions.take(form.cols)
    entries = merged([(form.rows[parts.rows], parts.cols, form.vals[parts.rows] * parts.vals)])
    return by_rows(entries, (form.size, size)), form.value(definitions.offset)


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
