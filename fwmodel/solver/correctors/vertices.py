"""Lists of vertices, kept as dense rows, as sparse rows, or as the factors of matrices of rank one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Mask
from fwmodel.oracles.base import Block
from fwmodel.oracles.layouts import Rectangular, Symmetric
from fwmodel.oracles.spectral import Spectral

# Shorter vertices are dense, since a sparse or factored product costs more in calls than it saves.
SHORTEST_PACKED = 2000
# A sparse entry takes half as much memory again as a dense one, and several times as long in a product.
DENSEST = 0.2
# Vertices that differ by this share of their largest entry are the same but for round-off.
SAME = 1e-14


class Vertices(ABC):
    @staticmethod
    def of(block: Block, points: Array) -> "Vertices":
        """In the leanest form that holds all the rows of `points`."""
        if block.size < SHORTEST_PACKED:
            return DenseRows(points)
        found: Vertices = SparseRows(sp.csr_array((0, block.size)))
        if isinstance(block, Spectral):
            layout, (height, width) = block.layout, block.layout.unpack(points[0]).shape
            found = FactoredVertices(layout, np.zeros((0, height)), np.zeros((0, width)))
        for point in points:
            if isinstance(found := found.joined(point), DenseRows):
                return DenseRows(points)
        return found

    @abstractmethod
    def products(self, vector: Array) -> Array:
        """Of each vertex with the vector."""

    @abstractmethod
    def combined(self, weights: Array) -> Array: ...

    @abstractmethod
    def only(self, kept: Mask) -> "Vertices": ...

    @abstractmethod
    def joined(self, vertex: Array) -> "Vertices":
        """With the vertex at the end. One that does not fit this form makes all of them dense."""

    @abstractmethod
    def vertex(self, place: int) -> Array: ...

    def place_of(self, vertex: Array) -> int | None:
        squared, allowed = vertex @ vertex, SAME * np.abs(vertex).max()
        near = np.flatnonzero(np.abs(self.products(vertex) - squared) <= 1e-9 * squared).tolist()
        return next((place for place in near if np.abs(self.vertex(place) - vertex).max() <= allowed), None)


@dataclass(frozen=True, eq=False)
class DenseRows(Vertices):
    rows: Array

    def products(self, vector: Array) -> Array:
        return self.rows @ vector

    def combined(self, weights: Array) -> Array:
        return weights @ self.rows

    def only(self, kept: Mask) -> Vertices:
        return DenseRows(self.rows[kept])

    def joined(self, vertex: Array) -> Vertices:
        return DenseRows(np.vstack([self.rows, vertex]))

    def vertex(self, place: int) -> Array:
        return self.rows[place]


@dataclass(frozen=True, eq=False)
class SparseRows(Vertices):
    rows: sp.csr_array

    def products(self, vector: Array) -> Array:
        return self.rows @ vector

    def combined(self, weights: Array) -> Array:
        return weights @ self.rows

    def only(self, kept: Mask) -> Vertices:
        return SparseRows(self.rows[kept])

    def joined(self, vertex: Array) -> Vertices:
        rows, entries = self.rows, np.flatnonzero(vertex)
        count, stored = rows.shape[0] + 1, rows.nnz + entries.size
        if stored > DENSEST * count * vertex.size:
            return DenseRows(np.vstack([rows.toarray(), vertex]))
        ends = np.append(rows.indptr, stored)
        parts = np.append(rows.data, vertex[entries]), np.append(rows.indices, entries), ends
        return SparseRows(sp.csr_array(parts, shape=(count, vertex.size)))

    def vertex(self, place: int) -> Array:
        mine, vertex = slice(*self.rows.indptr[place : place + 2]), np.zeros(self.rows.shape[1])
        vertex[self.rows.indices[mine]] = self.rows.data[mine]
        return vertex


@dataclass(frozen=True, eq=False)
class FactoredVertices(Vertices):
    """Vertex k packs the outer product of left[k] and right[k]."""

    layout: Rectangular | Symmetric
    left: Array
    right: Array

    def products(self, vector: Array) -> Array:
        return ((self.left @ self.layout.unpack(vector).conj()) * self.right).sum(axis=1).real

    def combined(self, weights: Array) -> Array:
        return self.layout.pack((self.left.T * weights) @ self.right)

    def only(self, kept: Mask) -> Vertices:
        return FactoredVertices(self.layout, self.left[kept], self.right[kept])

    def joined(self, vertex: Array) -> Vertices:
        # A matrix of rank one is the product of the column and the row through its largest entry.
        matrix = self.layout.unpack(vertex)
        row, column = divmod(int(np.abs(matrix).argmax()), matrix.shape[1])
        left, right = matrix[:, column] / (matrix[row, column] or 1.0), matrix[row]
        if np.abs(np.outer(left, right) - matrix).max() > SAME * abs(matrix[row, column]):
            return DenseRows(np.array([*map(self.vertex, range(len(self.left))), vertex]))
        return FactoredVertices(self.layout, np.vstack([self.left, left]), np.vstack([self.right, right]))

    def vertex(self, place: int) -> Array:
        return self.layout.pack(np.outer(self.left[place], self.right[place]))
