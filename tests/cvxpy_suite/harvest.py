"""A pytest plugin that saves each distinct continuous convex problem that CVXPY's own tests solve."""

import contextlib
import hashlib
import os
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

FOLDER_VARIABLE = "FWMODEL_HARVEST"


def fingerprint(problem):
    """The same for two problems that differ only in their objects' ids."""
    digest, numbers = hashlib.sha256(), {}
    waiting = [problem]
    while waiting:
        item = waiting.pop()
        digest.update(f"{type(item).__name__}{getattr(item, 'shape', '')}".encode())
        if isinstance(item, cp.Problem):
            waiting += [item.objective, *item.constraints]
        elif isinstance(item, cp.Variable):
            waiting += [numbers.setdefault(item.id, len(numbers)), *item.attributes.values()]
        elif isinstance(item, cp.Constant | cp.Parameter):
            waiting.append(item.value)
        elif isinstance(item, cp.Constraint):
            waiting += [*item.args, *item.get_data()[:-1]]
        elif hasattr(item, "args"):
            waiting += [*item.args, item.get_data(), getattr(item, "f", None)]
        elif isinstance(item, list | tuple):
            waiting += item
        elif sp.issparse(item):
            waiting += [item.tocoo().data, *item.tocoo().coords]
        else:
            digest.update(item.tobytes() if isinstance(item, np.ndarray) else repr(item).encode())
    return digest.hexdigest()[:16]


def pytest_configure():
    folder, solve = Path(os.environ[FOLDER_VARIABLE]), cp.Problem._solve

    def save_and_solve(problem, *positional, **options):
        value = solve(problem, *positional, **options)
        if not any(options.get(name) for name in ("gp", "qcp", "nlp")) and not problem.is_mixed_integer():
            path = folder / f"{fingerprint(problem)}.problem"
            if not path.exists():
                test = os.environ.get("PYTEST_CURRENT_TEST", "").split("/")[-1].removesuffix(" (call)")
                # A problem may hold a local function or class.
                with contextlib.suppress(pickle.PicklingError, AttributeError, RecursionError):
                    path.write_bytes(pickle.dumps((test, problem.objective, problem.constraints)))
        return value

    cp.Problem._solve = save_and_solve
