"""A norm of a symmetric matrix reads entries twice. With each read once, its ball has an oracle."""

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Graph, Undo
from fwmodel.canon.ir.kinks import Abs
from fwmodel.canon.ir.nodes import Node
from fwmodel.smooth.elementwise import AbsPower


def merge_repeats(graph: Graph) -> None:
    for node in graph.descendants(*(condition.form for condition in graph.curved_conditions())):
        form = node.argument
        if not isinstance(node.function, Abs | AbsPower) or graph.has_nodes(form):
            continue
        if form.is_selection and not form.is_relabeling:
            _, firsts, kinds = np.unique(form.cols, return_index=True, return_inverse=True)
            first = firsts[kinds]
            is_same = (form.vals == form.vals[first]) & (form.offset == form.offset[first])
            if np.count_nonzero(is_same) > firsts.size:
                _read_instead(graph, node, np.where(is_same, first, np.arange(form.size)))
    graph.prune()


def _read_instead(graph: Graph, node: Node, kept: Index) -> None:
    """Output i is read as output kept[i]. Its dual is its share, by weight, of what that one gets."""
    gradient = graph.substitute(node.columns, Form.of(node.columns[kept]))

    def balance(values: Array, duals: Array) -> None:
        weights = gradient(duals)
        totals = np.bincount(kept, weights)[kept]
        duals[node.slots] = duals[node.slots[kept]] * weights / np.where(totals != 0, totals, 1.0)

    graph.undos.append(Undo(node.evaluate, balance))
