"""What a solve returns, and what a callback sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fwmodel.arrays import Array
from fwmodel.hints import Hints
from fwmodel.oracles.decompositions import Factors, nonzero_factors
from fwmodel.solver.monitor import History

# Vertices with more entries than this, 80 MB in all, are written out only when they are read.
MOST_LISTED_ENTRIES = 10_000_000


class OnDemand(Sequence[Any]):
    """A list whose items are made when they are read. It is pickled as a plain list."""

    def __init__(self, item: Callable[[int], Any], count: int) -> None:
        self._item, self._places = item, range(count)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, place: Any) -> Any:
        chosen = self._places[place]
        return [*map(self._item, chosen)] if isinstance(chosen, range) else self._item(chosen)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self[:],)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of one solve, in the user's units.

    Attributes:
        status: one of CVXPY's status strings.
        value: the objective at the point returned.
        gap: how far `value` can be from the optimal value. It is proved where `bound` is not None.
        bound: a proved bound on the optimal value (lower for Minimize, upper for Maximize), or None.
        violation: the largest violation of any constraint or domain, beyond round-off, over its size.
        iterations: conditional gradient iterations, over all rounds of multipliers.
        solve_time: seconds, with compilation.
        history: one record per iterate.
        message: why the solve ended, in words.
        solver: "FWMODEL", or the name of the fallback solver if it was used.
        hints: exponents, constants and the rate. They are computed when first read.
        vertices, weights: with an active-set corrector, the point as a convex combination.
        ray: if the problem is unbounded, a direction of endless improvement, by Variable.
        library: the solver library that served as an oracle, if one did.
    """

    status: str
    value: float
    gap: float | None = None
    bound: float | None = None
    violation: float | None = None
    iterations: int = 0
    solve_time: float = 0.0
    history: History = field(default_factory=lambda: History([]))
    message: str = ""
    solver: str = "FWMODEL"
    vertices: Sequence[dict[Any, Any]] | None = None
    weights: Array | None = None
    ray: dict[Any, Any] | None = None
    library: str | None = None
    _low_rank: dict[Any, Array] = field(default_factory=dict)
    _hints: Hints | Callable[[], Hints | None] | None = None

    @cached_property
    def hints(self) -> Hints | None:
        return self._hints() if callable(self._hints) else self._hints

    @cached_property
    def factors(self) -> dict[Any, Factors] | None:
        """For each low-rank Variable, (U, s, Vh) as from `numpy.linalg.svd`, without the zeros of s."""
        return {variable: nonzero_factors(value) for variable, value in self._low_rank.items()} or None

    def __repr__(self) -> str:
        numbers = {"value": (self.value, ".8g"), "gap": (self.gap, ".1e"), "bound": (self.bound, ".8g")}
        parts = [f"status={self.status!r}"]
        parts += [
            f"{name}={'None' if number is None else format(number, style)}"
            for name, (number, style) in numbers.items()
        ]
        parts += [f"violation={self.violation:.1e}"] if self.violation else []
        parts += [f"iterations={self.iterations}", f"solve_time={self.solve_time:.3g}"]
        parts += [f"library={self.library!r}"] * bool(self.library)
        parts += [f"solver={self.solver!r}"] * (self.solver != "FWMODEL")
        return (
            f"Result({', '.join(parts)})\n  {self.message}" if self.message else f"Result({', '.join(parts)})"
        )


@dataclass(frozen=True, eq=False)
class State:
    """One iterate, as a callback sees it. A callback that returns True stops the solve.

    Attributes:
        iteration, value, gap, time, step: as in the history.
        point: a dict from each Variable to its value at this iterate.
        vertex: the same for the oracle's answer at this iterate.
    """

    iteration: int
    value: float
    gap: float
    time: float
    step: float
    _point: Callable[[], dict[Any, Any]] = field(repr=False)
    _vertex: Callable[[], dict[Any, Any]] = field(repr=False)

    @cached_property
    def point(self) -> dict[Any, Any]:
        return self._point()

    @cached_property
    def vertex(self) -> dict[Any, Any]:
        return self._vertex()
