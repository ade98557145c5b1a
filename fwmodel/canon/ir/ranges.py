"""Linear conditions, collected by meaning: bounds on columns, and distinct rows with two limits each."""

from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import EPSILON, Array, Index, Mask, compact, filled
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import UNUSED_SLOT, Condition, Cone, Graph
from fwmodel.canon.ir.indices import as_slice, is_distinct, is_full, marked, probes
from fwmodel.errors import Infeasible

# Limits that cross by less than this, relative to their size, are taken to meet. It covers single precision.
SLACK = 1e-7
# A row that reads nothing has no size.
CONSTANT_SLACK = 1e-9
MOST_WRITTEN_OUT = 20_000_000
SAMPLED_ROWS = 8
# Rows whose values at random points agree to this share may be multiples of each other.
ALIKE = 2e-14


@dataclass
class Ranges:
    """least ≤ quantity ≤ most. For each end: the slot of the row that set it, and that row's coefficient."""

    least: Array
    most: Array
    slots: list[Index]
    coefficients: list[Array]

    @classmethod
    def open(cls, size: int) -> "Ranges":
        """An end takes no memory until it is tightened."""
        least, most = filled(size, np.float64(-np.inf)), filled(size, np.float64(np.inf))
        return cls(least, most, [filled(size, np.int32(UNUSED_SLOT))] * 2, [filled(size, np.float64(1))] * 2)

    @classmethod
    def joined(cls, parts: list["Ranges"]) -> "Ranges":
        return cls._of([np.concatenate(vectors) for vectors in zip(*(part._vectors for part in parts))])

    @classmethod
    def _of(cls, vectors: list[Array]) -> "Ranges":
        return cls(vectors[0], vectors[1], vectors[2:4], vectors[4:])

    @property
    def _vectors(self) -> list[Array]:
        return [self.least, self.most, *self.slots, *self.coefficients]

    def tighten(
        self, items: Index, coefficients: Array, offsets: Array, slots: Index, is_equality: bool | Mask
    ) -> None:
        """Add the rows coefficient·quantity[item] + offset ≤ 0, or = 0. Of equal limits, the first stands."""
        limits = limits_of(coefficients, offsets, is_equality)
        for side, tightest in enumerate((np.maximum, np.minimum)):
            rows = marked((coefficients > 0 if side else coefficients < 0) | is_equality)[::-1]
            if not rows.size:
                continue
            ends = self._writable(side)
            if rows.size == items.size and isinstance(span := as_slice(items), slice):
                wins = limits < ends[span] if side else limits > ends[span]
                for kept, new in zip(self._vectors[side::2], (limits, slots, coefficients)):
                    np.copyto(kept[span], new, where=wins)
            else:
                chosen, offered = items[rows], limits[rows]
                before = ends[chosen]
                tightest.at(ends, chosen, offered)
                wins = (offered == ends[chosen]) & (offered != before)
                rows, chosen = rows[wins], chosen[wins]
                self.slots[side][chosen], self.coefficients[side][chosen] = slots[rows], coefficients[rows]

    def _writable(self, side: int) -> Array:
        vectors = self._vectors
        if not vectors[side].flags.writeable:
            vectors[side::2] = [vector.copy() for vector in vectors[side::2]]
            vars(self).update(vars(self._of(vectors)))
        return vectors[side]

    def settle(self, graph: Graph) -> None:
        crossed = marked((self.least > self.most) | (self.least == np.inf) | (self.most == -np.inf))
        if crossed.size:
            least, most = self.least[crossed], self.most[crossed]
            apart = ~(
                least - most < SLACK * np.minimum(np.abs(least) + np.abs(most), 2.0) + _round_off(least)
            )
            if apart.any():
                slots = [side[crossed[apart][0]] for side in self.slots]
                labels = [str(graph.label_of(np.array([slot]))) for slot in slots if slot != UNUSED_SLOT]
                raise Infeasible(f"no point meets {' and '.join(dict.fromkeys(labels))}")
            self.most[crossed] = least

    def subset(self, items: Index) -> "Ranges":
        return self._of([vector[items] for vector in self._vectors])

    def first(self, size: int) -> "Ranges":
        """To keep but never write, in as little memory as they allow."""
        return self._of(
            [compact(part[:size].copy()) if part.strides[0] else part[:size] for part in self._vectors]
        )

    def report(self, block_dual: Array, duals: Array, items: Index | None = None) -> None:
        """Turn the Lagrangian's derivative in each quantity into the multiplier of the row that holds it."""
        for side, is_pressed in enumerate((block_dual < 0, block_dual > 0)):
            if (pressed := marked(is_pressed)).size:
                held = pressed if items is None else items[pressed]
                duals[self.slots[side][held]] += block_dual[pressed] / self.coefficients[side][held]


@dataclass
class Rows:
    """`form`, which has no offset, within `ranges`."""

    form: Form
    ranges: Ranges

    def subset(self, rows: Index) -> "Rows":
        return Rows(self.form.take(rows), self.ranges.subset(rows))


def limits_of(coefficients: Array, offsets: Array, is_equality: bool | Mask) -> Array:
    """Where coefficient·x + offset is zero. An inequality's limit is rounded inwards, as a domain needs."""
    limits = 0.0 - offsets / coefficients
    if (outside := marked((coefficients * limits > -offsets) & np.logical_not(is_equality))).size:
        limits[outside] = np.nextafter(limits[outside], -np.inf * coefficients[outside])
    return limits


def _round_off(limits: Array) -> Array:
    """What arithmetic on numbers of ordinary size leaves in a limit, even in one that should be zero."""
    return 1e-13 * np.maximum(np.abs(limits), 1.0)


def is_linear(graph: Graph, condition: Condition) -> bool:
    return condition.cone != Cone.SEMIDEFINITE and not graph.has_nodes(condition.form)


def column_bounds(graph: Graph) -> Ranges:
    bounds = Ranges.open(graph.width)
    for condition in graph.conditions:
        form = condition.form
        if condition.cone != Cone.SEMIDEFINITE and not form.products:
            alone = form.is_alone & (graph.owner[form.cols] < 0)
            if not alone.any():
                continue
            entries = slice(None) if is_full(alone) else alone
            rows = as_slice(form.rows[entries])
            bounds.tighten(
                form.cols[entries],
                form.vals[entries],
                form.offset[rows],
                condition.slots[rows],
                condition.cone == Cone.ZERO,
            )
    return bounds


def collect(graph: Graph) -> tuple[Ranges, list[Rows]]:
    """The bounds, and the other linear rows: those with listed entries together, then each large product."""
    bounds, listed, groups = column_bounds(graph), [], []
    bounds.settle(graph)
    for condition in graph.conditions:
        if not is_linear(graph, condition):
            continue
        if condition.form.products:
            groups.append(_distinct(graph, [condition]))
            continue
        counts = condition.form.counts
        if not counts.all():
            _check_constant(graph, condition.subset(marked(counts == 0)))
        if counts.max() > 1:
            listed.append(condition.subset(marked(counts > 1)))
    return bounds, ([_distinct(graph, listed)] if listed else []) + groups


def tidy_conditions(graph: Graph) -> None:
    """Drop rows with an infinite limit, and write out matrices that are sparse or repeat their rows."""
    tidied = []
    for condition in graph.conditions:
        if condition.cone == Cone.NONPOSITIVE and not np.isfinite(condition.form.offset).all():
            if (impossible := marked(condition.form.offset == np.inf)).size:
                tidied.append(
                    Condition(condition.cone, Form(np.ones(impossible.size)), condition.slots[impossible])
                )
            condition = condition.subset(marked(np.isfinite(condition.form.offset)))
        if condition.form.products and is_linear(graph, condition):
            condition = _written_out(graph, condition)
        tidied += [condition] * bool(condition.form.size)
    # Of a cone that an attribute and a constraint both name, the constraint stays, to get the dual.
    graph.conditions = list({_identity(condition): condition for condition in tidied}.values())


def _identity(condition: Condition) -> object:
    form = condition.form
    if not (condition.layout and form.is_selection and np.abs(form.vals - 1).max() <= 4 * EPSILON):
        return condition
    return condition.layout, form.cols.tobytes(), (form.offset + 0.0).tobytes()


def _written_out(graph: Graph, condition: Condition) -> Condition:
    form = condition.form
    if form.stored_entries == np.inf:
        return condition
    first, second = (form.linear_value(probe) for probe in probes(graph.width, 2))
    kinds = np.unique(first + 1j * second, return_inverse=True)[1]
    kept = np.sort(np.unique(kinds + 1j * form.offset, return_index=True)[1])
    if 2 * kept.size > form.size:
        kept = np.arange(form.size)
    if form.stored_entries * kept.size / form.size > MOST_WRITTEN_OUT:
        return condition
    if form.stored_entries * kept.size / form.size > 2e5:
        sample = form.take(kept[:: kept.size // 3 + 1]).flattened()
        if sample.cols.size > 0.3 * sample.size * max(columns.size for _, columns in form.products):
            return condition
    graph.notes["duplicate rows merged"] += form.size - kept.size
    return Condition(condition.cone, form.take(kept).flattened(), condition.slots[kept])


def _check_constant(graph: Graph, condition: Condition) -> None:
    offset = condition.form.offset
    broken = marked((np.abs(offset) if condition.cone == Cone.ZERO else offset) > CONSTANT_SLACK)
    if broken.size:
        raise Infeasible(f"no point meets {graph.label_of(condition.slots[broken])}")


def _distinct(graph: Graph, conditions: list[Condition]) -> Rows:
    form = stack([condition.form for condition in conditions])
    slots = np.concatenate([condition.slots for condition in conditions])
    is_equality = np.concatenate([np.full(part.slots.size, part.cone == Cone.ZERO) for part in conditions])
    items, coefficients, offsets = np.arange(form.size), filled(form.size, np.float64(1)), form.offset
    if repeats := _repeats(graph, form, conditions[0]):
        live, leaders, coefficients = repeats
        firsts, items = np.unique(leaders, return_inverse=True)
        graph.notes["duplicate rows merged"] += live.size - firsts.size
        form, offsets, slots, is_equality = form.take(firsts), offsets[live], slots[live], is_equality[live]
    ranges = Ranges.open(form.size)
    ranges.tighten(items, coefficients, offsets, slots, is_equality)
    ranges.settle(graph)
    return Rows(form.with_offset(np.zeros(form.size)), ranges)


def _repeats(graph: Graph, form: Form, first: Condition) -> tuple[Index, Index, Array] | None:
    """The rows that read anything, the first multiple of each, and the factor. None if all rows differ.

    Rows are multiples of each other when their values at random points are.
    """
    if form.size == 1 or (not form.products and is_distinct(form.cols)):
        return None
    scale, key = (form.linear_value(probe) for probe in probes(graph.width, 2))
    live = marked(scale)
    if live.size < form.size:
        _check_constant(graph, first.subset(marked(scale == 0)))
    elif (np.diff(keys := np.sort(key / scale)) > ALIKE * (1 + np.abs(keys[1:]))).all():
        return None
    key, check = key / scale, form.linear_value(probes(graph.width, 3)[2]) / scale
    live = live[np.argsort(key[live], kind="stable")]
    is_new = np.ones(live.size, dtype=bool)
    is_new[1:] = (
        np.abs(np.diff(key[live])) + np.abs(np.diff(check[live]))
        > ALIKE * (np.abs(key) + np.abs(check))[live[1:]]
    )
    leaders = np.minimum.reduceat(live, marked(is_new))[np.cumsum(is_new) - 1] if live.size else live
    if not form.products:
        leaders = np.where(_are_multiples(form, live, leaders), leaders, live)
    return live, leaders, scale[live] / scale[leaders]


def _are_multiples(form: Form, rows: Index, others: Index) -> Mask:
    """Entry by entry, since random points miss a coefficient that is tiny beside the others in its row."""
    agree = form.counts[rows] == form.counts[others]
    pairs = marked(agree & (rows != others))
    first, second = form.take(rows[pairs]), form.take(others[pairs])
    ratios = first.vals / second.vals
    leading = ratios[np.searchsorted(first.rows, first.rows)]
    differs = (first.cols != second.cols) | (np.abs(ratios - leading) > 1e-13 * np.abs(leading))
    agree[pairs[first.rows[differs]]] = False
    return agree


def drop_redundant(graph: Graph, rows: Rows, lower: Array, upper: Array) -> Rows:
    """Without the rows that hold all over the box. A row that holds nowhere on it ends the solve."""
    ranges = rows.ranges
    if rows.form.products and rows.form.size > SAMPLED_ROWS and rows.form.stored_entries > 20_000:
        # Writing a matrix out costs a hundred products. A few rows tell whether that may pay.
        sample = np.linspace(0, rows.form.size - 1, SAMPLED_ROWS).astype(np.int64)
        least, most = graph.interval(rows.form.take(sample), lower, upper)
        if ((least < ranges.least[sample]) | (most > ranges.most[sample])).any():
            return rows
    least, most = graph.interval(rows.form, lower, upper)
    for side, (miss, limit) in enumerate(
        ((ranges.least - most, ranges.least), (least - ranges.most, ranges.most))
    ):
        if (missed := marked(miss > 0)).size:
            form = rows.form.take(missed).flattened()
            corner = np.where((form.vals > 0) == side, lower[form.cols], upper[form.cols])
            noise = 64 * EPSILON * np.bincount(form.rows, np.abs(form.vals * corner), form.size)
            missed = missed[miss[missed] > SLACK * np.abs(limit[missed]) + noise + _round_off(limit[missed])]
        if missed.size:
            raise Infeasible(f"no point within the bounds meets {graph.label_of(ranges.slots[side][missed])}")
    needed = marked((least < ranges.least) | (most > ranges.most))
    graph.notes["redundant rows dropped"] += rows.form.size - needed.size
    return rows if needed.size == rows.form.size else rows.subset(needed)
