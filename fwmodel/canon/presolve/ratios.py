"""Division by a variable, which is smooth on each side of zero."""

from dataclasses import replace

import numpy as np

from fwmodel.canon.ir.domains import Reciprocal
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.ranges import column_bounds
from fwmodel.smooth.elementwise import Power


def sign_denominators(graph: Graph) -> None:
    """Where the bounds keep z on one side of zero, 1/z is convex or concave."""
    positions = [place for place, node in enumerate(graph.nodes) if isinstance(node.function, Reciprocal)]
    if not positions:
        return
    bounds = column_bounds(graph)
    lower, upper = (
        np.maximum(graph.lower[: graph.width], bounds.least),
        np.minimum(graph.upper[: graph.width], bounds.most),
    )
    for position in positions:
        node = graph.nodes[position]
        least, most = graph.interval(node.argument, lower, upper)
        signs = np.where(most <= 0, -1.0, 1.0)
        is_known = bool(((least >= 0) | (most <= 0)).all())
        function = Power(-1.0) if is_known else node.function
        graph.notes["denominators kept positive"] += int(np.count_nonzero((least < 0) & (most > 0)))
        if signs.min() > 0:
            graph.nodes[position] = replace(node, function=function)
            lower[node.columns] = graph.lower[node.columns] = function.limits[0]
        else:
            graph.label = graph.label_of(node.slots)
            graph.rewrite({node: graph.apply(function, node.argument.scaled(signs)).scaled(signs)})
            lower, upper = (
                np.append(end, np.full(signs.size, far)) for end, far in ((lower, -np.inf), (upper, np.inf))
            )
    graph.prune()
