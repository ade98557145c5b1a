"""The exceptions for problems that we cannot take."""

from collections.abc import Sequence
from typing import NamedTuple

from cvxpy.error import DCPError, SolverError


class Obstacle(NamedTuple):
    """One reason why a problem cannot be solved as written."""

    expression: str
    reason: str
    way_out: str

    def __str__(self) -> str:
        return f"{self.expression}: {self.reason}. {self.way_out}."


class UnsupportedProblem(SolverError):
    """The problem is outside what fwmodel solves. The message names the part, the reason and a way out."""

    obstacles: tuple[Obstacle, ...] = ()


class NotConvex(DCPError):
    obstacles: tuple[Obstacle, ...] = ()


class Infeasible(Exception):
    """Presolve found that no point meets the constraints. It becomes a status, and never reaches the user."""


def refusal(obstacles: Sequence[Obstacle], kind: type = UnsupportedProblem) -> Exception:
    distinct = list(dict.fromkeys(obstacles))
    lines = [f"- {obstacle}" for obstacle in distinct[:10]]
    if len(distinct) > 10:
        lines.append(f"- and {len(distinct) - 10} more, which fw.explain(problem) lists.")
    if kind is UnsupportedProblem:
        lines.append("To hand such problems to another solver, pass its name as fallback=.")
    error = kind("\n".join(["fwmodel cannot solve this problem as written.", *lines]))
    error.obstacles = tuple(distinct)
    return error
