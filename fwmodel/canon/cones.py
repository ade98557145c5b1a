"""The exponential and power cones, as rows with a smooth atom. Their duals are that atom's pulls."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fwmodel.arrays import Array
from fwmodel.canon.forms import Form, interleave
from fwmodel.canon.graph import Cone, Graph
from fwmodel.canon.indices import marked
from fwmodel.canon.values import Value, as_real
from fwmodel.smooth.grouped import PowerMean, RelativeEntropy


def exponential_cone(graph: Graph, constraint: Any, arguments: list[Value]) -> Callable[[Array], Any]:
    """y·exp(x/y) ≤ z is x + y·log(y/z) ≤ 0."""
    x, y, z = map(as_real, arguments)
    node = graph.add_node(RelativeEntropy(), interleave([y, z]))
    slots = graph.require(Cone.NONPOSITIVE, x + Form.of(node.columns))
    sides = slots, node.slots[::2], node.slots[1::2]
    return lambda pulls: [(-pulls[side]).reshape(constraint.args[0].shape) for side in sides]


def power_cone(graph: Graph, constraint: Any, arguments: list[Value]) -> Callable[[Array], Any]:
    """|z| ≤ xᵃ·y¹⁻ᵃ, with one node for each distinct exponent."""
    x, y, z = map(as_real, arguments[:3])
    exponents = np.broadcast_to(np.ravel(constraint.alpha.value), z.size)
    slots = np.zeros((4, z.size), dtype=np.int64)
    for exponent in np.unique(exponents):
        rows = marked(exponents == exponent)
        mean = PowerMean(0.0, (float(exponent), 1 - float(exponent)))
        node = graph.add_node(mean, interleave([x.take(rows), y.take(rows)]))
        slots[:2, rows] = node.slots.reshape(-1, 2).T
        for place, side in ((2, z), (3, -z)):
            slots[place, rows] = graph.require(Cone.NONPOSITIVE, side.take(rows) - Form.of(node.columns))

    def read(pulls: Array) -> list[Array]:
        on_x, on_y, above, below = pulls[slots].reshape(4, *constraint.args[0].shape)
        return [-on_x, -on_y, below - above]

    return read
