"""The verbose log, with a progress bar where someone is watching."""

import math
import sys
from dataclasses import is_dataclass
from typing import Any

from fwmodel.api.options import Options
from fwmodel.api.outline import part_lines, parts_of, route_remarks
from fwmodel.api.result import Result
from fwmodel.arrays import Array
from fwmodel.canon.canonical import Canonical
from fwmodel.canon.general.planning import Plan
from fwmodel.solver.monitor import Record
from fwmodel.tables import aligned, counted, number

RULE = "-" * 79
COLUMNS = "{:>7}  {:>15}  {:>9}  {:>9}  {:>9}  {:>9}"
LONGEST_SILENCE = 5.0


class Progress:
    """Made after compilation, called at each iterate, and closed with the Result or None on an error."""

    def __init__(
        self, canonical: Canonical, options: Options, corrector: str, plan: Plan | None, compile_time: float
    ) -> None:
        self._options = options
        self._first: Record | None = None
        self._latest: Record | None = None
        self._printed: Record | None = None
        self._bar: Any = None
        self._heading("fwmodel")
        if canonical.assembly is None:
            return
        self._write(
            f"Compiled in {compile_time:.3g} s to f(x) + g(x){' + h(Kx)' * bool(canonical.model.couplings)}, "
            f"with {counted(canonical.model.size, 'unknown')}.",
            *part_lines(parts_of(canonical)),
            *route_remarks(plan),
            *(f"Presolve: {note}" for note in canonical.notes),
            f"Step: {step_name(options.step)}. Corrector: {corrector}. Target: {_target(options)}.",
        )
        self._heading("Iterations")
        self._write(COLUMNS.format("iter", "objective", "gap", "step", "L_t", "time (s)"))
        self._bar = _bar() if _is_watched() else None

    def __call__(self, record: Record, x: Array, vertex: Array) -> None:
        self._latest = record
        if self._first is None and 0 < record.gap < math.inf:
            self._first = record
        if self._bar is not None:
            self._bar.set_description_str(f"iteration {record.iteration}, gap {record.gap:.1e}", False)
            self._bar.update(max(self._share_done(record) - self._bar.n, 0.0))
        is_overdue = self._printed is None or record.time - self._printed.time >= LONGEST_SILENCE
        if is_overdue or _is_round(record.iteration):
            self._log(record)

    def close(self, result: Result | None) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        if result is None:
            return
        if self._latest is not None and self._latest is not self._printed:
            self._log(self._latest)
        self._heading("Summary")
        rows = [("Status", result.status), ("Value", f"{result.value:.10g}")]
        if result.gap is not None:
            bound = "none proved" if result.bound is None else f"{result.bound:.10g}"
            rows += [("Bound", bound), ("Gap", f"{result.gap:.2e}")]
        if result.violation:
            rows.append(("Violation", f"{result.violation:.2e}"))
        if result.library:
            rows.append(("Library", result.library))
        rows += [("Iterations", str(result.iterations)), ("Time", f"{result.solve_time:.3g} s")]
        self._write(*aligned(rows), *[result.message] * bool(result.message))

    def _share_done(self, record: Record) -> float:
        """The share of the gap's decades, from the first gap to the target, that lie behind us."""
        if self._first is None or not record.gap < self._first.gap:
            return 0.0
        reduction = self._options.gap_reduction or self._options.tol * abs(record.value) / self._first.gap
        reduction, reached = max(reduction, sys.float_info.epsilon), record.gap / self._first.gap
        return 1.0 if reached <= reduction else math.log(reached) / math.log(reduction)

    def _log(self, record: Record) -> None:
        self._printed = record
        sizes = (number(size, ".2e") for size in (record.gap, record.step, record.lipschitz))
        self._write(COLUMNS.format(record.iteration, f"{record.value:.8e}", *sizes, f"{record.time:.3f}"))

    def _heading(self, title: str) -> None:
        self._write(RULE, title.center(len(RULE)).rstrip(), RULE)

    def _write(self, *lines: str) -> None:
        # A pipe on Windows may have no room for ℓ.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        text = "\n".join(lines).encode(encoding, "replace").decode(encoding)
        if self._bar is None:
            print(text, flush=True)
        else:
            self._bar.write(text, file=sys.stdout)


def step_name(step: object) -> str:
    if is_dataclass(step):
        return repr(step)
    return step if isinstance(step, str) else getattr(step, "__name__", type(step).__name__)


def _target(options: Options) -> str:
    if options.gap_reduction is None:
        return f"gap <= {options.tol:g} * |objective|"
    return f"gap <= {options.gap_reduction:g} * first gap"


def _is_round(iteration: int) -> bool:
    """0 to 10, then 20, 30, ... 100, 200, ...: nine lines for each decade."""
    return not str(iteration)[1:].strip("0")


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stdout is not None and sys.stdout.isatty())


def _bar() -> Any:
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar:30}| {elapsed}, {desc}"
    return tqdm(total=1.0, file=sys.stdout, leave=False, miniters=0, bar_format=layout)
