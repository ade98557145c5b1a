"""docs/supported.md agrees with the code."""

import re
from pathlib import Path

import cvxpy as cp
import pytest
from cvxpy.atoms.atom import Atom

from fwmodel.canon.assembly import regions
from fwmodel.canon.ir import graph
from fwmodel.canon.lowering.constraints import CONSTRAINT_RULES
from fwmodel.canon.lowering.lookup import ALIASES, RULES
from fwmodel.canon.presolve import epigraphs, equalities, quadratics
from tests.canon.support import COVARIANCE, N, c, canonical, fit, minimize

PAGE = (Path(__file__).parents[2] / "docs" / "supported.md").read_text(encoding="utf-8")


def table(heading):
    section = PAGE.split(f"## {heading}\n")[1].split("\n## ")[0]
    return [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("|")][2:]


def classes(heading):
    return {name for _, names in table(heading) for name in re.findall(r"`(\w+)`", names)}


def test_atoms_and_constraints_are_the_rules():
    assert classes("Atoms") == set(RULES)
    assert classes("Constraints") == set(CONSTRAINT_RULES)


def test_every_other_atom_of_cvxpy_is_listed_as_refused():
    kinds = [Atom]
    for kind in kinds:
        kinds += kind.__subclasses__()
    final = {
        kind.__name__ for kind in kinds if not kind.__subclasses__() and kind.__module__.startswith("cvxpy")
    }
    # SymbolicQuadForm appears only inside CVXPY's own reductions.
    expanded = classes("Through CVXPY's cones")
    assert final - set(RULES) - set(ALIASES) - {"SymbolicQuadForm"} <= classes("Refused") | expanded
    assert not (classes("Refused") | expanded) & {*RULES, *CONSTRAINT_RULES}


@pytest.mark.parametrize("row", table("Sets in g") + table("Regularizers in g"), ids=lambda row: row[0])
def test_example_joins_g(row):
    x, X = cp.Variable(N), cp.Variable((N, N))
    example = eval(row[1].strip("`"), {"cp": cp, "x": x, "X": X, "a": c, "Q": COVARIANCE})
    is_linear = "under a [linear objective]" in row[-1]
    loss = cp.trace(COVARIANCE @ X) if is_linear else fit(X[0]) if "X" in row[1] else fit(x)
    model = canonical(
        minimize(loss, example) if isinstance(example, list) else minimize(loss + example)
    ).model
    assert not model.couplings and len(model.smooth.terms) == (not is_linear)
    name = re.sub("ℓ[pq]", "ℓ[0-9.]+", row[0].lower()).replace("group ", "group-norm ")
    assert re.search(name, model.blocks.describe())


def test_limits():
    for phrase in (
        f"ellipsoid of {regions.LARGEST_ELLIPSOID:,} entries",
        f"of {quadratics.LARGEST_FACTORED:,} entries",
        f"recurrence of {equalities.MOST_STATES:,} states",
        f"{equalities.MOST_ROUNDS} rounds of helper variables, and {epigraphs.MOST_ROUNDS} of",
        f"matrix of {graph.MOST_WRITTEN_OUT:.0e} entries".replace("+0", ""),
    ):
        assert phrase in PAGE
