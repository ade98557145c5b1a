"""The check that decides every status and bound. docs/certificates.md states its formulas.

It reads the problem as lowered, before presolve and scaling, and imports nothing from the solver.
Whatever the solver hands it is only evidence: any point, duals or ray may be fed to it.
"""
