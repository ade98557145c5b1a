"""Step rules. A rule is any callable that takes a Segment and returns a size in [0, 1], or a Step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from fwmodel.arrays import TINY, length
from fwmodel.solver.segment import Segment, where_level


class Step(NamedTuple):
    """A step size, with the rule's estimate L_t and its count of line-search trials, for the history."""

    size: float
    lipschitz: float | None = None
    trials: int = 0


StepRule = Callable[[Segment], Step | float]


@dataclass(frozen=True)
class ParameterFree:
    """Algorithm 2 of Ito, Lu and He, in the ℓ_norm norm.

    `lipschitz` is L₋₁. By default it is δ₀/‖v₀ − x₀‖², which makes the first trial a full step at any scale.
    """

    lipschitz: float | None = None
    norm: float = 2

    def __post_init__(self) -> None:
        if not (self.lipschitz is None or 0 < self.lipschitz < np.inf) or not self.norm >= 1:
            raise ValueError(f"{self} needs a positive, finite lipschitz and a norm of at least 1.")

    def __call__(self, segment: Segment) -> Step:
        gap, squared = segment.gap, np.float64(segment.length(self.norm)) ** 2
        lipschitz = (segment.lipschitz or self.lipschitz or gap / squared / _first_size(segment)) / 2
        trials = 1
        while (size := min(1.0, gap / (2 * lipschitz * squared))) > 0 and lipschitz < np.inf:
            if segment.change(size) <= -size * gap / 2 + lipschitz * size**2 * squared / 2:
                break
            lipschitz, trials = max(2 * lipschitz, TINY), trials + 1
        return Step(float(size), float(lipschitz), trials) if size > 0 else Step(0.0, None, trials)


def _first_size(segment: Segment) -> float:
    """One, unless the vertex is so far out, as an entropy's can be, that halving would take very long."""
    size, reach = 1.0, length(segment.start.x)
    while reach and size * segment.length() > 1e12 * reach and segment.change(1e-6 * size) > 0:
        size *= 1e-6
    return size


@dataclass(frozen=True)
class NormFree:
    """Algorithm 2's test, with one number M for the curvature along the segment in place of L·‖v − x‖².

    It reads only values of φ and gaps, so an affine change of variables leaves its steps as they are.
    """

    def __call__(self, segment: Segment) -> Step:
        gap = np.float64(segment.gap)

        def size_at(curvature: float) -> float:
            return float(min(1.0, gap / (2 * curvature)))

        def passes(curvature: float) -> bool:
            size = size_at(curvature)
            return bool(not size or segment.change(size) <= -size * gap / 2 + curvature * size**2 / 2)

        curvature, trials = max((segment.lipschitz or gap) / 2, TINY), 1
        if passes(curvature):
            # No length tells M that the segment has become shorter, so the search also runs downward.
            while size_at(curvature) < 1:
                trials += 1
                if not passes(curvature / 2):
                    break
                curvature /= 2
        else:
            curvature, trials = 2 * curvature, trials + 1
            while not passes(curvature):
                curvature, trials = 2 * curvature, trials + 1
        size = size_at(curvature)
        return Step(size, float(curvature) if size else None, trials)


@dataclass(frozen=True)
class Holder:
    """Algorithm 1, for ‖∇f(x) − ∇f(y)‖_* ≤ constant·‖x − y‖^nu. With nu = 1 it is the short step."""

    nu: float
    constant: float
    norm: float = 2

    def __post_init__(self) -> None:
        if not (0 < self.nu <= 1 and 0 <= self.constant < np.inf and self.norm >= 1):
            raise ValueError(f"{self} needs 0 < nu ≤ 1, a finite constant ≥ 0 and a norm of at least 1.")

    def __call__(self, segment: Segment) -> float:
        ratio = segment.gap / (self.constant * np.float64(segment.length(self.norm)) ** (1 + self.nu))
        return float(min(1.0, ratio) ** (1 / self.nu))


@dataclass(frozen=True)
class OpenLoop:
    """2/(t + 2), with t counted from `first`."""

    first: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.first < np.inf:
            raise ValueError(f"{self} needs a first of 0 or more.")

    def __call__(self, segment: Segment) -> float:
        return 2 / (segment.iteration + self.first + 2)


@dataclass(frozen=True)
class Nesterov:
    """6(t + 1)/((t + 2)(2t + 3)), with t counted from `first`."""

    first: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.first < np.inf:
            raise ValueError(f"{self} needs a first of 0 or more.")

    def __call__(self, segment: Segment) -> float:
        t = segment.iteration + self.first
        return 6 * (t + 1) / ((t + 2) * (2 * t + 3))


@dataclass(frozen=True)
class Exact:
    """The minimum of φ on the segment."""

    def __call__(self, segment: Segment) -> float:
        last = segment.slope(1.0)
        size = 1.0 if last <= 0 else where_level(segment.slope, -segment.gap, last, 1e-9)
        objective = segment.start.objective
        if not (segment.start.penalty or segment.point(1.0).penalty) and objective.is_convex:
            return size
        # `slope` sees g only as a chord, so the true minimum may lie elsewhere.
        reach = 1.0 if last < np.inf else min(1.0, 2 * size)
        found = minimize_scalar(segment.change, bounds=(0, reach), options={"xatol": 1e-9 * size})
        return float(found.x) if found.fun < segment.change(size) else size


@dataclass(frozen=True)
class Ghadimi:
    """A reconstruction of CGM-LS: the first τ of 1, shrink, shrink², … with a change of at most τ·(δ − δ_t).

    Here δ = accuracy·δ₀/4.
    """

    accuracy: float = 1e-6
    shrink: float = 0.5

    def __post_init__(self) -> None:
        if not (0 < self.accuracy < np.inf and 0 < self.shrink < 1):
            raise ValueError(f"{self} needs a positive accuracy and a shrink between 0 and 1.")

    def __call__(self, segment: Segment) -> Step:
        # Once δ_t is below δ, every step would pass.
        slack = min(self.accuracy * segment.first_gap, segment.gap) / 4
        size, trials = 1.0, 1
        while size > 0 and segment.change(size) > size * (slack - segment.gap):
            size, trials = size * self.shrink, trials + 1
        return Step(size, None, trials)
