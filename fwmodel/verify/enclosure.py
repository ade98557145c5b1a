"""A box that holds every feasible point no worse than a given value, by bound propagation."""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.kinks import Abs, Largest, Norm, OfSpectrum, Pos
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.ir.ranges import limits_of
from fwmodel.smooth.elementwise import AbsPower, PosPower
from fwmodel.smooth.grouped import NormPower

# Each round passes limits one row further, as from weights to trades to cash.
MOST_ROUNDS = 6
MOST_WRITTEN_OUT = 5e6


def stated_box(graph: Graph) -> tuple[Array, Array]:
    """The bounds that rows of one entry state."""
    lower, upper = graph.lower[: graph.width].copy(), graph.upper[: graph.width].copy()
    for condition in graph.conditions:
        form = condition.form
        if not (condition.layout or form.products):
            is_alone = form.is_alone & (graph.owner[form.cols] < 0)
            for sign, ends, tightest in ((-1, lower, np.maximum), (1, upper, np.minimum)):
                mine = is_alone if condition.cone == Cone.ZERO else is_alone & (sign * form.vals > 0)
                limits = limits_of(form.vals[mine], form.offset[form.rows[mine]], condition.cone == Cone.ZERO)
                tightest.at(ends, form.cols[mine], limits)
    return lower, upper


def enclosure(graph: Graph, value: float) -> tuple[Array, Array]:
    lower, upper = stated_box(graph)
    rows = [graph.objective.shifted(-value)]
    for condition in graph.conditions:
        form = condition.form
        if form.stored_entries <= MOST_WRITTEN_OUT:
            form = form.flattened()
            if condition.layout:
                rows.append(-form.take(np.arange(condition.layout.rank)))
            else:
                rows += [form, -form][: 1 + (condition.cone == Cone.ZERO)]
    is_variable, endless = graph.owner[: graph.width] == -1, -1
    for _ in range(MOST_ROUNDS):
        for form in rows:
            _tighten(form, lower, upper)
        for node in reversed(graph.nodes):
            if not node.argument.products and upper[node.columns].min() < np.inf:
                _limit_argument(node, lower, upper)
        for condition in graph.conditions:
            if condition.layout and not condition.form.products:
                # No entry of a semidefinite matrix exceeds its diagonal.
                most = (
                    2
                    * graph.interval(condition.form.take(np.arange(condition.layout.rank)), lower, upper)[
                        1
                    ].max()
                )
                for sign in (1.0, -1.0):
                    _tighten(condition.form.scaled(sign).shifted(-most), lower, upper)
        before, endless = endless, int(np.isinf(lower).sum() + np.isinf(upper).sum())
        if endless == before or np.isfinite((upper - lower)[is_variable]).all():
            break
    return lower, upper


def _tighten(form: Form, lower: Array, upper: Array) -> None:
    """In form ≤ 0, each entry has the room that the others leave at their least."""
    rises = form.vals > 0
    least = form.vals * np.where(rises, lower[form.cols], upper[form.cols])
    is_endless = np.isinf(least)
    least[is_endless] = 0.0
    total = form.offset + np.bincount(form.rows, least, form.size)
    cushion = 1e-9 * (np.abs(form.offset) + np.bincount(form.rows, np.abs(least), form.size))
    ends = (least - (total - cushion)[form.rows]) / form.vals
    is_known = (np.bincount(form.rows, is_endless, form.size)[form.rows] == is_endless) & np.isfinite(ends)
    np.minimum.at(upper, form.cols[is_known & rises], ends[is_known & rises])
    np.maximum.at(lower, form.cols[is_known & ~rises], ends[is_known & ~rises])


def _limit_argument(node: Node, lower: Array, upper: Array) -> None:
    """A cap on a norm or a power caps each entry of its argument."""
    function = node.function
    is_even = isinstance(function, Abs | Norm | AbsPower | NormPower)
    if is_spectral := isinstance(function, OfSpectrum) and isinstance(function.inner, Abs | Norm):
        is_even = is_spectral
    if is_even or isinstance(function, Pos | PosPower) or function == Largest(function.width):
        degree = function.p if isinstance(function, AbsPower | PosPower) else getattr(function, "power", 1.0)
        most = np.repeat(np.maximum(upper[node.columns], 0.0) ** (1 / degree), function.width)
        for sign in (1.0, -1.0)[: 1 + is_even]:
            _tighten(node.argument.scaled(sign).shifted(-most), lower, upper)
