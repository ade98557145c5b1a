"""Blocks that see a matrix only through its eigenvalues or singular values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import DiagonalPlusRankOnes, Implicit, Placed
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Block, BlockDuals, Face, Proximal, Role, subgradient, uniform
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.decompositions import SMALLEST_PARTIAL, Decomposition, Factors
from fwmodel.oracles.krylov import SPARE, probes
from fwmodel.oracles.layouts import Rectangular, Symmetric
from fwmodel.oracles.separable import Separable

# Early proximal points are of high rank. After this many in a row, the solution is taken to be so too.
MOST_CROWDED = 20


class Trace(NamedTuple):
    """weight·t for least ≤ t ≤ most, where t is the sum of a nonnegative spectrum."""

    weight: float
    least: float
    most: float


@dataclass(frozen=True, eq=False)
class Spectral(Block):
    """`inner` at the spectrum: eigenvalues in a symmetric layout, singular values in a rectangular one.

    `inner` must be blind to order, and for singular values to sign too.
    """

    inner: Block
    layout: Rectangular | Symmetric
    name: str

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def has_linear_oracle(self) -> bool:
        return self.inner.has_linear_oracle

    @property
    def cost(self) -> float:
        if self._is_low_rank:
            return 1e6 + self.size * (200.0 if isinstance(self.layout, Symmetric) else 100.0)
        return 5e5 + self.size * (400.0 + 2 * self.layout.rank)

    def describe(self) -> str:
        return self.name

    def value(self, x: Array) -> float:
        if not self._has_penalty:
            return 0.0
        for point, value in self._latest:
            if np.array_equal(point, x):
                return value
        return self.inner.value(self._decomposed(x).spectrum())

    def conform(self, metric: Array) -> Array:
        return uniform(metric)

    def extent(self) -> tuple[Array, Array]:
        reach = np.full(self.size, 2 * np.abs(self.inner.extent()).max())
        return -reach, reach

    def domain(self) -> Block:
        return replace(self, inner=self.inner.domain()) if self._has_penalty else self

    def floor(self) -> float:
        return self.inner.floor()

    def as_trace(self) -> Trace | None:
        """The block as a function of the trace or the nuclear norm alone, if it is one."""
        inner, ones = self.inner, np.ones(self.layout.rank)
        if self._has_rank_one_vertices:
            least, most = (float(inner.minimize_linear(sign * ones).sum()) for sign in (1, -1))
            return Trace(0.0, max(least, 0.0), most) if most > 0 else None
        if not (self._favours_top and isinstance(inner, Separable) and inner.upper.min() == np.inf):
            return None
        return Trace(inner.value(ones) / ones.size, 0.0, np.inf)

    def level_minimum(self, cost: Array, level: float) -> float:
        decomposition = self._decomposed(-cost)
        if self._favours_top:
            # Raising every value to the top one can only lower the bound.
            return self.inner.level_minimum(
                np.full(self.layout.rank, -decomposition.top().spectrum[0]), level
            )
        return self.inner.level_minimum(-decomposition.spectrum(), level)

    def minimize_linear(self, cost: Array) -> Array:
        decomposition = self._decomposed(-cost)
        if self._has_rank_one_vertices:
            factors = decomposition.top()
            # A vertex puts all its weight on the first of equal costs.
            weights = self.inner.minimize_linear(np.full(self.layout.rank, -factors.spectrum[0]))[:1]
        else:
            factors = decomposition.full()
            weights = self.inner.minimize_linear(-factors.spectrum)
        return self.layout.pack(factors.rebuilt(weights))

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        decomposition, rank = self._decomposed(anchor - cost / metric), self.layout.rank

        def inner_prox(spectrum: Array) -> Proximal:
            return self.inner.prox(np.zeros(rank), spectrum, metric[:rank])

        @cache
        def full() -> tuple[Factors, Proximal]:
            factors = decomposition.full()
            return factors, inner_prox(factors.spectrum)

        if self._favours_top and rank >= SMALLEST_PARTIAL:
            factors = decomposition.mapped(
                lambda values: inner_prox(values).point, lambda: self._decomposed(anchor)
            )
        else:
            factors = full()[0]._replace(spectrum=full()[1].point)
        point = self._packed(factors)

        @cache
        def response() -> Callable[[Array], Array]:
            factors, inner = full()
            return self._response(*factors, inner, float(metric[0]))

        def face() -> Face:
            shape, work = (self.size, self.size), self.size * (20.0 + rank)
            return Face(np.arange(self.size), Implicit(shape, lambda vectors: response()(vectors), cost=work))

        def duals() -> BlockDuals:
            total, budget = subgradient(cost, anchor, metric, point), np.zeros(self.size)
            if isinstance(self.inner, Budget):
                factors, inner = full()
                budget = self.layout.pack(factors.rebuilt(inner.duals()[Role.BUDGET]))
            return {Role.BUDGET: budget, Role.SET: total - budget, Role.PENALTY: total}

        return Proximal(point, face, duals)

    def tracker(self) -> Callable[[Array, Array, Array], Array]:
        """One step of a block eigensolver per call, from the last call's vectors, while the rank is low."""
        rank, exact = self.layout.rank, super().tracker()
        if not self._is_low_rank or rank < SMALLEST_PARTIAL:
            return exact
        basis, widest, crowded = probes(rank, SPARE), rank // 6, 0

        def track(cost: Array, anchor: Array, metric: Array) -> Array:
            nonlocal basis, crowded
            if crowded < MOST_CROWDED:
                found = self._decomposed(anchor - cost / metric).refined(
                    basis, lambda values: self.inner.prox(np.zeros(rank), values, metric[:rank]).point
                )
                if found:
                    kept = found[0].spectrum.size
                    basis = found[1][:, : min(kept + max(4, kept // 4), basis.shape[1] + 4, widest)]
                    crowded = crowded + 1 if kept >= widest else 0
                    return self._packed(found[0])
            return exact(cost, anchor, metric)

        return track

    def _packed(self, factors: Factors) -> Array:
        point = self.layout.pack(factors.rebuilt(factors.spectrum))
        if self._has_penalty:
            spectrum = np.concatenate([factors.spectrum, np.zeros(self.layout.rank - factors.spectrum.size)])
            self._latest[:] = [(point.copy(), self.inner.value(spectrum))]
        return point

    def __reduce__(self) -> tuple[type, tuple[Block, Rectangular | Symmetric, str]]:
        return Spectral, (self.inner, self.layout, self.name)

    def _decomposed(self, x: Array) -> Decomposition:
        return Decomposition(self.layout.unpack(x), isinstance(self.layout, Symmetric))

    @cached_property
    def _latest(self) -> list[tuple[Array, float]]:
        """The last proximal point, if any, and its penalty."""
        return []

    @cached_property
    def _has_penalty(self) -> bool:
        return self.inner.domain() is not self.inner

    @cached_property
    def _favours_top(self) -> bool:
        """Whether the oracles' spectra are nonnegative, so that their zeros come last."""
        return isinstance(self.layout, Rectangular) or not self.inner.extent()[0].any()

    @property
    def _is_low_rank(self) -> bool:
        """Whether proximal points are of low rank, as a rule."""
        return self._favours_top and (self._has_penalty or self._has_rank_one_vertices)

    @cached_property
    def _has_rank_one_vertices(self) -> bool:
        if isinstance(self.inner, Ball):
            return (
                self._favours_top
                and self.inner.q == 1
                and not self._has_penalty
                and self.inner.has_signs_only
            )
        return isinstance(self.inner, Budget) and self.inner.is_simplex and not self.inner.base.lower.any()

    def _response(
        self, left: Array, spectrum: Array, right: Array, inner: Proximal, metric: float
    ) -> Callable[[Array], Array]:
        """The derivative of a spectral map: divided differences off the diagonal, `inner`'s on it."""
        face, moved, rank = inner.face(), inner.point / metric, spectrum.size
        assert isinstance(face.response, DiagonalPlusRankOnes)
        slopes = np.zeros(rank)
        slopes[face.index] = face.response.entries
        resolution = 1e-13 * np.abs(spectrum).max()

        def ratios(rise: Array, run: Array, tied: Array) -> Array:
            return np.clip(np.where(np.abs(run) > resolution, rise / run, tied), 0.0, 1 / metric)

        stretch = ratios(moved[:, None] - moved, spectrum[:, None] - spectrum, slopes)
        turn = ratios(moved[:, None] + moved, spectrum[:, None] + spectrum, slopes)
        tilt = ratios(moved, spectrum, slopes)
        turn = 0 * turn if isinstance(self.layout, Symmetric) else turn
        same, mirrored = (stretch + turn) / 2, (stretch - turn) / 2
        # The real part of the diagonal goes through `inner`'s response instead.
        on_face = Placed(face.response, face.index, rank).adjoint(np.eye(rank)[face.index])
        on_face = on_face - np.diag(stretch.diagonal())
        left_inverse, right_inverse = left.conj().T, right.conj().T

        def product(vectors: Array) -> Array:
            changes = self.layout.unpack(vectors.T)
            half = left_inverse @ changes
            core = half @ right_inverse
            answer = same * core + mirrored * core.conj().swapaxes(1, 2)
            np.einsum("kii->ki", answer)[:] += core.diagonal(0, 1, 2).real @ on_face.T
            if len(left) > rank:
                return self.layout.pack(
                    (left @ answer + (changes @ right_inverse - left @ core) * tilt) @ right
                ).T
            answer = answer @ right
            if right.shape[1] > rank:
                answer += tilt[:, None] * (half - core @ right)
            return self.layout.pack(left @ answer).T

        return product
