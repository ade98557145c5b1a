"""The record of a run, and its limits."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Model
from fwmodel.solver.settings import SIDE_ITERATIONS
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
        # From the variables that the loop runs in to those that observers read.
        self.to_observed: Callable[[Array], Array] = lambda x: x
        # Where the present route gives way to another. Unlike `max_iters`, it does not end the solve.
        self.budget = np.inf

    def begin_route(
        self, model: Model, to_observed: Callable[[Array], Array], budget: float = np.inf
    ) -> None:
        self.model, self.to_observed, self.budget = model, to_observed, self.iterations + budget

    def change_variables(self, to_model: Callable[[Array], Array]) -> None:
        outer = self.to_observed
        self.to_observed = lambda x: outer(to_model(x))

    def arrived(self) -> None:
        """The next record is of a point that a library found, which counts as a whole step."""
        if len(self.records) > self.iterations:
            self.stepped(Step(1.0))

    def interrupt(self) -> None:
        self.interrupted, self.reason = True, "it was interrupted"

    def time_out(self) -> None:
        self.reason = self.reason or "it reached time_limit"

    def aside(self, model: Model) -> "Monitor":
        """A monitor for a side problem, which shares only the deadline."""
        return Monitor(model, SIDE_ITERATIONS, self.deadline, [])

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
            answer = observer(record, x, vertex)
            if answer is True or answer is np.True_:
                self.reason = "the callback asked to stop"

    def is_late(self) -> bool:
        return time.perf_counter() >= self.deadline

    def must_stop(self) -> bool:
        if not self.reason and self.iterations >= self.max_iters:
            self.reason = f"it reached max_iters={self.iterations}"
        if not self.reason and self.is_late():
            self.time_out()
        return bool(self.reason) or self.iterations >= self.budget
