"""Read nonlinear rows and kinks as pieces: a set or a penalty, at an affine form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Condition, Cone, Graph
from fwmodel.canon.ir.indices import distinct, marked, mask_of
from fwmodel.canon.ir.kinks import Abs, CompletionNorm, Kinked, Norm, OfSpectrum, is_euclidean
from fwmodel.canon.ir.nodes import Node
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Block
from fwmodel.oracles.completions import Completed
from fwmodel.oracles.epigraph import Epigraph
from fwmodel.oracles.groups import Groups, SecondOrderCones
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.spectral import Spectral
from fwmodel.smooth.elementwise import AbsPower
from fwmodel.smooth.grouped import NormPower

MOST_TAKEN_SINGLY = 8

Report = Callable[[Array, Array, Array], None]


@dataclass(frozen=True, eq=False)
class BlockAtForm:
    """`block` at `form`. `report(dual, values, duals)` passes the dual on the form to the graph's slots."""

    block: Block
    form: Form
    is_constraint: bool
    label: object
    report: Report


def passing_to(slots: Index) -> Report:
    return lambda dual, values, duals: np.add.at(duals, slots, dual)


@dataclass(frozen=True)
class BallRows:
    """Each row says G(its run of `form`) ≤ level, where G is homogeneous of `degree`.

    `weights` holds the coefficient of the node that reads each row of `form`.
    """

    rows: Index
    levels: Array
    form: Form
    slots: Index
    weights: Array
    degree: float
    block: Callable[["BallRows"], Block]

    @property
    def radii(self) -> Array:
        return (self.levels[:, None] / self.weights.reshape(self.rows.size, -1)) ** (1 / self.degree)


def ball_rows(graph: Graph, form: Form) -> list[BallRows]:
    """The rows that cap a norm, a sum of powers, or a sum of Euclidean norms by a constant."""
    if form.products:
        return []
    functions = {
        position: graph.nodes[position].function
        for position in graph.nodes_in(form)
        if not graph.has_nodes(graph.nodes[position].argument)
    }
    owners, is_open, found = graph.owner[form.cols], form.counts > 0, []

    def claim(positions: list[int], most: float = np.inf) -> list[Index]:
        """The open rows that read only these nodes, grouped by length."""
        is_chosen = mask_of(np.array(positions), len(graph.nodes) + 2)[owners]
        rows = marked(is_open & ~form.rows_with(~is_chosen | (form.vals < 0)) & (form.counts <= most))
        is_open[rows] = False
        return [rows[form.counts[rows] == count] for count in distinct(form.counts[rows])]

    powers = {
        position: getattr(function, "p", 1.0)
        for position, function in functions.items()
        if isinstance(function, Abs | AbsPower)
    }
    for p in set(powers.values()):
        for rows in claim([position for position in powers if powers[position] == p]):
            found += _placeable(graph, form, rows, p, lambda ball: Ball.plain(ball.degree, ball.radii))
    for position, function in functions.items():
        if block := _ball_of(function):
            for rows in claim([position], 1):
                found += _placeable(graph, form, rows, getattr(function, "power", 1.0), block)
    groups = [
        position
        for position, function in functions.items()
        if isinstance(function, Abs) or is_euclidean(function)
    ]
    if len(groups) > sum(p == 1 for p in powers.values()):
        found += [_group_ball(graph, form, row) for rows in claim(groups) for row in rows]
    return found


def _ball_of(function: object) -> Callable[[BallRows], Block] | None:
    if isinstance(function, Norm | NormPower) and function.p < np.inf:
        return lambda ball: Ball.plain(function.p, ball.radii)
    if isinstance(function, CompletionNorm):
        return lambda ball: Completed(function.completions, radius=float(ball.radii[0, 0]))
    if not isinstance(function, OfSpectrum) or not isinstance(function.inner, Abs | Norm):
        return None

    def spectral(ball: BallRows) -> Block:
        radii = ball.radii[:1, : function.layout.rank]
        inner = Ball.plain(1.0, radii) if isinstance(function.inner, Abs) else Separable(-radii[0], radii[0])
        return Spectral(inner, function.layout, f"{function.name} ball")

    return spectral


def _arguments(graph: Graph, entries: Form) -> tuple[Form, Index, Index]:
    """The arguments of the outputs that are listed, in their order, with slots and run lengths."""
    owners = graph.owner[entries.cols]
    nodes = [
        graph.nodes[position].subset(graph.run[entries.cols[owners == position]].astype(np.int64))
        for position in distinct(owners)
    ]
    widths = np.concatenate([np.full(node.columns.size, node.function.width) for node in nodes])
    if len(nodes) == 1:
        return nodes[0].argument, nodes[0].slots, widths
    order = np.argsort(owners, kind="stable")
    back = np.argsort(np.repeat(order, widths), kind="stable")
    slots = np.concatenate([node.slots for node in nodes])
    return stack([node.argument for node in nodes]).take(back), slots[back], widths[np.argsort(order)]


def _gathered(
    graph: Graph, form: Form, rows: Index, degree: float, block: Callable[[BallRows], Block]
) -> BallRows:
    chosen = form.take(rows)
    argument, slots, widths = _arguments(graph, chosen)
    return BallRows(rows, -chosen.offset, argument, slots, np.repeat(chosen.vals, widths), degree, block)


def _placeable(
    graph: Graph, form: Form, rows: Index, degree: float, block: Callable[[BallRows], Block]
) -> list[BallRows]:
    """Balls of one size make one block. If g cannot take that whole, a few go singly, so that some fit."""
    together = _gathered(graph, form, rows, degree, block)
    if together.form.is_relabeling or not 1 < rows.size <= MOST_TAKEN_SINGLY:
        return [together]
    return [_gathered(graph, form, row, degree, block) for row in rows[:, None]]


def _group_ball(graph: Graph, form: Form, row: int) -> BallRows:
    chosen = form.take(np.array([row]))
    widths = _arguments(graph, chosen)[2]
    return _gathered(
        graph,
        form,
        np.array([row]),
        1.0,
        lambda ball: Groups(Ball.plain(1.0, ball.levels / chosen.vals[None]), widths),
    )


def constraint_pieces(graph: Graph) -> tuple[list[BlockAtForm], list[Condition]]:
    """The sets that the nonlinear conditions name, and the smooth rows that name none."""
    pieces, smooth_rows = [], []
    for condition in graph.conditions:
        form, label = condition.form, graph.label_of(condition.slots)
        if condition.cone == Cone.SEMIDEFINITE:
            assert condition.layout
            rank = condition.layout.rank
            cone = Spectral(
                Separable(np.zeros(rank), np.full(rank, np.inf)), condition.layout, "semidefinite cone"
            )
            pieces.append(BlockAtForm(cone, form, True, label, passing_to(condition.slots)))
        elif graph.has_nodes(form):
            is_left = np.ones(form.size, dtype=bool)
            for ball in ball_rows(graph, form):
                is_left[ball.rows] = False
                slots = condition.slots[ball.rows]
                pieces.append(
                    BlockAtForm(
                        ball.block(ball), ball.form, True, graph.label_of(slots), _ball_report(ball, slots)
                    )
                )
            for position in graph.nodes_in(form.only(is_left[form.rows])):
                if isinstance(graph.nodes[position].function, Kinked):
                    entries = marked(is_left[form.rows] & (graph.owner[form.cols] == position))
                    is_left[form.rows[entries]] = False
                    pieces += _cones(graph, condition, entries, graph.nodes[position])
            smooth_rows += [condition.subset(marked(is_left))] if is_left.any() else []
    return pieces, smooth_rows


def _ball_report(ball: BallRows, slots: Index) -> Report:
    def report(dual: Array, values: Array, duals: Array) -> None:
        np.add.at(duals, ball.slots, dual)
        # By Euler's theorem, ⟨∇G(z), z⟩ = degree·G(z).
        duals[slots] = (dual * ball.form.value(values)).reshape(slots.size, -1).sum(axis=1) / (
            ball.degree * ball.levels
        )

    return report


def _cones(graph: Graph, condition: Condition, entries: Index, whole: Node) -> list[BlockAtForm]:
    """Rows that bound one kink by an affine form."""
    form, function = condition.form, whole.function
    assert isinstance(function, Kinked)
    if entries.size > 1 and not is_euclidean(function):
        return [piece for entry in entries for piece in _cones(graph, condition, np.array([entry]), whole)]
    node, rows, scale = (
        whole.subset(graph.run[form.cols[entries]].astype(np.int64)),
        form.rows[entries],
        form.vals[entries],
    )
    heights = form.only(graph.owner[form.cols] < 0).take(rows).scaled(-1 / scale)
    places = np.column_stack(
        [np.arange(rows.size), rows.size + np.arange(node.argument.size).reshape(rows.size, -1)]
    )
    block = (
        SecondOrderCones(*places.shape) if is_euclidean(function) else Epigraph(function.penalty(np.ones(1)))
    )

    def report(dual: Array, values: Array, duals: Array) -> None:
        duals[condition.slots[rows]] = -dual.reshape(places.shape)[:, 0] / scale
        np.add.at(duals, node.slots, dual.reshape(places.shape)[:, 1:].ravel())

    return [
        BlockAtForm(
            block,
            stack([heights, node.argument]).take(places.ravel()),
            True,
            graph.label_of(condition.slots[rows]),
            report,
        )
    ]
