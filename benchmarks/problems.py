"""Twelve benchmark problems, and an ill-conditioned or sparse variant of each.

A builder takes a random generator and returns a CVXPY problem. Its other arguments are sizes.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from fwmodel.arrays import Array

Builder = Callable[..., cp.Problem]


def orthonormal(rng: Generator, height: int, width: int) -> Array:
    return np.linalg.qr(rng.standard_normal((height, width)))[0]


def correlated(rng: Generator, height: int, width: int, correlation: float) -> Array:
    """Gaussian columns, where columns i and j have about the correlation `correlation`^|i − j|."""
    noise = rng.standard_normal((height, width))
    return np.ascontiguousarray(lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise, axis=1))


def power_loss(residual: cp.Expression, p: float) -> cp.Expression:
    return cp.sum(cp.power(cp.abs(residual), p)) / p


def lp_over_lq(rng: Generator, n: int = 1000, p: float = 1.6, q: float = 1.5) -> cp.Problem:
    basis = orthonormal(rng, n, n)
    matrix = (basis * rng.uniform(1, 100, n)) @ basis.T
    direction = rng.gamma(1 / q, 1, n) ** (1 / q) * rng.choice([-1, 1], n)
    target = matrix @ (10 * direction / np.linalg.norm(direction, q))
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(power_loss(matrix @ x - target, p)), [cp.pnorm(x, q) <= 1])


def rough_lp_over_lq(rng: Generator, n: int = 1000) -> cp.Problem:
    """p = 1.3 over an ℓ3 ball."""
    return lp_over_lq(rng, n, p=1.3, q=3.0)


def _entropic_fit(matrix: Array, target: Array, p: float, weight: float) -> cp.Problem:
    x = cp.Variable(matrix.shape[1])
    objective = power_loss(matrix @ x - target, p) - weight * cp.sum(cp.entr(x))
    return cp.Problem(cp.Minimize(objective), [x >= 0, cp.sum(x) == 1])


def entropy_simplex(rng: Generator, m: int = 500, p: float = 1.75, weight: float = 10) -> cp.Problem:
    right, left = orthonormal(rng, 2 * m, m), orthonormal(rng, m, m)
    matrix = (left * rng.uniform(0, 100, m)) @ right.T
    return _entropic_fit(matrix, rng.uniform(0, 1, m), p, weight)


def weak_entropy_simplex(rng: Generator, m: int = 500) -> cp.Problem:
    """Singular values over four decades, p = 1.5, and a tenth of the entropy."""
    right, left = orthonormal(rng, 2 * m, m), orthonormal(rng, m, m)
    matrix = (left * np.logspace(3, -1, m)) @ right.T
    return _entropic_fit(matrix, rng.uniform(0, 1, m), 1.5, 1.0)


def simplex_fit(matrix: Any, target: Array) -> cp.Problem:
    weights = cp.Variable(matrix.shape[1], nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(matrix @ weights - target)), [cp.sum(weights) == 1])


def simplex_data(rng: Generator, m: int = 500, n: int = 2000) -> tuple[Array, Array]:
    matrix = rng.standard_normal((m, 10)) @ rng.standard_normal((10, n)) + rng.standard_normal((m, n))
    return matrix, matrix[:, :20].mean(axis=1) + 0.3 * rng.standard_normal(m)


def simplex_least_squares(rng: Generator, m: int = 500, n: int = 2000) -> cp.Problem:
    return simplex_fit(*simplex_data(rng, m, n))


def uncentred_simplex_least_squares(rng: Generator, m: int = 500, n: int = 2000) -> cp.Problem:
    """Columns that are correlated at 0.95, around a mean of ten times their spread."""
    matrix = 10 + correlated(rng, m, n, 0.95)
    chosen = rng.choice(n, 20, replace=False)
    return simplex_fit(matrix, matrix[:, chosen].mean(axis=1) + 0.3 * rng.standard_normal(m))


def market(rng: Generator, n: int) -> tuple[Array, Array]:
    """The covariance and the mean returns of a market with thirty factors."""
    loadings = 0.1 * rng.standard_normal((n, 30)) + 0.02
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.02, 0.2, n))
    return covariance, 0.05 + 0.05 * rng.standard_normal(n)


def _capped(covariance: Array, returns: Array) -> cp.Problem:
    weights = cp.Variable(returns.size)
    utility = returns @ weights - 5 * cp.quad_form(weights, cp.psd_wrap(covariance))
    return cp.Problem(cp.Maximize(utility), [cp.sum(weights) == 1, weights >= 0, weights <= 0.02])


def capped_portfolio(rng: Generator, n: int = 2000) -> cp.Problem:
    return _capped(*market(rng, n))


def kernel_capped_portfolio(rng: Generator, n: int = 2000) -> cp.Problem:
    """The covariance is a Gaussian kernel matrix, which is singular but for a ridge of 1e-6."""
    features = rng.standard_normal((n, 4))
    kernel = np.exp(-cdist(features, features, "sqeuclidean") / 4) + 1e-6 * np.eye(n)
    return _capped(kernel, 0.05 + 0.05 * rng.standard_normal(n))


def _classifier(features: Array, labels: Array) -> cp.Problem:
    weights, intercept = cp.Variable(features.shape[1]), cp.Variable()
    margins = cp.multiply(labels, features @ weights + intercept)
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-margins)) / labels.size), [cp.norm1(weights) <= 8])


def l1_logistic(rng: Generator, m: int = 1000, n: int = 1000) -> cp.Problem:
    features = rng.standard_normal((m, n))
    return _classifier(features, np.sign(features[:, :20].sum(axis=1) + rng.standard_normal(m)))


def raw_l1_logistic(rng: Generator, m: int = 1000, n: int = 1000) -> cp.Problem:
    """Features that are correlated at 0.9, not centred, and in units that differ by up to 100 times."""
    latent = correlated(rng, m, n, 0.9)
    labels = np.sign(latent[:, rng.choice(n, 20, replace=False)].sum(axis=1) + rng.standard_normal(m))
    return _classifier((latent + 3) * 10 ** rng.uniform(-1, 1, n), labels)


def box_fit(matrix: Array, target: Array) -> cp.Problem:
    x = cp.Variable(matrix.shape[1])
    return cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - target)), [x >= 0, x <= 1])


def _with_box_target(rng: Generator, matrix: Array) -> tuple[Array, Array]:
    height, width = matrix.shape
    return matrix, matrix @ rng.uniform(-0.5, 1.5, width) + 0.1 * rng.standard_normal(height)


def box_data(rng: Generator, m: int = 2000, n: int = 1000) -> tuple[Array, Array]:
    return _with_box_target(rng, rng.standard_normal((m, n)) * np.logspace(0, -1.5, n))


def box_least_squares(rng: Generator, m: int = 2000, n: int = 1000) -> cp.Problem:
    return box_fit(*box_data(rng, m, n))


def correlated_box_least_squares(rng: Generator, m: int = 2000, n: int = 1000) -> cp.Problem:
    """Columns that are correlated at 0.99, which no diagonal scaling repairs."""
    return box_fit(*_with_box_target(rng, correlated(rng, m, n, 0.99) * np.logspace(0, -1.5, n)))


def lasso_fit(matrix: Any, target: Array, penalty: float | cp.Expression) -> cp.Problem:
    x = cp.Variable(matrix.shape[1])
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(matrix @ x - target) + penalty * cp.norm1(x)))


def lasso_data(rng: Generator, m: int = 500, n: int = 2500) -> tuple[Array, Array, float]:
    matrix = rng.standard_normal((m, n))
    target = matrix[:, :25] @ rng.standard_normal(25) + rng.standard_normal(m)
    return matrix, target, 0.05 * np.abs(matrix.T @ target).max()


def lasso(rng: Generator, m: int = 500, n: int = 2500) -> cp.Problem:
    return lasso_fit(*lasso_data(rng, m, n))


def word_counts(rng: Generator, m: int, n: int) -> tuple[sp.csc_array, Array]:
    """Sparse, nonnegative features, a few common and most of them rare, and a noisy linear response."""
    frequencies = 1 / np.arange(10, n + 10)
    columns = rng.choice(n, 50 * m, p=frequencies / frequencies.sum())
    places = np.array([np.repeat(np.arange(m), 50), columns], dtype=np.int32)
    matrix = sp.csc_array((rng.exponential(size=columns.size), tuple(places)), shape=(m, n))
    truth = rng.standard_normal(n) * (rng.random(n) < 0.05)
    return matrix, matrix @ truth + 0.3 * rng.standard_normal(m)


def sparse_lasso_data(rng: Generator, m: int, n: int) -> tuple[sp.csc_array, Array, float]:
    matrix, target = word_counts(rng, m, n)
    return matrix, target, 0.005 * np.abs(matrix.T @ target).max()


def sparse_lasso(rng: Generator, m: int = 2000, n: int = 10_000) -> cp.Problem:
    return lasso_fit(*sparse_lasso_data(rng, m, n))


def completion(rng: Generator, truth: Array, observed_share: float) -> cp.Problem:
    mask = (rng.random(truth.shape) < observed_share).astype(float)
    noisy = truth + 0.1 * rng.standard_normal(truth.shape)
    estimate = cp.Variable(truth.shape)
    misfit = cp.sum_squares(cp.multiply(mask, estimate - noisy))
    return cp.Problem(cp.Minimize(misfit), [cp.normNuc(estimate) <= 0.9 * np.linalg.norm(truth, "nuc")])


def matrix_completion(rng: Generator, n: int = 150, rank: int = 3) -> cp.Problem:
    return completion(rng, rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n)), 0.3)


def sparse_matrix_completion(rng: Generator, n: int = 150, rank: int = 8) -> cp.Problem:
    """Half as many observations, of a matrix whose singular values span two decades."""
    left = rng.standard_normal((n, rank)) * np.logspace(0.5, -1.5, rank)
    return completion(rng, left @ rng.standard_normal((rank, n)), 0.15)


def _design(points: Array) -> cp.Problem:
    weights = cp.Variable(points.shape[1], nonneg=True)
    information = points @ cp.diag(weights) @ points.T
    return cp.Problem(cp.Maximize(cp.log_det(information)), [cp.sum(weights) == 1])


def d_optimal_design(rng: Generator, n: int = 1000, d: int = 20) -> cp.Problem:
    return _design(rng.standard_normal((d, n)))


def correlated_d_optimal_design(rng: Generator, n: int = 1000, d: int = 20) -> cp.Problem:
    """Regressors that are correlated at 0.95 and not centred."""
    return _design(correlated(rng, n, d, 0.95).T + 2)


def _spectra(rng: Generator, bands: int, count: int) -> Array:
    return np.abs(np.cumsum(rng.standard_normal((bands, count)), axis=0)) / 10


def _unmixed(rng: Generator, spectra: Array, pixels: int) -> cp.Problem:
    bands, count = spectra.shape
    clean = spectra @ rng.dirichlet(np.full(count, 0.3), pixels).T
    image = clean + 0.02 * rng.standard_normal((bands, pixels))
    shares = cp.Variable((count, pixels), nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(spectra @ shares - image)), [cp.sum(shares, axis=0) == 1])


def unmixing(rng: Generator, bands: int = 100, k: int = 12, pixels: int = 2000) -> cp.Problem:
    return _unmixed(rng, _spectra(rng, bands, k), pixels)


def similar_unmixing(rng: Generator, bands: int = 100, k: int = 12, pixels: int = 2000) -> cp.Problem:
    """The materials come in three families, whose members differ by a few percent."""
    families = _spectra(rng, bands, 3)[:, np.arange(k) % 3]
    return _unmixed(rng, families + 0.05 * _spectra(rng, bands, k), pixels)


def _growth(returns: Array) -> cp.Problem:
    weights = cp.Variable(returns.shape[1], nonneg=True)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(returns @ weights)) / len(returns)), [cp.sum(weights) == 1])


def log_optimal(rng: Generator, m: int = 1000, n: int = 500) -> cp.Problem:
    return _growth(np.exp(0.01 + 0.1 * rng.standard_normal((m, 1)) + 0.2 * rng.standard_normal((m, n))))


def mixture_log_optimal(rng: Generator, m: int = 1000, n: int = 500) -> cp.Problem:
    """The likelihood of a mixture over a fine grid of Gaussians: neighbouring columns are nearly equal."""
    samples = rng.choice([-3.0, 0.0, 2.0], m) + rng.standard_normal(m)
    return _growth(np.exp(-0.5 * (samples[:, None] - np.linspace(-6, 6, n)) ** 2))


def _by_sector(rng: Generator, covariance: Array, returns: Array) -> cp.Problem:
    membership = np.eye(10)[rng.integers(0, 10, returns.size)].T
    weights = cp.Variable(returns.size)
    limits = [cp.sum(weights) == 1, weights >= 0, weights <= 0.05]
    limits += [membership @ weights <= 0.12, returns @ weights >= 0.12]
    return cp.Problem(cp.Minimize(cp.quad_form(weights, cp.psd_wrap(covariance))), limits)


def sector_portfolio(rng: Generator, n: int = 1500) -> cp.Problem:
    return _by_sector(rng, *market(rng, n))


def sampled_sector_portfolio(rng: Generator, n: int = 1500) -> cp.Problem:
    """A sample covariance from a third as many periods as assets: singular, and led by one market factor."""
    periods = n // 3
    history = rng.standard_normal((periods, 1)) * rng.uniform(0.1, 0.3, n)
    history += rng.standard_normal((periods, n)) * 10 ** rng.uniform(-1.3, -0.3, n)
    return _by_sector(rng, np.cov(history.T), 0.05 + 0.05 * rng.standard_normal(n))


# Each problem, its harder variant, and sizes at which both solve in a moment.
_FAMILIES: list[tuple[Builder, Builder, dict[str, int]]] = [
    (lp_over_lq, rough_lp_over_lq, {"n": 30}),
    (entropy_simplex, weak_entropy_simplex, {"m": 15}),
    (simplex_least_squares, uncentred_simplex_least_squares, {"m": 30, "n": 60}),
    (capped_portfolio, kernel_capped_portfolio, {"n": 100}),
    (l1_logistic, raw_l1_logistic, {"m": 80, "n": 30}),
    (box_least_squares, correlated_box_least_squares, {"m": 60, "n": 30}),
    (lasso, sparse_lasso, {"m": 40, "n": 100}),
    (matrix_completion, sparse_matrix_completion, {"n": 17, "rank": 1}),
    (d_optimal_design, correlated_d_optimal_design, {"n": 40, "d": 4}),
    (unmixing, similar_unmixing, {"bands": 20, "k": 4, "pixels": 30}),
    (log_optimal, mixture_log_optimal, {"m": 60, "n": 20}),
    (sector_portfolio, sampled_sector_portfolio, {"n": 240}),
]
STANDARD: dict[str, Builder] = {standard.__name__: standard for standard, _, _ in _FAMILIES}
HARDER: dict[str, Builder] = {harder.__name__: harder for _, harder, _ in _FAMILIES}
QUICK_SIZES = {builder.__name__: sizes for *builders, sizes in _FAMILIES for builder in builders}
