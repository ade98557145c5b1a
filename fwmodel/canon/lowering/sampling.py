"""Restate matrix completion in the entries that its loss reads, before any array of its size is made.

A matrix that appears only in one nuclear norm and at a few entries becomes the vector of those entries, under
the least nuclear norm of their completions. The two problems have the same value and the same duals.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.expressions.leaf import Leaf

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.indices import is_rising
from fwmodel.canon.ir.kinks import CompletionNorm
from fwmodel.canon.lowering.leaves import Unknown, flaw_of
from fwmodel.canon.lowering.lookup import rule_name
from fwmodel.canon.lowering.walk import Lowered, lower
from fwmodel.oracles.completions import Completions
from fwmodel.oracles.decompositions import Decomposition
from fwmodel.oracles.pattern import Pattern

# Below this order the whole matrix costs no more. Beyond this share of it, proximal steps win.
SMALLEST_ORDER, LARGEST_SHARE = 100, 0.6
# Every solve pays for the search, so it visits only this many parts of the trees.
MOST_PARTS = 60

ARITHMETIC = {"AddExpression", "NegExpression", "multiply", "DivExpression"}
# Atoms that keep a zero, those that do with a positive exponent, and totals to which a zero adds nothing.
KEEP_ZERO = {"NegExpression", "abs", "huber"}
POWERS = {"Power", "PowerApprox"}
TOTALS = {"Sum", "quad_over_lin", "Pnorm", "PnormApprox"}


class Unsuited(Exception):
    """The problem reads the matrix in some other way."""


@dataclass(frozen=True, eq=False)
class CompletedUnknown(Unknown):
    """A matrix whose columns are a few of its entries."""

    completions: Completions = field(kw_only=True)

    def read(self, values: Array) -> Array:
        return self.completions.matrix(values[self.columns])

    def guess(self, values: Array) -> None:
        """A value of low rank becomes the iterate."""
        current = self.variable.value
        if isinstance(current, np.ndarray) and (found := Decomposition(current, False).thin()):
            roots = np.sqrt(found.spectrum)
            self.completions.hold(found.left * roots, found.right.T * roots)


def lower_sampled(problem: Any) -> Lowered | None:
    """None unless the problem is one of completion."""
    roots = [problem.objective, *problem.constraints]
    try:
        restatement = _Restatement(roots)
        objective, *constraints = map(restatement.rewritten, roots)
    except Unsuited:
        return None
    lowered, originals = lower(cp.Problem(objective, constraints)), dict(zip(map(id, constraints), roots[1:]))
    if lowered.obstacles:
        return None
    (seen,) = lowered.unknowns
    unknown = CompletedUnknown(
        restatement.matrix, seen.columns, Form(np.zeros(0)), completions=restatement.completions
    )
    return replace(
        lowered, unknowns=[unknown], duals=[(originals[id(new)], read) for new, read in lowered.duals]
    )


class _Restatement:
    """A place is a position in an expression flattened by rows."""

    def __init__(self, roots: list[Any]) -> None:
        parts = list(_parts(roots))
        norms = [part for part in parts if rule_name(part.__class__) == "normNuc"]
        variables = {part.id: part for part in parts if isinstance(part, cp.Variable)}
        if len(norms) != 1 or len(variables) != 1:
            raise Unsuited
        self._norm, (self.matrix,) = norms[0], variables.values()
        is_plain = all(flag is None or flag is False for flag in self.matrix.attributes.values())
        inside = self._norm.args[0]
        inside = inside.args[0] if _is_transpose(inside) else inside
        if not (is_plain and inside is self.matrix and min(inside.shape, default=0) >= SMALLEST_ORDER):
            raise Unsuited
        if inside.ndim != 2 or not all(_is_sound(part) for part in parts if isinstance(part, Leaf)):
            raise Unsuited
        self._reads: dict[int, tuple[Any, Index]] = {}
        found = [places for root in roots for places in self._places_read(root)]
        places = _union(found) if found else np.zeros(0)
        if not 1 < places.size <= LARGEST_SHARE * self.matrix.size:
            raise Unsuited
        self.completions = Completions(Pattern(self.matrix.shape, places))
        self._seen = cp.Variable(places.size, name=self.matrix.name())

    def rewritten(self, item: Any) -> Any:
        if item is self._norm:
            norm, function = item.copy([self.matrix]), CompletionNorm.of(self.completions)
            norm.args, norm.lowering_rule = (
                [self._seen],
                lambda graph, atom, forms: graph.apply(function, forms[0]),
            )
            return norm
        if id(item) in self._reads:
            entries = self._restricted(*self._reads[id(item)])
            if rule_name(item.__class__) in TOTALS:
                return item.copy([entries, *item.args[1:]])
            return entries if item.ndim == 1 else cp.reshape(entries, item.shape, order="C")
        return item.copy(list(map(self.rewritten, item.args))) if item.variables() else item

    def _places_read(self, item: Any) -> Iterator[Index]:
        """Of the matrix, under this item. It notes each part that reads some entries of an expression."""
        if item is self.matrix:
            raise Unsuited
        if item is self._norm or not item.variables():
            return
        if not (read := _read_by(item)):
            for part in item.args:
                yield from self._places_read(part)
            return
        self._reads[id(item)] = read
        waiting = [read]
        while waiting:
            part, places = waiting.pop()
            if part is self.matrix:
                yield places
            elif part.variables():
                waiting += _entrywise(part, places)

    def _restricted(self, item: Any, places: Index) -> Any:
        """A vector of the item's entries."""
        if item is self.matrix:
            everywhere = self.completions.pattern.places
            is_whole = np.array_equal(places, everywhere)
            return self._seen if is_whole else self._seen[np.searchsorted(everywhere, places)]
        if rule_name(item.__class__) == "Promote" and not item.variables():
            return cp.promote(item.args[0], places.shape)
        if not (item.variables() or _is_entrywise(item)):
            value, (rows, columns) = _value(item), np.divmod(places, item.shape[1])
            return cp.Constant((sp.csr_array(value) if sp.issparse(value) else value)[rows, columns])
        parts = [self._restricted(*part) for part in _entrywise(item, places)]
        return parts[0] if _is_transpose(item) else item.copy(parts)


def _parts(roots: list[Any]) -> Iterator[Any]:
    waiting, count = roots[:], len(roots)
    while waiting:
        if count > MOST_PARTS or len(roots) > 2:
            raise Unsuited
        item = waiting.pop()
        if not isinstance(item, Leaf | cp.Minimize | cp.Maximize) and not rule_name(item.__class__):
            raise Unsuited
        yield item
        waiting += item.args
        count += len(item.args)


def _is_sound(leaf: Any) -> bool:
    """Faulty data is left to the usual route to report, even where no loss would read it."""
    if isinstance(leaf, cp.Variable):
        return True
    if leaf.is_complex() or getattr(leaf, "sparse_idx", None) is not None or leaf.value is None:
        return False
    return not flaw_of(leaf.value if sp.issparse(leaf.value) else np.asarray(leaf.value))


def _is_transpose(item: Any) -> bool:
    return rule_name(item.__class__) == "transpose" and item.ndim == 2 and item.axes is None


def _is_entrywise(item: Any) -> bool:
    is_alike = isinstance(item, Elementwise) or rule_name(item.__class__) in ARITHMETIC
    return _is_transpose(item) or (is_alike and all(part.shape == item.shape for part in item.args))


def _entrywise(item: Any, places: Index) -> list[tuple[Any, Index]]:
    """The arguments, and the places in them that these places of the item depend on."""
    if not _is_entrywise(item):
        raise Unsuited
    return [(part, _transposed(places, item) if _is_transpose(item) else places) for part in item.args]


def _transposed(places: Index, item: Any) -> Index:
    rows, columns = np.divmod(places, item.shape[1])
    return columns * item.shape[0] + rows


def _read_by(item: Any) -> tuple[Any, Index] | None:
    """A matrix expression and its places, if the item reads nothing else."""
    name, inner = rule_name(item.__class__), item.args[0]
    if name == "special_index" and inner.ndim == 2:
        rows, columns = (
            np.broadcast_to(grid, inner.shape)[item.key] for grid in np.indices(inner.shape, sparse=True)
        )
        return inner, (rows * inner.shape[1] + columns).ravel()
    if name not in TOTALS or item.shape or any(part.variables() for part in item.args[1:]):
        return None
    inner = inner.args[0] if rule_name(inner.__class__) == "reshape" else inner
    if inner.ndim != 2 or getattr(item, "p", 1) < 1 or (places := _support(inner)) is None:
        return None
    return (inner, places) if places.size else None


def _support(item: Any) -> Index | None:
    """The places outside which a matrix expression is zero, if they are few."""
    name = rule_name(item.__class__)
    if name == "Promote":
        return None
    if not _is_entrywise(item):
        return None if item.variables() else _nonzeros(_value(item))
    if name in KEEP_ZERO or (name in POWERS and isinstance(item.p, cp.Constant) and item.p.value > 0):
        return _support(item.args[0])
    if _is_transpose(item):
        places = _support(item.args[0])
        return None if places is None else np.sort(_transposed(places, item.args[0]))
    if name == "multiply":
        return min(
            (places for places in map(_support, item.args) if places is not None), key=len, default=None
        )
    if name == "AddExpression":
        found = []
        for part in sorted(item.args, key=lambda part: not part.variables()):
            if (places := _support(part)) is None:
                return None
            found.append(places)
        return _union(found)
    return None if item.variables() else _nonzeros(_value(item))


def _value(item: Any) -> Any:
    value = item.value
    return value if sp.issparse(value) else np.broadcast_to(value, item.shape)


def _nonzeros(matrix: Any) -> Index | None:
    if sp.issparse(matrix):
        rows, columns = matrix.nonzero()
        return _union([rows.astype(np.int64) * matrix.shape[1] + columns])
    is_nonzero = matrix != 0
    return np.flatnonzero(is_nonzero) if np.count_nonzero(is_nonzero) <= LARGEST_SHARE * matrix.size else None


def _union(lists: list[Index]) -> Index:
    """Rising, and without repeats."""
    places = reduce(lambda one, other: one if np.array_equal(one, other) else np.append(one, other), lists)
    if is_rising(places):
        return places
    places = np.sort(places)
    return places[np.append(True, places[1:] != places[:-1])]
