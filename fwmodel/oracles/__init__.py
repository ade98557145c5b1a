"""Blocks of g and h: sets and convex penalties, with their linear and proximal oracles."""
