"""The problem as f over one general set, read from the graph before presolve."""
