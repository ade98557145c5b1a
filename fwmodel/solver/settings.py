"""Every tunable of the solver, with its default and the reason for it.

None of them decides a status: they change how fast a solve ends, and `verify` decides how it ended.
"""

# The loop and its termination

# Carried images drift by about one rounding a step.
REFRESH_EVERY = 200
# The metric costs a few products. Below this cost it is renewed at each step, and above at every few.
CHEAP_METRIC, METRIC_EVERY = 1e6, 4
# An iteration makes progress if the gap falls to this share of its least, or φ by this many round-offs.
PROGRESS, VISIBLE_DECREASE = 0.9, 100
# A proof is worth waiting for, but not beyond this many iterations without progress.
IDLE_BEFORE_ESTIMATES = 3
# When the check rejects a point, the run goes on to these shares of its gap, one after the other.
TIGHTENINGS = (0.1, 1e-2, 1e-3, 0.0)
# A value may be zero when it has fallen to the first share of its largest, and then by the second again.
# If progress has paused, the third is enough.
ZERO_FALLS = (1e-13, 1e-3, 1e-6)
# A move is offered as a ray each time that x has grown by these factors. Most runs grow at first.
RAY_GROWTHS = (10, 10, 10, 10, 1.5)
# Entries of a ray below this share of the largest are what the bounded part of the move left.
NEGLIGIBLE_IN_RAY = 1e-11
# A warm start whose rows are this many times larger than the cold start's is dropped.
HOPELESS_START = 1e4
# A side problem gets this many iterations. A certificate needs its duals to many digits.
SIDE_ITERATIONS, SIDE_TOLERANCE = 500, 1e-9

# General sets

# The library's tolerance as a share of `tol`. Its measures are norms, and the check's go row by row.
LIBRARY_ACCURACY = 1e-4
# The size that the answer has for the library, whose tolerances turn absolute below one.
LIBRARY_SIZE = 10.0
# A row whose limit is further than this, in the library's units, is scaled down until it is not.
FARTHEST_LIMIT = 1e4
# A cone whose entries differ by this factor is balanced for a second try.
LOPSIDED = 1e3
# Sweeps of equilibration. The library adds its own.
EQUILIBRATION_SWEEPS = 8
# A term whose map has up to this many entries, zeros and all, is quicker to square as a dense one.
SMALL_TERM = 10_000
# The most multiply-adds spent on an orthogonal basis.
MOST_WHITENING_WORK = 2e9
# A rejected answer is refined at these shares of the first move's length. Zero ends the refinement.
ZOOMS = (1e-2, 1e-5, 0.0)
# So is one that passes but misses a row by this share of `tol`, in the absolute terms that CVXPY reports.
CLOSE_CALL = 0.1
# It keeps Newton's model bounded where a loss is flat.
NEWTON_DAMPING = 1e-10
# After the library has failed, our own oracles get this many times their first budget.
LAST_TRIES = 5
# Newton's method takes about ten steps where it works at all.
MOST_NEWTON_STEPS = 25
# The shares of a certificate's largest entry below which entries are tried as noise.
NOISE_LEVELS = (0.0, 1e-9, 1e-6, 1e-3)
# The same for a point's distances from its bounds, if it breaks a row.
SNAP_LEVELS = (1e-12, 1e-10, 1e-8)

# Counted work, in multiply-adds of a dense product. Choices rest on it and never on the clock, so that a
# solve repeats exactly. The figures are measured times.

# Copying one entry of a matrix, and one multiply-add of a sparse product.
COPY_WORK, SPARSE_WORK = 25.0, 10.0
# The interpreter's share of a product, of a proximal step, of a dense solve and of a sparse assembly.
CALL_WORK, STEP_WORK, DENSE_CALL_WORK, SPARSE_CALL_WORK = 1e5, 3e5, 5e5, 2e6
# Sparse LU takes this much an entry up to the density of a planar graph, and beyond that it fills in.
SPARSE_LU_WORK, PLANAR_DENSITY, FILL_WORK = 500.0, 10, 3.0
# The linear solves that a Newton subproblem takes. Pivoting is cheap, and a spectral set's faces turn.
POLYHEDRAL_SOLVES, CURVED_SOLVES, SPECTRAL_SOLVES = 2, 4, 12
# The Newton steps that finish a solve, with an exact model and otherwise.
EXACT_STEPS, INEXACT_STEPS = 1.5, 3.0

# The default corrector

# Plain steps go on while each gains this many digits of the gap, as they do on curved sets.
FAST_DIGITS = 0.4
# A Newton step that costs no more than this many proximal steps is taken without trying those first.
CHEAP_STEPS = 20
# Proximal steps come in batches, short at first so that their rate is soon known.
FIRST_BATCH, LONGEST_BATCH = 4, 25
# Their rate is trusted once they have cost this share of Newton's price, and must lose by this factor.
TRIAL_SHARE, FORECAST_MARGIN = 1 / 8, 1.3
# The forecast assumes that the digits still to gain lie in this range.
DIGITS_TO_GO = 0.3, 8.0
# This many proximal steps race a struggling Newton step. That cuts `fft_deconvolution` to a third.
RACE_STEPS = 2 * LONGEST_BATCH

# Accelerated proximal gradient steps

# A solution is dense if a Newton step moves this share of a working set that had no room for all, and gains
# less than this multiple of the plain step. Proximal steps then find the support sooner than growth would.
DENSE_SOLUTION, NARROW_LEAD = 0.95, 2.0
# The batch of the corrector "proximal", and the one that follows a failed Newton step.
PROXIMAL_BATCH, RESCUE_BATCH = 10, 5
# The Lipschitz estimate falls after each step, and faster while the curvature seen is below this share of it.
LIPSCHITZ_DECAY, FAST_LIPSCHITZ_DECAY, LOW_CURVATURE = 0.9, 0.6, 0.2
# After a failure it rises to just above the curvature seen, but by a factor within these.
LIPSCHITZ_MARGIN, LIPSCHITZ_GROWTH = 1.1, (1.5, 16.0)
# It never vanishes, so that a linear f still takes finite steps.
LEAST_LIPSCHITZ = 1e-12

# Line searches

# Enough trials to cross every decade of a float.
MOST_TRIALS = 60
# A whole Newton step must gain this share of what the linearization promises. An exact model gains a half.
ARMIJO = 0.3
# A search ends when the slope has fallen to this share of the first: for f, and for a subproblem's dual.
FINE_SEARCH, ROUGH_SEARCH = 0.1, 0.3
# A difference of values is used if it is this many times its round-off. Otherwise slopes stand in.
CLEAR_OF_NOISE = 100.0
# What cancellation leaves of a zero, relative to the number that cancelled.
CANCELLED = 1e-13
# A vertex is read by columns if it is this much sparser than the direction, and this far away relative to x.
SPARSE_VERTEX, FAR_VERTEX = 20, 0.01

# The diagonal metric

# A row with no curvature here counts with this share of what it may have elsewhere.
LATENT_CURVATURE = 1e-3
# A rough power's curvature counts up to this multiple of the term's mean secant.
ROUGH_CURVATURE = 100.0
# A bounded entry has at least this share of its slope over its width, which keeps steps near the set.
LEAST_CURVATURE = 1e-6
# An estimate of the gap counts on at most this multiple of the curvature well inside f's domain.
EDGE_CURVATURE = 30.0

# Newton's damping, relative to the metric

# It starts low, because most models are good. The dual method's steps grow as one over it.
FIRST_DAMPING, FIRST_DUAL_DAMPING = 1e-5, 1e-3
# Below the least it is round-off. At the most, the step is a short gradient step.
LEAST_DAMPING, MOST_DAMPING = 1e-14, 1e4
# The least that each factorization bears. Woodbury's identity loses the digits that its sparse part lacks.
QR_DAMPING, CHOLESKY_DAMPING, WOODBURY_DAMPING = 1e-21, 1e-12, 1e-9
# A step that the line search cuts below the first has failed, and one above the second is good.
FAILED_STEP, GOOD_STEP = 0.01, 0.5
# Its factor after a failure, and after a good step whose subproblem took up to this many solves.
DAMPING_GROWTH, DAMPING_DECAYS = 10.0, ((1, 0.01), (6, 0.1), (float("inf"), 0.5))
# The dual method's damping falls more slowly while that method is not needed.
DUAL_DAMPING_DECAY = 1 / 3
# Damping holds a step back if it takes this share of the descent.
NOTICEABLE_DAMPING = 0.01
# The damping once a small gradient has hidden a large decrease.
VALLEY_DAMPING = 1e-9
# A probe for such valleys tries these in turn, with this many solves, and before them QR if that is cheap.
PROBE_DAMPINGS, PROBE_SOLVES, CHEAP_QR_WORK = (LEAST_DAMPING, 1e-8), 2, 5e6

# Newton's working set and subproblem

# Up to this many entries, and this much work, choosing costs more than it saves.
FEW_ENTRIES, CHEAP_STEP_WORK = 100, 1e7
# This many entries may enter, or this share of those on the move: the set then grows geometrically.
FEWEST_ENTERING, ENTERING_SHARE = 100, 2 / 3
# Rows are few, and cheaper to work with than entries, below this share of the entries.
FEW_ROWS = 1 / 3
# A coupling's slacks join the quadratic program up to this number, or this share of the entries.
FEW_SLACKS, SLACK_SHARE = 150, 1 / 3
# Each method gives up after this many linear solves, and hands over to a safer one.
MOST_PIVOTS, MOST_INTERIOR_STEPS, MOST_FACE_SOLVES, MOST_DUAL_SOLVES = 14, 40, 20, 12
# Active set methods that make no progress in this many solves are cycling, as a rule.
MOST_IDLE_PIVOTS = 3
# Progress is a fall in the wrong guesses to this share.
PIVOT_PROGRESS = 0.8
# Relative accuracies of a quadratic program: of rows and signs, of the duality gap, and of an active bound.
QP_TOLERANCE, QP_GAP, QP_ACTIVE = 1e-9, 1e-8, 1e-7
# A row this near to its limit, relative to its size, is guessed to be active.
AT_LIMIT = 1e-12
# Mehrotra's usual share of the way to the boundary, and the least share of the gap that a step aims for.
TO_BOUNDARY, LEAST_CENTRING = 0.995, 0.02
# A face has settled when the residual has fallen to this share. Exact solves go on to its square.
SETTLED = 0.1
# The dual method ends at this relative duality gap: the model is no better than that.
DUAL_GAP = 0.02
# The accuracy of conjugate gradients. The dual's residual starts out in the stiff directions, and a rough
# solve would miss all the others.
FACE_ACCURACY, DUAL_ACCURACY, SMALL_DUAL_ACCURACY = 0.03, 0.003, 1e-6

# Linear systems

# The most entries of a dense system, and the most numbers in a copy of the data: about 100 MB each.
LARGEST_DENSE, MOST_COPIED_ENTRIES = 3000, 12_000_000
# A map with no more entries than this is written out. A larger one is sparse up to this density.
SMALL_MAP, SPARSE_DENSITY = 60_000, 0.05
# Rows and rank-one terms with more entries than this would fill a sparse matrix in.
WIDE_ROW = 60
# The interior point method works on all entries, where a solve on a face reads only those that move.
MOST_WOODBURY_WORK = 3e7
# What conjugate gradients need where Newton steps are worth taking at all, and the most that they get.
EXPECTED_PRODUCTS, MOST_PRODUCTS = 100, 400
# Stored columns are dropped when they outnumber twice the working set by this many.
SPARE_COLUMNS = 300
# Sparse LU keeps to the diagonal, and so to its ordering, unless a pivot is below this share of its column.
PIVOT_THRESHOLD = 0.01
# A row gives way by this much, which keeps its multiplier finite when it has no free entry.
ROW_COMPLIANCE = 1e-25
# A relative tie between groups that is weaker than this is round-off.
WEAKEST_TIE = 1e-10
# SciPy's BLAS has threads of its own, which would fight NumPy's. Up to this size it uses none.
LARGEST_UNTHREADED = 120
# Beyond this size, two triangular solves with a vector beat LAPACK's routine for a block of them.
LARGEST_BLOCK_SOLVE = 60

# Equilibration

# An entry near zero counts with this share of its expected size, which shrinks with x by at most the second.
SMALL_ENTRY, MOST_SHRINKING = 0.03, 1e-3
# Data that is this much smaller than the rest is what round-off left of a zero.
NEGLIGIBLE_DATA = 1e-11
# Alternating means settle within this many sweeps, as nearly as a scale needs to.
BALANCING_SWEEPS = 6
# At first, missing all constraints by their own size costs this multiple of φ's range.
FIRST_PENALTY = 3.0
# Newton steps solve a small quadratic program's rounds exactly, however stiff. Then it is this multiple.
EXACT_FIRST_PENALTY = 100.0
# An entropy may lower the first penalty to this share, and no further.
ENTROPY_PENALTY = 0.003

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
POLISH, MOST_POLISHES = 1e-3, 4
# A round is stuck if it does not halve the residuals. After this many in a row the rows may clash.
STUCK_BEFORE_FARKAS = 3
# After this many stuck rounds in a row, or this many rounds that stall, more will not help.
MOST_STUCK_ROUNDS, MOST_STALLS = 25, 8
# A round ends when its gap is this multiple of the multipliers' movement. After a Newton step the gap
# overstates the error by far, so those rounds can start looser.
LOOSEST, TIGHTEST = 2.0, 0.03
