"""What follows from signs: limits on nested nodes, and kinks that the bounds never let a point cross."""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.canon.ir.graph import Graph, Undo
from fwmodel.canon.ir.kinks import Abs, Largest, Pos, SortedSum
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.ir.ranges import column_bounds
from fwmodel.smooth.elementwise import Rising
from fwmodel.smooth.grouped import LogSumExp


def tighten_limits(graph: Graph) -> None:
    """A rising node lies between its values at its argument's limits. An outer node's trend may need that."""
    nested = {position for node in graph.nodes for position in graph.nodes_in(node.argument)}
    for node in (graph.nodes[position] for position in sorted(nested)):
        is_ranked = isinstance(node.function, SortedSum) and not node.function.by_size
        if is_ranked or isinstance(node.function, Rising | Pos | Largest | LogSumExp):
            least, most = map(node.function.value, graph.interval(node.argument))
            graph.lower[node.columns] = np.fmax(graph.lower[node.columns], least)
            graph.upper[node.columns] = np.fmin(graph.upper[node.columns], most)


def straighten_kinks(graph: Graph) -> None:
    """With x ≥ 0, ‖x‖₁ ≤ 1 is a linear row. A penalty keeps its kink, whose level sets give a bound."""
    positions = {position for condition in graph.conditions for position in graph.nodes_in(condition.form)}
    nodes = [
        node
        for node in (graph.nodes[position] for position in sorted(positions))
        if isinstance(node.function, Abs | Pos)
        and node.argument.is_selection
        and not graph.has_nodes(node.argument)
    ]
    if not nodes:
        return
    bounds = column_bounds(graph)
    ranges = {node: graph.interval(node.argument, bounds.least, bounds.most) for node in nodes}
    nodes = [node for node, (least, most) in ranges.items() if ((least >= 0) | (most <= 0)).all()]
    while len(fewer := _apart_from_other_nodes(graph, nodes)) < len(nodes):
        nodes = fewer
    for node in nodes:
        _straighten(graph, node, np.where(ranges[node][0] >= 0, 1.0, -1.0 * (node.function == Abs())))
    graph.prune()


def _apart_from_other_nodes(graph: Graph, nodes: list[Node]) -> list[Node]:
    """Those that only conditions read, in rows with no other node. Half of a ball would be no ball."""
    is_other, is_tied = graph.owner[: graph.width] >= 0, np.zeros(graph.width, dtype=bool)
    for node in nodes:
        is_other[node.columns] = False
    for form in (graph.objective, *(node.argument for node in graph.nodes)):
        is_tied[form.cols] = True
    for form in (condition.form for condition in graph.conditions):
        is_tied[form.cols[form.rows_with(is_other[form.cols])[form.rows]]] = True
    return [node for node in nodes if not is_tied[node.columns].any()]


def _straighten(graph: Graph, node: Node, slopes: Array) -> None:
    gradient = graph.substitute(node.columns, node.argument.scaled(slopes))
    graph.notes["kinks made linear by bounds"] += node.columns.size

    def balance(values: Array, duals: Array) -> None:
        duals[node.slots] += slopes * gradient(duals)

    graph.undos.append(Undo(node.evaluate, balance))
