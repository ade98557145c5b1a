"""Under a smooth atom, as in log(1 + |x|), write x as p − n and |x| as p + n, with p, n ≥ 0.

The objective is then smooth over a box, and needs no multipliers.
"""

import numpy as np

from fwmodel.arrays import Array, Index, Mask
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Cone, Graph, Undo
from fwmodel.canon.ir.indices import marked, mask_of
from fwmodel.canon.ir.kinks import Abs, Kinked, Pos
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.ir.ranges import column_bounds, is_linear
from fwmodel.canon.presolve.equalities import ColumnUsage


def split_nested_kink(graph: Graph, reserved: Index) -> bool:
    """Returns whether there was one to split."""
    node = next((node for node in _nested_kinks(graph) if _can_split(graph, node, reserved)), None)
    if node:
        _split(graph, node)
    return node is not None


def _nested_kinks(graph: Graph) -> list[Node]:
    smooth = (node for node in graph.nodes if not isinstance(node.function, Kinked))
    positions = sorted({position for node in smooth for position in graph.nodes_in(node.argument)})
    return [node for position in positions if isinstance((node := graph.nodes[position]).function, Abs | Pos)]


def _can_split(graph: Graph, node: Node, reserved: Index) -> bool:
    """Sets and other kinks would lose their oracle behind p − n."""
    form = node.argument
    if not form.is_relabeling or graph.has_nodes(form):
        return False
    is_tied = ColumnUsage(graph, reserved).in_shapes
    for other in graph.nodes:
        if other is not node and isinstance(other.function, Kinked):
            is_tied[other.argument.columns] = True
    if is_tied[form.cols].any():
        return False
    bounds = column_bounds(graph)
    least, most = graph.interval(form, bounds.least, bounds.most)
    return bool(least.max() <= 0 <= most.min())


def _split(graph: Graph, node: Node) -> None:
    form, size, bounds = node.argument, node.columns.size, column_bounds(graph)
    least, most = graph.interval(form, bounds.least, bounds.most)
    own = bounds.subset(form.cols)
    _drop_bounds(graph, mask_of(form.cols, graph.width))
    graph.label, parts = graph.label_of(node.slots), graph.new_columns(2 * size)
    above, below = Form.of(parts[:size]), Form.of(parts[size:])
    caps = np.concatenate([most, -least])
    capped = marked(caps < np.inf)
    graph.require(Cone.NONPOSITIVE, -stack([above, below]))
    cap_slots = graph.require(Cone.NONPOSITIVE, Form.of(parts[capped]).shifted(-caps[capped]))
    graph.substitute(node.columns, above + below if node.function == Abs() else above)
    graph.prune()
    definition = (above - below).shifted(-form.offset).scaled(1 / form.vals)
    gradient = graph.substitute(form.cols, definition)
    graph.notes["entries split into positive and negative parts"] += size

    def restore(values: Array) -> None:
        values[form.cols] = np.minimum(np.maximum(definition.value(values), own.least), own.most)
        node.evaluate(values)

    def balance(values: Array, duals: Array) -> None:
        on_caps = np.zeros(2 * size)
        on_caps[capped] = duals[cap_slots]
        block_dual = (on_caps[:size] - on_caps[size:]) * form.vals
        own.report(block_dual, duals)
        duals[node.slots] -= (gradient(duals) + block_dual) / form.vals

    def advance(values: Array) -> None:
        z = form.value(values)
        values[parts] = np.maximum(np.concatenate([z, -z]), 0.0)

    graph.undos.append(Undo(restore, balance, advance))


def _drop_bounds(graph: Graph, is_chosen: Mask) -> None:
    for condition in [part for part in graph.conditions if is_linear(graph, part) and not part.form.products]:
        form = condition.form
        if (removed := form.rows_with(is_chosen[form.cols]) & (form.counts == 1)).any():
            graph.replace_condition(condition, removed)
