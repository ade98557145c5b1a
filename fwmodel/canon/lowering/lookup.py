"""Find the rule for one of CVXPY's classes."""

from functools import cache
from typing import Any

from fwmodel.canon.lowering.affine import AFFINE_RULES, Rule
from fwmodel.canon.lowering.atoms import NONSMOOTH_RULES, SMOOTH_RULES
from fwmodel.canon.lowering.constraints import CONSTRAINT_RULES

RULES: dict[str, Rule] = {**AFFINE_RULES, **SMOOTH_RULES, **NONSMOOTH_RULES}
# Names that CVXPY's classes have after 1.9.
ALIASES = {"HuberAtom": "huber"}
# A subclass with one of these of its own is another function or set, as log1p is beside log.
DEFINING_METHODS = {"numeric", "_value_impl", "residual"}


@cache
def rule_name(kind: Any) -> str:
    """The key of its rule, or of the rule that it inherits. Empty if there is none."""
    for base in kind.__mro__:
        name = ALIASES.get(base.__name__, base.__name__)
        if base.__module__.startswith("cvxpy.") and (name in RULES or name in CONSTRAINT_RULES):
            return name
        if DEFINING_METHODS & vars(base).keys():
            break
    return ""
