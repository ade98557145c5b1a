"""The top eigenpairs of a large Hermitian operator, by a block Lanczos method."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr, zgeqrf, zungqr

from fwmodel.arrays import Array

Operator = Callable[[Array], Array]

SPARE = 8
FEWEST_STEPS = 5
RESIDUAL = 3e-14


class Ritz(NamedTuple):
    """Falling estimates of the top eigenvalues, from below. Each is within its residual of an eigenvalue."""

    values: Array
    vectors: Array
    residuals: Array
    products: int


def top_pair(product: Operator, size: int, budget: int, width: int = 2 * SPARE) -> Ritz | None:
    """Pairs of which the first has the top eigenvalue to round-off. None if `budget` products are too few."""
    if budget < 3 * width:
        return None
    for ritz in _lanczos(product, probes(size, width), budget):
        values, residuals = ritz.values, ritz.residuals
        # A cluster's error is its squared residual over its gap. One that fills the block shows no gap.
        gaps = values[0] - values[1:] - residuals[1:]
        scale = np.abs(values).max()
        is_apart = (np.cumsum(residuals[:-1] ** 2) <= 1e-15 * scale * gaps).any()
        if is_apart or residuals.max() <= RESIDUAL * scale:
            return ritz
    return None


def leading_pairs(
    product: Operator, start: Array, count_kept: Callable[[Array], int], budget: int
) -> Ritz | None:
    """The pairs that `count_kept` wants, given falling eigenvalues, and then at least one that it does not.

    The search begins in the span of `start`. None if `budget` products are too few.
    """
    size, spare, seed = len(start), SPARE, 0
    while FEWEST_STEPS * (width := start.shape[1] + spare) <= budget:
        seed += 1
        for ritz in _lanczos(product, np.hstack([start, probes(size, spare, seed)]), budget):
            values, start, residuals, products = ritz
            kept = count_kept(values)
            if kept > width - 2:
                break
            if (
                products >= FEWEST_STEPS * width
                and (residuals[:kept] <= RESIDUAL * np.abs(values).max()).all()
            ):
                # The first pair left out has not converged, so it must stay out with room to spare.
                raised = values.copy()
                raised[kept] += 3 * residuals[kept]
                if count_kept(raised) == kept:
                    return ritz
        else:
            return None
        spare, budget = width, budget - products
    return None


def rough_pairs(product: Operator, start: Array, steps: int) -> Ritz:
    """The best pairs that a few products with a block give, however far from converged."""
    size, width = start.shape
    if size <= 2 * steps * width:
        values, vectors = np.linalg.eigh(product(np.eye(size, dtype=start.dtype)))
        return Ritz(values[: -width - 1 : -1], vectors[:, : -width - 1 : -1], np.zeros(width), size)
    basis = np.empty((size, steps * width), start.dtype, order="F")
    images, image = np.empty_like(basis), start
    for end in range(0, steps * width, width):
        for _ in range(2):
            image = _orthonormal(image - basis[:, :end] @ _inner(basis[:, :end], image))
        basis[:, end : end + width] = image
        images[:, end : end + width] = image = product(np.ascontiguousarray(image))
    values, mixes = np.linalg.eigh(_inner(basis, images))
    values, mixes = values[: -width - 1 : -1], mixes[:, : -width - 1 : -1].copy()
    vectors = basis @ mixes
    return Ritz(values, vectors, np.linalg.norm(images @ mixes - vectors * values, axis=0), steps * width)


def probes(size: int, count: int, seed: int = 0) -> Array:
    return np.random.default_rng(seed).standard_normal((size, count))


def _lanczos(product: Operator, start: Array, budget: int) -> Iterator[Ritz]:
    """As many Ritz pairs as `start` has columns, from the third product with a block onward."""
    size, width = start.shape
    block = _orthonormal(start)
    image = product(block)
    basis, images = (np.empty((size, budget), image.dtype, order="F") for _ in range(2))
    projected = np.zeros((budget, budget), image.dtype)
    due = 3 * width
    for end in range(width, budget + 1, width):
        new, known = slice(end - width, end), basis[:, :end]
        basis[:, new], images[:, new] = block, image
        overlaps = projected[:end, new] = _inner(known, image)
        # A look at the Ritz pairs soon costs more than a product, so looks grow rarer.
        if end >= due or end + width > budget:
            due = end + end // 6
            values, mixes = np.linalg.eigh(projected[:end, :end], "U")
            values, mixes = values[: -width - 1 : -1], mixes[:, : -width - 1 : -1].copy()
            vectors = known @ mixes
            yield Ritz(
                values, vectors, np.linalg.norm(images[:, :end] @ mixes - vectors * values, axis=0), end
            )
        block = _orthonormal(image - known @ overlaps)
        # What is left of a converged column is round-off, which must be made orthogonal again.
        for _ in range(2):
            overlaps = _inner(known, block)
            if np.abs(overlaps).max() <= 2e-15:
                break
            block = _orthonormal(block - known @ overlaps)
        if np.abs(overlaps).max() > 1e-3:
            return
        image = product(block)


def _orthonormal(block: Array) -> Array:
    """Q of a tall block. On narrow ones SciPy's wrapper takes several times as long as LAPACK does."""
    factor, expand = (zgeqrf, zungqr) if np.iscomplexobj(block) else (dgeqrf, dorgqr)
    return expand(*factor(block)[:2], overwrite_a=True)[0]


def _inner(basis: Array, block: Array) -> Array:
    return (block.conj().T @ basis).conj().T
