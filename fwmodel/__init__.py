"""A conditional gradient solver for structured CVXPY problems."""
