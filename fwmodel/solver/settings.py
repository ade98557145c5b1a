"""Every tunable of the solver, with its default and the reason for it.

None of them decides a status: they change how fast a solve ends, and `verify` decides how it ended.
"""

# The method of multipliers

# Penalties grow at least geometrically, so a solve that needs more rounds than this has stalled.
MOST_ROUNDS = 150
# Convergence is fast at the end, so the violation is driven this far below `tol` when it is cheap.
POLISH = 1e-3
# A round ends when its gap is this multiple of the multipliers' movement. After a Newton step the gap
# overstates the error by far, so those rounds can start looser.
LOOSEST, TIGHTEST = 2.0, 0.03
