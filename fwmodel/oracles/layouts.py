"""How a matrix is stored as a real vector of the same Euclidean norm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fwmodel.arrays import Array, Index

ROOT_TWO = 2**0.5


@dataclass(frozen=True)
class Rectangular:
    """By rows: the real parts, then any imaginary parts. Leading axes of the input are a batch."""

    height: int
    width: int
    is_complex: bool = False

    @property
    def size(self) -> int:
        return self.height * self.width * (1 + self.is_complex)

    @property
    def rank(self) -> int:
        return min(self.height, self.width)

    def unpack(self, vectors: Array) -> Array:
        if self.is_complex:
            vectors = vectors[..., : self.size // 2] + 1j * vectors[..., self.size // 2 :]
        return vectors.reshape(*vectors.shape[:-1], self.height, self.width)

    def pack(self, matrices: Array) -> Array:
        flat = matrices.reshape(*matrices.shape[:-2], self.height * self.width)
        return np.concatenate([flat.real, flat.imag], axis=-1) if self.is_complex else flat


@dataclass(frozen=True)
class Symmetric:
    """The diagonal, then √2 times the real parts above it, then √2 times any imaginary parts above it."""

    rank: int
    is_complex: bool = False

    @property
    def size(self) -> int:
        return self.rank + self.above.size * (1 + self.is_complex)

    @cached_property
    def diagonal(self) -> Index:
        """Positions in the matrix flattened by rows, as are `above` and its mirror image `below`."""
        return np.arange(self.rank) * (self.rank + 1)

    @cached_property
    def above(self) -> Index:
        rows, columns = np.triu_indices(self.rank, 1)
        return rows * self.rank + columns

    @cached_property
    def below(self) -> Index:
        return self.above % self.rank * self.rank + self.above // self.rank

    def unpack(self, vectors: Array) -> Array:
        end = self.rank + self.above.size
        off: Array = vectors[..., self.rank : end] / ROOT_TWO
        if self.is_complex:
            off = off + 1j / ROOT_TWO * vectors[..., end:]
        flat = np.empty((*vectors.shape[:-1], self.rank**2), dtype=off.dtype)
        flat[..., self.diagonal] = vectors[..., : self.rank]
        flat[..., self.above], flat[..., self.below] = off, off.conj()
        return flat.reshape(*vectors.shape[:-1], self.rank, self.rank)

    def pack(self, matrices: Array) -> Array:
        flat = matrices.reshape(*matrices.shape[:-2], self.rank**2)
        off = ROOT_TWO * flat[..., self.above]
        return np.concatenate(
            [flat[..., self.diagonal].real, off.real] + [off.imag] * self.is_complex, axis=-1
        )
