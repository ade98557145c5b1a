"""The Lipschitz constant of ∇f where it needs no operator norm, no ranges and no samples."""

import numpy as np

from fwmodel.hints.facts import fact_of
from fwmodel.linear import Diagonal, Placed
from fwmodel.smooth.elementwise import SQUARE, Huber, Logistic
from fwmodel.smooth.terms import Smooth


def cheap_lipschitz(smooth: Smooth) -> float | None:
    """Known if each term is a function of bounded curvature, applied to x entry by entry."""
    total = 0.0
    for term in smooth.terms:
        scaling = term.map.inner if isinstance(term.map, Placed) else term.map
        if not (
            isinstance(scaling, Diagonal)
            and (term.function == SQUARE or isinstance(term.function, Huber | Logistic))
        ):
            return None
        fact = fact_of(term.function, lambda: (np.array(-np.inf), np.array(np.inf)))
        assert fact
        total += float((fact.gain * np.abs(term.weights) * scaling.entries**2).max())
    return total if 0 < total < np.inf else None
