"""Small quadratic programs over a box and a few rows: the Newton subproblem where g is polyhedral."""
