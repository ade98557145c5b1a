"""What a part of the benchmark is given, and the Markdown that it hands back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import LONGEST_CAP


@dataclass(frozen=True)
class Setup:
    quick: bool = False
    only: Sequence[str] = ()
    peer_cache: Path | None = None
    peer_cap: float = LONGEST_CAP
    maros_meszaros: Path | None = None

    def wants(self, name: str) -> bool:
        return not self.only or any(word in name for word in self.only)


class Headline(NamedTuple):
    measure: str
    figure: str


@dataclass
class Section:
    title: str
    header: Sequence[str]
    rows: list[Sequence[str]] = field(default_factory=list)
    headlines: list[Headline] = field(default_factory=list)

    def __str__(self) -> str:
        return f"## {self.title}\n\n{table(self.header, self.rows)}\n"


def summary(headlines: Iterable[Headline]) -> Section:
    return Section("Summary", ["Measure", "Result"], list(headlines))


def served(name: str, library: str | None) -> str:
    """Marks a row of ours in which a library did part of the work."""
    return f"{name} (with {library})" if library else name


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def rounded(number: float) -> str:
    """Three digits, and no exponent for large numbers."""
    return f"{float(f'{number:.3g}'):,g}"


def duration(seconds: float) -> str:
    return f"{rounded(seconds)} s" if seconds >= 1 else f"{rounded(1000 * seconds)} ms"


def megabytes(count: float | None) -> str:
    return "–" if count is None else f"{count / 1e6:,.0f} MB" if count >= 1e6 else "< 1 MB"


def times(ratio: float, is_lower_bound: bool = False) -> str:
    return f"{'> ' * is_lower_bound}{rounded(ratio)}×"


def tiny(number: float | None) -> str:
    return "–" if number is None else f"{number:.0e}" if number else "0"
