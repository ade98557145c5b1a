"""Every tunable of the solver, with its default and the reason for it.

None of them decides a status: they change how fast a solve ends, and `verify` decides how it ended.
"""

# Dual estimates

# An estimate keeps this share of its distance from the end of its range, so that no row is forgotten.
KEPT_FROM_BOUNDARY = 0.05
# A round's first estimate is its multiplier, moved by this share towards the middle of its range.
RECENTRING = 0.01
# A secant below this share of the penalty is dropped, which takes its row out of the Hessian.
FLATTEST_SECANT = 1e-12
# Relative to the term's slopes: a steeper secant would turn round-off into errors in the next estimate.
STEEPEST_SECANT = 1e9
# Relative to its row: a shorter secant has too few digits, and the tangent is as good.
SHORTEST_SECANT = 1e-6
# The estimates' lower bound counts two steps after its relative shortfall is small, or once it is negligible.
SMALL_SHORTFALL, NEGLIGIBLE_SHORTFALL = 1e-6, 1e-11

# The method of multipliers

# Penalties grow at least geometrically, so a solve that needs more rounds than this has stalled.
MOST_ROUNDS = 150
# Convergence is fast at the end, so the violation is driven this far below `tol` when it is cheap.
POLISH = 1e-3
# A round ends when its gap is this multiple of the multipliers' movement. After a Newton step the gap
# overstates the error by far, so those rounds can start looser.
LOOSEST, TIGHTEST = 2.0, 0.03
