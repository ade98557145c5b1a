"""Which Variables a solve keeps at a low rank, and their factors."""

from typing import Any

import numpy as np

from fwmodel.arrays import Array
from fwmodel.canon.canonical import Canonical
from fwmodel.oracles.completions import Completed
from fwmodel.oracles.elliptope import Elliptope
from fwmodel.oracles.spectral import Spectral


def low_rank_values(canonical: Canonical, variables: list[tuple[Any, Any]]) -> dict[Any, Array]:
    """The values of the matrices that are in a semidefinite set, or in a nuclear norm ball or penalty."""
    if not canonical.assembly:
        return {}
    family, found = canonical.lowered.graph.family, {}
    for block, where in canonical.model.blocks:
        if isinstance(block, Elliptope | Completed) or (isinstance(block, Spectral) and block.as_trace()):
            owners = family[canonical.assembly.order[where]]
            variable, value = variables[owners[0]] if owners.min() == owners.max() >= 0 else (None, None)
            if isinstance(value, np.ndarray) and value.ndim == 2:
                found[variable] = value
    return found
