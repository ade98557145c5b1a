"""What the last solve of a problem found, for as long as its Parameters' new values leave that valid."""

from dataclasses import dataclass, replace

import numpy as np

from fwmodel.arrays import Array
from fwmodel.canon.canonical import Canonical
from fwmodel.canon.general.skeleton import Skeleton
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.lowering.walk import Lowered


@dataclass(frozen=True)
class Groundwork:
    """Of a general set that went first and sufficed. `units` are its columns', if the first try did."""

    skeleton: Skeleton
    units: Array | None


@dataclass(frozen=True)
class Precedent:
    """`canonical` is kept if a new linear cost is all that it may need.

    With `groundwork` presolve can wait, since a general set reads only the statement.
    """

    canonical: Canonical | None
    groundwork: Groundwork | None

    @classmethod
    def of(cls, canonical: Canonical, groundwork: Groundwork | None) -> "Precedent":
        return cls(canonical if _has_plain_cost(canonical) else None, groundwork)

    def repriced(self, lowered: Lowered) -> Canonical | None:
        """The last model with this linear cost. None if anything else has changed."""
        old, new = self.canonical, lowered.graph.objective
        if not (old and old.assembly and lowered.fixed_part is old.lowered.fixed_part):
            return None
        before = old.statement.objective
        is_curved = old.statement.owner[before.cols] >= 0
        if new.products or not np.array_equal(new.cols, before.cols):
            return None
        if (new.vals != before.vals)[is_curved].any():
            return None
        smooth = replace(old.model.smooth, linear=_cost(old, new), constant=float(new.offset[0]))
        return replace(
            old,
            lowered=replace(lowered, graph=old.lowered.graph.with_linear_cost(new)),
            statement=old.statement.with_linear_cost(new),
            assembly=replace(old.assembly, model=replace(old.model, smooth=smooth)),
        )


def _has_plain_cost(canonical: Canonical) -> bool:
    """Whether the objective's linear part went into f as it was written, and nothing else depends on it."""
    lowered, cost = canonical.lowered, canonical.lowered.objective
    if not (canonical.assembly and lowered.fixed_part and cost) or lowered.graph.undos:
        return False
    model = canonical.model
    return (
        cost is lowered.graph.objective is canonical.statement.objective
        # An oracle without a prox may have been chosen for the cost's signs, as shortest paths are.
        and all(block.has_prox for block in model.blocks.blocks)
        and model.smooth.constant == cost.offset[0]
        and np.array_equal(model.smooth.linear, _cost(canonical, cost))
    )


def _cost(canonical: Canonical, objective: Form) -> Array:
    assert canonical.assembly
    by_column = np.zeros(canonical.lowered.graph.width)
    by_column[objective.cols] = objective.vals
    return by_column[canonical.assembly.order]
