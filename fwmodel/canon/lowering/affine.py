"""Rules for the affine atoms, and for products. A rule takes the graph, an atom and its arguments."""

from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.builders import powered
from fwmodel.canon.ir.domains import Reciprocal
from fwmodel.canon.ir.forms import Form, add, interleave, stack
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.products import inner_product
from fwmodel.canon.ir.values import (
    Complex,
    Refused,
    Sandwich,
    Value,
    as_real,
    broadcast,
    dense,
    imaginary_part,
    is_complex,
    is_constant,
    real_part,
)
from fwmodel.canon.lowering.round_off import without_round_off
from fwmodel.linear import AlongAxis, Convolution, CumulativeSum, Dense, LinearMap, Sparse
from fwmodel.smooth.grouped import PairProduct
from fwmodel.smooth.matrix import MatrixProduct

Rule = Callable[[Graph, Any, list[Value]], Value]
LARGEST_EVALUATED = 10_000_000


def positions(shape: tuple[int, ...]) -> Index:
    """Each entry's row in a Form. Small ones are kept, so that a loop over x[i] takes linear time."""
    return _kept_positions(shape) if prod(shape) <= 200_000 else np.arange(prod(shape)).reshape(shape)


@lru_cache(maxsize=32)
def _kept_positions(shape: tuple[int, ...]) -> Index:
    return np.arange(prod(shape)).reshape(shape)


def linear(rule: Callable[[Any, list[Form]], Form]) -> Rule:
    """A real linear rule acts on real and imaginary parts alike."""

    def lifted(graph: Graph, atom: Any, arguments: list[Value]) -> Value:
        real = rule(atom, [real_part(argument) for argument in arguments])
        if not any(map(is_complex, arguments)):
            return real
        return Complex(real, rule(atom, [imaginary_part(argument) for argument in arguments]))

    return lifted


def bilinear(rule: Rule) -> Rule:
    """A real product rule, extended to complex factors."""

    def lifted(graph: Graph, atom: Any, arguments: list[Value]) -> Value:
        if not any(map(is_complex, arguments)):
            return rule(graph, atom, arguments)
        left, right = ((value.real, value.imag) if is_complex(value) else (value,) for value in arguments)
        parts: tuple[list[Form], list[Form]] = ([], [])
        for i, first in enumerate(left):
            for j, second in enumerate(right):
                product = rule(graph, atom, [first, second])
                parts[(i + j) % 2].append(-product if i + j == 2 else product)
        return Complex(add(parts[0]), add(parts[1]))

    return lifted


def rearrange(atom: Any, forms: list[Form]) -> Form:
    """Any atom that only moves entries: run it on their positions."""
    places, start = [], 0
    for argument in atom.args:
        places.append(positions(argument.shape) + start if start else positions(argument.shape))
        start += argument.size
    return stack(forms).repeated(np.asarray(atom.numeric(places), dtype=np.int64).ravel())


def addition(atom: Any, forms: list[Form]) -> Form:
    return add([broadcast(form, argument.shape, atom.shape) for form, argument in zip(forms, atom.args)])


def by_runs(form: Form, shape: tuple[int, ...], axis: Any) -> tuple[Form, int]:
    """The rows reordered so that what a reduction over `axis` combines is consecutive, and the run length."""
    if axis is None or not shape:
        return form, form.size
    axes = [int(one) % len(shape) for one in np.atleast_1d(axis)]
    moved = np.moveaxis(positions(shape), axes, range(-len(axes), 0))
    return form.take(moved.ravel()), prod(shape[one] for one in axes)


def summation(atom: Any, forms: list[Form]) -> Form:
    if atom.size == 1:
        return forms[0].total()
    shape = atom.args[0].shape
    axes = [int(one) % len(shape) for one in np.atleast_1d(atom.axis)]
    kept = tuple(1 if one in axes else length for one, length in enumerate(shape))
    return forms[0].spread(np.broadcast_to(positions(kept), shape).ravel(), atom.size)


def trace(graph: Graph, atom: Any, arguments: list[Value]) -> Value:
    diagonals = np.diagonal(positions(atom.args[0].shape), axis1=-2, axis2=-1)
    total = linear(lambda _, forms: forms[0].take(diagonals.ravel()).sums(diagonals.shape[-1]))
    value = total(graph, atom, arguments)
    # CVXPY counts a Hermitian matrix's trace as real, so it may stand in an inequality.
    return value.real if isinstance(value, Complex) and atom.is_real() else value


def along(linear_map: LinearMap, before: int, after: int) -> LinearMap:
    return linear_map if before == after == 1 else AlongAxis(linear_map, before, after)


def cumulative_sum(atom: Any, forms: list[Form]) -> Form:
    shape = atom.args[0].shape
    if atom.axis is None or not shape:
        return forms[0].mapped(CumulativeSum(forms[0].size))
    axis = atom.axis % len(shape)
    return forms[0].mapped(along(CumulativeSum(shape[axis]), prod(shape[:axis]), prod(shape[axis + 1 :])))


def diagonal_matrix(graph: Graph, atom: Any, arguments: list[Value]) -> Value:
    if not atom.k and isinstance(arguments[0], Form):
        return Sandwich(arguments[0])
    places = np.arange(atom.args[0].size)
    target = (places + max(-atom.k, 0)) * atom.shape[1] + places + max(atom.k, 0)
    return linear(lambda _, forms: forms[0].spread(target, atom.size))(graph, atom, arguments)


def entrywise_product(graph: Graph, left: Value, right: Value, places: list[Index]) -> Form:
    """left[places[0]]·right[places[1]], entry by entry."""
    if is_constant(left):
        return right.take(places[1]).scaled(dense(left).ravel()[places[0]])
    if is_constant(right):
        return left.take(places[0]).scaled(dense(right).ravel()[places[1]])
    if left is right and np.array_equal(places[0], places[1]):
        return powered(graph, left.take(places[0]), 2.0)
    return graph.apply(PairProduct(), interleave([left.take(places[0]), right.take(places[1])]))


def multiplication(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    left, right = arguments
    factor, form = (left, right) if is_constant(left) else (right, left)
    if isinstance(factor, np.ndarray) and factor.size == form.size == atom.size:
        return form.scaled(factor.item() if factor.size == 1 else factor.ravel())
    places = [np.broadcast_to(positions(argument.shape), atom.shape).ravel() for argument in atom.args]
    return entrywise_product(graph, left, right, places)


def division(graph: Graph, atom: Any, arguments: list[Value]) -> Value:
    if not is_constant(arguments[1]):
        inverse = graph.apply(Reciprocal(), as_real(arguments[1]))
        return bilinear(multiplication)(graph, atom, [arguments[0], inverse])
    if not dense(arguments[1]).all():
        raise ValueError(f"{graph.label} divides by zero. Check the denominator's data.")
    return bilinear(multiplication)(graph, atom, [arguments[0], np.asarray(1 / dense(arguments[1]))])


def constant_map(matrix: Any) -> LinearMap:
    """Identities and selections often arrive dense. One row tells whether to look."""
    if sp.issparse(matrix):
        return Sparse(matrix)
    if matrix.size > 2000 and 50 * np.count_nonzero(matrix[len(matrix) // 2]) <= max(matrix.shape[1], 100):
        is_filled = matrix != 0
        if 30 * np.count_nonzero(is_filled) <= matrix.size:
            places = np.divmod(np.flatnonzero(is_filled), matrix.shape[1])
            return Sparse(sp.csr_array((matrix[places], places), shape=matrix.shape))
    return Dense(matrix)


def matrix_product(graph: Graph, atom: Any, arguments: list[Value]) -> Value:
    left, right = arguments
    shapes = [argument.shape for argument in atom.args]
    if not all(shapes):
        return multiplication(graph, atom, arguments)
    first = (1, *shapes[0]) if len(shapes[0]) == 1 else shapes[0]
    second = (*shapes[1], 1) if len(shapes[1]) == 1 else shapes[1]
    if is_constant(left) and len(first) == 2:
        return right.mapped(along(constant_map(left.reshape(first)), prod(second[:-2]), second[-1]))
    if is_constant(right) and len(second) == 2:
        return left.mapped(along(constant_map(right.reshape(second).T), prod(first[:-1]), 1))
    if len(first) == len(second) == 2:
        if atom.size == 1:
            return inner_product(graph, left, right)
        return graph.apply(MatrixProduct(first[0], first[1], second[1]), stack([left, right]))
    pairs = np.broadcast_arrays(
        positions(first)[..., None, :], positions(second).swapaxes(-1, -2)[..., None, :, :]
    )
    return entrywise_product(graph, left, right, [places.ravel() for places in pairs]).sums(first[-1])


def lazy_matrix_product(graph: Graph, atom: Any, arguments: list[Value]) -> Value:
    """The one rule that is handed a Sandwich unopened."""
    left, right = arguments
    if isinstance(right, Sandwich) and is_constant(left) and left.ndim == 2 and not is_complex(left):
        if not sp.issparse(left) or prod(left.shape) <= 1e7:
            return Sandwich(
                right.middle, dense(left if right.left is None else left @ right.left), right.right
            )
    if isinstance(left, Sandwich) and is_constant(right) and right.ndim == 2 and not is_complex(right):
        if not sp.issparse(right) or prod(right.shape) <= 1e7:
            return Sandwich(
                left.middle, left.left, dense(right if left.right is None else left.right @ right)
            )
    opened = [value.form() if isinstance(value, Sandwich) else value for value in arguments]
    return bilinear(matrix_product)(graph, atom, opened)


def kronecker(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    left, right = (argument.shape for argument in atom.args)
    places = np.kron(positions(left), np.ones(right, int)), np.kron(np.ones(left, int), positions(right))
    return entrywise_product(graph, arguments[0], arguments[1], [place.ravel() for place in places])


def convolution(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    kernel, form = arguments if is_constant(arguments[0]) else arguments[::-1]
    if not is_constant(kernel):
        raise Refused("both of its arguments are variable", "Make the kernel a constant or a Parameter")
    return form.mapped(Convolution(dense(kernel).ravel(), form.size))


def conjugate(graph: Graph, atom: Any, arguments: list[Value]) -> Value:
    value = arguments[0]
    return Complex(value.real, -value.imag) if isinstance(value, Complex) else value


def by_evaluation(graph: Graph, atom: Any, arguments: list[Value]) -> Value:
    """An affine atom with no rule of its own. Its values at zero and at the unit vectors give its matrix."""
    free = [place for place, value in enumerate(arguments) if not is_constant(value)]
    if (
        any(map(is_complex, arguments))
        or atom.size * sum(arguments[at].size for at in free) > LARGEST_EVALUATED
    ):
        raise Refused("it is too large or complex for an affine atom with no rule", "Write it with a matrix")
    point = [
        dense(value) if is_constant(value) else np.zeros(part.shape)
        for value, part in zip(arguments, atom.args)
    ]

    def evaluated() -> Array:
        return np.array(dense(atom.numeric(point)), dtype=float).ravel()

    offset, columns = evaluated(), []
    for place in free:
        for entry in range(point[place].size):
            point[place].flat[entry] = 1.0
            columns.append(evaluated() - offset)
            point[place].flat[entry] = 0.0
    return (
        stack([arguments[place] for place in free]).mapped(constant_map(np.array(columns).T)).shifted(offset)
    )


def part_of(part: Callable[[Value], Form]) -> Rule:
    def rule(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
        value = arguments[0]
        return part(without_round_off(value) if isinstance(value, Complex) else value)

    return rule


MOVES = (
    "index special_index reshape transpose Promote broadcast_to Hstack Vstack Concatenate diag_mat upper_tri"
)
WRAPS = "psd nsd nonneg nonpos symmetric skew_symmetric hermitian"

AFFINE_RULES: dict[str, Rule] = {
    **dict.fromkeys(MOVES.split(), linear(rearrange)),
    **{f"{name}_wrap": lambda graph, atom, arguments: arguments[0] for name in WRAPS.split()},
    "AddExpression": linear(addition),
    "NegExpression": linear(lambda atom, forms: -forms[0]),
    "Sum": linear(summation),
    "Trace": trace,
    "cumsum": linear(cumulative_sum),
    "diag_vec": diagonal_matrix,
    "multiply": bilinear(multiplication),
    "DivExpression": division,
    "MulExpression": lazy_matrix_product,
    "kron": bilinear(kronecker),
    "conv": bilinear(convolution),
    "convolve": bilinear(convolution),
    "conj": conjugate,
    "real": part_of(real_part),
    "imag": part_of(imaginary_part),
}
