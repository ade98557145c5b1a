"""Cold copies of a problem: the same model and Parameters, with no values, duals or caches."""

import copyreg
import io
import pickle
import sys
from typing import Any

import cloudpickle
import cvxpy as cp
from cvxpy.lin_ops import lin_utils
from cvxpy.utilities.canonical import Canonical as CvxpyNode

from fwmodel.linear.distributed import is_dask_array

# What a Constant learns about its matrix when it is first asked.
REMEMBERED_TESTS = ("_psd_test", "_nsd_test", "_symm", "_herm", "_nonneg", "_nonpos")
# Dask refers to its default client only weakly.
_clients: list[Any] = []


class _ColdPickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if is_dask_array(item) and (client := _dask_client()):
            return _reduced_on_cluster(item, client)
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


def _dask_client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _reduced_on_cluster(array: Any, client: Any) -> Any:
    """A persisted array only names chunks that the cluster holds, so its copy must join that cluster."""
    import dask.array as da
    from distributed import futures_of

    address = client.scheduler.address
    if not address.startswith("inproc:"):
        return _joined, (address, client.security, cloudpickle.dumps(array))
    # No other process can join a cluster of threads. Its chunks are in this one's memory, and are copied.
    return (da.from_array, (array.compute(), array.chunks)) if futures_of(array) else NotImplemented


def _joined(address: str, security: Any, array: bytes) -> Any:
    from distributed import Client

    if not _dask_client():
        _clients.append(Client(address, security=security))
    return pickle.loads(array)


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
