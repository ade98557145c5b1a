"""Remove epigraph variables: a column that every use wants smaller equals the largest of its lower limits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array, Index, Mask
from fwmodel.canon.ir.convexity import Pressure
from fwmodel.canon.ir.domains import domain_of
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Condition, Cone, Graph, Undo
from fwmodel.canon.ir.indices import marked, mask_of, probes
from fwmodel.canon.ir.kinks import Abs, Largest, Pos
from fwmodel.canon.ir.ranges import Ranges, column_bounds

MOST_ROUNDS = 12
Shares = Callable[[Array, Array], tuple[Array, Array]]


class InequalityEntries(NamedTuple):
    """The listed entries of all inequalities. `row` counts through the conditions, one after the other."""

    row: Index
    column: Index
    coefficient: Array
    is_bound: Mask
    is_curved: Mask


def eliminate_epigraphs(graph: Graph, reserved: Index) -> bool:
    """Returns whether anything changed."""
    for count in range(MOST_ROUNDS):
        if not _eliminate_once(graph, reserved):
            return count > 0
        graph.prune()
    return True


def _eliminate_once(graph: Graph, reserved: Index) -> bool:
    conditions = [part for part in graph.conditions if part.cone == Cone.NONPOSITIVE]
    if all(part.form.is_selection for part in conditions):
        return False
    table = _table(graph, conditions)
    is_open = mask_of(table.column[~table.is_bound], graph.width)
    is_open &= graph.owner[: graph.width] == -1
    is_open[reserved] = False
    closed = [part.form.columns for part in graph.conditions if part.cone != Cone.NONPOSITIVE]
    closed += [form.columns[form.cols.size :] for form in graph.forms()]
    closed += [node.argument.columns for node in graph.descendants(*(part.form for part in conditions))]
    is_open[np.concatenate(closed)] = False
    if not is_open.any():
        return False
    in_nodes = np.zeros(graph.width, dtype=bool)
    for node in graph.nodes:
        in_nodes[node.argument.cols] = True
    bounds = column_bounds(graph)
    pressure = Pressure(graph, _lower_limits(graph, conditions, bounds))
    pressure.press(graph.objective, True, False)
    pressure.pass_down(to_variables=True)
    for sign, is_opposed in ((1.0, pressure.up), (-1.0, pressure.down)):
        for entries in _batches(graph, table, sign, is_open & ~is_opposed, bounds):
            if _replace(graph, conditions, table, entries, sign, bounds, in_nodes):
                return True
    return False


def _table(graph: Graph, conditions: list[Condition]) -> InequalityEntries:
    parts, start = [], 0
    for form in (condition.form for condition in conditions):
        is_bound = form.is_alone & (not form.products)
        is_curved = graph.rows_with_nodes(form)[form.rows]
        parts.append((form.rows + start, form.cols, form.vals, is_bound, is_curved))
        start += form.size
    return InequalityEntries(*map(np.concatenate, zip(*parts)))


def _lower_limits(graph: Graph, conditions: list[Condition], bounds: Ranges) -> Array:
    """With what t ≥ ‖r‖ implies, so that t² counts as rising in t."""
    lower = np.maximum(graph.lower[: graph.width], bounds.least)
    for form in (part.form for part in conditions if graph.has_nodes(part.form) and not part.form.products):
        is_variable = graph.owner[form.cols] < 0
        alone = (
            is_variable & (form.vals < 0) & (np.bincount(form.rows, is_variable, form.size)[form.rows] == 1)
        )
        least = graph.interval(form.only(~is_variable))[0]
        np.maximum.at(lower, form.cols[alone], least[form.rows[alone]] / -form.vals[alone])
    return lower


def _batches(
    graph: Graph, table: InequalityEntries, sign: float, is_open: Mask, bounds: Ranges
) -> list[Index]:
    """Sets of whole Variables that can go at once, fewest limits first. Each is a matrix of table entries."""
    is_limit = is_open[table.column] & (sign * table.coefficient < 0) & ~table.is_bound
    family = graph.family[: graph.width]
    if not is_limit.any() or family.max() < 0:
        return []
    counts = np.bincount(table.column[is_limit], minlength=graph.width)
    kinds = 2 * counts + np.isfinite(bounds.least if sign > 0 else bounds.most)
    live = marked((graph.owner[: graph.width] == -1) & (family >= 0))
    lowest, highest = np.full(family.max() + 1, kinds.max()), np.zeros(family.max() + 1, dtype=np.int64)
    np.minimum.at(lowest, family[live], kinds[live])
    np.maximum.at(highest, family[live], kinds[live])
    is_limit &= (lowest == highest)[family[table.column]] & (family[table.column] >= 0)
    batches = []
    for kind in np.unique(kinds[table.column[is_limit]]):
        chosen = mask_of(table.column[is_limit & (kinds[table.column] == kind)], graph.width)
        for is_tolerant in (True, False):
            # A limit may mention no other column of its batch. In a clash, the later Variable wins.
            mine = chosen[table.column]
            crowds = np.bincount(table.row, mine)[table.row]
            clashes = mine & is_limit & (crowds > 1)
            if is_tolerant:
                latest = np.zeros(table.row.max() + 1, dtype=np.int64)
                np.maximum.at(latest, table.row[mine], family[table.column[mine]])
                clashes &= (crowds > 2) | (family[table.column] < latest[table.row])
            chosen &= ~np.isin(family, family[table.column[clashes]])
        entries = marked(is_limit & chosen[table.column])
        if entries.size:
            batches.append(entries[np.argsort(table.column[entries], kind="stable")].reshape(-1, kind // 2))
    return batches


def _replace(
    graph: Graph,
    conditions: list[Condition],
    table: InequalityEntries,
    entries: Index,
    sign: float,
    bounds: Ranges,
    in_nodes: Mask,
) -> bool:
    columns, count = table.column[entries[:, 0]], entries.shape[1]
    is_mine = mask_of(columns, graph.width)
    starts = np.cumsum([0] + [part.form.size for part in conditions])
    slots = np.concatenate([part.slots for part in conditions])[table.row[entries]]
    sizes = np.abs(table.coefficient[entries])

    def limits(chosen: Index) -> Form:
        rows = table.row[chosen]
        homes = np.searchsorted(starts, rows, side="right") - 1
        forms = [conditions[home].form.take(rows[homes == home] - starts[home]) for home in np.unique(homes)]
        form = stack(forms).take(np.argsort(np.argsort(homes, kind="stable")))
        return form.only(~is_mine[form.cols]).scaled(1 / np.abs(table.coefficient[chosen]))

    pieces = [limits(chosen) for chosen in entries.T] if count <= 2 else [limits(entries.ravel())]
    own = bounds.subset(columns)
    floor = own.least if sign > 0 else -own.most
    middle = _constant_mean(graph, pieces) if count == 2 else None
    is_floored = np.isfinite(floor).all() and not (middle is not None and (middle >= floor).all())
    is_floored = is_floored and not (
        table.is_curved[entries].any() and count == 1 and (graph.interval(pieces[0])[0] >= floor).all()
    )
    if (count > 1 or is_floored) and (table.is_curved[entries].any() or in_nodes[columns].any()):
        return False
    # The limit of a column that nothing else reads would vanish, and its atoms' domains with it.
    is_read = in_nodes.copy()
    is_read[graph.objective.cols] = is_read[table.column[sign * table.coefficient > 0]] = True
    if not is_read[columns].all() and any(map(domain_of, graph.descendants(*pieces))):
        return False

    graph.label = graph.label_of(slots[0])
    is_capped = (is_mine[table.column] & (sign * table.coefficient > 0) & ~table.is_bound).any()
    largest, shares = _largest(graph, pieces, count, floor if is_floored else None, middle, bool(is_capped))
    removed = mask_of(table.row[is_mine[table.column] & (sign * table.coefficient < 0)], starts[-1])
    for condition, start in zip(conditions, starts):
        if (mine := removed[start : start + condition.form.size]).any():
            graph.replace_condition(condition, mine)
    nodes = graph.descendants(largest)
    gradient = graph.substitute(columns, largest.scaled(sign))
    graph.notes["epigraph entries eliminated"] += columns.size

    def restore(values: Array) -> None:
        for node in nodes:
            node.evaluate(values)
        values[columns] = np.minimum(np.maximum(sign * largest.value(values), own.least), own.most)

    def balance(values: Array, duals: Array) -> None:
        on_rows, on_floor = shares(sign * gradient(duals), duals)
        duals[slots] = on_rows.reshape(slots.shape) / sizes
        own.report(-sign * np.maximum(on_floor, 0.0), duals)

    graph.undos.append(Undo(restore, balance))
    return True


def _constant_mean(graph: Graph, pieces: list[Form]) -> Array | None:
    """The mean of two limits, if they are r and −r but for constants."""
    probe = probes(graph.width)[0]
    first, second = (piece.linear_value(probe) for piece in pieces)
    return (
        (pieces[0].offset + pieces[1].offset) / 2
        if (np.abs(first + second) <= 1e-13 * np.abs(first)).all()
        else None
    )


def _largest(
    graph: Graph, pieces: list[Form], count: int, floor: Array | None, middle: Array | None, is_capped: bool
) -> tuple[Form, Shares]:
    """The largest of the limits, and how its dual divides between the rows and the floor."""
    if count == 1 and floor is None:
        return pieces[0], lambda total, duals: (total, 0 * total)
    if count == 1 and floor is not None:
        above = pieces[0].shifted(-floor)
        # Written with |z|, the positive and negative parts of z add up to an ℓ1 ball.
        half = 0.5 if is_capped and above.is_selection else 0.0
        node = graph.add_node(Abs() if half else Pos(), above)
        form = (above + Form.of(node.columns)).scaled(half) if half else Form.of(node.columns)
        return form.shifted(floor), lambda total, duals: (
            half * total + duals[node.slots],
            (1 - half) * total - duals[node.slots],
        )
    if count == 2 and floor is None:
        half = 0.0 if middle is None else 0.5
        base = pieces[1] if middle is None else Form(middle)
        node = graph.add_node(Abs() if half else Pos(), pieces[0] - base)

        def divided(total: Array, duals: Array) -> tuple[Array, Array]:
            first = half * total + (1 - half) * duals[node.slots]
            return np.column_stack([first, total - first]), 0 * total

        return base + Form.of(node.columns), divided
    size = sum(piece.size for piece in pieces)
    places = np.arange(size).reshape(2, -1).T if count == 2 else np.arange(size).reshape(-1, count)
    if floor is not None:
        pieces, places = [*pieces, Form(floor)], np.column_stack([places, size + np.arange(floor.size)])
    node = graph.add_node(Largest(places.shape[1]), stack(pieces).take(places.ravel()))

    def spread(total: Array, duals: Array) -> tuple[Array, Array]:
        each = duals[node.slots].reshape(places.shape)
        return each[:, :count], each[:, count:].sum(axis=1)

    return Form.of(node.columns), spread
