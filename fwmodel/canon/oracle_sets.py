"""Sets that are known only through a linear oracle."""

from collections.abc import Callable, Mapping
from typing import Any

from fwmodel.arrays import Index
from fwmodel.canon.leaves import Unknown
from fwmodel.oracles.base import Block

Oracles = Mapping[Any, Callable[..., Any]]


def given_sets(unknowns: list[Unknown], oracles: Oracles) -> list[tuple[Index, Block]]:
    return []
