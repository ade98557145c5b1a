"""The options of a solve, checked before any work is done."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
from cvxpy import installed_solvers

from fwmodel.errors import UnsupportedProblem
from fwmodel.solver.correctors.choice import CORRECTORS

STEP_NAMES = ("parameter_free", "norm_free", "holder", "short", "open_loop", "nesterov", "exact", "ghadimi")
SOLVER_NAME = "FW"
# Keywords of CVXPY's `solve` that only steer its compiler or its printing, which we do not run.
IGNORED = ("ignore_dpp", "enforce_dpp", "canon_backend", "bibtex", "solver_verbose")
# Those that ask for what we do not do. Libraries pass them as False.
REFUSED = {
    "qcp": "quasiconvex programs",
    "nlp": "nonlinear programs",
    "requires_grad": "derivatives of the solution",
}


@dataclass(frozen=True)
class Options:
    tol: float = 1e-6
    gap_reduction: float | None = None
    step: Any = "parameter_free"
    corrective: str = "auto"
    nonconvex: bool = False
    gp: bool = False
    nu: float | None = None
    holder_constant: float | None = None
    oracles: Mapping[Any, Callable[..., Any]] | None = None
    fallback: str | None = None
    libraries: bool = True
    warm_start: bool = True
    max_iters: int | None = None
    time_limit: float | None = None
    verbose: bool = False
    callback: Callable[..., Any] | None = None
    seed: int = 0

    @property
    def is_default_method(self) -> bool:
        return self.corrective == "auto" and self.step == "parameter_free" and not self.gap_reduction

    @property
    def allows_general_sets(self) -> bool:
        return bool(self.libraries and self.is_default_method and not self.oracles)

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "Options":
        given = _without_cvxpy_keywords(given)
        for name, value in given.items():
            if name not in CHECKS:
                close = difflib.get_close_matches(name, CHECKS, 1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                hint = (
                    " To use that solver where fwmodel cannot, pass fallback=." if name == "solver" else hint
                )
                raise TypeError(f"fwmodel has no option {name!r}.{hint} The options are {', '.join(CHECKS)}.")
            is_valid, expected = CHECKS[name]
            if not (value is None and DEFAULTS[name] is None) and not is_valid(value):
                raise ValueError(f"{name}={value!r} is not valid. It must be {expected}.")
        if given.get("gp") and given.get("oracles"):
            raise ValueError("oracles= cannot be used with gp=True, which changes the variables.")
        return cls(**given)


def _without_cvxpy_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    own = {}
    for name, value in given.items():
        if name in REFUSED and value:
            raise UnsupportedProblem(
                f"fwmodel does not take {name}={value!r}. For {REFUSED[name]}, use another solver."
            )
        names_us = name == "solver" and (value is None or str(value).upper() == SOLVER_NAME)
        is_unset = name in ("verbose", "warm_start", "gp") and value is None
        if not (name in IGNORED or name in REFUSED or names_us or is_unset):
            own[name] = bool(value) if name == "verbose" and _is_count(value) else value
    return own


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_count(value: Any) -> bool:
    return _is_number(value) and value >= 0 and (isinstance(value, Integral) or float(value).is_integer())


def _is_step(value: Any) -> bool:
    return value in STEP_NAMES if isinstance(value, str) else callable(value) and not isinstance(value, type)


def _is_solver(value: Any) -> bool:
    return isinstance(value, str) and value.upper() in set(installed_solvers()) - {SOLVER_NAME}


def _one_of(names: Any) -> str:
    return "one of " + ", ".join(map(repr, names))


FLAG = (
    lambda value: isinstance(value, bool | np.bool_) or (isinstance(value, int) and value in (0, 1)),
    "True or False",
)
SHARE = (lambda value: _is_number(value) and 0 < value < 1, "a number above 0 and below 1")
CHECKS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "tol": SHARE,
    "gap_reduction": SHARE,
    "step": (_is_step, f"{_one_of(STEP_NAMES)}, or a step rule: an object that can be called with a Segment"),
    "corrective": (lambda value: isinstance(value, str) and value in CORRECTORS, _one_of(CORRECTORS)),
    "nonconvex": FLAG,
    "gp": FLAG,
    "nu": (lambda value: _is_number(value) and 0 < value <= 1, "a number above 0 and at most 1"),
    "holder_constant": (lambda value: _is_number(value) and 0 < value < np.inf, "a positive, finite number"),
    "oracles": (
        lambda value: isinstance(value, Mapping) and all(map(callable, value.values())),
        "a dict from Variables to functions",
    ),
    "fallback": (_is_solver, "another solver's name in cvxpy.installed_solvers()"),
    "libraries": FLAG,
    "warm_start": FLAG,
    "max_iters": (_is_count, "a whole number, 0 or more"),
    "time_limit": (lambda value: _is_number(value) and value >= 0, "a number of seconds, 0 or more"),
    "verbose": FLAG,
    "callback": (callable, "a function of one argument"),
    "seed": (_is_count, "a whole number, 0 or more"),
}
DEFAULTS = {field.name: field.default for field in fields(Options)}
