"""Linear systems in f's Hessian."""
