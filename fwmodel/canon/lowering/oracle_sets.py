"""The sets that the user gives as `oracles={variable: lmo}`."""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.values import Complex
from fwmodel.canon.lowering.leaves import Unknown, both_parts
from fwmodel.oracles.base import Block
from fwmodel.oracles.user import UserOracle

Oracles = Mapping[Any, Callable[..., Any]]


def given_sets(unknowns: list[Unknown], oracles: Oracles) -> list[tuple[Index, Block]]:
    by_id = {unknown.variable.id: unknown for unknown in unknowns}
    sets: list[tuple[Index, Block]] = []
    for variable, lmo in oracles.items():
        if not isinstance(variable, cp.Variable):
            raise TypeError(
                f"The keys of oracles must be Variables, but {variable} is of type "
                f"{type(variable).__name__}. For an expression, set a new Variable equal to it."
            )
        if variable.id not in by_id:
            raise ValueError(
                f"oracles has the key {variable.name()}, which is not a Variable of this problem. "
                "Pass the very Variable that the objective or the constraints use."
            )
        unknown = by_id[variable.id]
        oracle = UserOracle(OnColumns(unknown, lmo), unknown.columns.size, variable.name())
        sets.append((unknown.columns, oracle))
    return sets


class OnColumns:
    """The user's function, which works in the Variable's shape, as a function of the Variable's columns.

    The Variable is an isometry of its columns, so one map carries the cost out and its adjoint the answer in.
    """

    def __init__(self, unknown: Unknown, lmo: Callable[..., Any]) -> None:
        self.variable, self.lmo, columns = unknown.variable, lmo, unknown.columns
        self.is_complex = isinstance(unknown.value, Complex)
        form = both_parts(unknown.value) if isinstance(unknown.value, Complex) else unknown.value
        places = np.searchsorted(columns, form.cols)
        self.entries = sp.csr_array((form.vals, (form.rows, places)), shape=(form.size, columns.size))
        self.columns = self.entries.T

    def __call__(self, cost: Array) -> Array:
        flat = self.entries @ cost
        if self.is_complex:
            flat = flat[: flat.size // 2] + 1j * flat[flat.size // 2 :]
        answer = self._read(self.lmo(flat.reshape(self.variable.shape))).ravel()
        answer = np.concatenate([answer.real, answer.imag]) if self.is_complex else answer.real
        vertex = self.columns @ answer
        if answer.size > vertex.size:
            if np.abs(self.entries @ vertex - answer).max() > 1e-8 * np.abs(answer).max():
                raise self._error("a point without the symmetry or the zeros that the Variable declares")
        return vertex

    def _read(self, returned: Any) -> Array:
        try:
            answer = np.asarray(returned.toarray() if sp.issparse(returned) else returned)
        except ValueError:
            raise self._error("a ragged sequence") from None
        if answer.dtype.kind not in "biufc":
            raise self._error("None" if returned is None else f"a {type(returned).__name__} of non-numbers")
        if answer.shape != self.variable.shape and not answer.size == self.variable.size == 1:
            raise self._error(f"an array of shape {answer.shape}")
        if not np.isfinite(answer).all():
            raise self._error("NaN" if np.isnan(answer).any() else "infinity, but its set must be bounded")
        if not self.is_complex and answer.imag.any():
            raise self._error("complex numbers for a real Variable")
        return answer.astype(complex if answer.dtype.kind == "c" else float)

    def _error(self, what: str) -> ValueError:
        return ValueError(
            f"The oracle for {self.variable.name()} returned {what}. It must return a point of its set that "
            f"minimizes ⟨c, v⟩, as finite numbers in the shape {self.variable.shape}."
        )
