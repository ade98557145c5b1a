"""The graph of affine forms, nodes and conditions, and what can be read off it."""
