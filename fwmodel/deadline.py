"""The time limit of the solve in progress, for work that is far from the loop: passes and library calls."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """Work was cut short by the limit. It becomes the status `user_limit`, and never reaches the user."""


@contextmanager
def ending_at(moment: float) -> Iterator[None]:
    """`moment` is on the clock of `time.perf_counter`."""
    token = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float:
    return max(_deadline.get() - time.perf_counter(), 0.0)


def check_time() -> None:
    if not seconds_left():
        raise OutOfTime
