"""Norms that are written as roots, and norms that a nonconvex objective treats as smooth."""

from dataclasses import replace

import numpy as np

from fwmodel.canon.ir.convexity import faults_of
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.kinks import Abs, Norm
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.presolve.quadratics import is_factorable, root_of
from fwmodel.smooth.base import Curvature
from fwmodel.smooth.elementwise import SQUARE, Power
from fwmodel.smooth.grouped import NormPower


def roots_as_norms(graph: Graph) -> None:
    """sqrt(xᵀQx) and sqrt(a² + b² + c) are convex, although a root is concave."""
    equals = {}
    for node in faults_of(graph):
        if node.function == Power(0.5) and (sides := _squared_parts(graph, node.argument)):
            graph.label, width = graph.label_of(node.slots), sides.size // node.columns.size
            is_never_zero = node.argument.offset.min() > 0
            function = (
                NormPower(2.0, 1.0, width) if is_never_zero else Norm(2.0, width) if width > 1 else Abs()
            )
            equals[node] = graph.apply(function, sides)
    graph.rewrite(equals)
    graph.prune()


def _squared_parts(graph: Graph, form: Form) -> Form | None:
    """Runs of one length whose sums of squares are the form's rows."""
    if (
        form.products
        or not form.cols.size
        or min(form.vals.min(), form.offset.min(), graph.owner[form.cols].min()) < 0
    ):
        return None
    parts, rows = [], []
    for position in graph.nodes_in(form):
        node, mine = graph.nodes[position], form.only(graph.owner[form.cols] == position)
        if node.function == SQUARE and not graph.has_nodes(node.argument):
            parts.append(node.argument.take(graph.run[mine.cols].astype(np.int64)).scaled(mine.vals**0.5))
            rows.append(mine.rows)
        elif is_factorable(graph, node) and node.function.curvature == Curvature.CONVEX:
            root = root_of(graph, node)
            parts += [root.scaled(weight**0.5) for weight in mine.vals]
            rows.append(mine.rows.repeat(root.size))
        else:
            return None
    if form.offset.any():
        parts.append(Form(form.offset**0.5))
        rows.append(np.arange(form.size))
    homes = np.concatenate(rows)
    counts = np.bincount(homes, minlength=form.size)
    return stack(parts).take(np.argsort(homes, kind="stable")) if counts.min() == counts.max() else None


def smooth_nonconvex_norms(graph: Graph) -> None:
    """An ℓp norm is smooth but at zero. Where multipliers cannot take it, as in −‖r‖, it joins f."""
    faults = set(faults_of(graph))
    if not faults:
        return

    def smoothed(node: Node) -> Node:
        function = node.function
        if not isinstance(function, Norm) or function.p == np.inf:
            return node
        is_nonconvex = not faults.isdisjoint([node, *graph.descendants(node.argument)])
        return replace(node, function=NormPower(function.p, 1.0, function.width)) if is_nonconvex else node

    graph.set_nodes([smoothed(node) for node in graph.nodes])
