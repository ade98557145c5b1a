"""The table that `compare` returns."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp

from fwmodel.report.axes import axes_or_new
from fwmodel.report.trial import Row
from fwmodel.tables import aligned, escaped, html_table, number, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEASIBLE = 1e-6
UNDERCUT = f"The value is better only at a point that breaks a constraint by more than {FEASIBLE:g}."
STYLES = {"value": ".9g", "distance": ".1e", "violation": ".1e", "iterations": "d", "time": ".3f"}
HEADER = ("solver", "status", "value", "distance", "violation", "iterations", "time (s)")
NUMBERS = range(2, len(HEADER))


class Comparison:
    """A sequence of Rows. `comparison["SCS"]` finds one by its label."""

    def __init__(self, rows: Sequence[Row], sense: float) -> None:
        costs = [sense * row.value for row in rows if row.value is not None and _is_feasible(row)]
        self._rows = [
            replace(row, distance=sense * row.value - min(costs)) if costs and row.value is not None else row
            for row in rows
        ]

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    def __getitem__(self, key: int | str) -> Row:
        if not isinstance(key, str):
            return self._rows[key]
        for row in self:
            if row.solver == key:
                return row
        raise KeyError(f"No run is labelled {key!r}. The labels are {[row.solver for row in self]}.")

    def __repr__(self) -> str:
        return "\n".join(aligned([HEADER, *self._cells()], NUMBERS) + self._notes())

    def _repr_html_(self) -> str:
        table = html_table([list(map(escaped, cells)) for cells in self._cells()], HEADER, NUMBERS)
        return table + "".join(f"\n<p><small>{escaped(note)}</small></p>" for note in self._notes())

    def to_pandas(self) -> Any:
        """A DataFrame with one row for each run. Missing numbers are NaN."""
        import pandas

        columns = ["solver", "status", *STYLES, "message", "library"]
        frame = pandas.DataFrame([[getattr(row, name) for name in columns] for row in self], columns=columns)
        return frame.astype(dict.fromkeys(STYLES, float))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each run's time as a bar, on a log scale. Runs that did not end `optimal` are hatched."""
        ax = axes_or_new(ax, height=0.9 + 0.35 * len(self))
        times = [row.time or 0.0 for row in self]
        shortest, longest = min(filter(None, times), default=1.0), max(times, default=0.0) or 1.0
        left = 10 ** math.floor(math.log10(shortest / 2))
        for position, (row, seconds) in enumerate(zip(self, times)):
            caption = f"{seconds:.3g} s" if seconds else ""
            if row.status == cp.OPTIMAL:
                ax.barh(position, seconds, color="C7" if row.history is None else "C0")
            else:
                ax.barh(position, seconds, fill=False, hatch="//", edgecolor="C7")
                caption = f"{caption} ({row.status})".strip()
            ax.text(max(seconds, left), position, f" {caption}", va="center")
        ax.set(xscale="log", xlabel="seconds, with compilation", ylim=(len(self) - 0.4, -0.6))
        # At least two labelled ticks, and room for the captions.
        ax.set_xlim(left, max(longest * (longest / left) ** 0.5, 10 * left))
        ax.xaxis.set_minor_formatter("")
        ax.set_yticks(range(len(self)), [_caption(row) for row in self], parse_math=False)
        return ax

    def _cells(self) -> list[list[str]]:
        return [
            [
                _caption(row),
                row.status,
                *(number(getattr(row, name), style) for name, style in STYLES.items()),
            ]
            for row in self
        ]

    def _notes(self) -> list[str]:
        labels: dict[str, list[str]] = {}
        for row in self:
            is_undercut = row.distance is not None and row.distance < 0
            labels.setdefault(row.message or UNDERCUT * is_undercut, []).append(row.solver)
        return [printable(f"{', '.join(runs)}: {message}") for message, runs in labels.items() if message]


def _caption(row: Row) -> str:
    return f"{row.solver} (oracle: {row.library})" if row.library else row.solver


def _is_feasible(row: Row) -> bool:
    return row.violation is not None and row.violation <= FEASIBLE
