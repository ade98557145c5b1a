"""What the check allows besides `tol`."""

from fwmodel.arrays import EPSILON

# A sum is known to this share of its terms. It leaves room for a few hundred roundings.
ROUND_OFF = 1e-13
# An entry counts towards a row's size with its own size, within these limits. The upper one keeps a large
# offset from excusing a broken row. The lower one gives a size to a row whose entries are all zero.
SMALLEST_ENTRY, LARGEST_ENTRY = 1e-6, 0.1
# A residual below this share of `tol`, relative to its terms, is forgiven. Errors add up along a chain.
FORGIVEN = 1e-3
# What forming x and the value rounds away, relative to the Lagrangian's terms.
RESOLUTION = 4 * EPSILON
# A value with more round-off than this share is not `optimal`, whatever its gap.
COARSEST_VALUE = 1e-5
# A row's change along a ray is zero below this share of its terms. Columns of timestamps differ by 1e-9.
FLAT = 1e-11
# Where specks are all of a sum, it equals their worth but for rounding. So they excuse this multiple of it.
SPECK_MARGIN = 2.0
# Specks matter only to a point with an entry beyond this.
FAR_OUT = 1e10
# Near its edge an atom's slope has no limit. It counts up to this, or moves the value by one over this.
STEEPEST = 1e3
# Round-off excuses at most this share of a slope's terms.
NOISIEST = 0.01
# An amount, such as a flow in bits, counts towards a row's size with at least this share of itself.
AMOUNT = 1e-6
# A cone's entries may each be off by this share of `tol`, relative to the largest of them.
NEAR_CONE = 0.01
