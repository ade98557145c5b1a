"""Bring every kink to the surface: in the objective, in a ball, or alone in a row with affine terms."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.domains import edge_of
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Condition, Cone, Graph, Undo
from fwmodel.canon.ir.indices import distinct, marked, mask_of, runs_from
from fwmodel.canon.ir.kinks import Kinked, Largest, Pos
from fwmodel.canon.ir.memberships import BallRows, ball_rows
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.presolve.repeats import merge_repeats
from fwmodel.canon.presolve.splitting import split_nested_kink
from fwmodel.errors import Infeasible

MOST_EXPANDED_ENTRIES = 2_000_000


def lift_kinks(graph: Graph, reserved: Index) -> None:
    if not any(map(graph.has_nodes, islice(graph.forms(), 1, None))):
        return  # Only the objective reads nodes.
    merge_repeats(graph)
    moves = (
        _expand_facets,
        partial(split_nested_kink, reserved=reserved),
        _promote_maxima,
        _lift_arguments,
        _promote_nested,
        _promote_crowded,
        _expand_sums,
        _collapse_points,
    )
    while any(move(graph) for move in moves):
        graph.prune()
        graph.merge_conditions()
    for condition in graph.curved_conditions():
        is_curved = graph.rows_with_nodes(condition.form)
        if not is_curved.all():
            graph.replace_condition(condition, ~is_curved)
            graph.conditions.append(condition.subset(marked(~is_curved)))


def _is_kinked(graph: Graph, columns: Index) -> Array:
    kinds = np.array([isinstance(node.function, Kinked) for node in graph.nodes] + [False])
    return kinds[np.maximum(graph.owner[columns], -1)]


def _expand_facets(graph: Graph) -> bool:
    """A row with one polyhedral kink, such as |z| or max(z), is one row for each facet."""
    for condition in graph.curved_conditions():
        form = condition.form
        is_kinked = _is_kinked(graph, form.cols)
        is_alone = is_kinked & (np.bincount(form.rows, is_kinked, form.size)[form.rows] == 1)
        others, removed, wide = form.only(~is_alone), np.zeros(form.size, dtype=bool), [form.cols[:0]]
        for position in graph.nodes_in(form.only(is_alone)):
            node = graph.nodes[position]
            assert isinstance(node.function, Kinked)
            facets = node.function.facets()
            if not facets or (
                graph.has_nodes(node.argument) and not isinstance(node.function, Largest | Pos)
            ):
                continue
            entries = marked(is_alone & (graph.owner[form.cols] == position))
            rest = others.take(form.rows[entries])
            if rest.stored_entries > max(MOST_EXPANDED_ENTRIES / facets[0].size, 2 * entries.size):
                wide.append(form.cols[entries])
            else:
                removed[form.rows[entries]] = True
                runs = graph.run[form.cols[entries]].astype(np.int64)
                _expand(graph, condition, entries, node.subset(runs), rest, *facets)
        if removed.any():
            graph.replace_condition(condition, removed)
        if _promote(graph, np.concatenate(wide)) or removed.any():
            return True
    return False


def _expand(
    graph: Graph, condition: Condition, entries: Index, node: Node, rest: Form, places: Index, signs: Array
) -> None:
    form, width = condition.form, node.function.width
    rows, scale = form.rows[entries], form.vals[entries]
    graph.label = graph.label_of(condition.slots[rows])
    added = []
    for sign in np.unique(signs):
        count = int((signs == sign).sum())
        runs = np.repeat(np.arange(rows.size), count)
        read = runs * width + np.tile(places[signs == sign], rows.size)
        slots = graph.require(
            Cone.NONPOSITIVE, node.argument.take(read).scaled(sign * scale[runs]) + rest.take(runs)
        )
        added.append((slots, runs, read, sign))

    def balance(values: Array, duals: Array) -> None:
        for slots, runs, read, sign in added:
            np.add.at(duals, condition.slots[rows][runs], duals[slots])
            np.add.at(duals, node.slots[read], sign * scale[runs] * duals[slots])

    graph.undos.append(Undo(balance=balance))


def _expand_sums(graph: Graph) -> bool:
    """In a row, the sum of the k largest of z is k·t + Σu, with the linear rows u ≥ z − t and u ≥ 0."""
    read = {position for part in graph.conditions for position in graph.nodes_in(part.form)}
    for node in (graph.nodes[position] for position in sorted(read)):
        if isinstance(function := node.function, Largest) and function.count > 1:
            graph.label = graph.label_of(node.slots)
            levels, excess = (
                Form.of(graph.new_columns(size)) for size in (node.columns.size, node.slots.size)
            )
            graph.require(Cone.NONPOSITIVE, -excess)
            floors = levels.take(np.arange(excess.size) // function.width)
            slots = graph.require(Cone.NONPOSITIVE, node.argument - floors - excess)
            graph.substitute(node.columns, levels.scaled(function.count) + excess.sums(function.width))
            graph.pass_duals(slots, node.slots)
            return True
    return False


def _promote_maxima(graph: Graph) -> bool:
    """The largest of several nonlinear terms is one variable above them all, not one for each."""
    maxima = [
        node.columns
        for node in graph.nodes
        if isinstance(node.function, Largest) and node.function.count == 1 and graph.has_nodes(node.argument)
    ]
    return bool(maxima) and _promote(graph, np.concatenate(maxima))


def _lift_arguments(graph: Graph) -> bool:
    """A kink of something nonlinear reads a new variable instead, which that something bounds."""
    curvatures = np.array([node.function.curvature for node in graph.nodes] + [0])
    lifted = [
        (position, node)
        for position, node in enumerate(graph.nodes)
        if isinstance(node.function, Kinked) and graph.has_nodes(node.argument)
    ]
    for position, node in lifted:
        argument = node.argument
        # Each row is convex or concave, which tells the kink's trend even where presolve has hidden a sign.
        bends = argument.vals * curvatures[np.maximum(graph.owner[argument.cols], -1)]
        trend = np.sign(np.bincount(argument.rows, bends, argument.size))
        rows = marked(trend)
        stand_in = Form.of(graph.new_columns(rows.size))
        graph.label = graph.label_of(node.slots)
        graph.require(Cone.NONPOSITIVE, (argument.take(rows) - stand_in).scaled(trend[rows]))
        graph.nodes[position] = replace(
            node, argument=argument.scaled(1.0 - np.abs(trend)) + stand_in.spread(rows, argument.size)
        )
    return bool(lifted)


def _promote_nested(graph: Graph) -> bool:
    nested = [node.argument.cols for node in graph.nodes if graph.has_nodes(node.argument)]
    if not nested:
        return False
    columns = np.concatenate(nested)
    columns = distinct(columns[_is_kinked(graph, columns)])
    # Multipliers hold |z| ≤ t only in the end, and until then t must not leave the outer atom's domain.
    # Elsewhere a floor other than zero would only take the dual that belongs to a facet.
    is_needed = any(map(edge_of, graph.nodes)) | (graph.lower[columns] == 0)
    if (floored := columns[np.isfinite(graph.lower[columns]) & is_needed]).size:
        graph.label = graph.label_of(graph.nodes[graph.owner[floored[0]]].slots)
        graph.require(Cone.NONPOSITIVE, (-Form.of(floored)).shifted(graph.lower[floored]))
    return _promote(graph, columns)


def _promote_crowded(graph: Graph) -> bool:
    """Rows that are no ball, and hold a kink beside other nonlinear terms."""
    crowded = [np.zeros(0, dtype=np.int64)]
    for condition in graph.curved_conditions():
        form = condition.form
        is_crowded = np.bincount(form.rows, graph.owner[form.cols] >= 0, form.size) > 1
        for ball in ball_rows(graph, form) if is_crowded.any() else ():
            is_crowded[ball.rows] = False
        crowded.append(form.cols[is_crowded[form.rows] & _is_kinked(graph, form.cols)])
    return _promote(graph, np.concatenate(crowded))


def _promote(graph: Graph, columns: Index) -> bool:
    """Turn these outputs into variables t, with the rows kink ≤ t."""
    if not columns.size:
        return False
    columns = distinct(columns)
    owners = graph.owner[columns]
    for position in distinct(owners):
        old = graph.nodes[position].subset(graph.run[columns[owners == position]].astype(np.int64))
        graph.label = graph.label_of(old.slots)
        outputs = graph.apply_instead(old.function, old)
        graph.release(old.columns)
        graph.require(Cone.NONPOSITIVE, outputs - Form.of(old.columns))
        graph.undos.append(Undo(advance=old.evaluate))
    return True


def _collapse_points(graph: Graph) -> bool:
    """A ball of radius zero is an equality."""
    for condition in graph.curved_conditions():
        for ball in ball_rows(graph, condition.form) if condition.form.offset.max() >= 0 else ():
            graph.label = graph.label_of(condition.slots[ball.rows])
            if ball.levels.min() < -1e-12:
                raise Infeasible(f"no point meets {graph.label}")
            if ball.levels.min() <= 0:
                _collapse(graph, condition, ball)
                return True
    return False


def _collapse(graph: Graph, condition: Condition, ball: BallRows) -> None:
    points, width = marked(ball.levels <= 0), ball.form.size // ball.rows.size
    graph.replace_condition(condition, mask_of(ball.rows[points], condition.form.size))
    read = runs_from(points * width, np.full(points.size, width))
    slots = graph.require(Cone.ZERO, ball.form.take(read))

    def balance(values: Array, duals: Array) -> None:
        np.add.at(duals, ball.slots[read], duals[slots])
        # Any multiplier that is large enough will do for a norm. For a power of one, none exists.
        enough = np.abs(duals[slots] / ball.weights[read]).reshape(-1, width).sum(axis=1)
        duals[condition.slots[ball.rows[points]]] = enough * (ball.degree == 1)

    graph.undos.append(Undo(balance=balance))
