"""Each node's function as cones: t ≥ φ(z) for a convex one, and t ≤ φ(z) for a concave one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fwmodel.canon.general.rows import ConeRows
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.kinks import Abs, Largest, Norm, OfSpectrum, Pos, SortedSum
from fwmodel.canon.ir.values import Complex, real_embedding, unpacked_symmetric
from fwmodel.oracles.layouts import Symmetric
from fwmodel.smooth import elementwise, grouped
from fwmodel.smooth.matrix import MatrixFraction, TraceOf

Rule = Callable[[ConeRows, Any, Form, Form], None]


def rule_for(function: object) -> Rule | None:
    return next((RULES[kind] for kind in type(function).__mro__ if kind in RULES), None)


def _ones(like: Form) -> Form:
    return Form(np.ones(like.size))


def _each(t: Form, z: Form) -> Form:
    """t, once for each entry of its run."""
    return t.take(np.arange(z.size) // (z.size // t.size))


def _identity_times(t: Form, order: int) -> Form:
    return t.take(np.zeros(order, dtype=np.int64)).spread(np.arange(order) * (order + 1), order**2)


def _trace(matrix: Form) -> Form:
    order = round(matrix.size**0.5)
    return matrix.take(np.arange(order) * (order + 1)).total()


def _bordered(first: Form, corner: Form, second: Form) -> Form:
    """[[first, corner], [cornerᵀ, second]]."""
    height, width = round(first.size**0.5), round(second.size**0.5)
    off = first.size + np.arange(corner.size).reshape(height, width)
    last = first.size + corner.size + np.arange(second.size).reshape(width, width)
    places = np.block([[np.arange(first.size).reshape(height, height), off], [off.T, last]])
    return stack([first, corner, second]).take(places.ravel())


def real_symmetric(packed: Form, layout: Symmetric) -> Form:
    """A Hermitian matrix becomes a real one with each eigenvalue twice."""
    matrix = unpacked_symmetric(packed, layout)
    return real_embedding(matrix, layout.rank, layout.rank) if layout.is_complex else matrix


def _absolute(rows: ConeRows, function: object, t: Form, z: Form) -> None:
    rows.nonnegative(stack([_each(t, z) - z, _each(t, z) + z]))


def _positive(rows: ConeRows, function: Pos, t: Form, z: Form) -> None:
    rows.nonnegative(stack([t - z, t]))


def _largest(rows: ConeRows, function: Largest, t: Form, z: Form) -> None:
    if function.count == 1:
        return rows.nonnegative(_each(t, z) - z)
    level, excess = rows.new(t.size), rows.new(z.size)
    total = level.scaled(function.count) + excess.sums(function.width)
    rows.nonnegative(stack([excess, excess + _each(level, z) - z, t - total]))


def _sorted_sum(rows: ConeRows, function: SortedSum, t: Form, z: Form) -> None:
    """One sum of the largest for each drop in the shares, all of one copy of z."""
    counts, above = np.flatnonzero(function.drops), rows.new(z.size)
    rows.nonnegative(stack([above - z, above + z]) if function.by_size else above - z)
    levels, excess = rows.new(counts.size), rows.new(counts.size * z.size)
    sums = levels.scaled(counts + 1.0) + excess.sums(z.size)
    copies = above.take(np.tile(np.arange(z.size), counts.size))
    total = sums.scaled(function.drops[counts]).total()
    rows.nonnegative(stack([excess, excess + _each(levels, excess) - copies, t - total]))


def _norm(rows: ConeRows, function: Norm | grouped.NormPower, t: Form, z: Form) -> None:
    if function.p == np.inf:
        return _absolute(rows, function, t, z)
    if function.p == 2:
        return rows.second_order(t, z)
    shares = rows.new(z.size)
    rows.power(shares, _each(t, z), z, 1 / function.p)
    rows.nonnegative(t - shares.sums(function.width))


def _norm_power(rows: ConeRows, function: grouped.NormPower, t: Form, z: Form) -> None:
    length = t if function.power == 1 else rows.new(t.size)
    _norm(rows, function, length, z)
    if function.power != 1:
        rows.power(t, _ones(t), length, 1 / function.power)


def _largest_eigenvalues(rows: ConeRows, count: float, t: Form, matrix: Form) -> None:
    order = round(matrix.size**0.5)
    if count == 1:
        return rows.semidefinite(_identity_times(t, order) - matrix)
    level, excess = rows.new(1), rows.new_symmetric(order)
    rows.semidefinite(excess)
    rows.semidefinite(excess + _identity_times(level, order) - matrix)
    rows.nonnegative(t - level.scaled(count) - _trace(excess))


def _spectral(rows: ConeRows, function: OfSpectrum, t: Form, z: Form) -> None:
    layout, copies = function.layout, 1 + function.layout.is_complex
    if isinstance(layout, Symmetric):
        assert isinstance(function.inner, Largest)
        count = function.inner.count
        times = 1 if count == 1 else copies
        return _largest_eigenvalues(rows, count * times, t.scaled(times), real_symmetric(z, layout))
    if layout.is_complex:
        parts = (z.take(half) for half in np.arange(z.size).reshape(2, -1))
        z = real_embedding(Complex(*parts), layout.height, layout.width)
    orders = layout.height * copies, layout.width * copies
    if isinstance(function.inner, Abs):
        first, second = map(rows.new_symmetric, orders)
        rows.nonnegative(t.scaled(2.0 * copies) - _trace(first) - _trace(second))
    else:
        first, second = (_identity_times(t, order) for order in orders)
    rows.semidefinite(_bordered(first, z, second))


def _abs_power(
    rows: ConeRows, function: elementwise.AbsPower | elementwise.PosPower, t: Form, z: Form
) -> None:
    rows.power(t, _ones(t), z, 1 / function.p)


def _pos_power(rows: ConeRows, function: elementwise.PosPower, t: Form, z: Form) -> None:
    above = rows.new(z.size)
    rows.nonnegative(above - z)
    _abs_power(rows, function, t, above)


def _power(rows: ConeRows, function: elementwise.Power, t: Form, z: Form) -> None:
    if function.p > 0:
        root = rows.new(t.size)  # The cone also limits it from below.
        rows.power(z, _ones(z), root, function.p)
        rows.nonnegative(root - t)
    else:
        rows.power(t, z, _ones(z), 1 / (1 - function.p))


def _huber(rows: ConeRows, function: elementwise.Huber, t: Form, z: Form) -> None:
    inner, outer = rows.new(z.size), rows.new(z.size)
    _absolute(rows, function, outer, z - inner)
    rows.rotated(t - outer.scaled(2 * function.threshold), _ones(t), inner)


def _logistic(rows: ConeRows, function: object, t: Form, z: Form) -> None:
    first, second = rows.new(z.size), rows.new(z.size)
    rows.exponential(-t, _ones(t), first)
    rows.exponential(z - t, _ones(t), second)
    rows.nonnegative(_ones(t) - first - second)


def _x_exp(rows: ConeRows, function: object, t: Form, z: Form) -> None:
    square = rows.new(z.size)
    rows.rotated(square, _ones(z), z)
    rows.exponential(square, z, t)


def _log_sum_exp(rows: ConeRows, function: grouped.LogSumExp, t: Form, z: Form) -> None:
    shares = rows.new(z.size)
    rows.exponential(z - _each(t, z), _ones(z), shares)
    rows.nonnegative(_ones(t) - shares.sums(function.width))


def _power_mean(rows: ConeRows, function: grouped.PowerMean, t: Form, z: Form) -> None:
    shares = np.array(function.shares)
    if function.p:
        parts, mean = rows.new(z.size), rows.new(t.size)
        total = parts.scaled(np.tile(shares, t.size)).sums(function.width)
        if function.p > 0:
            rows.power(z, _each(mean, z), parts, function.p)
        else:
            rows.power(parts, z, _each(mean, z), 1 / (1 - function.p))
        return rows.nonnegative(stack([(total - mean).scaled(np.sign(function.p)), mean - t]))
    if shares.size == 2:
        return rows.power(*_pairs(z), t, shares[0] / shares.sum())
    if shares.size == 1:
        rows.nonnegative(z)
    while shares.size > 1:  # A geometric mean is one of the means of its pairs.
        places, pairs = np.arange(z.size).reshape(t.size, -1), shares.size // 2
        left, right, rest = places[:, :pairs], places[:, pairs : 2 * pairs], places[:, 2 * pairs :]
        joined, means = shares[:pairs] + shares[pairs : 2 * pairs], rows.new(left.size)
        rows.power(
            z.take(left.ravel()), z.take(right.ravel()), means, np.tile(shares[:pairs] / joined, t.size)
        )
        z = stack([z, means]).take(
            np.hstack([z.size + np.arange(left.size).reshape(left.shape), rest]).ravel()
        )
        shares = np.append(joined, shares[2 * pairs :])
    rows.nonnegative(z - t)


def _pairs(z: Form) -> tuple[Form, Form]:
    return z.take(np.arange(0, z.size, 2)), z.take(np.arange(1, z.size, 2))


def _trace_of(rows: ConeRows, function: TraceOf, t: Form, z: Form) -> None:
    order, scalar = function.order, function.scalar
    for place, entries in enumerate(np.arange(z.size).reshape(t.size, -1)):
        matrix, limit = z.take(entries), t.take(np.array([place]))
        if isinstance(scalar, elementwise.Power):
            inverse = rows.new_symmetric(order)
            rows.semidefinite(_bordered(matrix, Form(np.eye(order).ravel()), inverse))
            rows.nonnegative(limit - _trace(inverse))
            continue
        terms = rows.new(order)
        if isinstance(scalar, elementwise.Log):
            # The determinant is at least the product of the diagonal of a triangular factor.
            lower = np.flatnonzero(np.tri(order))
            factor = rows.new(lower.size).spread(lower, order**2)
            spectrum = factor.take(diagonal := np.arange(order) * (order + 1))
            rows.semidefinite(_bordered(matrix, factor, spectrum.spread(diagonal, order**2)))
        else:
            # A falling vector that majorizes the eigenvalues has a sum that is no smaller.
            spectrum = rows.new(order)
            rows.semidefinite(matrix)
            rows.zero(spectrum.total() - _trace(matrix))
            for count in range(1, order):
                rows.nonnegative(spectrum.take(np.array([count - 1])) - spectrum.take(np.array([count])))
                _largest_eigenvalues(rows, count, spectrum.take(np.arange(count)).total(), matrix)
        RULES[type(scalar)](rows, scalar, terms, spectrum)
        rows.nonnegative((limit - terms.total()).scaled(float(scalar.curvature)))


def _matrix_fraction(rows: ConeRows, function: MatrixFraction, t: Form, z: Form) -> None:
    split, limit = function.order * function.count, rows.new_symmetric(function.count)
    rows.semidefinite(_bordered(z.take(np.arange(split, z.size)), z.take(np.arange(split)), limit))
    rows.nonnegative(t - _trace(limit))


RULES: dict[type, Rule] = {
    Abs: _absolute,
    Pos: _positive,
    Largest: _largest,
    SortedSum: _sorted_sum,
    Norm: _norm,
    OfSpectrum: _spectral,
    elementwise.AbsPower: _abs_power,
    elementwise.PosPower: _pos_power,
    elementwise.Power: _power,
    elementwise.Huber: _huber,
    elementwise.Logistic: _logistic,
    elementwise.XExp: _x_exp,
    elementwise.Exp: lambda rows, function, t, z: rows.exponential(z, _ones(z), t),
    elementwise.Log: lambda rows, function, t, z: rows.exponential(t, _ones(z), z.shifted(function.shift)),
    elementwise.NegativeEntropy: lambda rows, function, t, z: rows.exponential(-t, z, _ones(z)),
    grouped.LogSumExp: _log_sum_exp,
    grouped.NormPower: _norm_power,
    grouped.PowerMean: _power_mean,
    grouped.SquareOverLinear: lambda rows, function, t, z: rows.rotated(t, *_pairs(z)[::-1]),
    grouped.RelativeEntropy: lambda rows, function, t, z: rows.exponential(-t, *_pairs(z)),
    TraceOf: _trace_of,
    MatrixFraction: _matrix_fraction,
}
