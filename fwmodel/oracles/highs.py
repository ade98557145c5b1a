"""HiGHS as its documentation asks: with a time limit, and with every return code checked."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from fwmodel import deadline
from fwmodel.arrays import Array


def load(
    matrix: sp.csr_array, rows: tuple[Array, Array], bounds: tuple[Array, Array], options: dict[str, Any]
) -> Any:
    """A model with no cost yet. `rows` and `bounds` hold the lower and the upper limits."""
    import highspy  # Most solves never need it.

    deadline.check_time()
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "small_matrix_value": 1e-12, **options}.items():
        set_option(highs, name, value)
    check(highs.addVars(matrix.shape[1], *bounds), "the bounds")
    entries = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    check(highs.addRows(matrix.shape[0], *rows, matrix.nnz, *entries), "the rows")
    return highs


def set_cost(highs: Any, cost: Array) -> None:
    check(highs.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost), "the cost")


def run(highs: Any) -> str:
    """For no longer than the solve has left. Returns the name of the model's status."""
    deadline.check_time()
    # Its clock adds up all the runs of one model, and the limit is held against that total.
    set_option(highs, "time_limit", highs.getRunTime() + deadline.seconds_left())
    # It sets a large model up without looking at that clock.
    is_large = highs.getNumNz() > 100_000
    has_failed = (deadline.within_time(highs.run) if is_large else highs.run()).name == "kError"
    status: str = highs.getModelStatus().name
    if status == "kTimeLimit":
        raise deadline.OutOfTime
    return "kError" if has_failed else status


def set_option(highs: Any, option: str, value: object) -> None:
    check(highs.setOptionValue(option, value), f"the option {option}")


def check(code: Any, request: str) -> None:
    """HiGHS raises nothing, and would go on without what it refused. It warns of dropping tiny entries."""
    if code.name == "kError":
        raise failure(f"could not be set up (HiGHS refused {request})")


def failure(what: str) -> SolverError:
    return SolverError(
        f"The linear programming oracle {what}. "
        'Rescale the linear constraints, or pass corrective="newton", which needs no such oracle.'
    )
