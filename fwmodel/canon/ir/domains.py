"""The domains of atoms: bounds that they imply, and barriers that a start must clear."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Cone, Graph, Undo
from fwmodel.canon.ir.indices import marked, probes
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.ir.ranges import column_bounds, is_linear
from fwmodel.canon.ir.values import packed_symmetric
from fwmodel.oracles.layouts import Symmetric
from fwmodel.smooth.base import Curvature
from fwmodel.smooth.elementwise import Log, NegativeEntropy, Power
from fwmodel.smooth.formula import Formula
from fwmodel.smooth.grouped import PowerMean, RelativeEntropy, SquareOverLinear
from fwmodel.smooth.matrix import MatrixFraction, TraceOf


@dataclass(frozen=True)
class LogOfFactor(Log):
    """It stands in for a geometric mean, so a zero is no proof of infeasibility."""


@dataclass(frozen=True)
class Reciprocal(Power):
    """1/z where nothing shows the sign of z. It is solved on z > 0, so no optimum counts as global."""

    p: float = -1.0
    curvature = Curvature.UNKNOWN
    limits = (-np.inf, np.inf)


class Domain(NamedTuple):
    """`form` must be positive, or with an `order`, a positive definite matrix.

    `is_closed` says that the atom has a finite value on the boundary too.
    """

    form: Form
    is_closed: bool
    order: int = 0


class Edge(NamedTuple):
    """A domain, as the `entries` of the argument that must exceed `least`. The rest is as in Domain."""

    entries: slice
    is_closed: bool
    order: int = 0
    least: float = 0.0


def edge_of(node: Node) -> Edge | None:
    function, everything = node.function, slice(None)
    if isinstance(function, Log):
        return Edge(everything, isinstance(function, LogOfFactor), least=-function.shift)
    if isinstance(function, Power):
        return Edge(everything, function.p > 0)
    if isinstance(function, NegativeEntropy | PowerMean | RelativeEntropy):
        return Edge(everything, True)
    if isinstance(function, SquareOverLinear):
        return Edge(slice(1, None, 2), True)
    if isinstance(function, TraceOf):
        return Edge(everything, isinstance(function.scalar, NegativeEntropy), function.order)
    if isinstance(function, MatrixFraction):
        return Edge(slice(-(function.order**2), None), True, function.order)
    return None


def domain_of(node: Node) -> Domain | None:
    function, argument = node.function, node.argument
    if edge := edge_of(node):
        form = argument.take(np.arange(argument.size)[edge.entries])
        return Domain(form.shifted(-edge.least) if edge.least else form, edge.is_closed, edge.order)
    if isinstance(function, Formula) and np.isfinite(function.domain).any():
        ends = zip((1.0, -1.0), function.domain)
        return Domain(
            stack([argument.shifted(-end).scaled(sign) for sign, end in ends if np.isfinite(end)]),
            function.is_closed,
        )
    return None


def require_nonnegative(graph: Graph, form: Form) -> None:
    graph.require(Cone.NONPOSITIVE, -form)


def fold_pinned_roots(graph: Graph) -> None:
    """A root or geometric mean that the bounds hold at zero is a constant, where its slope is infinite."""
    roots = [node for node in graph.nodes if node.vanishes_at_zero and not graph.has_nodes(node.argument)]
    roots = [node for node in roots if not node.argument.products]
    if not roots:
        return
    (lower, upper), zeros = _forced_bounds(graph), {}
    for node in roots:
        most = graph.interval(node.argument, lower, upper)[1]
        runs = marked(most.reshape(node.columns.size, -1).min(axis=1) <= 0)
        if runs.size:
            pinned = node.subset(runs)
            graph.label = graph.label_of(pinned.slots)
            require_nonnegative(graph, pinned.argument)
            zeros[pinned] = Form(np.zeros(runs.size))
    graph.rewrite(zeros)
    graph.prune()


def _forced_bounds(graph: Graph) -> tuple[Array, Array]:
    """The columns' bounds, closed up where a row holds only at one corner, as in x ≥ 0 and Σx ≤ 0."""
    bounds = column_bounds(graph)
    lower, upper = bounds.least.copy(), bounds.most.copy()
    for condition in graph.conditions:
        if is_linear(graph, condition) and not condition.form.products:
            for form in (condition.form, -condition.form)[: 1 + (condition.cone == Cone.ZERO)]:
                is_forced = (graph.interval(form, bounds.least, bounds.most)[0] == 0)[form.rows]
                low, high = form.cols[is_forced & (form.vals > 0)], form.cols[is_forced & (form.vals < 0)]
                upper[low], lower[high] = bounds.least[low], bounds.most[high]
    return lower, upper


def imply_bounds(graph: Graph, unread: list[Node]) -> None:
    """Where an atom reads one entry, its domain is a bound. Solvers enforce it even at a weight of zero."""
    for is_read, node in [(True, node) for node in graph.nodes] + [(False, node) for node in unread]:
        domain = domain_of(node)
        if domain is None or (domain.order and is_read) or graph.has_nodes(domain.form):
            continue
        graph.label = graph.label_of(node.slots)
        if domain.order:
            for rows in np.arange(domain.form.size).reshape(-1, domain.order**2):
                graph.require(Cone.SEMIDEFINITE, *packed_symmetric(domain.form.take(rows), domain.order))
        elif not is_read:
            _require_domain(graph, node, domain, np.arange(domain.form.size))
        elif not domain.form.products and (rows := _unstated_bounds(graph, domain.form)).size:
            slots = _require_domain(graph, node, domain, rows)
            graph.implied += [slots] if edge_of(node) else []
            graph.notes["bounds taken from atoms' domains"] += rows.size


def _unstated_bounds(graph: Graph, form: Form) -> Index:
    """The rows of one entry, less those that a Variable's attributes already keep nonnegative."""
    rows = marked(form.counts == 1)
    return rows[~(graph.interval(form.take(rows))[0] >= 0)]


def _require_domain(graph: Graph, node: Node, domain: Domain, rows: Index) -> Index:
    """At a cone's apex, the multipliers of these rows are part of the cone's dual."""
    slots = graph.require(Cone.NONPOSITIVE, -domain.form.take(rows))
    if edge := edge_of(node):
        own = node.slots[edge.entries][rows]
        graph.undos.append(Undo(balance=lambda values, duals: np.subtract.at(duals, own, duals[slots])))
    return slots


def is_kept_definite(graph: Graph, form: Form, layout: Symmetric) -> bool:
    """Whether the objective is infinite unless this packed matrix is definite, as with log_det of it."""
    for node in graph.descendants(graph.objective):
        domain = domain_of(node)
        if domain and not domain.is_closed and domain.form.size == domain.order**2 == layout.rank**2:
            packed, probe = packed_symmetric(domain.form, domain.order)[0], probes(graph.width)[0]
            pairs = (packed.linear_value(probe), form.linear_value(probe)), (packed.offset, form.offset)
            if not layout.is_complex and all(np.allclose(*pair, rtol=1e-12, atol=0) for pair in pairs):
                return True
    return False
