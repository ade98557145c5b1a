"""`fw.compare`: fwmodel beside CVXPY's solvers, and beside itself with other options."""

import difflib
import pickle
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from typing import Any

import cvxpy as cp

from fwmodel.api.log import step_name
from fwmodel.api.options import STEP_NAMES, Options
from fwmodel.report.comparison import Comparison
from fwmodel.report.copies import freeze
from fwmodel.report.trial import FAILED, UNSUPPORTED, Row, summary
from fwmodel.report.worker import Worker
from fwmodel.solver.correctors.choice import CORRECTORS

Entry = str | Mapping[str, Any] | Callable[..., Any]
OURS = ("FW", "FWMODEL")
# Seconds past the limit, in which a solver that watches the clock can hand back its last point.
GRACE = 0.5


def compare(
    problem: cp.Problem,
    solvers: Entry | Iterable[Entry] | None = None,
    *,
    time_limit: float | None = 60.0,
    **options: Any,
) -> Comparison:
    """Solve cold copies of the problem with several solvers, and return a table. The problem is not changed.

    Args:
        solvers: by default, the installed solvers that apply. An entry is a CVXPY solver's name, "fw",
            a step rule or its name (run with no corrector), a corrector's name, or a dict of options.
            A dict with a "solver" goes to `problem.solve`, and any other to `fw.solve`. Its "label", if
            any, names the row. If no entry is fwmodel's, "fw" is added.
        time_limit: seconds for each run, after which it is ended.
        options: for all of fwmodel's runs.
    """
    shared = {**options, "time_limit": time_limit}
    Options.read(shared)
    installed = [name for name in cp.installed_solvers() if name not in OURS]
    entries = installed if solvers is None else solvers
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        entries = [entries]
    runs = [_read(entry) for entry in entries]
    if all("solver" in own for _, own in runs):
        runs.insert(0, ("fw", {}))
    patience = None if time_limit is None or time_limit > 1e6 else time_limit + GRACE

    rows = []
    with closing(Worker()) as worker:
        for label, own in runs:
            is_ours = "solver" not in own
            if not is_ours and own["solver"] not in installed:
                row = Row(label, UNSUPPORTED, message=_unknown(own["solver"], installed))
            elif not is_ours and options.get("oracles"):
                row = Row(label, UNSUPPORTED, message="It cannot see the sets given in oracles=.")
            else:
                row = _run(worker, problem, label, shared | own if is_ours else own, patience)
            if is_ours or solvers is not None or row.status != UNSUPPORTED:
                rows.append(row)
    return Comparison(rows, -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0)


def _run(worker: Worker, problem: Any, label: str, options: dict[str, Any], patience: float | None) -> Row:
    try:
        frozen = freeze(problem, options)
    except pickle.PicklingError as error:
        return Row(label, FAILED, message=summary(error))
    return worker.run(label, frozen, patience)


def _unknown(name: str, installed: list[str]) -> str:
    known = {each.upper(): each for each in [*installed, *STEP_NAMES, *CORRECTORS]}
    guesses = [f" Did you mean {known[close]!r}?" for close in difflib.get_close_matches(name, known, 1)]
    return "It names no installed solver, step rule or corrector." + "".join(guesses)


def _read(entry: Entry) -> tuple[str, dict[str, Any]]:
    """The label and the options of a run."""
    if callable(entry) or (isinstance(entry, str) and entry in STEP_NAMES):
        return step_name(entry), {"step": entry, "corrective": "none"}
    if isinstance(entry, str):
        return entry, {"corrective": entry} if entry in CORRECTORS else _read({"solver": entry})[1]
    if not isinstance(entry, Mapping):
        raise TypeError(f"Each entry of solvers must be a name or a dict, or a step rule. One is {entry!r}.")
    options = dict(entry)
    label, solver = options.pop("label", None), str(options.pop("solver", "fw"))
    label = label or " ".join([solver, *(f"{name}={_short(value)}" for name, value in options.items())])
    return str(label), options if solver.upper() in OURS else {"solver": solver.upper(), **options}


def _short(value: object) -> str:
    return str(value) if isinstance(value, int | float | None) else step_name(value)
