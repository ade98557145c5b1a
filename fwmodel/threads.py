"""How many threads BLAS may use.

A solve is mostly small products, and threads slow those down: NumPy's and SciPy's pools spin against each
other, and against any other busy process, by up to ten times. So a solve runs BLAS on one thread, and gives
the threads back for large pieces of work. The setting belongs to the process, so requests are counted.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401 (it loads the libraries that the controller looks for)
from threadpoolctl import ThreadpoolController

# In dense multiply-adds of one matrix-vector product: a few milliseconds.
LARGE_WORK = 2e7

_LIBRARIES = ThreadpoolController().select(user_api="blas").lib_controllers
_LOCK = threading.Lock()
_requests = {"small": 0, "large": 0}
_saved: list[int] = []


@contextmanager
def threads_for(work: float) -> Iterator[None]:
    """One thread while every request in progress is small. Otherwise, as many as the user had."""
    kind = "large" if work >= LARGE_WORK else "small"
    _count(kind, 1)
    try:
        yield
    finally:
        _count(kind, -1)


def is_single() -> bool:
    return bool(_saved)


def spare_threads() -> int:
    """The threads that other work may use: as many as the user set, unless BLAS is spinning on them."""
    with _LOCK:
        # Some libraries, such as the one in SCS, are built with one thread whatever the setting.
        return max(_saved, default=1)


def _count(kind: str, change: int) -> None:
    with _LOCK:
        _requests[kind] += change
        wants_single = _requests["small"] > 0 and not _requests["large"]
        if wants_single and not _saved:
            _saved.extend(library.get_num_threads() for library in _LIBRARIES)
            for library in _LIBRARIES:
                library.set_num_threads(1)
        elif _saved and not wants_single:
            for library, count in zip(_LIBRARIES, _saved):
                library.set_num_threads(count)
            _saved.clear()
