"""Affine functions of numbered columns. A column is a variable's entry, or a nonlinear node's output."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from fwmodel.arrays import EPSILON, LONG_VECTOR, Array, Index, Mask, filled
from fwmodel.canon.ir.entries import (
    NO_ENTRIES,
    SMALL_MATRIX,
    as_map,
    entries_of_map,
    entries_of_matrix,
    merged,
)
from fwmodel.canon.ir.indices import (
    as_slice,
    is_distinct,
    is_full,
    is_rising,
    is_whole,
    mask_of,
    runs_from,
)
from fwmodel.linear import Dense, Diagonal, LinearMap, Placed, Sparse, Sum, compose, gather
from fwmodel.linear.compressed import Entries

MappedColumns = tuple[LinearMap, Index]

ZERO, ONE = np.float64(0), np.float64(1)
FEW_ENTRIES = 2_000
FEW_SPARSE_ENTRIES = 200_000
# Rows of more entries are quicker to sum as runs than to count into bins.
LONG_ROW = 16


class Form:
    """offset + the listed entries + Σ map·x[columns]. Never changed once built.

    Entries are sorted by row, with no repeats and no zeros. Large maps stay as products, uncopied.
    """

    def __init__(
        self, offset: Array, entries: Entries = NO_ENTRIES, products: Sequence[MappedColumns] = ()
    ) -> None:
        self.offset, self.products, self.size = offset, tuple(products), offset.size
        self.rows, self.cols, self.vals = entries

    @classmethod
    def of(cls, columns: Index) -> "Form":
        size = columns.size
        form = cls(filled(size, ZERO), (np.arange(size), columns, filled(size, ONE)))
        form.is_selection = True
        return form

    @property
    def is_constant(self) -> bool:
        return not (self.cols.size or self.products)

    @cached_property
    def is_selection(self) -> bool:
        """Whether each row reads exactly one column."""
        return not self.products and self.size > 0 and is_whole(self.rows, self.size)

    @cached_property
    def is_relabeling(self) -> bool:
        """Whether each row reads one column of its own."""
        return self.is_selection and is_distinct(self.cols)

    @cached_property
    def counts(self) -> Index:
        """The listed entries in each row."""
        if self.size > LONG_VECTOR and self.is_selection:
            return filled(self.size, np.int64(1))
        if self.rows.size > max(LONG_VECTOR, LONG_ROW * self.size):
            return np.diff(self.rows.searchsorted(np.arange(self.size + 1)))
        return np.bincount(self.rows, minlength=self.size)

    @property
    def is_alone(self) -> Mask:
        """For each listed entry, whether its row lists no other."""
        return (self.counts == 1)[self.rows]

    @cached_property
    def columns(self) -> Index:
        """The columns that are read, with repeats."""
        return (
            np.concatenate([self.cols, *(cols for _, cols in self.products)]) if self.products else self.cols
        )

    def rows_with(self, entries: Mask) -> Mask:
        """Which rows hold any of these listed entries."""
        return mask_of(self.rows[entries], self.size)

    def value(self, values: Array) -> Array:
        return self.offset + self.linear_value(values)

    def linear_value(self, values: Array) -> Array:
        total = self.row_sums(self.vals * values[self._where])
        for linear_map, columns in self.products:
            total += linear_map.apply(values[columns])
        return total

    def pull_back(self, dual: Array, total: Array) -> None:
        """Add the adjoint at `dual` to `total`, which has one entry per column."""
        self._add_by_column(self.vals * self._by_entry(dual), total)
        for linear_map, columns in self.products:
            total[columns] += linear_map.adjoint(dual)

    def row_energy(self, weights: Array) -> Array:
        """For each row, the sum of its squared coefficients, weighted by column."""
        total = self.row_sums(self.vals**2 * weights[self._where])
        for linear_map, columns in self.products:
            total += np.maximum(linear_map.row_energy(weights[columns]), 0.0)
        return total

    def add_column_energy(self, weights: Array, total: Array) -> None:
        """The same for each column, weighted by row."""
        self._add_by_column(self.vals**2 * self._by_entry(weights), total)
        for linear_map, columns in self.products:
            total[columns] += np.maximum(linear_map.column_energy(weights), 0.0)

    def row_sums(self, terms: Array) -> Array:
        """Of one new number for each listed entry."""
        if terms.size > LONG_VECTOR:
            if self.is_selection:
                return terms
            if terms.size > LONG_ROW * self.size and is_full(self.counts):
                return np.add.reduceat(terms, self.counts.cumsum() - self.counts)
        return np.bincount(self.rows, terms, self.size).astype(float, copy=False)

    @property
    def _where(self) -> slice | Index:
        """`cols`, to index by. A short form skips the cache, whose first use costs more than it saves."""
        return self._span if self.cols.size > LONG_VECTOR else self.cols

    @cached_property
    def _span(self) -> slice | Index:
        return as_slice(self.cols)

    def _by_entry(self, by_row: Array) -> Array:
        is_plain = self.cols.size > LONG_VECTOR and (self.size == 1 or self.is_selection)
        return by_row if is_plain else by_row[self.rows]

    def _add_by_column(self, terms: Array, total: Array) -> None:
        if isinstance(where := self._where, slice):
            total[where] += terms
        else:
            np.add.at(total, where, terms)

    def shifted(self, shift: Array | float) -> "Form":
        return self.with_offset(self.offset + shift)

    def with_offset(self, offset: Array) -> "Form":
        return Form(offset, (self.rows, self.cols, self.vals), self.products)

    def only(self, kept: Mask) -> "Form":
        """Without the listed entries that are not `kept`."""
        return Form(self.offset, (self.rows[kept], self.cols[kept], self.vals[kept]), self.products)

    def __neg__(self) -> "Form":
        return self.scaled(-1.0)

    def __add__(self, other: "Form") -> "Form":
        return add([self, other])

    def __sub__(self, other: "Form") -> "Form":
        return add([self, -other])

    def scaled(self, scale: Array | float) -> "Form":
        if isinstance(scale, np.ndarray):
            vals = self.vals * scale[self.rows]
        elif scale == 1:
            return self
        else:
            vals = _times(self.vals, scale)
        products = [
            (compose(Diagonal(np.zeros(self.size) + scale), part), cols) for part, cols in self.products
        ]
        form = Form(
            _times(self.offset, scale),
            (self.rows, self.cols, vals),
            products if products and np.any(scale) else (),
        )
        return form if is_full(vals) else form.only(vals != 0)

    def take(self, index: Index) -> "Form":
        """The chosen rows."""
        if is_whole(index, self.size):
            return self
        if not index.size:
            return Form(self.offset[index])
        if self.is_selection:
            return Form(self.offset[index], (np.arange(index.size), self.cols[index], self.vals[index]))
        if 16 * index.size > self.size:
            counts = self.counts[index]
            starts = self.counts.cumsum()[index] - counts
        else:  # A loop over single rows must not read all the rows each time.
            starts = self.rows.searchsorted(index)
            counts = self.rows.searchsorted(index, side="right") - starts
        picked = runs_from(starts, counts)
        entries = np.arange(index.size).repeat(counts), self.cols[picked], self.vals[picked]
        if not self.products:
            return Form(self.offset[index], entries)
        parts, products = [entries], []
        for linear_map, columns in self.products:
            if index.size * linear_map.stored_entries <= FEW_ENTRIES * self.size or index.size == 1:
                parts.append(entries_of_matrix(linear_map.rows(index), columns))
            else:
                products.append((compose(gather(index, self.size), linear_map), columns))
        return _built(self.offset[index], parts, products)

    def repeated(self, index: Index) -> "Form":
        """Like `take`, but a long row that is taken many times, as in x − mean(x), is stored once."""
        if (
            index.size > self.size
            and self.cols.size > 8
            and self.counts[index].sum() > FEW_SPARSE_ENTRIES + 8 * (index.size + self.cols.size)
        ):
            return self.mapped(gather(index, self.size))
        return self.take(index)

    def spread(self, target: Index, size: int) -> "Form":
        """Row i is added to row target[i] of a form with `size` rows."""
        if size == self.size and is_rising(target):
            return self
        products = []
        if self.products:
            scatter = Sparse(gather(target, size).matrix.T)
            products = [(compose(scatter, linear_map), columns) for linear_map, columns in self.products]
        entries = merged([(target[self.rows], self.cols, self.vals)])
        return _built(np.bincount(target, self.offset, size), [entries], products)

    def total(self, weights: Array | None = None) -> "Form":
        """The weighted sum of the rows."""
        vals = self.vals if weights is None else self.vals * weights[self.rows]
        parts = [(np.zeros(vals.size, dtype=np.int64), self.cols, vals)]
        weights = np.ones(self.size) if weights is None else weights
        for linear_map, columns in self.products:
            parts.append((np.zeros(columns.size, dtype=np.int64), columns, linear_map.adjoint(weights)))
        return Form(np.array([weights @ self.offset]), merged(parts))

    def sums(self, width: int) -> "Form":
        """The sum of each run of `width` rows."""
        return (
            self.total()
            if width == self.size
            else self.spread(np.arange(self.size) // width, self.size // width)
        )

    def mapped(self, outer: LinearMap) -> "Form":
        if outer.shape[0] == 1:
            return self.total(outer.adjoint(np.ones(1)))
        products = [(compose(outer, inner), columns) for inner, columns in self.products]
        if self.is_relabeling:
            products.append((compose(outer, Diagonal(self.vals)), self.cols))
        elif self.cols.size:
            columns, places = np.unique(self.cols, return_inverse=True)
            inner = as_map(self.rows, places, self.vals, (self.size, columns.size))
            products.append((compose(outer, inner), columns))
        return _built(
            outer.apply(self.offset) if np.count_nonzero(self.offset) else np.zeros(outer.shape[0]),
            [],
            products,
        )

    def flattened(self) -> "Form":
        """With its products written out as entries."""
        if not self.products:
            return self
        parts = [(self.rows, self.cols, self.vals)] + [entries_of_map(*product) for product in self.products]
        return Form(self.offset, merged(parts))

    @property
    def stored_entries(self) -> float:
        return self.cols.size + sum(linear_map.stored_entries for linear_map, _ in self.products)

    def substituted(self, place: Index, definition: "Form") -> "Form":
        """With row place[j] of `definition` for each column j where place[j] ≥ 0."""
        hit = place[self.cols] >= 0
        touched = [(place[columns] >= 0).any() for _, columns in self.products]
        kept = [product for product, is_touched in zip(self.products, touched) if not is_touched]
        parts = [Form(self.offset, (self.rows[~hit], self.cols[~hit], self.vals[~hit]), kept)]
        if hit.any():
            rows, sources, vals = self.rows[hit], place[self.cols[hit]], self.vals[hit]
            if definition.products and not is_distinct(sources):
                parts.append(definition.mapped(as_map(rows, sources, vals, (self.size, definition.size))))
            else:
                parts.append(definition.take(sources).scaled(vals).spread(rows, self.size))
        for (linear_map, columns), is_touched in zip(self.products, touched):
            if is_touched:
                parts.append(Form.of(columns).substituted(place, definition).mapped(linear_map))
        total = add(parts)
        # What cancellation leaves of a limit has no meaningful sign, and could pass for infeasibility.
        moved = np.abs(self.vals[hit] * definition.offset[place[self.cols[hit]]])
        noise = 16 * EPSILON * np.bincount(self.rows[hit], moved, self.size)
        return total.with_offset(np.where(np.abs(total.offset) < noise, 0.0, total.offset))

    def to_map(self, position: Index, width: int) -> LinearMap:
        """The linear part as a map on `width` entries, where column j is entry position[j]."""
        parts = [_placed(linear_map, position[columns], width) for linear_map, columns in self.products]
        if self.is_relabeling:
            parts.append(_placed(Diagonal(self.vals), position[self.cols], width))
        elif self.cols.size or not parts:
            parts.append(as_map(self.rows, position[self.cols], self.vals, (self.size, width)))
        linear_map = parts[0] if len(parts) == 1 else Sum(parts)
        is_small = self.size * width <= SMALL_MATRIX and linear_map.stored_entries < np.inf
        return Dense(linear_map.to_dense()) if is_small and self.products else linear_map


def add(forms: Sequence[Form]) -> Form:
    offset = forms[0].offset
    for form in forms[1:]:
        offset = offset + form.offset
    live = [form for form in forms if not form.is_constant]
    if len(live) == 1:
        return live[0].with_offset(offset)
    products: dict[bytes, MappedColumns] = {}
    for linear_map, columns in (product for form in live for product in form.products):
        if (key := columns.tobytes()) in products:
            linear_map = Sum([products[key][0], linear_map])
            entries = linear_map.shape[0] * linear_map.shape[1]
            if linear_map.stored_entries < np.inf and (
                entries <= SMALL_MATRIX or linear_map.cost > 8 * entries
            ):
                linear_map = Dense(linear_map.to_dense())
        products[key] = linear_map, columns
    return _built(offset, [(form.rows, form.cols, form.vals) for form in live], list(products.values()))


def stack(forms: Sequence[Form]) -> Form:
    """The forms' rows, one form after the other."""
    if len(forms) == 1:
        return forms[0]
    if sum(len(form.products) for form in forms) > 8:
        forms = [form.flattened() if form.stored_entries <= 1e6 else form for form in forms]
    ends = [0, *accumulate(form.size for form in forms)]
    rows = np.concatenate([form.rows + start for form, start in zip(forms, ends)])
    entries = (
        rows,
        np.concatenate([form.cols for form in forms]),
        np.concatenate([form.vals for form in forms]),
    )
    products = [
        (compose(Sparse(gather(np.arange(start, start + form.size), ends[-1]).matrix.T), linear_map), columns)
        for form, start in zip(forms, ends)
        for linear_map, columns in form.products
    ]
    return Form(np.concatenate([form.offset for form in forms]), entries, products)


def interleave(forms: Sequence[Form]) -> Form:
    """Row 0 of each form, then row 1 of each, and so on."""
    if len(forms) == 1:
        return forms[0]
    return stack(forms).take(np.arange(len(forms) * forms[0].size).reshape(len(forms), -1).T.ravel())


def _times(values: Array, scale: Array | float) -> Array:
    """A long vector that is stored as one entry stays so."""
    if values.size > LONG_VECTOR and values.strides == (0,) and not isinstance(scale, np.ndarray):
        return filled(values.size, values[0] * scale)
    return values * scale


def _built(offset: Array, parts: list[Entries], products: list[MappedColumns]) -> Form:
    """Products that are small, or very sparse, become entries, where presolve can see their pattern."""
    kept = []
    for linear_map, columns in products:
        stored, (height, width) = linear_map.stored_entries, linear_map.shape
        is_sparse = stored <= min(FEW_SPARSE_ENTRIES, 8 * (height + width), 0.1 * height * width)
        if height == 1 or stored <= FEW_ENTRIES or is_sparse or (len(products) > 8 and stored <= 1e6):
            parts.append(entries_of_map(linear_map, columns))
        else:
            kept.append((linear_map, columns))
    parts = [part for part in parts if part[0].size]
    return Form(offset, NO_ENTRIES if not parts else parts[0] if len(parts) == 1 else merged(parts), kept)


def _placed(linear_map: LinearMap, index: Index, width: int) -> LinearMap:
    return linear_map if is_whole(index, width) else Placed(linear_map, index, width)
