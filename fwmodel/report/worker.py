"""Trials in a second process, which a time-out can end and a crash cannot take the user's session with.

It is a fresh interpreter. A fork would inherit the solvers' threads, and `multiprocessing` would run
the user's script again.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import warnings
from typing import IO, Any

import numpy as np

from fwmodel.report.copies import thaw
from fwmodel.report.trial import FAILED, TIMED_OUT, Row, run_trial, summary

BOOTSTRAP = "import sys; sys.path[:] = sys.argv[1:]; from fwmodel.report.worker import serve; serve()"
TICK, EXITED = "tick", "exited"
# What the child prints before this line, as site hooks and imports may, is no reply.
READY = b"fwmodel worker ready\n"


class Worker:
    """The parent's handle on the process. It is started on demand, and again after it was ended."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def run(self, label: str, frozen: bytes, patience: float | None) -> Row:
        """`frozen` holds the problem and the options. `patience` counts only the solve's own seconds."""
        process = self._process or self._start()
        assert process.stdin
        with contextlib.suppress(OSError):  # A process that has died is reported below.
            _send(process.stdin, (label, frozen))
        reply = self._replies.get()
        if reply == TICK:
            started = time.perf_counter()
            try:
                reply = self._replies.get(timeout=patience)
            except queue.Empty:
                seconds = time.perf_counter() - started
                self.close()
                return Row(label, TIMED_OUT, time=seconds)
        if reply == TICK:
            reply = self._replies.get()
        if reply == EXITED:
            self.close()
            return Row(label, FAILED, message=f"The solver's process died, with code {process.returncode}.")
        return reply

    def close(self) -> None:
        if process := self._process:
            assert process.stdin
            self._process = None
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()

    def _start(self) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-c", BOOTSTRAP, *map(str, sys.path)]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        self._replies = queue.SimpleQueue()
        threading.Thread(
            target=_listen_when_ready, args=(self._process.stdout, self._replies), daemon=True
        ).start()
        return self._process


def serve() -> None:
    """The child's side: answer requests until the parent closes the pipe."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Solvers print from C.
    replies.write(READY)
    warnings.simplefilter("ignore")
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def follow_parent() -> None:
        _listen(sys.stdin.buffer, requests)
        os._exit(0)  # The parent is gone, so no one is left to end a long solve.

    threading.Thread(target=follow_parent, daemon=True).start()
    for label, frozen in iter(requests.get, EXITED):
        try:
            problem, options = thaw(frozen)
            with np.errstate(all="ignore"):
                row = run_trial(problem, label, options, lambda: _send(replies, TICK))
        except Exception as error:
            row = Row(label, FAILED, message=summary(error))
        _send(replies, row)


def _send(stream: IO[bytes], message: object) -> None:
    pickle.dump(message, stream)
    stream.flush()


def _listen_when_ready(stream: IO[bytes], messages: queue.SimpleQueue[Any]) -> None:
    for line in stream:
        if line.endswith(READY):
            break
    _listen(stream, messages)


def _listen(stream: IO[bytes], messages: queue.SimpleQueue[Any]) -> None:
    try:
        with stream, contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(stream))
    finally:
        messages.put(EXITED)
