"""Upper bounds on the spectral norm of a linear map."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from fwmodel.arrays import EPSILON, Array, length
from fwmodel.linear import LinearMap
from fwmodel.linear.base import CHUNK_ENTRIES

LARGEST_EXACT = 1200
EXACT_BUDGET = 1e10
# From a random start, k Lanczos steps miss the top eigenvalue by more than a share s with probability
# at most 1.65·√n·exp(−√s·(2k − 1)) (Kuczyński and Woźniakowski). Here that is 4e-15·√n.
LANCZOS_STEPS = 120
MARGIN = 0.02


def spectral_norm(matrix: LinearMap, rng: np.random.Generator, notes: list[str]) -> float:
    height, width = matrix.shape
    size = min(height, width)
    if not size:
        return 0.0
    first, second = (matrix.apply, matrix.adjoint) if width <= height else (matrix.adjoint, matrix.apply)
    # Squares of very large or very small data would leave the range of floats.
    unit = float(np.abs(first(rng.standard_normal(size))).max())
    if not 0 < unit < np.inf:
        return unit

    def gram(vectors: Array) -> Array:
        return second(first(vectors) / unit) / unit

    if size <= LARGEST_EXACT and (size * matrix.cost <= EXACT_BUDGET or size <= LANCZOS_STEPS):
        chunks = np.array_split(np.eye(size), min(size, 1 + height * width // CHUNK_ENTRIES), axis=1)
        top = np.linalg.eigvalsh(np.hstack([gram(chunk) for chunk in chunks]))[-1]
        return unit * float(top * (1 + 8 * (height + width) * EPSILON)) ** 0.5
    notes.append("An operator norm comes from the Lanczos method, with a safety margin of 1%.")
    return unit * (_top_ritz_value(gram, rng.standard_normal(size)) / (1 - MARGIN)) ** 0.5


def _top_ritz_value(product: Callable[[Array], Array], start: Array) -> float:
    vector, previous = start / length(start), np.zeros(start.size)
    diagonal, beside = [], [0.0]
    for _ in range(LANCZOS_STEPS):
        image = product(vector) - beside[-1] * previous
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector
        beside.append(length(image))
        if beside[-1] <= 1e-12 * max(diagonal):
            break
        vector, previous = image / beside[-1], vector
    return float(eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))[-1])
