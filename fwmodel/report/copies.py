"""Cold copies of a problem: the same model and Parameters, with no values, duals or caches."""

import copyreg
import io
import pickle
from typing import Any

import cloudpickle
import cvxpy as cp
from cvxpy.lin_ops import lin_utils
from cvxpy.utilities.canonical import Canonical as CvxpyNode

# What a Constant learns about its matrix when it is first asked.
REMEMBERED_TESTS = ("_psd_test", "_nsd_test", "_symm", "_herm", "_nonneg", "_nonpos")


class _ColdPickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if not isinstance(item, CvxpyNode):
            return super().reducer_override(item)
        state = {
            name: value
            for name, value in vars(item).items()
            if not (name.endswith("__cache__") or name.startswith("_lazy"))
        }
        if isinstance(item, cp.Variable):
            state["_value"] = None
        if isinstance(item, cp.Constant):
            state |= {name: None for name in REMEMBERED_TESTS if name in state}
        return copyreg.__newobj__, (type(item),), state  # type: ignore[attr-defined]


def freeze(problem: cp.Problem, extras: Any) -> bytes:
    """`extras` travel with the problem, so that the Variables that they mention become the copy's own."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"Expected a cvxpy.Problem, but got {type(problem).__name__}.")
    objective, constraints, stream = problem.objective, problem.constraints, io.BytesIO()
    nodes = _leaves_first([objective, *constraints])
    try:
        _ColdPickler(stream).dump((nodes, objective, constraints, extras, lin_utils.ID_COUNTER.count))
    except (TypeError, AttributeError) as error:
        raise pickle.PicklingError(f"The problem or an option cannot be copied: {error}") from error
    return stream.getvalue()


def thaw(frozen: bytes) -> tuple[cp.Problem, Any]:
    _, objective, constraints, extras, next_id = pickle.loads(frozen)
    # In another process, a solver's own variables would otherwise take the ids of the user's.
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, next_id)
    return cp.Problem(objective, constraints), extras


def _leaves_first(roots: list[Any]) -> list[Any]:
    """In this order pickle finds each node's arguments done already, so deep trees do not overflow it."""
    nodes, seen, waiting = [], set(), [(root, False) for root in roots]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            nodes.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            waiting += [(node, True), *((argument, False) for argument in getattr(node, "args", ()))]
    return nodes
