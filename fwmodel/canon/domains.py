"""The domains of atoms: bounds that they imply, and barriers that a start must clear."""

from typing import NamedTuple

import numpy as np

from fwmodel.canon.forms import Form
from fwmodel.canon.graph import Cone, Graph, Node
from fwmodel.smooth.elementwise import Log, NegativeEntropy, Power
from fwmodel.smooth.grouped import PowerMean, RelativeEntropy, SquareOverLinear
from fwmodel.smooth.matrix import MatrixFraction, TraceOf


class Domain(NamedTuple):
    """`form` must be positive, or with an `order`, a positive definite matrix.

    `is_closed` says that the atom has a finite value on the boundary too.
    """

    form: Form
    is_closed: bool
    order: int = 0


def domain_of(node: Node) -> Domain | None:
    function, argument = node.function, node.argument
    if isinstance(function, Log):
        return Domain(argument.shifted(function.shift), False)
    if isinstance(function, Power):
        return Domain(argument, function.p > 0)
    if isinstance(function, NegativeEntropy | PowerMean | RelativeEntropy):
        return Domain(argument, True)
    if isinstance(function, SquareOverLinear):
        return Domain(argument.take(np.arange(1, argument.size, 2)), True)
    if isinstance(function, TraceOf):
        return Domain(argument, isinstance(function.scalar, NegativeEntropy), function.order)
    if isinstance(function, MatrixFraction):
        return Domain(
            argument.take(np.arange(argument.size - function.order**2, argument.size)), True, function.order
        )
    return None


def require_nonnegative(graph: Graph, form: Form) -> None:
    graph.require(Cone.NONPOSITIVE, -form)


def imply_bounds(graph: Graph, unread: list[Node]) -> None:
    """Where an atom reads one entry, its domain is a bound. Solvers enforce it even at a weight of zero."""
    for is_read, node in [(True, node) for node in graph.nodes] + [(False, node) for node in unread]:
        domain = domain_of(node)
        if domain is None or domain.order or graph.has_nodes(domain.form):
            continue
        graph.label = graph.label_of(node.slots)
        if not is_read:
            require_nonnegative(graph, domain.form)
        elif not domain.form.products and (domain.form.counts == 1).any():
            require_nonnegative(graph, domain.form.take(np.flatnonzero(domain.form.counts == 1)))
            graph.notes["bounds taken from atoms' domains"] += int((domain.form.counts == 1).sum())
