"""The low-rank corrector, which improves a matrix through its factors."""
