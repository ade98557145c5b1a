"""Remove the columns that equalities define: fixed entries, helper variables, slacks and recurrences."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fwmodel.arrays import Array, Index, Mask
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Condition, Cone, Graph, Undo
from fwmodel.canon.ir.indices import ends_of, is_distinct, marked, mask_of
from fwmodel.canon.ir.ranges import column_bounds
from fwmodel.linear import Dense

MOST_ROUNDS = 12
MOST_STATES = 5000
MOST_CONDENSED_ENTRIES = 4_000_000
# Unrolling an unstable recurrence would make the problem this many times worse conditioned, squared.
MOST_GROWTH = 1e4


class ColumnUsage:
    """Where each column is read."""

    def __init__(self, graph: Graph, reserved: Index) -> None:
        self.bounded, self.in_rows, self.in_nodes, self.in_products, self.in_shapes = np.zeros(
            (5, graph.width), dtype=bool
        )
        self.equalities = np.zeros(graph.width, dtype=np.int64)
        self.in_shapes[reserved] = True
        for condition in graph.conditions:
            form = condition.form
            if condition.cone == Cone.ZERO:
                self.equalities += np.bincount(form.cols, minlength=graph.width)
                self.equalities[form.columns[form.cols.size :]] += 2
            elif condition.cone == Cone.SEMIDEFINITE:
                self.in_shapes[form.columns] = True
            elif form.products:
                self.in_rows[form.columns] = True
            else:
                alone = form.is_alone
                self.bounded[form.cols[alone]] = self.in_rows[form.cols[~alone]] = True
        for node in graph.descendants(*(condition.form for condition in graph.conditions)):
            self.in_shapes[node.argument.columns] = True
        self.in_runs = np.zeros(graph.width, dtype=bool)
        for node in graph.nodes:
            self.in_nodes[node.argument.columns] = True
            self.in_runs[node.argument.columns] |= node.function.width > 1
        for form in graph.forms():
            self.in_products[form.columns[form.cols.size :]] = True
        self.reserved = reserved

    @property
    def ties(self) -> Index:
        """0 for a column that no other constraint reads; 1 for bounds only, 2 for rows, 3 for sets."""
        return np.where(self.in_shapes, 3, np.where(self.in_rows, 2, self.bounded))


def eliminate_equalities(graph: Graph, reserved: Index) -> None:
    for _ in range(MOST_ROUNDS):
        conditions = [part for part in graph.conditions if part.cone == Cone.ZERO and part.form.cols.size]
        if not any(_eliminate_from(graph, part, reserved) for part in conditions[:MOST_ROUNDS]):
            break
        graph.merge_conditions()
    _unroll_recurrences(graph, reserved)


def _eliminate_from(graph: Graph, condition: Condition, reserved: Index) -> bool:
    form = condition.form
    if form.counts.min() > 1 and len(set(ends_of(graph.family[form.cols]))) == 1:
        return False
    families = (form.rows << 32) + graph.family[form.cols]
    _, groups, sizes = np.unique(families, return_inverse=True, return_counts=True)
    is_lone = sizes[groups] == 1
    if not is_lone.any():
        return False
    usage = ColumnUsage(graph, reserved)
    pivots, note = _fixed(form, usage), "fixed entries removed"
    if not pivots.size:
        pivots, note = _helpers(form, usage, is_lone), "helper entries eliminated"
    if not pivots.size:
        return False
    rows, columns, coefficients = form.rows[pivots], form.cols[pivots], form.vals[pivots]
    rest = form.only(~mask_of(pivots, form.cols.size)).take(rows)
    # Dividing, rather than scaling by a reciprocal, gives fixed entries their exact value.
    definition = rest.scaled(-1 / coefficients).with_offset(0.0 - rest.offset / coefficients)
    graph.notes[note] += pivots.size
    _eliminate(graph, condition, rows, columns, definition, lambda gradient: -gradient / coefficients)
    return True


def _fixed(form: Form, usage: ColumnUsage) -> Index:
    """An entry of a set, or of a large product, is cheaper left as a bound."""
    if form.products:
        return form.rows[:0]
    is_kept = (usage.in_shapes | usage.in_runs | usage.in_products)[form.cols]
    entries = marked(form.is_alone & ~is_kept)
    return np.sort(entries[np.unique(form.cols[entries], return_index=True)[1]])


def _helpers(form: Form, usage: ColumnUsage, is_lone: Mask) -> Index:
    """In each row, the least constrained entry that stands apart from the rest: y in y == A @ x."""
    ties, counts = usage.ties[form.cols], form.counts[form.rows] + 9 * bool(form.products)
    is_single = usage.equalities[form.cols] == 1
    is_apart = is_lone & is_single & (counts > 1)
    is_apart[np.isin(form.cols, usage.reserved)] = False
    lowest = np.full(form.size, 9)
    np.minimum.at(lowest, form.rows[is_apart], ties[is_apart])
    is_apart &= ties == lowest[form.rows]
    rivals = np.bincount(form.rows[is_apart], minlength=form.size)[form.rows]
    is_slack = ~usage.in_nodes[form.cols]
    # A row whose entries are in no other equality can join g as it stands, with its bounds held exactly.
    is_coupling = (np.bincount(form.rows[~is_single], minlength=form.size)[form.rows] > 0) | bool(
        form.products
    )
    is_worthwhile = (
        (ties == 0) | ((ties == 1) & (is_slack | is_coupling)) | ((ties == 2) & is_slack & (rivals == 2))
    )
    is_worthwhile |= (counts == 2) & (ties >= 2)
    entries = marked(is_apart & is_worthwhile & (rivals <= 2))
    entries = entries[np.argsort(~is_slack[entries], kind="stable")]
    return entries[np.unique(form.rows[entries], return_index=True)[1]]


def _eliminate(
    graph: Graph,
    condition: Condition,
    rows: Index,
    columns: Index,
    definition: Form,
    multipliers: Callable[[Array], Array],
) -> None:
    bounds = column_bounds(graph).subset(columns)
    graph.replace_condition(condition, mask_of(rows, condition.form.size))
    gradient = graph.substitute(columns, definition)

    def restore(values: Array) -> None:
        values[columns] = np.minimum(np.maximum(definition.value(values), bounds.least), bounds.most)

    def balance(values: Array, duals: Array) -> None:
        duals[condition.slots[rows]] = multipliers(gradient(duals))

    graph.undos.append(Undo(restore, balance))


def _unroll_recurrences(graph: Graph, reserved: Index) -> None:
    """States that follow from earlier states and from constrained inputs become functions of the inputs."""
    conditions = [part for part in graph.conditions if part.cone == Cone.ZERO]
    if len(conditions) != 1 or (form := conditions[0].form).products or not 1 < form.size <= MOST_STATES:
        return
    if is_distinct(form.cols):  # No row reads what another row settles.
        return
    is_free = (ColumnUsage(graph, reserved).ties == 0)[form.cols]
    if not is_free.any():
        return
    rows, columns = _triangular_part(form.only(is_free))
    chosen = form.take(rows)
    is_state = np.isin(chosen.cols, columns)
    inputs = np.unique(chosen.cols[~is_state])
    if rows.size < 2 or rows.size * inputs.size > MOST_CONDENSED_ENTRIES:
        return
    place = np.zeros(graph.width, dtype=np.int64)
    place[columns], place[inputs] = np.arange(columns.size), np.arange(inputs.size)
    square = sp.csc_array((chosen.vals[is_state], (chosen.rows[is_state], place[chosen.cols[is_state]])))
    factors = splu(square, "NATURAL", diag_pivot_thresh=0)
    probe = square.diagonal() * np.random.default_rng(0).uniform(0.5, 1.5, rows.size)
    if not np.abs(factors.solve(probe)).max() <= MOST_GROWTH:
        return
    definition = Form(-factors.solve(chosen.offset))
    if inputs.size:
        driving = chosen.only(~is_state).to_map(place, inputs.size).to_dense()
        definition = Form.of(inputs).mapped(Dense(-factors.solve(driving))).shifted(definition.offset)
    graph.notes["states of a recurrence eliminated"] += rows.size
    _eliminate(
        graph, conditions[0], rows, columns, definition, lambda gradient: -factors.solve(gradient, "T")
    )


def _triangular_part(form: Form) -> tuple[Index, Index]:
    """Rows, each with one column that no earlier row has settled, and those columns."""
    unsettled = form.counts.copy()
    # When one column is left in a row, the sum of those left is that column.
    sums = np.bincount(form.rows, form.cols, form.size).astype(np.int64)
    by_column = sp.csc_array((np.ones(form.cols.size), (form.rows, form.cols)))
    waiting, rows, columns = marked(unsettled == 1).tolist(), [], []
    for row in waiting:
        if unsettled[row] == 1:
            column = int(sums[row])
            rows.append(row)
            columns.append(column)
            readers = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
            unsettled[readers] -= 1
            sums[readers] -= column
            waiting += readers[unsettled[readers] == 1].tolist()
    return np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64)
