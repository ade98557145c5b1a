"""Step rules, for the `step` option, and the types that a rule of your own takes and returns."""

from fwmodel.solver.segment import Segment
from fwmodel.solver.steps import Exact, Ghadimi, Holder, Nesterov, NormFree, OpenLoop, ParameterFree, Step

__all__ = [
    "Exact",
    "Ghadimi",
    "Holder",
    "Nesterov",
    "NormFree",
    "OpenLoop",
    "ParameterFree",
    "Segment",
    "Step",
]
