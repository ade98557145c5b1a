"""What one solve keeps for the next. Nothing here keeps a problem or its data alive."""

import weakref
from collections.abc import Callable
from math import prod
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from fwmodel.arrays import Array

Fact = TypeVar("Fact")
WORTH_KEEPING = 10_000
LARGEST_SHELVED = 25_000_000
# Up to 1.9.0, a Constant is the user's own array, which may be refilled between solves.
CONSTANTS_ARE_COPIES = not np.shares_memory(_sample := np.ones(2), cp.Constant(_sample).value)

_facts: dict[int, dict[str, Any]] = {}
_shelves: "weakref.WeakKeyDictionary[Any, Shelf]" = weakref.WeakKeyDictionary()


def hold(constant: Any) -> None:
    """Declare that a CVXPY Constant owns this array, so that it does not change."""
    if CONSTANTS_ARE_COPIES and id(constant) not in _facts and prod(constant.shape) >= WORTH_KEEPING:
        _facts[id(constant)] = {}
        weakref.finalize(constant, _facts.pop, id(constant), None)


def remembered(constant: Any, name: str, compute: Callable[[], Fact]) -> Fact:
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

    def recall(self, name: str, matrix: Any, compute: Callable[[], Fact]) -> Fact:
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
