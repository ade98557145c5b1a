"""What one solve keeps for the next. Nothing here keeps a problem or its data alive."""

import weakref
import zlib
from collections.abc import Callable
from math import prod
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array

Remembered = TypeVar("Remembered")
WORTH_KEEPING = 10_000
LARGEST_SHELVED = 25_000_000
SAMPLED_ROWS = 8

_facts: dict[int, dict[str, Any]] = {}
_shelves: "weakref.WeakKeyDictionary[Any, Shelf]" = weakref.WeakKeyDictionary()


def stamp(data: Any) -> object:
    """What changes when an array is edited in place. For a large matrix it costs one product."""
    if prod(data.shape) < WORTH_KEEPING:
        return (data.toarray() if sp.issparse(data) else data).tobytes()
    if sp.issparse(data):
        stored = data if data.format in ("csr", "csc") else data.tocoo()
        index = stored.coords if stored.format == "coo" else (stored.indices, stored.indptr)
        return [_checksum(part) for part in (stored.data, *index)]
    if data.ndim == 2:
        # Columns are brought to one size, so that a large one cannot hide an edit of a small one.
        sizes = np.abs(data[:: len(data) // SAMPLED_ROWS + 1]).max(axis=0)
        weights = (2 + np.cos(np.arange(sizes.size) ** 2.0)) / np.where(sizes > 0, sizes, 1.0)
        if np.isfinite(sums := data @ weights).all():
            return _checksum(sums), _checksum(sizes)
    return _checksum(data)


def _checksum(array: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(array).data)


def hold(data: Any) -> object:
    """Let `remembered` keep facts about a Constant's matrix, less any from before an edit.

    Returns its stamp, or None if it is not worth holding.
    """
    if data.ndim != 2 or prod(data.shape) < WORTH_KEEPING:
        return None
    release(getattr(data, "base", None))
    if id(data) not in _facts:
        weakref.finalize(data, _facts.pop, id(data), None)
    now = stamp(data)
    if _facts.get(id(data), {}).get("stamp") != now:
        # Finite sums show finite entries, which saves a pass.
        _facts[id(data)] = {"stamp": now} | ({"flaw": ""} if isinstance(now, tuple) else {})
    return now


def release(data: Any) -> None:
    """Forget the facts about an array that now arrives by a route on which nobody looks for edits."""
    for array in (data, getattr(data, "base", None)):
        _facts.pop(id(array), None)


def remembered(constant: Any, name: str, compute: Callable[[], Remembered]) -> Remembered:
    """`compute()`, at most once for an array that is held. The fact must not refer to the array."""
    facts = _facts.get(id(constant))
    if facts is None:
        return compute()
    if name not in facts:
        facts[name] = compute()
    return facts[name]


def up_to_transpose(matrix: Any) -> Any:
    """The array that this one views, if it shows all of that square matrix, transposed or not."""
    owner = getattr(matrix, "base", None)
    is_same = isinstance(owner, np.ndarray) and (owner.shape, owner.dtype) == (matrix.shape, matrix.dtype)
    return owner if is_same and matrix.flags.forc else matrix


class Shelf:
    """A problem's factorizations. Each is found by its matrix's entries, so none is ever stale."""

    def __init__(self) -> None:
        self._kept: list[tuple[str, Array, Any]] = []
        self._earlier: list[tuple[str, Array, Any]] = []

    @classmethod
    def of(cls, problem: Any) -> "Shelf":
        """For one compilation. What that does not use is dropped at the next."""
        shelf = _shelves.setdefault(problem, cls())
        shelf._earlier, shelf._kept = shelf._kept, []
        return shelf

    def recall(self, name: str, matrix: Any, compute: Callable[[], Remembered]) -> Remembered:
        """`compute()`, which depends on the matrix alone and leaves it as it is."""
        is_shelved = isinstance(matrix, np.ndarray) and WORTH_KEEPING <= matrix.size <= LARGEST_SHELVED
        if id(matrix) in _facts or not is_shelved:
            return remembered(matrix, name, compute)
        for entry in self._earlier:
            if (
                entry[0] == name
                and np.array_equal(entry[1][0], matrix[0])
                and np.array_equal(entry[1], matrix)
            ):
                break
        else:
            entry = name, matrix.copy(order="K"), compute()
        self._kept.append(entry)
        return entry[2]
