"""φ as a function of the factor W. Where f reads few entries of the matrix, only those are formed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import EPSILON, Array, Index, is_range
from fwmodel.linear import Diagonal, LinearMap, Sparse
from fwmodel.oracles.completions import Completed
from fwmodel.oracles.elliptope import Elliptope
from fwmodel.oracles.layouts import ROOT_TWO, Rectangular, Symmetric
from fwmodel.oracles.pattern import DENSE_SHARE, Pattern
from fwmodel.smooth.terms import Images, Smooth
from fwmodel.solver.correctors.low_rank.geometry import Geometry
from fwmodel.solver.multipliers.envelope import EnvelopeTerm

Operator = Callable[[Array], Array]


class Iterate(NamedTuple):
    """`slack` multiplies by the dual matrix S, which is semidefinite at the optimum. `residual` is S·W,
    half the gradient along the limit that is `held`. `shift` is what g adds to the diagonal of S."""

    factor: Array
    value: float
    noise: float
    residual: Array
    slack: Operator
    held: float | None
    shift: Array
    images: Images


def entries_read(smooth: Smooth, where: slice) -> Index | None:
    """The entries of a block that f's terms read. None if their maps are not sparse."""
    size = where.stop - where.start
    if sum(term.map.stored_entries for term in smooth.terms) > size + 1000:
        return None
    is_read = np.zeros(smooth.linear.size, dtype=bool)
    for term in smooth.terms:
        is_read[term.map.to_sparse().indices] = True
    return np.flatnonzero(is_read[where])


class Lifted:
    """`x` gives the entries outside the block, which stay as they are."""

    def __init__(self, smooth: Smooth, geometry: Geometry, where: slice, x: Array) -> None:
        self.geometry, layout = geometry, geometry.layout
        self._pattern: Pattern | None = None
        self._scale: Array | None = None
        self._linear: tuple[Any, Any] | None = None
        self._rows: dict[tuple[int, int], tuple[Any, Any]] = {}
        if isinstance(geometry.block, Completed):
            self._smooth, self._constant = smooth, smooth.constant
            self._pattern = geometry.block.completions.pattern
            if smooth.linear.any():
                self._smooth, self._linear = (
                    Smooth(smooth.terms, np.zeros(x.size)),
                    self._spread(smooth.linear),
                )
            return
        rest = x.copy()
        rest[where] = 0.0
        self._constant = smooth.constant + float(smooth.linear @ rest)
        self._linear = self._matrix_of(smooth.linear[where]) if smooth.linear[where].any() else None
        entries = entries_read(smooth, where)
        if entries is None:
            self._entries: Index | slice = slice(None)
            self._smooth, self._rest, self._where = Smooth(smooth.terms, np.zeros(x.size)), rest, where
            return
        if 0 < entries.size <= DENSE_SHARE * layout.size and not layout.is_complex:
            self._pattern, entries, self._scale = _pattern_of(layout, entries)
        place = np.full(x.size, entries.size)
        place[entries + where.start] = np.arange(entries.size)
        terms = []
        for term in smooth.terms:
            whole = term.map.to_sparse()
            parts = whole.data, place[whole.indices], whole.indptr
            matrix = sp.csr_array(parts, shape=(whole.shape[0], entries.size + 1))[:, : entries.size]
            terms.append(replace(term, map=_simplest(matrix), offset=term.offset + whole @ rest))
        self._entries, self._smooth = entries, Smooth(tuple(terms), np.zeros(entries.size))
        self._rest, self._where = self._smooth.linear, slice(0, entries.size)

    @property
    def has_linear_part(self) -> bool:
        return self._linear is not None

    def at(self, factor: Array, held: float | None) -> Iterate | None:
        """At the factor, once it is scaled into the set. None outside f's domain."""
        geometry, terms = self.geometry, self._smooth.terms
        factor = geometry.retracted(factor, held)
        matrices = [] if self._linear is None else [self._linear]
        images: Images = []
        slope = np.zeros_like(factor) if self._linear is None else self._product(self._linear, factor)
        parts: list[Any] = [self._constant, np.vdot(factor, slope).real]
        if geometry.ridge:
            parts.append(geometry.ridge * np.vdot(factor, factor).real)
        if terms:
            images = self._smooth.images(self._sampled(factor))
            parts += [term.value(image) for term, image in zip(terms, images)]
        if not abs(value := float(sum(parts))) < np.inf:
            return None
        slopes = self._smooth.slopes(images)
        if terms:
            matrices.append(self._spread(self._smooth.gradient(slopes)))
            slope += self._product(matrices[-1], factor)
        held, multiplier = geometry.pressed(factor, slope)
        shift = multiplier + geometry.ridge

        def slack(block: Array) -> Array:
            return sum((self._product(matrix, block) for matrix in matrices), shift * block)

        # Round-off enters with each sum, with each image's offset, and with the scaling into the set.
        noise = 100 * sum(map(abs, parts)) + 10 * np.abs(shift).sum() * (held or 0.0)
        noise += 10 * sum(np.abs(term_slope) @ np.abs(term.offset) for term, term_slope in zip(terms, slopes))
        return Iterate(factor, value, EPSILON * noise, slope + shift * factor, slack, held, shift, images)

    def curvatures(self, iterate: Iterate) -> tuple[Array, Array]:
        """(a, b) by row, such that a·‖column‖² + b is about half the diagonal of the Hessian in W."""
        geometry, energy = self.geometry, np.zeros(self._smooth.linear.size)
        for term, image in zip(self._smooth.terms, iterate.images):
            if not isinstance(term, EnvelopeTerm):  # A few stiff rows say nothing of the other directions.
                energy += term.map.column_energy(
                    np.nan_to_num(np.abs(term.hessian(image).diagonal()), posinf=0)
                )
        bends = np.zeros((geometry.height, 1))
        if energy.any():
            left, right = geometry.sides(bends)
            sums = abs(self._product(self._spread(energy), np.ones(bends.shape)))
            is_split = isinstance(geometry.layout, Rectangular)
            bends = sums / (np.repeat([[2 * len(right)], [2 * len(left)]], [len(left), len(right)], 0)
                            if is_split else len(left) / ROOT_TWO)  # fmt: skip
        shifts = np.zeros(bends.shape) + iterate.shift
        if self._linear is not None and not isinstance(geometry.layout, Rectangular):
            shifts += self._linear[0].diagonal().real[:, None]
        shifts = np.abs(shifts)
        # A row that f hardly reads still turns with the others.
        return bends + 0.05 * bends.mean(), shifts + 0.05 * shifts.mean()

    def stiff_rows(self, iterate: Iterate) -> list[Array]:
        """One for each row that multipliers hold. Half the Hessian in W has their outer products."""
        found = []
        for position, (term, image) in enumerate(zip(self._smooth.terms, iterate.images)):
            if isinstance(term, EnvelopeTerm):
                penalties = term.hessian(image).diagonal()
                for row in np.flatnonzero(penalties > 0).tolist():
                    if (position, row) not in self._rows:
                        unit = np.eye(1, penalties.size, row)[0]
                        self._rows[position, row] = self._spread(term.map.adjoint(unit))
                    slope = self._product(self._rows[position, row], iterate.factor)
                    found.append((2 * penalties[row]) ** 0.5 * slope)
        return found

    def _sampled(self, factor: Array) -> Array:
        if self._pattern:
            entries = self._pattern.of(*self.geometry.sides(factor))
            return entries if self._scale is None else entries * self._scale
        entries = self.geometry.point(factor)[self._entries]
        if entries.size == self._rest.size:
            return entries
        x = self._rest.copy()
        x[self._where] = entries
        return x

    def _spread(self, gradient: Array) -> tuple[Any, Any]:
        """A gradient in the entries that are read, as a matrix and its adjoint."""
        if self._pattern:
            matrix = self._pattern.matrix(gradient if self._scale is None else gradient * self._scale)
            return matrix, matrix.T
        whole = np.zeros(self.geometry.layout.size)
        whole[self._entries] = gradient[self._where]
        matrix = self.geometry.layout.unpack(whole)
        return matrix, matrix.conj().T if isinstance(self.geometry.layout, Rectangular) else None

    def _matrix_of(self, cost: Array) -> tuple[Any, Any]:
        block, matrix = self.geometry.block, self.geometry.layout.unpack(cost)
        if isinstance(block, Elliptope):
            matrix *= np.outer(block.roots, block.roots)
        kept: Any = sp.csr_array(matrix) if np.count_nonzero(cost) <= DENSE_SHARE * cost.size else matrix
        return kept, kept.conj().T if isinstance(block.layout, Rectangular) else None

    def _product(self, pair: tuple[Any, Any], block: Array) -> Array:
        """With the Hermitian matrix whose inner product with W·Wᴴ is that of the first with the block."""
        matrix, adjoint = pair
        if adjoint is None:
            return matrix @ block
        left, right = self.geometry.sides(block)
        if isinstance(self.geometry.layout, Rectangular):
            return np.concatenate([matrix @ right, adjoint @ left]) / 2
        return (matrix @ block + adjoint @ block) / 2


def _simplest(matrix: sp.csr_array) -> LinearMap:
    is_diagonal = matrix.shape == (matrix.nnz,) * 2 and is_range(matrix.indices) and is_range(matrix.indptr)
    return Diagonal(matrix.data) if is_diagonal else Sparse(matrix)


def _pattern_of(layout: Rectangular | Symmetric, entries: Index) -> tuple[Pattern, Index, Array | None]:
    """With the entries in its order, and their scales. A symmetric matrix's lie in its upper triangle."""
    if isinstance(layout, Rectangular):
        return Pattern((layout.height, layout.width), entries), entries, None
    places = np.concatenate([layout.diagonal, layout.above])[entries]
    entries = entries[np.argsort(places)]
    scale = np.where(entries < layout.rank, 1.0, ROOT_TWO)
    return Pattern((layout.rank, layout.rank), np.sort(places)), entries, scale
