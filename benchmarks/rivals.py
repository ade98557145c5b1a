"""The specialists. Each takes when to stop and a model's data, and returns the model's solution."""

import contextlib
import io
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from benchmarks.structured import ENTROPY
from fwmodel.arrays import Array

ENDLESS = 10**6


class Stop(NamedTuple):
    """A solver with a callback stops at the value `goal`, and any other at its own `tolerance`."""

    goal: float
    tolerance: float


def _squares(matrix: Array, target: Array, x: Array) -> tuple[float, Array]:
    residual = matrix @ x - target
    return float(residual @ residual), 2 * (matrix.T @ residual)


def _simplex_oracle(
    descent: Array, x: Array, active: dict[int, float] | None
) -> tuple[Array, int, Any, float]:
    """In copt's form: the direction, the vertices that gain and lose weight, and the longest step."""
    best = int(descent.argmax())
    if active is None:
        direction, worst, longest = -x, None, 1.0
    else:
        support = np.flatnonzero(x > 0)
        worst = int(support[descent[support].argmin()])
        direction, longest = np.zeros(x.size), x[worst]
        direction[worst] = -1.0
    direction[best] += 1.0
    return direction, best, worst, longest


def frank_wolfe(variant: str, stop: Stop, matrix: Array, target: Array) -> Array:
    import copt

    with contextlib.redirect_stdout(io.StringIO()):
        return copt.minimize_frank_wolfe(
            partial(_squares, matrix, target),
            np.eye(1, matrix.shape[1])[0],
            _simplex_oracle,
            x0_rep=0,
            variant=variant,
            jac=True,
            max_iter=10**9,
            tol=0,
            callback=lambda state: bool(state["f_t"] > stop.goal),
        ).x


def quasi_newton(stop: Stop, matrix: Array, target: Array) -> Array:
    def stop_at_goal(intermediate_result: Any) -> None:
        if intermediate_result.fun <= stop.goal:
            raise StopIteration

    return scipy.optimize.minimize(
        partial(_squares, matrix, target),
        np.full(matrix.shape[1], 0.5),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, 1),
        callback=stop_at_goal,
        options={"ftol": 0, "gtol": 0, "maxiter": ENDLESS, "maxfun": ENDLESS},
    ).x


def sklearn_lasso(stop: Stop, matrix: Any, target: Array, penalty: float) -> Array:
    from sklearn.linear_model import Lasso

    model = Lasso(penalty / target.size, fit_intercept=False, tol=stop.tolerance, max_iter=ENDLESS)
    return model.fit(matrix, target).coef_


def skglm_lasso(stop: Stop, matrix: Any, target: Array, penalty: float) -> Array:
    from skglm import Lasso

    return Lasso(penalty / target.size, fit_intercept=False, tol=stop.tolerance).fit(matrix, target).coef_


def liblinear_logistic(stop: Stop, features: Any, labels: Array, penalty: float) -> Array:
    from sklearn.linear_model import LogisticRegression

    options = {"solver": "liblinear", "fit_intercept": False, "max_iter": ENDLESS, "random_state": 0}
    model = LogisticRegression(C=1 / penalty, l1_ratio=1, tol=stop.tolerance, **options)
    return model.fit(features, labels).coef_.ravel()


def skglm_logistic(stop: Stop, features: Any, labels: Array, penalty: float) -> Array:
    from skglm import SparseLogisticRegression

    model = SparseLogisticRegression(penalty / labels.size, fit_intercept=False, tol=stop.tolerance)
    return model.fit(features, labels).coef_.ravel()


def liblinear_svm(stop: Stop, features: Array, labels: Array) -> Array:
    from sklearn.svm import LinearSVC

    model = LinearSVC(loss="hinge", fit_intercept=False, tol=stop.tolerance, max_iter=ENDLESS, random_state=0)
    return model.fit(features, labels).coef_.ravel()


def libsvm(stop: Stop, kernel: Array, labels: Array) -> Array:
    from sklearn.svm import SVC

    model, alpha = SVC(kernel="precomputed", tol=stop.tolerance).fit(kernel, labels), np.zeros(labels.size)
    alpha[model.support_] = np.abs(model.dual_coef_[0])
    return alpha


def sklearn_graphical_lasso(stop: Stop, covariance: Array, penalty: float) -> Array:
    from sklearn.covariance import graphical_lasso

    return graphical_lasso(covariance, penalty, tol=stop.tolerance, enet_tol=stop.tolerance / 100)[1]


def lawson_hanson(stop: Stop, matrix: Array, target: Array) -> Array:
    return scipy.optimize.nnls(matrix, target)[0]


def pool_adjacent_violators(stop: Stop, readings: Array) -> Array:
    return scipy.optimize.isotonic_regression(readings).x


def network_simplex(stop: Stop, supply: Array, demand: Array, cost: Array) -> Array:
    import ot

    return ot.emd(supply, demand, cost, numItermax=10**9)


def sinkhorn(stop: Stop, supply: Array, demand: Array, cost: Array) -> Array:
    import ot

    return ot.sinkhorn(supply, demand, cost, ENTROPY, numItermax=ENDLESS, stopThr=stop.tolerance)


def soft_impute(stop: Stop, mask: Array, noisy: Array, penalty: float, rank: int = 10) -> Array:
    """Soft-impute by alternating least squares, on a sparse plus low-rank matrix.

    It is told a rank that suffices. The plain method's dense SVD in each step would flatter us.
    """
    residual = sp.csr_array(mask)
    rows, columns = residual.nonzero()
    seen, rng = noisy[rows, columns], np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in mask.shape)
    values, last = np.ones(rank), np.inf

    def misfit() -> sp.csr_array:
        residual.data[:] = seen - np.einsum("ij,ij->i", (left * values)[rows], right[columns])
        return residual

    def ridge(matrix: Any, fixed: Array, moving: Array) -> tuple[Array, Array, Array]:
        filled = (matrix @ fixed + moving * values) * (values / (values + penalty))
        moved, singular, turn = np.linalg.svd(filled, full_matrices=False)
        return fixed @ turn.T, singular, moved

    for _ in range(ENDLESS):
        left, values, right = ridge(misfit().T, left, right)
        right, values, left = ridge(misfit(), right, left)
        objective = residual.data @ residual.data / 2 + penalty * values.sum()
        if abs(last - objective) <= stop.tolerance * objective:
            break
        last = objective
    # The ridge steps only shrink the surplus singular values, and thresholding removes them.
    left, values, turn = np.linalg.svd(misfit() @ right + left * values, full_matrices=False)
    return left * np.maximum(values - penalty, 0) @ turn @ right.T
