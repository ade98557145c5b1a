"""Eigenvalue and singular value decompositions that compute no more than their caller keeps.

Nothing is remembered between calls: a warm start is read off a matrix that the caller supplies.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal, get_lapack_funcs
from scipy.linalg.lapack import dstein

from fwmodel.arrays import Array, length
from fwmodel.oracles import krylov

# The smallest orders at which each method beats the one before it.
SMALLEST_PARTIAL = 48
SMALLEST_SKETCHED = 100
SMALLEST_KRYLOV = 800
# Up to this share of nonzero entries, sparse products are the quicker.
LARGEST_SPARSE_SHARE = 0.15


class Factors(NamedTuple):
    """The matrix left·diag(spectrum)·right."""

    left: Array
    spectrum: Array
    right: Array

    def rebuilt(self, spectrum: Array) -> Array:
        kept = np.flatnonzero(spectrum)
        return (self.left[:, kept] * spectrum[kept]) @ self.right[kept]


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The eigenvalues of a Hermitian matrix, or the singular values of any matrix, in falling order."""

    matrix: Array
    is_hermitian: bool

    @property
    def order(self) -> int:
        return min(self.matrix.shape)

    def full(self) -> Factors:
        if not np.isfinite(self._largest):
            nothing = np.full(self.matrix.shape, np.nan)
            return Factors(nothing[:, : self.order], nothing.diagonal(), nothing[: self.order])
        if not self._largest:
            height, width = self.matrix.shape
            return Factors(np.eye(height, self.order), np.zeros(self.order), np.eye(self.order, width))
        if not self.is_hermitian:
            return Factors(*np.linalg.svd(self.matrix, full_matrices=False))
        spectrum, basis = np.linalg.eigh(self.matrix)
        basis = basis[:, ::-1].copy()
        return Factors(basis, spectrum[::-1], basis.conj().T)

    def spectrum(self) -> Array:
        if not np.isfinite(self._largest):
            return np.full(self.order, np.nan)
        if self.order >= SMALLEST_SKETCHED and self._is_tame and (basis := self._row_space()) is not None:
            image = self._tall @ basis
            if length(self._tall - image @ basis.conj().T) <= 2e-14 * length(image):
                few = (
                    np.linalg.eigvalsh(basis.conj().T @ image)
                    if self.is_hermitian
                    else np.linalg.svdvals(image)
                )
                return np.sort(np.concatenate([few, np.zeros(self.order - few.size)]))[::-1]
        return np.linalg.eigvalsh(self.matrix)[::-1] if self.is_hermitian else np.linalg.svdvals(self.matrix)

    def thin(self) -> Factors | None:
        """The pairs that are not zero, from a sketch. None if the matrix is large and its rank is high."""
        basis = self._row_space() if self.order >= SMALLEST_SKETCHED else None
        if basis is None:
            return self.full() if self.order < SMALLEST_SKETCHED else None
        image = self._tall @ basis
        if self.is_hermitian:
            spectrum, mixes = np.linalg.eigh(basis.conj().T @ image)
            return self._factors(spectrum[::-1], basis @ mixes[:, ::-1])
        left, spectrum, back = np.linalg.svd(image, full_matrices=False)
        right = back @ basis.conj().T
        return (
            Factors(left, spectrum, right)
            if self._tall is self.matrix
            else Factors(right.T, spectrum, left.T)
        )

    def top(self, is_direct: bool = False) -> Factors:
        """The first pair. Its value is right to round-off, however close the next ones are."""
        if self.order < SMALLEST_PARTIAL or not self._is_tame:
            left, spectrum, right = self.full()
            return Factors(left[:, :1], spectrum[:1], right[:1])
        if (
            self._budget
            and not is_direct
            and (ritz := krylov.top_pair(self._product, self.order, self._budget))
        ):
            return self._factors(ritz.values[:1], ritz.vectors[:, :1])
        return self._factors(*self._tridiagonal.top())

    def mapped(self, shrink: Callable[[Array], Array], near: Callable[[], "Decomposition"]) -> Factors:
        """The matrix with `shrink` applied to its spectrum.

        `shrink` must keep order, and give the same answer if values that it sends to zero are lowered.
        `near` gives a matrix that resembles the result.
        """
        if self.order >= SMALLEST_PARTIAL and self._is_tame and (factors := self._partial(shrink, near)):
            return factors
        left, spectrum, right = self.full()
        return Factors(left, shrink(spectrum), right)

    def refined(self, basis: Array, shrink: Callable[[Array], Array]) -> tuple[Factors, Array] | None:
        """Like `mapped`, but within the span of `basis` and its product. Also returns all Ritz vectors."""
        if not self._is_tame:
            return None
        span = np.linalg.qr(np.hstack([basis, self._product(basis)]))[0]
        image = self._tall @ span
        values, mixes = np.linalg.eigh((span if self.is_hermitian else image).conj().T @ image)
        values, vectors = values[::-1], span @ mixes[:, ::-1]
        spectrum = np.full(self.order, values[-1] - 1e3 * self._largest if self.is_hermitian else 0.0)
        spectrum[: values.size] = values if self.is_hermitian else np.sqrt(np.maximum(values, 0.0))
        shrunk = shrink(spectrum)
        kept = int(np.count_nonzero(shrunk))
        if kept > values.size or (kept and not self.is_hermitian and spectrum[kept - 1] < 1e-4 * spectrum[0]):
            return None
        factors = self._factors(spectrum[:kept], vectors[:, :kept])._replace(spectrum=shrunk[:kept])
        return factors, vectors

    def _partial(
        self, shrink: Callable[[Array], Array], near: Callable[[], "Decomposition"]
    ) -> Factors | None:
        def padded(values: Array) -> Array:
            values = np.concatenate([values, np.full(self.order - values.size, values[-1])])
            return values if self.is_hermitian else np.sqrt(np.maximum(values, 0.0))

        def count_kept(values: Array) -> int:
            return int(np.count_nonzero(shrink(padded(values))))

        ritz = None
        if self._budget and (start := near()._row_space()) is not None:
            ritz = krylov.leading_pairs(self._product, start, count_kept, self._budget)
        spectrum = padded(ritz.values if ritz else self._tridiagonal.values)
        shrunk = shrink(spectrum)
        kept = int(np.count_nonzero(shrunk))
        # The Gram matrix squares the spectrum, which costs small singular values their digits.
        if kept and not self.is_hermitian:
            cut = spectrum[kept - 1] - shrunk[kept - 1]
            if spectrum[kept - 1] < 1e-3 * spectrum[0] or (kept < self.order and cut < 1e-5 * spectrum[0]):
                return None
        vectors = ritz.vectors[:, :kept] if ritz else self._tridiagonal.leading(kept)
        return self._factors(spectrum[:kept], vectors)._replace(spectrum=shrunk[:kept])

    def _factors(self, values: Array, vectors: Array) -> Factors:
        """From eigenpairs of the matrix, if it is Hermitian, or else of its smaller Gram matrix."""
        if self.is_hermitian:
            return Factors(vectors, values, vectors.conj().T)
        images = self._tall @ vectors
        values = np.linalg.norm(images, axis=0)
        if self._tall is self.matrix:
            return Factors(images / values, values, vectors.conj().T)
        return Factors(vectors.conj(), values, (images / values).T)

    def _product(self, block: Array) -> Array:
        if self._sparse is not None:
            image = self._sparse @ block
            return image if self.is_hermitian else self._sparse.T @ image
        image = self._tall @ block
        return image if self.is_hermitian else (image.conj().T @ self._tall).conj().T

    def _row_space(self) -> Array | None:
        """An orthonormal basis for the rows of `_tall`, from a sketch. None unless the rank is low."""
        if not self._is_tame:
            return np.zeros((self.order, 0)) if self._largest == 0 else None
        width = 24
        while width <= max(24, self.order // 16):
            sketch = krylov.probes(len(self._tall), width).T @ self._tall
            _, sizes, basis = np.linalg.svd(sketch, full_matrices=False)
            if (rank := np.count_nonzero(sizes > 1e-14 * sizes[0])) <= width - 4:
                return basis[:rank].conj().T
            width *= 2
        return None

    @cached_property
    def _tall(self) -> Array:
        return self.matrix if len(self.matrix) >= self.matrix.shape[1] else self.matrix.T

    @cached_property
    def _sparse(self) -> sp.csr_array | sp.csc_array | None:
        """`_tall`, if it is large and mostly zero, as the gradient of a loss on a few entries is."""
        if not self._budget or np.iscomplexobj(self.matrix):
            return None
        is_filled = self.matrix != 0
        if np.count_nonzero(is_filled) > LARGEST_SPARSE_SHARE * is_filled.size:
            return None
        places = np.divmod(np.flatnonzero(is_filled), self.matrix.shape[1])
        matrix = sp.csr_array((self.matrix[places], places), shape=self.matrix.shape)
        return matrix if self._tall is self.matrix else matrix.T

    @cached_property
    def _largest(self) -> float:
        if np.iscomplexobj(self.matrix):
            return float(np.abs(self.matrix).max())
        return float(np.maximum(self.matrix.max(), -self.matrix.min()))

    @property
    def _is_tame(self) -> bool:
        """Whether the matrix is nonzero, and safe to raise to the fourth power."""
        return 1e-50 < self._largest < 1e50

    @property
    def _budget(self) -> int:
        """How many products with a vector take about half the time of the direct method."""
        return min(self.order // 3, 800) if self.order >= SMALLEST_KRYLOV else 0

    @cached_property
    def _tridiagonal(self) -> "Tridiagonal":
        return Tridiagonal(self.matrix if self.is_hermitian else self._tall.conj().T @ self._tall)


def nonzero_factors(matrix: Array) -> Factors:
    """The singular value decomposition, without the values that are round-off."""
    decomposition = Decomposition(matrix, False)
    left, spectrum, right = decomposition.thin() or decomposition.full()
    kept = spectrum > 1e-12 * spectrum.max(initial=0.0)
    return Factors(left[:, kept], spectrum[kept], right[kept])


class Tridiagonal:
    """A Hermitian matrix in tridiagonal form, where all eigenvalues and a few eigenvectors are cheap."""

    def __init__(self, matrix: Array) -> None:
        names = ("hetrd", "unmqr") if np.iscomplexobj(matrix) else ("sytrd", "ormqr")
        reduce, self._reflect = get_lapack_funcs(names, (matrix,))
        # The transpose of the conjugate is the same matrix, in LAPACK's memory order.
        packed, self._diagonal, self._off, self._gains, _ = reduce(
            matrix.conj().T, lower=1, lwork=32 * len(matrix)
        )
        self._reflectors = packed[1:, :-1]

    @cached_property
    def values(self) -> Array:
        """All eigenvalues, falling."""
        return eigh_tridiagonal(self._diagonal, self._off, True, check_finite=False, lapack_driver="sterf")[
            ::-1
        ]

    def top(self) -> tuple[Array, Array]:
        """The top eigenvalue and its vector."""
        last = self._diagonal.size - 1
        with suppress(np.linalg.LinAlgError):  # bisection may fail inside a cluster
            values, vectors = eigh_tridiagonal(self._diagonal, self._off, False, "i", (last, last), False)
            if values.size == 1:
                return values, self._reflected(vectors)
        return self.values[:1], self.leading(1)

    def leading(self, count: int) -> Array:
        """The eigenvectors of the first few `values`."""
        order = self._diagonal.size
        if not count:
            return np.zeros((order, 0))
        # Inverse iteration is quickest for few vectors, but needs a matrix that does not fall apart.
        if count <= order // 6 and np.abs(self._off).min() > 1e-10 * np.abs(self.values).max():
            blocks, ends = np.ones(order, np.int32), np.full(order, order, np.int32)
            vectors, failure = dstein(self._diagonal, self._off, self.values[:count][::-1], blocks, ends)
            if not failure:
                return self._reflected(vectors[:, ::-1])
        return self._reflected(
            eigh_tridiagonal(self._diagonal, self._off, check_finite=False)[1][:, : -count - 1 : -1]
        )

    def _reflected(self, vectors: Array) -> Array:
        vectors, work = vectors.astype(self._gains.dtype), 64 * vectors.shape[1] + 4200
        vectors[1:] = self._reflect("L", "N", self._reflectors, self._gains, vectors[1:], work)[0]
        return vectors
