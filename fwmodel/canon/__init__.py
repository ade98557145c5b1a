"""From a CVXPY problem to a Model. `pipeline.canonicalize` lists the passes."""
