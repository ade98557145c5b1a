"""The record of a run, and its limits."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Model
from fwmodel.solver.steps import Step


class Record(NamedTuple):
    """One iterate, in the user's units. `step`, `lipschitz` and `trials` are of the step that led to it."""

    iteration: int
    value: float
    gap: float
    time: float
    step: float
    lipschitz: float
    trials: int


class History:
    """A sequence of Records. Each field is also an array: `history.gap[t]` is `history[t].gap`."""

    def __init__(self, records: list[Record]) -> None:
        self._records = records

    def __len__(self) -> int:
        return len(self._records)

    def __iter__(self) -> Iterator[Record]:
        return iter(self._records)

    def __getitem__(self, position: int) -> Record:
        return self._records[position]

    def __getattr__(self, name: str) -> Array:
        if name not in Record._fields:
            raise AttributeError(f"History has the fields {', '.join(Record._fields)}, but not {name!r}.")
        return np.array([getattr(record, name) for record in self._records])

    def __repr__(self) -> str:
        return f"History({len(self)} iterates: {', '.join(Record._fields)})"


Observer = Callable[[Record, Array, Array], object]


class Monitor:
    """Counts iterations over all runs of the loop. An observer that returns True stops the solve."""

    def __init__(self, model: Model, max_iters: float, deadline: float, observers: list[Observer]) -> None:
        self.model, self.max_iters, self.deadline, self.observers = model, max_iters, deadline, observers
        self.records: list[Record] = []
        self.iterations = 0
        self.reason = ""
        self.interrupted = False
        self._started = time.perf_counter()
        self._step = Step(np.nan)
        # Observers see x as the model has it, even if the solve runs in other variables.
        self.to_original: Callable[[Array], Array] = lambda x: x

    def aside(self) -> "Monitor":
        """A monitor for a side problem, which shares only the deadline."""
        return Monitor(Model(self.model.smooth, self.model.blocks), 500, self.deadline, [])

    def stepped(self, step: Step) -> None:
        self.iterations += 1
        self._step = step

    def record(self, value: float, gap: float, x: Array, vertex: Array) -> None:
        """A run of the loop starts where the last one ended, and that iterate is already on record."""
        if len(self.records) > self.iterations:
            return
        wrapper, step = self.model.wrapper, self._step
        record = Record(
            self.iterations,
            self.model.sense * wrapper.value(value),
            wrapper.gap(value, gap),
            time.perf_counter() - self._started,
            step.size,
            np.nan if step.lipschitz is None else step.lipschitz,
            step.trials,
        )
        self.records.append(record)
        for observer in self.observers:
            answer = observer(record, self.to_original(x), self.to_original(vertex))
            if answer is True or answer is np.True_:
                self.reason = "the callback asked to stop"

    def is_late(self) -> bool:
        return time.perf_counter() >= self.deadline

    def must_stop(self) -> bool:
        if not self.reason and self.iterations >= self.max_iters:
            self.reason = f"it reached max_iters={self.iterations}"
        if not self.reason and self.is_late():
            self.reason = "it reached time_limit"
        return bool(self.reason)
