"""What counts as zero. No relative test can pass at an optimum of zero, so there φ must be round-off."""

import numpy as np

from fwmodel.arrays import EPSILON, Array
from fwmodel.smooth.elementwise import AbsPower, Huber, PosPower
from fwmodel.smooth.grouped import NormPower
from fwmodel.smooth.terms import Term
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.objective import Point
from fwmodel.solver.scales import row_magnitudes

# The share of its own magnitude at which a residual is zero.
VANISHED = 1e3 * EPSILON
# How far a part that only approaches zero, such as a logistic loss on separable data, must have fallen.
FALLEN = 1e-20
# Unbounded entries can drift along a null direction. They enlarge a row by at most this factor.
MOST_DRIFT = 1e6


class Zero:
    """Each row of each term answers for itself, so that one with a huge weight excuses no other."""

    def __init__(self, first: Point) -> None:
        self._first, self._peak = first, np.abs(first.x)

    def follow(self, point: Point) -> None:
        np.maximum(self._peak, np.abs(point.x), out=self._peak)

    def level(self, point: Point, is_stuck: bool) -> float:
        """The size up to which a value or a gap at this point is nothing but round-off."""
        smooth, sizes = point.objective.smooth, np.abs(point.x)
        # An entry on its way to zero is measured by where it came from.
        reach = np.maximum(sizes, np.clip(sizes.max(initial=0.0), 1e-6 * self._peak, self._peak))
        uncancelled = abs(smooth.constant) + float(np.abs(smooth.linear) @ sizes) + abs(point.penalty)
        vanished = min(abs(point.penalty), FALLEN**1.5 * abs(self._first.penalty))
        for position, (term, image, pull) in enumerate(zip(smooth.terms, point.images, point.pulls)):
            magnitudes, value = row_magnitudes(term.map, term.offset, sizes), abs(term.value(image))
            uncancelled += value + float(np.abs(pull) @ magnitudes)
            if isinstance(term.function, AbsPower | PosPower | Huber | NormPower):
                share = _nearly_vanished(term) if is_stuck else VANISHED
                vanished += _vanished_rows(term, image, share * _credible_magnitudes(term, point, reach))
                vanished += float(np.abs(term.weights) @ term.function.value(4 * EPSILON * magnitudes))
            elif term.is_quadratic:
                curvature = np.abs(term.hessian(image).diagonal())
                uncancelled += float(curvature @ magnitudes**2)
                vanished += min(
                    value, FALLEN**2 * float(curvature @ row_magnitudes(term.map, 0 * pull, reach) ** 2)
                )
            elif not isinstance(term, EnvelopeTerm):
                vanished += min(value, FALLEN * _natural_size(term, self._first.images[position]))
        return 1.001 * vanished + (1e3 if is_stuck else 16) * EPSILON * uncancelled


def _credible_magnitudes(term: Term, point: Point, reach: Array) -> Array:
    objective, magnitudes = point.objective, row_magnitudes(term.map, term.offset, reach)
    is_held = objective.upper - objective.lower <= MOST_DRIFT * reach
    if is_held.all():
        return magnitudes
    forced = np.where(is_held, reach, np.abs(objective.clip(0 * reach)))
    given = row_magnitudes(term.map, term.offset, forced).max()
    return np.minimum(magnitudes, MOST_DRIFT * given) if given else magnitudes


def _nearly_vanished(term: Term) -> float:
    """The same share once progress has ended. A high power is so flat that it ends sooner."""
    power = getattr(term.function, "power", getattr(term.function, "p", 2))
    return min(1e-18 ** (1 / power), 1e-5) if power > 2 else 5 * VANISHED


def _vanished_rows(term: Term, image: Array, negligible: Array) -> float:
    return float(
        np.abs(term.weights) @ np.minimum(term.function.value(image), term.function.value(negligible))
    )


def _natural_size(term: Term, first_image: Array) -> float:
    """The term's first value, unless the start was far out."""
    ordinary = np.abs([term.value(first_image), term.value(0 * first_image)])
    return float(ordinary[ordinary > 0].min(initial=ordinary[0]))
