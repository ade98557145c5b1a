"""Nonlinear nodes, built in a normal form so that every spelling of one function gives the same node."""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.indices import marked
from fwmodel.canon.ir.kinks import Abs, Largest, Norm, Pos, SortedSum
from fwmodel.canon.ir.nodes import Node
from fwmodel.smooth.elementwise import AbsPower, PosPower
from fwmodel.smooth.grouped import NormPower

# For a sum of the largest of fewer entries, linear rows cost less than setting up an oracle that sorts.
SHORTEST_RANKING = 50


def multiple_of_node(graph: Graph, form: Form) -> Node | None:
    """The runs of one node, if each row of the form is a multiple of one of its outputs."""
    node = graph.sole_node(form) if form.is_selection else None
    if node is None or form.offset.any() or not node.is_divisible:
        return None
    return node.subset(graph.run[form.cols].astype(np.int64))


def is_close(first: float, second: float) -> bool:
    """CVXPY rounds a norm's exponent to a fraction, but not a power's."""
    return abs(first - second) <= 1e-12 * abs(second)


def smooth_power(graph: Graph, form: Form, p: float) -> Form | None:
    """|form|ᵖ without the kink or root inside it, where that exists."""
    node = multiple_of_node(graph, form)
    if node is None:
        return None
    inner, scale = node.function, np.abs(form.vals) ** p
    if isinstance(inner, Abs | Pos | AbsPower | PosPower):
        exponent = p * getattr(inner, "p", 1.0)
        is_even = isinstance(inner, Abs | AbsPower)
        if is_close(exponent, 1.0):
            return graph.apply_instead(Abs() if is_even else Pos(), node).scaled(scale)
        if exponent > 1:
            return graph.apply_instead((AbsPower if is_even else PosPower)(exponent), node).scaled(scale)
    if isinstance(inner, Norm | NormPower) and inner.p < np.inf:
        exponent = p * getattr(inner, "power", 1.0)
        if is_close(exponent, inner.p):
            return graph.apply_instead(AbsPower(inner.p), node).sums(inner.width).scaled(scale)
        if exponent > 1:
            return graph.apply_instead(NormPower(inner.p, exponent, inner.width), node).scaled(scale)
    return None


def powered(graph: Graph, form: Form, p: float) -> Form:
    """|form|ᵖ for p > 1."""
    return smooth_power(graph, form, p) or graph.apply(AbsPower(p), form)


def as_norm(graph: Graph, form: Form) -> tuple[Form, float] | None:
    """(z, p), if a scalar form is Σ|z|ᵖ."""
    node = graph.sole_node(form)
    if form.size > 1 or node is None or not isinstance(node.function, AbsPower):
        return None
    if form.offset.any() or form.vals.min() < 0:
        return None
    runs = graph.run[form.cols].astype(np.int64)
    return node.argument.take(runs).scaled(form.vals ** (1 / node.function.p)), node.function.p


def without_abs(graph: Graph, form: Form) -> Form:
    """A form with the same absolute values."""
    node = multiple_of_node(graph, form)
    return node.argument.scaled(form.vals) if node and node.function == Abs() else form


def absolute(graph: Graph, form: Form) -> Form:
    if graph.has_nodes(form):
        lower, upper = graph.interval(form)
        if ((lower >= 0) | (upper <= 0)).all():
            return form.scaled(np.where(lower >= 0, 1.0, -1.0))
    return graph.apply(Abs(), form)


def positive_part(graph: Graph, form: Form) -> Form:
    if graph.has_nodes(form) and (graph.interval(form)[0] >= 0).all():
        return form
    return graph.apply(Pos(), form)


def norm(graph: Graph, form: Form, p: float, width: int) -> Form:
    """The ℓp norm of each run, for p ≥ 1."""
    if width == form.size and not form.products and form.cols.size:
        # A mask leaves rows of zeros, which would hide that the norm reads plain entries.
        form = form.take(marked((form.counts > 0) | (form.offset != 0)))
        width = form.size
    if p == 1 or width == 1:
        return absolute(graph, form).sums(width)
    form = without_abs(graph, form)
    node = multiple_of_node(graph, form)
    if p == np.inf and graph.has_nodes(form) and graph.interval(form)[0].min() >= 0:
        return graph.apply(Largest(width), form)
    if node and isinstance(node.function, Norm) and node.function.p == p:
        form, width = (
            node.argument.scaled(np.repeat(form.vals, node.function.width)),
            width * node.function.width,
        )
    return graph.apply(Norm(p, width), form)


def largest(graph: Graph, form: Form, width: int, count: float = 1.0) -> Form:
    """The sum of the `count` largest entries of each run."""
    if count >= width:
        return form.sums(width)
    if count < 1:
        return largest(graph, form, width).scaled(count)
    node = multiple_of_node(graph, form)
    if count == 1 and node and node.function == Abs() and form.vals.min() > 0:
        return norm(graph, form, np.inf, width)
    is_of_entries = form.is_relabeling and not graph.has_nodes(form)
    if count > 1 and SHORTEST_RANKING <= width == form.size and (is_of_entries or _is_sizes(graph, form)):
        return _sorted_sum(graph, form, np.clip(count - np.arange(width), 0.0, 1.0))
    return graph.apply(Largest(width, count), form)


def sorted_sum(graph: Graph, form: Form, shares: Array) -> Form:
    """⟨shares, the entries in falling order⟩, for shares that fall."""
    if shares[-1] < 0 or shares[0] == shares[-1]:
        even = form.total().scaled(float(shares[-1]))
        return even if shares[0] == shares[-1] else even + sorted_sum(graph, form, shares - shares[-1])
    if (count := np.count_nonzero(shares)) == np.count_nonzero(shares == shares[0]):
        return largest(graph, form, form.size, float(count)).scaled(float(shares[0]))
    return _sorted_sum(graph, form, shares)


def _sorted_sum(graph: Graph, form: Form, shares: Array) -> Form:
    by_size = _is_sizes(graph, form)
    return graph.apply(SortedSum(shares, by_size), without_abs(graph, form) if by_size else form)


def _is_sizes(graph: Graph, form: Form) -> bool:
    node = multiple_of_node(graph, form)
    return bool(node and node.function == Abs() and form.vals.min() > 0)
