"""The side problem of least squared violation. Its solution is feasible, or its duals prove none is."""

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.domains import domain_of, edge_of
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Cone, Graph, Undo
from fwmodel.canon.ir.values import packed_symmetric
from fwmodel.oracles.layouts import Symmetric
from fwmodel.smooth.elementwise import SQUARE, PosPower

# How far inside an open domain the side problem aims, in units of each row.
MARGIN = 1e-6


def least_violation(statement: Graph, has_curved_rows: bool) -> Graph:
    """It shares the statement's columns, and its undos leave their duals in the statement's slots."""
    graph = statement.copy()
    graph.conditions, graph.undos, squares = [], [], [Form(np.zeros(1))]

    def penalize(form: Form, cone: Cone, layout: Symmetric | None) -> Index:
        lengths = np.sqrt(form.row_energy(np.ones(graph.width)))
        weights = np.where(lengths > 0, 1 / lengths, 1.0)
        if layout:
            shift = Form.of(graph.new_columns(1))
            squares.append(graph.apply(SQUARE, shift))
            identity = (np.arange(form.size) < layout.rank) * (lengths.max() or 1.0)
            return graph.require(
                cone, form + shift.take(np.zeros(form.size, dtype=np.int64)).scaled(identity), layout
            )
        node = graph.add_node(SQUARE if cone == Cone.ZERO else PosPower(2.0), form)
        squares.append(Form.of(node.columns).total(weights**2))
        return node.slots

    for condition in statement.conditions:
        if has_curved_rows or not statement.has_nodes(condition.form):
            graph.pass_duals(penalize(condition.form, condition.cone, condition.layout), condition.slots)
    for node in statement.nodes:
        edge, domain = edge_of(node), domain_of(node)
        if not (edge and domain) or (statement.has_nodes(domain.form) and not has_curved_rows):
            continue
        own, margin = node.slots[edge.entries], 0.0 if edge.is_closed else MARGIN
        if not edge.order:
            inside = domain.form.shifted(-margin * np.sqrt(domain.form.row_energy(np.ones(graph.width))))
            _pass_back(graph, penalize(-inside, Cone.NONPOSITIVE, None), own, None)
        for rows in np.arange(own.size).reshape(-1, edge.order**2) if edge.order else ():
            form, layout = packed_symmetric(
                domain.form.take(rows).shifted(-margin * np.eye(edge.order).ravel()), edge.order
            )
            _pass_back(graph, penalize(form, Cone.SEMIDEFINITE, layout), own[rows], layout)
    graph.objective = sum(squares[1:], squares[0])
    graph.prune()
    return graph


def _pass_back(graph: Graph, new: Index, own: Index, layout: Symmetric | None) -> None:
    def balance(values: Array, duals: Array) -> None:
        duals[own] += layout.unpack(duals[new]).ravel() if layout else -duals[new]

    graph.undos.append(Undo(balance=balance))
