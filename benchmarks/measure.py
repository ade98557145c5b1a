"""Run a task in a process of its own, and measure its time and memory. Memory needs Linux."""

import contextlib
import ctypes
import gc
import multiprocessing
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

Answer = TypeVar("Answer")
LONGEST_CAP = 60.0


class Capped(Exception):
    """The task was ended at its time cap."""


class Failed(Exception):
    """The task raised an exception, or its process died."""


@dataclass
class Stopwatch:
    """Adds up the time of its `running` blocks. Past `cap` seconds in all, the process is ended."""

    cap: float | None = None
    seconds: float = 0.0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        if self.cap is not None:
            # With no handler, the signal ends the process even inside a solver's compiled code.
            signal.setitimer(signal.ITIMER_REAL, max(self.cap - self.seconds, 1e-6))
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - started
            if self.cap is not None:
                signal.setitimer(signal.ITIMER_REAL, 0)


def cap_after(best: float) -> float:
    """A peer that is slower than the best so far changes no speed-up. The margin is for a slow first run."""
    return best + min(best, 1.0) / 2


def seconds_of(task: Callable[[], object]) -> float:
    started = time.perf_counter()
    task()
    return time.perf_counter() - started


class PeakMemory:
    """How far the resident memory has risen, at most, since this object was made."""

    def __init__(self) -> None:
        gc.collect()
        try:
            # Memory that was freed but kept by the allocator would hide new allocations.
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
            self._start: int | None = _high_water_mark()
        except (OSError, AttributeError):
            self._start = None

    def extra_bytes(self) -> int | None:
        return None if self._start is None else _high_water_mark() - self._start


def _high_water_mark() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def isolated(task: Callable[..., Answer], *arguments: Any) -> Answer:
    """task(*arguments), in a new process."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.contest"])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, task, arguments), daemon=True)
    process.start()
    sender.close()
    try:
        answer = receiver.recv()
    except EOFError:
        process.join()
        if process.exitcode == -signal.SIGALRM:
            raise Capped from None
        raise Failed(f"exit code {process.exitcode}") from None
    process.join()
    if isinstance(answer, Failed):
        raise answer
    return answer


def _serve(sender: Connection, task: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    warnings.simplefilter("ignore")
    try:
        sender.send(task(*arguments))
    except Exception as error:
        sender.send(Failed(f"{type(error).__name__}: {error}"))
