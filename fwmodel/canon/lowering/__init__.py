"""The only code that reads CVXPY trees."""
