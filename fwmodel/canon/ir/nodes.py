"""A node: a nonlinear function of a form, whose outputs are columns."""

from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.indices import is_whole
from fwmodel.canon.ir.kinks import Abs, Kinked
from fwmodel.smooth.base import Function
from fwmodel.smooth.elementwise import Power
from fwmodel.smooth.grouped import PowerMean


@dataclass(frozen=True, eq=False)
class Node:
    """x[columns] = function(argument)."""

    function: Function | Kinked
    argument: Form
    columns: Index
    slots: Index

    def rows_of(self, runs: Index) -> Index:
        width = self.function.width
        return runs if width == 1 else (runs[:, None] * width + np.arange(width)).ravel()

    @property
    def is_divisible(self) -> bool:
        return self.columns.size * self.function.width == self.argument.size

    def subset(self, runs: Index) -> "Node":
        if is_whole(runs, self.columns.size):
            return self
        rows = self.rows_of(runs)
        return Node(self.function, self.argument.take(rows), self.columns[runs], self.slots[rows])

    @property
    def vanishes_at_zero(self) -> bool:
        """Whether one zero in a run makes it zero. The solver counts that edge as outside the domain."""
        function = self.function
        return (isinstance(function, Power) and function.p > 0) or (
            isinstance(function, PowerMean) and function.p <= 0
        )

    def value_at(self, z: Array) -> Array:
        value = self.function.value(z)
        if self.vanishes_at_zero:
            return np.where(z.reshape(value.size, -1).min(axis=1) == 0, 0.0, value)
        return value

    def evaluate(self, values: Array) -> None:
        values[self.columns] = self.value_at(self.argument.value(values))

    def slopes(self, values: Array, weights: Array) -> Array:
        """The gradient of ⟨weights, outputs⟩ in the argument. Zero where it is infinite."""
        argument = self.argument.value(values)
        if isinstance(self.function, Kinked):
            return weights * (np.sign(argument) if self.function == Abs() else argument > 0)
        return np.nan_to_num(self.function.gradient(argument, weights), posinf=0.0, neginf=0.0)
