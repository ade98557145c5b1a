"""`fw.explain`: what fwmodel makes of a problem, as text for a terminal and as HTML for a notebook."""

import html
import textwrap
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from fwmodel.api.calls import compile_problem, hints_for
from fwmodel.api.options import Options
from fwmodel.api.outline import parts_of, route_remarks
from fwmodel.api.routes import general_plan
from fwmodel.canon.canonical import Canonical
from fwmodel.canon.general.planning import Plan
from fwmodel.canon.ir.text import Label, describe
from fwmodel.errors import NotConvex, Obstacle, UnsupportedProblem
from fwmodel.hints import Hints
from fwmodel.report.latex import typeset
from fwmodel.tables import aligned, counted, escaped, html_table, printable

MOST_CONSTRAINTS = 8
DEPTH = 8
WIDTH = 100
HINTS = {
    "nu": (r"\nu", "Hölder exponent of the gradient of f"),
    "holder_constant": (r"M_\nu", "its constant"),
    "rho": (r"\rho", "order of uniform convexity of g"),
    "kappa": (r"\kappa", "its modulus"),
}


@dataclass(frozen=True)
class Cell:
    """Text, with the LaTeX that a notebook shows in its place."""

    text: str
    latex: str = ""

    def html(self) -> str:
        return rf"\({html.escape(self.latex, quote=False)}\)" if self.latex else escaped(self.text)


@dataclass(frozen=True)
class Section:
    title: str
    rows: list[list[Cell]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def text(self) -> str:
        lines = aligned([[cell.text for cell in row] for row in self.rows], indent="  ")
        remarks = (
            textwrap.fill(printable(remark), WIDTH, initial_indent="  ", subsequent_indent="    ")
            for remark in self.remarks
        )
        return "\n".join([self.title, *lines, *remarks])

    def html(self) -> str:
        table = [html_table([[cell.html() for cell in row] for row in self.rows])] * bool(self.rows)
        remarks = (f"<div>{escaped(remark)}</div>" for remark in self.remarks)
        return "\n".join([f"<p><b>{escaped(self.title)}</b></p>", *table, *remarks])


class Explanation:
    """Print it, or let a notebook show it.

    Attributes:
        obstacles: why the problem cannot be solved as written. Each has an `expression`, a `reason` and
            a `way_out`. Empty if fwmodel takes the problem.
        hints: the Hints, or None if there are obstacles or presolve found the problem infeasible.
    """

    def __init__(
        self, sections: list[Section], obstacles: tuple[Obstacle, ...] = (), hints: Hints | None = None
    ) -> None:
        self._sections, self.obstacles, self.hints = sections, obstacles, hints

    def __repr__(self) -> str:
        return "\n\n".join(section.text() for section in self._sections)

    def _repr_html_(self) -> str:
        return "\n".join(["<div>", *(section.html() for section in self._sections), "</div>"])


def explain(problem: cp.Problem, **options: Any) -> Explanation:
    """Say how `fw.solve(problem, **options)` would treat the problem, or why it would refuse.

    Nothing is solved, and nothing is changed.
    """
    chosen = Options.read(options)
    try:
        canonical = compile_problem(problem, chosen)
    except (UnsupportedProblem, NotConvex) as refusal:
        return _refused(problem, refusal.obstacles or (Obstacle("the problem", str(refusal), "Rewrite it"),))
    except cp.error.ParameterError:
        return _refused(problem, _obstacles_without_values(problem, chosen))
    if canonical.assembly is None:
        verdict = Section("Presolve", remarks=[f"The problem is infeasible: {canonical.emptiness}."])
        return Explanation([_statement(problem), verdict])
    hints = hints_for(canonical, chosen)
    presolve = Section("Presolve", remarks=canonical.notes or ["nothing to simplify"])
    with np.errstate(all="ignore"):
        sections = [
            _statement(problem),
            _split(canonical, general_plan(canonical, chosen)),
            presolve,
            _hints(hints),
            _guarantee(canonical, hints),
        ]
    return Explanation(sections, hints=hints)


def _obstacles_without_values(problem: cp.Problem, options: Options) -> tuple[Obstacle, ...]:
    """Compilation ends at a Parameter with no value, so each gets a stand-in while the rest is checked."""
    unset = [parameter for parameter in problem.parameters() if parameter.value is None]
    obstacles = tuple(Obstacle(parameter.name(), "it has no value", "Set its .value") for parameter in unset)
    try:
        for parameter in unset:
            parameter.save_value(parameter.project(np.ones(parameter.shape)))
        compile_problem(problem, options)
    except (UnsupportedProblem, NotConvex) as refusal:
        obstacles += refusal.obstacles
    except (ValueError, cp.error.ParameterError):
        pass  # A stand-in does not suit its place, which is no fault of the problem.
    finally:
        for parameter in unset:
            parameter.save_value(None)
    return obstacles


def _expression(source: Any, others: int = 0) -> Cell:
    text, latex = describe(source, DEPTH), typeset(source, DEPTH)
    more = f" and {others} more"
    return Cell(text + more, rf"{latex} \text{{{more}}}") if others else Cell(text, latex)


def _name(name: object) -> Cell:
    return _expression(name.source, name.others) if isinstance(name, Label) else Cell(str(name))


def _statement(problem: cp.Problem) -> Section:
    rows = [[Cell(problem.objective.NAME), _expression(problem.objective.args[0])]]
    for position, constraint in enumerate(problem.constraints[:MOST_CONSTRAINTS]):
        rows.append([Cell("" if position else "subject to"), _expression(constraint)])
    if (left := len(problem.constraints) - MOST_CONSTRAINTS) > 0:
        rows.append([Cell(""), Cell(f"and {counted(left, 'more constraint')}")])
    return Section("Problem", rows)


def _refused(problem: cp.Problem, obstacles: tuple[Obstacle, ...]) -> Explanation:
    rows = []
    for position, obstacle in enumerate(obstacles, 1):
        rows.append([Cell(f"{position}."), Cell(obstacle.expression)])
        rows.append([Cell(""), Cell(f"Why: {obstacle.reason}.")])
        rows.append([Cell(""), Cell(f"Way out: {obstacle.way_out}.")])
    title = f"fwmodel cannot solve this problem as written: {counted(len(obstacles), 'obstacle')}"
    return Explanation([_statement(problem), Section(title, rows)], obstacles)


def _split(canonical: Canonical, plan: Plan | None) -> Section:
    model = canonical.model
    rows = [[Cell(side, side), _name(name), Cell(treatment)] for side, name, treatment in parts_of(canonical)]
    form = "f(x) + g(x)" + " + h(Kx)" * bool(model.couplings)
    remarks = ["The objective is negated, so that it is minimized."] * (model.sense < 0)
    if model.wrapper.layers:
        remarks.append("An outer root or other rising function is dropped. That leaves the same minimizers.")
    return Section(
        f"Solved as {form}, in {counted(model.size, 'unknown')}", rows, remarks + route_remarks(plan)
    )


def _hints(hints: Hints) -> Section:
    rows = []
    for name, (latex, meaning) in HINTS.items():
        value = getattr(hints, name)
        shown, source = ("unknown", "") if value is None else (f"{value:.4g}", hints.sources.get(name, ""))
        rows.append([Cell(name, latex), Cell(shown), Cell(source), Cell(meaning)])
    return Section(f"Hints, in the ℓ{hints.norm:g} norm", rows, hints.notes)


def _guarantee(canonical: Canonical, hints: Hints) -> Section:
    import sympy

    model, complexity = canonical.model, hints.complexity
    rows = [[Cell("case"), Cell(hints.case)]]
    if complexity is not None:
        order = str(complexity).replace("epsilon", "ε").replace("**", "^")
        words = f"iterations to a gap of ε ({hints.sources['complexity']})"
        latex = rf"O\left({sympy.latex(complexity)}\right) \text{{ {words}}}"
        rows.append([Cell("rate"), Cell(f"O({order}) {words}", latex)])
    if not model.is_convex:
        certificate = "a stationary point only, since f is nonconvex"
    elif model.blocks.has_linear_oracle:
        certificate = "a proved bound on the optimal value"
    else:
        certificate = "a proved bound if the unbounded entries allow one, or else an estimated gap"
    rows.append([Cell("result"), Cell(certificate)])
    return Section("Guarantee", rows)
