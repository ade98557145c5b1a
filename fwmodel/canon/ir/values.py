"""What a lowered expression can be: a constant, a Form, a pair of Forms, or a lazy matrix product."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.linear import OuterProducts
from fwmodel.oracles.layouts import ROOT_TWO, Symmetric


@dataclass(frozen=True)
class Complex:
    real: Form
    imag: Form


@dataclass(frozen=True)
class Sandwich:
    """left·diag(middle)·right, where None is the identity. It waits to see whether both sides arrive."""

    middle: Form
    left: Array | None = None
    right: Array | None = None

    def form(self) -> Form:
        size, places = self.middle.size, np.arange(self.middle.size)
        if self.left is not None and self.right is not None:
            return self.middle.mapped(OuterProducts(self.left, self.right.T))
        if self.left is not None:
            return self.middle.take(np.tile(places, len(self.left))).scaled(self.left.ravel())
        if self.right is not None:
            return self.middle.take(np.repeat(places, self.right.shape[1])).scaled(self.right.ravel())
        return self.middle.spread(places * (size + 1), size**2)


# A constant is a NumPy array or a SciPy sparse array, real or complex. Forms are flattened by rows.
Value = Any


class Refused(Exception):
    """A rule cannot lower this use of its atom. The arguments are the reason and a way out."""


def is_constant(value: Value) -> bool:
    return not isinstance(value, (Form, Complex, Sandwich))


def is_complex(value: Value) -> bool:
    return isinstance(value, Complex) or (is_constant(value) and value.dtype.kind == "c")


def dense(value: Value) -> Array:
    return value.toarray() if sp.issparse(value) else value


def real_part(value: Value) -> Form:
    if isinstance(value, Form):
        return value
    return value.real if isinstance(value, Complex) else Form(dense(value).real.ravel())


def imaginary_part(value: Value) -> Form:
    if isinstance(value, Form):
        return Form(np.zeros(value.size))
    return value.imag if isinstance(value, Complex) else Form(dense(value).imag.ravel())


def as_real(value: Value) -> Form:
    if is_complex(value):
        raise Refused("it has a complex argument", "Apply it to cp.real(...), cp.imag(...) or cp.abs(...)")
    return real_part(value)


def broadcast(form: Form, shape: tuple[int, ...], target: tuple[int, ...]) -> Form:
    if form.size == prod(target):
        return form
    if form.size == 1:
        return form.repeated(np.zeros(prod(target), dtype=np.int64))
    return form.repeated(np.broadcast_to(np.arange(form.size).reshape(shape), target).ravel())


def matrices_of(value: Value, shape: tuple[int, ...]) -> list[Value]:
    """Each matrix of a batch, which runs over all but the last two axes."""
    if len(shape) <= 2:
        return [value]
    real, imag = real_part(value), imaginary_part(value)
    return [
        Complex(real.take(rows), imag.take(rows)) if is_complex(value) else real.take(rows)
        for rows in np.arange(real.size).reshape(-1, shape[-2] * shape[-1])
    ]


def packed_symmetric(value: Value, order: int) -> tuple[Form, Symmetric]:
    """The Hermitian part of a square matrix, in the symmetric layout."""
    layout, real = Symmetric(order, is_complex(value)), real_part(value)
    parts = [
        real.take(layout.diagonal),
        (real.take(layout.above) + real.take(layout.below)).scaled(1 / ROOT_TWO),
    ]
    if layout.is_complex:
        imag = imaginary_part(value)
        parts.append((imag.take(layout.above) - imag.take(layout.below)).scaled(1 / ROOT_TWO))
    return stack(parts), layout


def unpacked_symmetric(packed: Form, layout: Symmetric) -> Value:
    order, count = layout.rank, layout.above.size
    diagonal, off = packed.take(np.arange(order)), packed.take(order + np.arange(count)).scaled(1 / ROOT_TWO)
    real = stack([diagonal, off, off]).spread(
        np.concatenate([layout.diagonal, layout.above, layout.below]), order**2
    )
    if not layout.is_complex:
        return real
    off = packed.take(order + count + np.arange(count)).scaled(1 / ROOT_TWO)
    return Complex(real, stack([off, -off]).spread(np.concatenate([layout.above, layout.below]), order**2))


def real_embedding(value: Value, height: int, width: int) -> Form:
    """[[R, −I], [I, R]], which has each eigenvalue of R + iI twice."""
    real, imag = real_part(value), imaginary_part(value)
    places = np.arange(4 * real.size).reshape(2, 2, height, width).transpose(0, 2, 1, 3).ravel()
    return stack([real, -imag, imag, real]).take(places)
