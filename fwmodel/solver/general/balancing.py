"""Maps of each cone onto itself that give its entries like sizes, as in log z = log(z/k) + log k.

Equilibration cannot do this, since the rows of one cone must share a scale.
"""

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array
from fwmodel.oracles.general.sets import GeneralSet
from fwmodel.solver.settings import LOPSIDED


def cone_balancing(region: GeneralSet, x: Array) -> sp.csr_array | None:
    """For the exponential and power cones at x. None unless most of one kind are lopsided."""
    cones, slacks = region.cones, region.matrix @ x + region.offset
    starts = np.arange(slacks.size - 3 * (cones.exponential + len(cones.powers)), slacks.size, 3)
    exponential, power = starts[: cones.exponential], starts[cones.exponential :]
    shifts, tilts = (
        _logs(slacks[exponential + 2], slacks[exponential + 1]),
        _logs(slacks[power], slacks[power + 1]),
    )
    if not (shifts.any() or tilts.any()):
        return None
    diagonal = np.ones(slacks.size)
    diagonal[exponential + 2], diagonal[power] = np.exp(-shifts), np.exp(-tilts)
    diagonal[power + 2] = np.exp(-tilts * cones.powers)
    shear = sp.csr_array((-shifts, (exponential, exponential + 1)), shape=(slacks.size,) * 2)
    return sp.csr_array(sp.diags_array(diagonal) + shear)


def _logs(top: Array, bottom: Array) -> Array:
    """Of the ratios, but near their median: an entry that tends to zero says nothing of a unit."""
    logs = np.log(top / bottom)
    is_known = np.isfinite(logs)
    middle, most = float(np.median(logs[is_known])) if is_known.any() else 0.0, np.log(LOPSIDED)
    return np.clip(np.where(is_known, logs, middle), middle - most, middle + most) * (abs(middle) > most)
