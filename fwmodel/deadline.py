"""The time limit of the solve in progress, for work that is far from the loop: passes and library calls."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

Answer = TypeVar("Answer")
# Seconds past the limit in which work that watches the clock can hand back what it has.
GRACE = 0.5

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


def within_time(work: Callable[..., Answer], *arguments: Any) -> Answer:
    """A library looks at the clock only between its steps. If one takes too long, we stop waiting for it."""
    if seconds_left() == math.inf:
        return work(*arguments)
    future: Future[Answer] = Future()

    def run() -> None:
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()
    try:
        return future.result(min(seconds_left() + GRACE, threading.TIMEOUT_MAX))
    except TimeoutError:
        raise OutOfTime from None
