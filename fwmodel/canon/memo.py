"""Facts about large constants, kept for as long as the constant lives, so that a re-solve skips the work."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Fact = TypeVar("Fact")
WORTH_KEEPING = 10_000

_facts: dict[int, dict[str, Any]] = {}


def hold(constant: Any) -> None:
    """Declare that this array, which a CVXPY Constant owns, does not change."""
    if id(constant) not in _facts and np.prod(constant.shape) >= WORTH_KEEPING:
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
