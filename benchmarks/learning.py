"""Models from machine learning that have a solver of their own. Each has its data apart, for that solver."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from benchmarks import problems
from fwmodel.arrays import Array


def sparse_logistic_data(rng: Generator, m: int, n: int) -> tuple[Any, Array, float]:
    features, response = problems.word_counts(rng, m, n)
    labels = np.where(response > 0, 1.0, -1.0)
    return features, labels, 0.01 * np.abs(features.T @ labels).max()


def sparse_l1_logistic(rng: Generator, m: int, n: int) -> cp.Problem:
    features, labels, penalty = sparse_logistic_data(rng, m, n)
    weights = cp.Variable(n)
    loss = cp.sum(cp.logistic(-cp.multiply(labels, features @ weights)))
    return cp.Problem(cp.Minimize(loss + penalty * cp.norm1(weights)))


def linear_svm_data(rng: Generator, m: int, n: int) -> tuple[Array, Array]:
    features = rng.standard_normal((m, n)) / n**0.5
    return features, np.sign(features @ rng.standard_normal(n) + 0.5 * rng.standard_normal(m))


def linear_svm(rng: Generator, m: int, n: int) -> cp.Problem:
    """There is no intercept, because LIBLINEAR would penalize it."""
    features, labels = linear_svm_data(rng, m, n)
    weights = cp.Variable(n)
    hinge = cp.sum(cp.pos(1 - cp.multiply(labels, features @ weights)))
    return cp.Problem(cp.Minimize(cp.sum_squares(weights) / 2 + hinge))


def kernel_svm_data(rng: Generator, n: int) -> tuple[Array, Array]:
    points = rng.standard_normal((n, 10))
    labels = np.sign(points[:, 0] * points[:, 1] + points[:, 2] + 0.3 * rng.standard_normal(n))
    return np.exp(-cdist(points, points, "sqeuclidean") / 10), labels


def kernel_svm_dual(rng: Generator, n: int) -> cp.Problem:
    kernel, labels = kernel_svm_data(rng, n)
    alpha = cp.Variable(n)
    objective = cp.quad_form(alpha, cp.psd_wrap(kernel * np.outer(labels, labels))) / 2 - cp.sum(alpha)
    return cp.Problem(cp.Minimize(objective), [alpha >= 0, alpha <= 1, labels @ alpha == 0])


def graphical_data(rng: Generator, n: int) -> tuple[Array, float]:
    return np.corrcoef(problems.correlated(rng, 3 * n, n, 0.6).T), 0.1


def graphical_lasso(rng: Generator, n: int) -> cp.Problem:
    """The diagonal has no penalty, as in scikit-learn."""
    covariance, penalty = graphical_data(rng, n)
    precision = cp.Variable((n, n), symmetric=True)
    sparsity = cp.sum(cp.abs(cp.multiply(1 - np.eye(n), precision)))
    return cp.Problem(
        cp.Minimize(cp.trace(covariance @ precision) - cp.log_det(precision) + penalty * sparsity)
    )


def nnls_data(rng: Generator, m: int, n: int) -> tuple[Array, Array]:
    matrix = rng.standard_normal((m, n))
    return matrix, matrix @ rng.standard_normal(n) + rng.standard_normal(m)


def nnls(rng: Generator, m: int, n: int) -> cp.Problem:
    matrix, target = nnls_data(rng, m, n)
    return cp.Problem(cp.Minimize(cp.sum_squares(matrix @ cp.Variable(n, nonneg=True) - target)))


def completion_data(rng: Generator, n: int, percent: int) -> tuple[Array, Array, float]:
    """The penalty shrinks each of the five singular values by about a tenth."""
    noisy = rng.standard_normal((n, 5)) @ rng.standard_normal((5, n)) + 0.1 * rng.standard_normal((n, n))
    return (rng.random((n, n)) < percent / 100).astype(float), noisy, n * percent / 1000


def penalized_completion(rng: Generator, n: int, percent: int) -> cp.Problem:
    mask, noisy, penalty = completion_data(rng, n, percent)
    estimate = cp.Variable((n, n))
    misfit = cp.sum_squares(cp.multiply(mask, estimate - noisy)) / 2
    return cp.Problem(cp.Minimize(misfit + penalty * cp.normNuc(estimate)))
