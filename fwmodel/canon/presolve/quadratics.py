"""Quadratics that are convex only as a whole, and quadratic forms as sums of squares."""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpstrf

from fwmodel.arrays import Array
from fwmodel.canon.ir.convexity import faults_of
from fwmodel.canon.ir.forms import Form, add, stack
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.indices import mask_of
from fwmodel.canon.ir.memo import up_to_transpose
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.ir.products import inner_product
from fwmodel.linear import Dense
from fwmodel.smooth.base import Curvature
from fwmodel.smooth.elementwise import SQUARE
from fwmodel.smooth.grouped import PairProduct
from fwmodel.smooth.matrix import MatrixProduct
from fwmodel.smooth.quadratic import Quadratic

LARGEST_FACTORED = 4000
MOST_PAIRS = 5_000_000


def merge_quadratics(graph: Graph) -> None:
    """Where one quadratic piece looks nonconvex, test the sum of all those in its row."""
    suspects = [node for node in faults_of(graph) if _is_quadratic(graph, node)]
    if not suspects:
        return
    is_suspect = mask_of(np.concatenate([node.columns for node in suspects]), graph.width)
    graph.label = graph.label_of(suspects[0].slots)

    def merged(form: Form) -> Form:
        rows = np.unique(form.rows[is_suspect[form.cols]])
        if not rows.size:
            return form
        others = np.setdiff1d(np.arange(form.size), rows)
        parts = [form.take(others)] + [_as_one(graph, form.take(np.array([row]))) for row in rows]
        return stack(parts).take(np.argsort(np.concatenate([others, rows])))

    graph.objective = merged(graph.objective)
    graph.conditions = [
        replace(old, form=merged(old.form)) if old.cone == Cone.NONPOSITIVE else old
        for old in graph.conditions
    ]
    graph.prune()


def _is_quadratic(graph: Graph, node: Node) -> bool:
    is_second_degree = node.function == SQUARE or isinstance(
        node.function, Quadratic | PairProduct | MatrixProduct
    )
    return is_second_degree and not graph.has_nodes(node.argument)


def _as_one(graph: Graph, row: Form) -> Form:
    owners, lefts, rights = graph.owner[row.cols], [], []
    positions = [position for position in graph.nodes_in(row) if _is_quadratic(graph, graph.nodes[position])]
    if len(positions) == 1 and isinstance(graph.nodes[positions[0]].function, Quadratic):
        return row
    for position in positions:
        node, mine = graph.nodes[position], owners == position
        runs, weights, function = graph.run[row.cols[mine]].astype(np.int64), row.vals[mine], node.function
        if isinstance(function, Quadratic):
            lefts.append(node.argument.mapped(function.matrix).scaled(float(weights[0])))
            rights.append(node.argument)
            continue
        first, second = (runs, runs) if function == SQUARE else (2 * runs, 2 * runs + 1)
        if isinstance(function, MatrixProduct):
            if runs.size * function.depth > MOST_PAIRS:
                return row
            depth = np.arange(function.depth)
            first = (runs[:, None] // function.breadth * function.depth + depth).ravel()
            second = (
                function.height * function.depth + depth * function.breadth + runs[:, None] % function.breadth
            ).ravel()
            weights = np.repeat(weights, function.depth)
        lefts.append(node.argument.take(first).scaled(weights))
        rights.append(node.argument.take(second))
    if any(side.stored_entries == np.inf for side in lefts + rights):
        return row
    known = len(graph.nodes)
    total = inner_product(graph, stack(lefts), stack(rights))
    bends = np.array([node.function.curvature for node in graph.nodes[known:]])
    is_new = graph.owner[total.cols] >= 0
    if (total.vals[is_new] * bends[graph.owner[total.cols[is_new]] - known] <= 0).any():
        return row
    graph.notes["quadratics found convex as a whole"] += 1
    return add([row.only(~np.isin(owners, positions)), total])


def factor_capped_quadratics(graph: Graph) -> None:
    """In a row with nothing else but squares and a constant, zᵀQz becomes ‖Rz‖², and the row a ball."""
    forms = [condition.form for condition in graph.conditions if graph.has_nodes(condition.form)]
    candidates = [node for node in graph.descendants(*forms) if isinstance(node.function, Quadratic)]
    if not candidates:
        return
    is_square = np.zeros(graph.width, dtype=bool)
    for node in graph.nodes:
        is_square[node.columns] = node.function == SQUARE or isinstance(node.function, Quadratic)
    is_capped, equals = np.zeros(graph.width, dtype=bool), {}
    for form in forms:
        is_capped[form.cols[~form.rows_with(~is_square[form.cols])[form.rows]]] = True
    for node in candidates:
        if is_capped[node.columns[0]] and is_factorable(graph, node):
            graph.label = graph.label_of(node.slots)
            equals[node] = (
                graph.apply(SQUARE, root_of(graph, node)).total().scaled(float(node.function.curvature))
            )
    graph.rewrite(equals)
    graph.prune()


def is_factorable(graph: Graph, node: Node) -> bool:
    function = node.function
    is_definite = isinstance(function, Quadratic) and function.curvature != Curvature.UNKNOWN
    return is_definite and function.width <= LARGEST_FACTORED and not graph.has_nodes(node.argument)


def root_of(graph: Graph, node: Node) -> Form:
    """For zᵀQz: Rz."""
    assert isinstance(node.function, Quadratic)
    return node.argument.mapped(Dense(root_matrix(graph, node.function)))


def root_matrix(graph: Graph, function: Quadratic) -> Array:
    """R, where RᵀR = ±Q and R has as few rows as Q's rank."""

    def compute() -> Array:
        matrix = function.matrix.to_dense()
        scale = np.sqrt(np.abs(matrix.diagonal()))
        scale = np.where(scale > 0, scale, 1.0)
        factor, pivots, rank, _ = dpstrf(
            int(function.curvature) * matrix / scale / scale[:, None], overwrite_a=True
        )
        return np.triu(factor[:rank])[:, np.argsort(pivots)] * scale

    stored = up_to_transpose(getattr(function.matrix, "matrix", None))
    return graph.shelf.recall(f"root of {function.curvature.name}", stored, compute)
