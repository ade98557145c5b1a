import cvxpy as cp
import numpy as np
import pytest


@pytest.fixture
def blend():
    """Least squares over the simplex."""
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((30, 20)), rng.standard_normal(30)
    weights = cp.Variable(20, name="weights")
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ weights - b)), [weights >= 0, cp.sum(weights) == 1])
