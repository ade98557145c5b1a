"""Centre the features that stand beside a free intercept, such as years or timestamps.

X·w + b equals (X − μ)·w + (b + μ·w). Subtracting a column's own first entry is exact, and what is left is as
well conditioned as if the user had centred it. The problem is lowered again with that intercept, so that the
subtraction comes before any sum over the rows can round the digits away.
"""

from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.indices import marked

# A feature is centred if it varies by less than this share of its level, in a sample of this many rows.
SPREAD, SAMPLED_ROWS = 0.1, 8
# Fewer rows could agree by chance.
FEWEST_ROWS = 4
MOST_INTERCEPTS, MOST_WRITTEN_OUT = 16, 5e6


@dataclass(frozen=True)
class Centring:
    """The column `intercepts[i]` holds that variable plus row i of `means`."""

    intercepts: Index
    means: Form

    def renumbered(self, new: Index) -> "Centring":
        means = self.means
        return Centring(new[self.intercepts], Form(means.offset, (means.rows, new[means.cols], means.vals)))

    def substituted(self, variable: Form, width: int) -> Form:
        place = np.full(width, -1)
        place[self.intercepts] = np.arange(self.intercepts.size)
        return variable.substituted(place, Form.of(self.intercepts) - self.means)

    def subtracted(self, form: Form) -> Form:
        """A matrix that stays a product would meet the means only after it has been applied."""
        is_due = form.products and form.stored_entries <= MOST_WRITTEN_OUT
        return form.flattened() if is_due and np.isin(form.cols, self.intercepts).any() else form

    def sizes(self, values: Array) -> Array:
        """By column, the size of the terms whose rounding it inherits in the user's variables."""
        sizes, means = np.abs(values), self.means
        np.add.at(sizes, self.intercepts[means.rows], np.abs(means.vals * values[means.cols]))
        return sizes

    def undone(self, values: Array) -> Array:
        return self._moved(values, -1.0)

    def applied(self, values: Array) -> Array:
        return self._moved(values, 1.0)

    def _moved(self, values: Array, sign: float) -> Array:
        values, means = values.copy(), self.means
        exact = values[self.intercepts].astype(np.longdouble)
        np.add.at(exact, means.rows, sign * means.vals.astype(np.longdouble) * values[means.cols])
        values[self.intercepts] = exact
        return values


def find_centring(graph: Graph, reserved: Index) -> Centring | None:
    forms = list(graph.forms())[1:]
    intercepts: list[int] = []
    rows, is_taken = [], np.zeros(graph.width, dtype=bool)
    if not (candidates := _constant_columns(graph, forms, reserved)):
        return None
    graph.objective.pull_back(np.ones(1), costs := np.zeros(graph.width))
    for column in candidates:
        means = None if is_taken[column] else _means_beside(column, forms, graph)
        if means is None:
            continue
        # A threshold, as in CVaR, looks like an intercept, but would put the features' level in the cost.
        is_spoilt = np.abs(costs[means.cols]) < SPREAD * np.abs(means.vals * costs[column])
        if (
            means := means.only(~(is_taken[means.cols] | is_spoilt | np.isin(means.cols, intercepts)))
        ).cols.size:
            intercepts.append(column)
            rows.append(means)
            is_taken[means.cols] = True
    return Centring(np.array(intercepts), stack(rows)) if intercepts else None


def _constant_columns(graph: Graph, forms: list[Form], reserved: Index) -> list[int]:
    """The variables that some form reads in many rows, with coefficients of one size."""
    found: dict[int, None] = {}
    for form in forms:
        if form.size < FEWEST_ROWS or (not form.products and form.cols.size <= form.size):
            continue
        counts, sizes = np.bincount(form.cols, minlength=graph.width), np.abs(form.vals)
        some = np.zeros(graph.width)
        some[form.cols] = sizes
        counts[form.cols[sizes != some[form.cols]]] = counts[reserved] = 0
        is_free = (graph.family[: graph.width] >= 0) & (graph.lower[: graph.width] == -np.inf)
        # An intercept is in a good share of the rows, which rules out a network's or a stencil's columns.
        found |= dict.fromkeys(
            marked(is_free & (counts >= max(FEWEST_ROWS, form.size / MOST_INTERCEPTS))).tolist()
        )
    return list(found)[:MOST_INTERCEPTS]


def _means_beside(column: int, forms: list[Form], graph: Graph) -> Form | None:
    """One row: the levels of the columns that are nearly, but not exactly, multiples of this one."""
    samples = []
    for form in forms:
        if (places := marked(form.cols == column)).size:
            if form.stored_entries > MOST_WRITTEN_OUT:
                return None
            places = places[:: -(-places.size // SAMPLED_ROWS)]
            samples.append(form.take(form.rows[places]).flattened().scaled(1 / form.vals[places]))
    sample = stack(samples)
    levels, (least, most) = np.zeros(graph.width), np.full((2, graph.width), [[np.inf], [-np.inf]])
    levels[sample.cols] = sample.vals
    np.minimum.at(least, sample.cols, sample.vals)
    np.maximum.at(most, sample.cols, sample.vals)
    spread = (most - least) / np.abs(levels)
    is_everywhere = np.bincount(sample.cols, minlength=graph.width) == sample.size
    chosen = marked(is_everywhere & (graph.family[: graph.width] >= 0) & (spread < SPREAD) & (spread > 1e-13))
    return Form(np.zeros(1), (0 * chosen, chosen, levels[chosen]))
