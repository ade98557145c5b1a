"""Points where f's curvature has no bound: the edge of its domain, or a zero under a power below 2."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import Scaled
from fwmodel.model import Model
from fwmodel.smooth.composite import Composite
from fwmodel.smooth.elementwise import ClosedRoot, Power
from fwmodel.smooth.formula import Formula
from fwmodel.smooth.terms import Term
from fwmodel.solver.feasibility import clears
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.termination import Ending, Run


def has_edges(model: Model) -> bool:
    """Whether the model may have such points."""
    functions = [term.function for term in model.smooth.terms] + [part.inner for part in model.couplings]
    powers = [getattr(function, name, 2) for function in functions for name in ("p", "power")]
    is_unknown = any(isinstance(function, Composite | Formula) for function in functions)
    return bool(model.barriers) or is_unknown or min(powers, default=2) < 2


def with_closed_roots(model: Model) -> Model:
    """A nonconvex problem that minimizes roots has its stationary points on their edge."""

    def closed(term: Term) -> Term:
        if isinstance(term.function, Power) and term.function.p > 0 and term.weights.min() >= 0:
            return replace(term, function=ClosedRoot(term.function.p))
        return term

    return replace(model, smooth=replace(model.smooth, terms=tuple(map(closed, model.smooth.terms))))


def off_the_edge(model: Model, x: Array, interior: Array) -> Array:
    """A warm start, moved inside if it all but touches the edge. Scales taken there would be useless."""
    beyond = x + 1e-6 * (x - interior)
    return x if all(clears(barrier, beyond) for barrier in model.barriers) else x + 1e-3 * (interior - x)


def retry_inside(stalled: Run, inner: Point, allowed: float, minimize: Callable[[Point], Run]) -> Run:
    """A second try for a run that stalled. `allowed` is the gap that would do. Returns the better run.

    A perspective, such as x·log(x/y) or x²/y, has a kink at its apex, where no gradient can close the gap.
    Over the set shrunk a little towards `inner` it is smooth, and the minimum there has a gap of about the
    shrinkage over the whole set.
    """
    objective, end = inner.objective, stalled.point
    spread = inner.value - end.value + float(np.abs(end.gradient) @ np.abs(inner.x - end.x))
    share = 0.03 * allowed / np.float64(spread)
    if not 1e-14 < share < 1e-2:
        return stalled
    terms = tuple(
        replace(
            term,
            map=Scaled(term.map, left=np.full(term.offset.size, 1 - share)),
            offset=term.offset + share * term.map.apply(inner.x),
        )
        for term in objective.smooth.terms
    )
    shrunk = Objective(replace(objective.smooth, terms=terms), objective.blocks, True, objective.interior).at(
        end.x
    )
    if shrunk.value == np.inf:
        return stalled
    x = minimize(shrunk).point.x
    start = objective.at(objective.clip((1 - share) * x + share * inner.x))
    if start.value == np.inf:
        return stalled
    run = minimize(start)
    if run.ending == Ending.CONVERGED or run.gap.size < stalled.gap.size:
        return run
    return replace(stalled, ending=run.ending) if run.ending == Ending.STOPPED else stalled
