"""Blocks that see a matrix only through its eigenvalues or singular values."""

from dataclasses import dataclass, replace

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import DiagonalPlusRankOnes, Implicit, LinearMap, Placed
from fwmodel.oracles.base import Block, Face, Forces, Proximal, Role, subgradient, uniform
from fwmodel.oracles.layouts import Rectangular, Symmetric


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
        return 5e5 + self.size * (400.0 + 2 * self.layout.rank)

    def describe(self) -> str:
        return self.name

    def value(self, x: Array) -> float:
        return 0.0 if self.inner.domain() is self.inner else self.inner.value(self._spectrum(x))

    def conform(self, metric: Array) -> Array:
        return uniform(metric)

    def extent(self) -> tuple[Array, Array]:
        reach = np.full(self.size, 2 * np.abs(self.inner.extent()).max())
        return -reach, reach

    def domain(self) -> Block:
        return self if self.inner.domain() is self.inner else replace(self, inner=self.inner.domain())

    def floor(self) -> float:
        return self.inner.floor()

    def level_minimum(self, cost: Array, level: float) -> float:
        return self.inner.level_minimum(-self._spectrum(-cost), level)

    def minimize_linear(self, cost: Array) -> Array:
        left, spectrum, right = self._factors(-cost)
        return self._rebuild(left, self.inner.minimize_linear(-spectrum), right)

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        left, spectrum, right = self._factors(anchor - cost / metric)
        inner = self.inner.prox(np.zeros(spectrum.size), spectrum, metric[: spectrum.size])
        point = self._rebuild(left, inner.point, right)

        def face() -> Face:
            response = self._response(left, spectrum, right, inner, float(metric[0]))
            return Face(np.arange(self.size), response)

        def forces() -> Forces:
            total = subgradient(cost, anchor, metric, point)
            budget = self._rebuild(left, inner.forces().get(Role.BUDGET, np.zeros(spectrum.size)), right)
            return {Role.BUDGET: budget, Role.SET: total - budget, Role.PENALTY: total}

        return Proximal(point, face, forces)

    def _spectrum(self, x: Array) -> Array:
        if not np.isfinite(x).all():
            return np.full(self.layout.rank, np.nan)
        matrix = self.layout.unpack(x)
        return np.linalg.eigvalsh(matrix) if isinstance(self.layout, Symmetric) else np.linalg.svdvals(matrix)

    def _factors(self, x: Array) -> tuple[Array, Array, Array]:
        """(U, s, Vᴴ), with the matrix equal to U·diag(s)·Vᴴ."""
        matrix = self.layout.unpack(x)
        if isinstance(self.layout, Rectangular):
            return np.linalg.svd(matrix, full_matrices=False)
        spectrum, basis = np.linalg.eigh(matrix)
        return basis, spectrum, basis.conj().T

    def _rebuild(self, left: Array, spectrum: Array, right: Array) -> Array:
        kept = np.flatnonzero(spectrum)
        return self.layout.pack((left[:, kept] * spectrum[kept]) @ right[kept])

    def _response(
        self, left: Array, spectrum: Array, right: Array, inner: Proximal, metric: float
    ) -> LinearMap:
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
        on_face = Placed(face.response, face.index, rank)
        diagonal = np.arange(rank)

        def product(vectors: Array) -> Array:
            changes = self.layout.unpack(vectors.T)
            half = left.conj().T @ changes
            core = half @ right.conj().T
            mirror = core.conj().swapaxes(1, 2)
            answer = stretch * (core + mirror) / 2
            along = core[:, diagonal, diagonal].real.T
            answer[:, diagonal, diagonal] = on_face.adjoint(along[face.index]).T
            if isinstance(self.layout, Symmetric):
                return self.layout.pack(left @ answer @ right).T
            answer += turn * (core - mirror) / 2
            if self.layout.height > rank:
                return self.layout.pack(
                    (left @ answer + (changes @ right.conj().T - left @ core) * tilt) @ right
                ).T
            return self.layout.pack(left @ (answer @ right + tilt[:, None] * (half - core @ right))).T

        return Implicit((self.size, self.size), product, cost=self.size * (20.0 + rank))
