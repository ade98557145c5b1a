"""ν and M for f, from the facts about its terms, in the Euclidean norm."""

from functools import cached_property

import numpy as np

from fwmodel.arrays import Array
from fwmodel.hints.facts import Fact, best_exponent, fact_of, has_constant_hessian
from fwmodel.hints.geometry import Region
from fwmodel.hints.norms import spectral_norm
from fwmodel.hints.sampling import Samples
from fwmodel.linear import Diagonal, Implicit, LinearMap, Scaled
from fwmodel.smooth.terms import Smooth, Term


class _Unreadable(Exception):
    """The range of a term's argument cannot be found."""


class Smoothness:
    """Terms with a rule get a proved constant, and the others a sampled one. `notes` grows as they do."""

    def __init__(self, smooth: Smooth, region: Region, seed: int) -> None:
        self.region, self.seed = region, seed
        self.notes: list[str] = []
        self._size = smooth.linear.size
        self._facts: list[tuple[Term, Fact]] = []
        self._unruled: list[Term] = []
        self._is_hopeless = False
        for term in smooth.terms:
            if term.weights.any():
                self._sort(term)

    @property
    def is_proved(self) -> bool:
        return not self._unruled

    @cached_property
    def nu(self) -> float | None:
        if self._is_hopeless:
            return None
        exponents = {fact.nu for _, fact in self._facts}
        if self._unruled:
            names = ", ".join(str(term.label) for term in self._unruled)
            sampled = self._samples.exponent() if self.region.is_bounded else None
            if sampled is None:
                cause = "samples show no bound" if self.region.is_bounded else "the domain is unbounded"
                self.notes.append(f"No rule covers the gradient of {names}, and {cause}.")
                return None
            self.notes.append(f"No rule covers {names}, so its part is estimated from sampled gradients.")
            formal = min(best_exponent(term.function) for term in self._unruled)
            exponents.add(formal if sampled > formal - 0.1 else sampled)
        if len(exponents) > 1 and not self.region.is_bounded:
            self.notes.append("The terms' exponents differ, and on an unbounded domain no one ν serves all.")
            return None
        return float(min(exponents, default=1.0))

    def constant(self, nu: float) -> float | None:
        """M for an exponent of at most `self.nu`."""
        if self.nu is None or nu > self.nu + 1e-9:
            return None
        rng = np.random.default_rng(self.seed)
        parts = [(fact.nu, self._of_rough(term, fact, rng)) for term, fact in self._facts if fact.nu < 1]
        if lipschitz := [(term, fact) for term, fact in self._facts if fact.nu == 1]:
            parts.append((1.0, self._of_lipschitz(lipschitz, rng)))
        total = self._samples.constant(nu) if self._unruled else 0.0
        for own, constant in parts:
            total += constant * (self.region.diameter ** (own - nu) if own > nu + 1e-9 and constant else 1.0)
        if any(own > nu + 1e-9 for own, _ in parts) and total < np.inf:
            self.notes.append("Smoother terms are brought down to ν through the domain's diameter.")
        return float(total) if total < np.inf else None

    def _sort(self, term: Term) -> None:
        def ranges() -> tuple[Array, Array]:
            if (ends := self.region.ranges(term.map, term.offset)) is None:
                raise _Unreadable
            return ends[0].reshape(-1, term.function.width), ends[1].reshape(-1, term.function.width)

        try:
            fact = Fact(1.0, 0.0) if has_constant_hessian(term.function) else fact_of(term.function, ranges)
        except _Unreadable:
            fact = None
        if fact is None:
            self._unruled.append(term)
        elif np.isfinite(fact.gain).all():
            self._facts.append((term, fact))
        else:
            self._is_hopeless = True
            self.notes.append(f"The curvature of {term.label} has no bound that holds on all of g's domain.")

    @cached_property
    def _samples(self) -> Samples:
        return Samples(Smooth(tuple(self._unruled), np.zeros(self._size)), self.region, self.seed)

    def _of_rough(self, term: Term, fact: Fact, rng: np.random.Generator) -> float:
        """With p = 1 + ν and m runs: m^(1 − p/2)·‖diag(gains)^(1/p)·A‖ᵖ, by Hölder's inequality."""
        p, gains = 1 + fact.nu, np.abs(term.weights) * fact.gain
        scaled = Scaled(term.map, np.repeat(gains ** (1 / p), term.function.width))
        return np.count_nonzero(gains) ** (1 - p / 2) * spectral_norm(scaled, rng, self.notes) ** p

    def _of_lipschitz(self, facts: list[tuple[Term, Fact]], rng: np.random.Generator) -> float:
        """The Hessian lies between two constant matrices, so its norm is at most the larger of theirs."""
        sides = [[(term.map, _hessian_bound(term, fact, side)) for term, fact in facts] for side in (1, -1)]
        is_exact = all(has_constant_hessian(term.function) for term, _ in facts)
        return max(self._norm_of_sum(parts, rng) for parts in sides[: 1 if is_exact else 2])

    def _norm_of_sum(self, parts: list[tuple[LinearMap, LinearMap]], rng: np.random.Generator) -> float:
        """‖Σ AᵀHA‖ over the pairs (A, H)."""
        parts = [
            (outer, bend) for outer, bend in parts if not isinstance(bend, Diagonal) or bend.entries.any()
        ]
        if not parts:
            return 0.0
        outer, bend = parts[0]
        if len(parts) == 1 and isinstance(bend, Diagonal) and np.ptp(np.sign(bend.entries)) < 2:
            return spectral_norm(Scaled(outer, np.abs(bend.entries) ** 0.5), rng, self.notes) ** 2

        def product(vectors: Array) -> Array:
            return np.sum([outer.adjoint(bend.apply(outer.apply(vectors))) for outer, bend in parts], axis=0)

        cost = sum(2 * outer.cost + bend.cost for outer, bend in parts)
        return spectral_norm(Implicit((self._size, self._size), product, cost=cost), rng, self.notes)


def _hessian_bound(term: Term, fact: Fact, side: int) -> LinearMap:
    """A bound on the Hessian in the term's argument: from above for side 1, and from below for −1."""
    if has_constant_hessian(term.function):
        return term.function.hessian(term.offset, term.weights)
    bends_this_way = side * term.weights * int(term.function.curvature) >= 0
    return Diagonal(np.repeat(side * bends_this_way * np.abs(term.weights) * fact.gain, term.function.width))
