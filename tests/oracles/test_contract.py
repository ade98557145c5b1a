"""What every block promises, checked against CVXPY. A new block is one line in `CASES`."""

import pickle
import warnings
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import pytest

from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Block, Role
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.groups import Groups, SecondOrderCones
from fwmodel.oracles.layouts import Rectangular, Symmetric
from fwmodel.oracles.penalties import Entropy, Kink, PowerPenalty, Ridge
from fwmodel.oracles.product import Product
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.spectral import Spectral
from fwmodel.oracles.squared_norm import SquaredNorm
from fwmodel.oracles.support import Support
from fwmodel.oracles.transformed import Rescaled, Rotated

N, INF = 12, np.inf
DATA = np.random.default_rng(0)
WEIGHTS, CENTRE = DATA.uniform(0.5, 2, N), DATA.uniform(-0.1, 0.1, N)
SIGNED, SOME = WEIGHTS * np.resize([1, -1, 1], N), WEIGHTS * np.resize([1, 1, 0], N)
ZEROS, ONES = np.zeros(N), np.ones(N)
LOWER, UPPER = np.resize([-INF, -0.3, -INF, 0], N), np.resize([INF, INF, 0.4, 0.5], N)
KINK, LASSO = Kink(CENTRE, 0.4 * SOME, 0.3 * SOME), Kink(ZEROS, WEIGHTS, WEIGHTS)
RIDGE, ENTROPY = Ridge(WEIGHTS, CENTRE), Entropy(ONES / 2, ZEROS)
POWER, CUBE = PowerPenalty(WEIGHTS, CENTRE, 1.5), PowerPenalty(WEIGHTS, CENTRE, 3)
COUNTS, BASIS = np.array([3, 1, 6, 2]), np.linalg.qr(DATA.normal(size=(N, N)))[0]


def box(lower=-INF, upper=INF, size=N, **penalties):
    return Separable(np.full(size, lower, dtype=float), np.full(size, upper, dtype=float), **penalties)


def budget(base, least=1.0, most=1.0, rows=1.0, count=1):
    rows = np.full(base.size, rows, dtype=float).reshape(count, -1)
    return Budget(base, rows, np.full(count, least, dtype=float), np.full(count, most, dtype=float))


def ball(q, base=None, centre=0.0, radii=1.0, count=1, size=N):
    centre, radii = (np.full(size, part, dtype=float).reshape(count, -1) for part in (centre, radii))
    return Ball(base or box(size=size), q, centre, radii)


def lasso(size):
    return box(size=size, kink=Kink(np.zeros(size), np.ones(size), np.ones(size)))


def simplex(size):
    return budget(box(0, size=size))


SPECTRAL = {
    "nuclear ball": (lambda n: ball(1, radii=2, size=n), lambda m: (0, [cp.normNuc(m) <= 2])),
    "spectral ball": (lambda n: box(-1, 1, n), lambda m: (0, [cp.sigma_max(m) <= 1])),
    "nuclear penalty": (lasso, lambda m: (cp.normNuc(m), [])),
    "psd cone": (lambda n: box(0, size=n), lambda m: (0, [cp.lambda_min(m) >= 0])),
    "spectraplex": (simplex, lambda m: (0, [cp.lambda_min(m) >= 0, cp.trace(m) == 1])),
    "lambda_max": (lambda n: Support(simplex(n), "max"), lambda m: (cp.lambda_max(m), [])),
}


def spectral(name, layout):
    return Spectral(SPECTRAL[name][0](layout.rank), layout, name)


CASES = {
    "free": box(),
    "box": box(-WEIGHTS, 0.5),
    "one-point box": box(CENTRE, CENTRE),
    "mixed bounds": box(LOWER, UPPER),
    "lasso": box(kink=LASSO),
    "kink, mixed bounds": box(LOWER, UPPER, kink=KINK),
    "kink, box": box(-1, 1, kink=KINK),
    "ridge": box(LOWER, UPPER, ridge=RIDGE),
    "power": box(curved=POWER),
    "cube": box(LOWER, UPPER, curved=CUBE),
    "entropy": box(0, curved=Entropy(2 + WEIGHTS, ZEROS)),
    "partial entropy": box(0, 2, curved=Entropy(SOME, ZEROS), kink=KINK),
    "elastic net": box(kink=LASSO, ridge=RIDGE),
    "all penalties": box(LOWER, UPPER, kink=KINK, ridge=Ridge(SOME, -CENTRE), curved=POWER),
    "partial power": box(-1, 1, curved=PowerPenalty(SOME, CENTRE, 1.5)),
    "simplex": simplex(N),
    "simplex, at most": budget(box(0), -INF),
    "simplex, between": budget(box(CENTRE), 0.5, 4),
    "capped simplex": budget(box(0, 0.15)),
    "capped at a vertex": budget(box(0, 0.25)),
    "weighted simplex": budget(box(CENTRE), rows=WEIGHTS),
    "negated simplex": budget(box(upper=0), rows=-WEIGHTS),
    "knapsack": budget(box(0, 1), -INF, 3, WEIGHTS),
    "cover": budget(box(0), 5, INF, WEIGHTS),
    "mixed signs": budget(box(0, 1), 0, 0, SIGNED),
    "mixed signs, mixed bounds": budget(box(LOWER, UPPER), rows=SIGNED),
    "one free entry": budget(box([-INF] + [0] * 11, [INF] + [1] * 11), rows=SIGNED),
    "simplices": budget(box(0), count=4),
    "capped simplices": budget(box(0, 0.6), [-INF, 1, 0.2], [1, 1, 2], WEIGHTS, 3),
    "simplices of one entry": budget(box(0), count=N),
    "hyperplane": budget(box(), rows=SIGNED),
    "slabs": budget(box(), -0.5, 0.5, SIGNED, 3),
    "simplex, kink": budget(box(0, kink=KINK)),
    "mixed signs, kink": budget(box(-1, 1, kink=KINK), -0.1, 0.1, SIGNED, 2),
    "hyperplane, lasso": budget(box(kink=LASSO)),
    "simplex, ridge": budget(box(0, ridge=RIDGE)),
    "simplex, partial ridge": budget(box(0, ridge=Ridge(SOME, CENTRE)), count=2),
    "hyperplane, ridge": budget(box(ridge=RIDGE), rows=SIGNED),
    "simplex, power": budget(box(0, curved=POWER)),
    "slab, cube": budget(box(curved=CUBE), -0.1, 0.1, SIGNED),
    "simplices, entropy": budget(box(0, curved=ENTROPY), count=2),
    "capped simplex, entropy": budget(box(0, 0.2, curved=ENTROPY), rows=WEIGHTS),
    "simplex at most, entropy": budget(box(0, curved=ENTROPY), -INF),
    "budget spent at the lower bounds": budget(box(0), 0, 0),
    "budget spent at the upper bounds": budget(box(0, 0.1), 1.2, 1.2),
    **{f"l{q} ball": ball(q) for q in (1, 1.01, 1.5, 2, 3, 20)},
    **{f"l{q} balls, weighted": ball(q, None, CENTRE, WEIGHTS, 3) for q in (1, 1.01, 1.5, 2, 3, 20)},
    **{f"l{q} balls, shifted": ball(q, None, CENTRE, 2, 4) for q in (1, 2)},
    **{f"l{q} ball in a box": ball(q, box(LOWER, UPPER), CENTRE) for q in (1, 1.01, 1.5, 2, 3, 20)},
    **{f"l{q} balls, ridge": ball(q, box(ridge=RIDGE), radii=0.5, count=2) for q in (1, 2, 3)},
    **{f"l{q} ball, kink": ball(q, box(-0.4, kink=KINK)) for q in (1.5, 2)},
    **{f"l{q} ball, power": ball(q, box(curved=POWER), radii=0.5) for q in (1, 2)},
    "l2 ball, entropy": ball(2, box(0, curved=ENTROPY)),
    "squared norm": SquaredNorm(box(), 1.5, WEIGHTS, CENTRE),
    "squared norm, bounds": SquaredNorm(box(LOWER, UPPER, kink=KINK), 1.2, ONES, ZEROS),
    "squared norm, simplices": SquaredNorm(budget(box(0), count=2), 1.5, WEIGHTS, ZEROS),
    "group ball": Groups(ball(1, radii=WEIGHTS[:4], size=4), COUNTS),
    "group lasso": Groups(lasso(4), COUNTS),
    "group box": Groups(box(-1.5, 1.5, 4), COUNTS),
    "group l3 ball": Groups(ball(3, size=4), COUNTS),
    "cone": SecondOrderCones(1, N),
    "cones": SecondOrderCones(6, 3),
    "max": Support(simplex(N), "max"),
    "row maxima": Support(budget(box(0), count=3), "max"),
    "sum_largest": Support(budget(box(0, 1), 3, 3), "sum_largest"),
    **{f"dual of l{q}": Support(ball(q, radii=WEIGHTS, count=2), "norm", True) for q in (1, 1.5, 2, 3)},
    **{
        f"{name}, {layout}": spectral(name, layout)
        for name in ("nuclear ball", "spectral ball", "nuclear penalty")
        for layout in (Rectangular(4, 3), Rectangular(2, 5), Rectangular(3, 2, True), Rectangular(2, 3, True))
    },
    **{
        f"{name}, {layout}": spectral(name, layout)
        for name in ("psd cone", "spectraplex", "lambda_max")
        for layout in (Symmetric(4), Symmetric(3, True))
    },
    "symmetric nuclear ball": spectral("nuclear ball", Symmetric(4)),
    "symmetric nuclear penalty": spectral("nuclear penalty", Symmetric(4)),
    "rescaled simplex": Rescaled(simplex(N), SIGNED, CENTRE),
    "rescaled group lasso": Rescaled(Groups(lasso(4), COUNTS), SIGNED, CENTRE),
    "rescaled nuclear ball": Rescaled(spectral("nuclear ball", Rectangular(4, 3)), SIGNED, CENTRE),
    "ellipsoid": Rotated(ball(2, None, CENTRE, WEIGHTS), BASIS),
    "bounded product": Product([simplex(3), box(-1, 1, kink=KINK), ball(3, size=4)]),
    "unbounded product": Product([lasso(3), simplex(4), SecondOrderCones(1, 3)]),
}


def spell(block, v):
    """The block's penalty and constraints in CVXPY, from its data alone."""
    match block:
        case Separable(lower, upper, kink, ridge, curved):
            penalty = 0
            if kink:
                penalty += kink.up @ cp.pos(v - kink.at) + kink.down @ cp.neg(v - kink.at)
            if ridge:
                penalty += ridge.curvature @ cp.square(v - ridge.centre) / 2
            if isinstance(curved, Entropy):
                penalty -= curved.weights @ cp.entr(v - curved.centre)
            elif curved:
                penalty += curved.weights @ cp.abs(v - curved.centre) ** curved.p
            return penalty, between(lower, v, upper)
        case Budget(base, rows, least, most):
            usage = cp.sum(cp.multiply(rows, v.reshape(rows.shape, order="C")), axis=1)
            penalty, constraints = spell(base, v)
            return penalty, constraints + between(least, usage, most)
        case Ball(base, q, centre, radii):
            unit = (v.reshape(radii.shape, order="C") - centre) / radii
            penalty, constraints = spell(base, v)
            return penalty, constraints + [cp.pnorm(unit[k], q) <= 1 for k in range(len(radii))]
        case SquaredNorm(within, p, scale, centre):
            penalty, constraints = spell(within, v)
            return penalty + cp.pnorm(cp.multiply(scale, v - centre), p) ** 2, constraints
        case Groups(inner, counts):
            norms = cp.hstack([cp.norm(v[end - n : end]) for n, end in zip(counts, counts.cumsum())])
            if isinstance(inner, Ball):
                return 0, [cp.pnorm(norms / inner.radii[0], inner.q) <= 1]
            return (inner.kink.up @ norms, []) if inner.kink else (0, [norms <= inner.upper])
        case SecondOrderCones(count, width):
            return 0, [cp.norm(v[k + 1 : k + width]) <= v[k] for k in range(0, count * width, width)]
        case Support(Budget(_, rows, _, most)):
            runs = v.reshape(rows.shape, order="C")
            return sum(cp.sum_largest(runs[k], int(count)) for k, count in enumerate(most)), []
        case Support(Ball(_, q, _, radii)):
            runs = cp.multiply(radii, v.reshape(radii.shape, order="C"))
            return sum(cp.pnorm(runs[k], q / (q - 1) if q > 1 else "inf") for k in range(len(radii))), []
        case Spectral(_, layout, name):
            units = layout.unpack(np.eye(block.size))
            if layout.is_complex:  # the real embedding holds each eigenvalue twice
                units = np.block([[units.real, -units.imag], [units.imag, units.real]])
            matrix = (v @ units.reshape(block.size, -1)).reshape(units.shape[1:], order="C")
            counts_twice = layout.is_complex and name not in ("spectral ball", "lambda_max")
            return SPECTRAL[name][1](matrix / (1 + counts_twice))
        case Rescaled(inner, scale, shift):
            return spell(inner, cp.multiply(scale, v) + shift)
        case Rotated(inner, basis):
            return spell(inner, v @ basis)
        case Product():
            penalties, constraints = zip(*[spell(part, v[where]) for part, where in block])
            return sum(penalties), sum(constraints, [])


def between(lower, v, upper):
    above, below = np.isfinite(lower), np.isfinite(upper)
    constraints = [v[above] >= lower[above]] if above.any() else []
    return constraints + ([v[below] <= upper[below]] if below.any() else [])


@dataclass
class Reference:
    """A block beside its CVXPY spelling."""

    block: Block

    def __post_init__(self):
        size = self.block.size
        self.v, self.cost, self.metric = (
            cp.Variable(size),
            cp.Parameter(size),
            cp.Parameter(size, nonneg=True),
        )
        penalty, self.constraints = spell(self.block, self.v)
        self.penalty = cp.Constant(0) + penalty

    @cached_property
    def problem(self):
        objective = self.cost @ self.v + self.penalty + self.metric @ cp.square(self.v) / 2
        return cp.Problem(cp.Minimize(objective), self.constraints)

    def minimum(self, cost, metric):
        """min ⟨cost, v⟩ + g(v) + ½·Σ metric·v²."""
        self.cost.value, self.metric.value = cost, metric
        self.problem.solve(cp.CLARABEL)
        return self.problem.solution.opt_val

    def check_feasible(self, point):
        assert point.shape == (self.block.size,) and np.isfinite(point).all()
        self.v.save_value(point)
        for constraint in self.constraints:
            assert np.max(constraint.expr.value) <= 1e-13 * max(1, np.abs(point).max())
        base = getattr(self.block, "within", self.block)
        if isinstance(base := getattr(base, "base", base), Separable):
            assert (point >= base.lower).all() and (point <= base.upper).all()

    def value(self, point):
        self.check_feasible(point)
        value = float(self.penalty.value)
        assert abs(self.block.value(point) - value) <= 1e-13 + 1e-12 * abs(value)
        return value


def cases(keep=lambda block: True):
    names = [name for name, block in CASES.items() if keep(block)]
    return pytest.mark.parametrize("reference", names, indirect=True)


every_block, linear_blocks = cases(), cases(lambda block: block.has_linear_oracle)
REFERENCES = {}


@pytest.fixture
def reference(request):
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        if request.param not in REFERENCES:
            REFERENCES[request.param] = Reference(CASES[request.param])
        yield REFERENCES[request.param]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def queries(block, rng):
    """(cost, anchor, metric): generic, small, large, with ties, and zero."""
    size = block.size
    for scale in (1, 0.03, 5):
        yield *(scale * rng.normal(size=(2, size))), block.conform(rng.uniform(0.3, 3, size))
    yield rng.normal(size=size), rng.normal(size=size), block.conform(np.full(size, 2.0))
    for cost in (rng.integers(-1, 2, size) * 1.0, -np.ones(size), np.zeros(size)):
        yield cost, np.zeros(size), block.conform(np.ones(size))


def extreme_metrics(block, rng):
    for scale in (1e-12, 1e-6, 1e6, 1e12):
        yield block.conform(np.full(block.size, scale))
        yield block.conform(scale * rng.uniform(0.3, 3, block.size))
    for decades in (3, 6, 12):
        yield block.conform(10 ** rng.uniform(-decades, decades, block.size))


@linear_blocks
def test_linear_oracle_is_optimal(reference, rng):
    block = reference.block
    for cost, _, _ in queries(block, rng):
        point = block.minimize_linear(cost)
        best = reference.minimum(cost, np.zeros(block.size))
        assert cost @ point + reference.value(point) == pytest.approx(best, rel=1e-6, abs=1e-6)


@every_block
def test_prox_is_optimal(reference, rng):
    for cost, anchor, metric in queries(reference.block, rng):
        point = reference.block.prox(cost, anchor, metric).point
        linear = cost - metric * anchor
        reached = linear @ point + reference.value(point) + metric @ point**2 / 2
        assert reached == pytest.approx(reference.minimum(linear, metric), rel=1e-6, abs=1e-6)


@linear_blocks
def test_linear_oracle_at_extreme_costs(reference, rng):
    block = reference.block
    cost = rng.normal(size=block.size)
    domain = block.domain()
    reference.check_feasible(block.minimize_linear(0 * cost))
    tiny = block.minimize_linear(1e-200 * cost)
    assert reference.value(tiny) == pytest.approx(block.value(block.minimize_linear(0 * cost)), abs=1e-12)
    if domain.has_linear_oracle:
        best = cost @ domain.minimize_linear(cost)
        assert cost @ domain.minimize_linear(1e-200 * cost) == pytest.approx(best, rel=1e-12)
        huge = block.minimize_linear(1e200 * cost)
        reference.check_feasible(huge)
        assert cost @ huge == pytest.approx(best, rel=1e-12)


@every_block
def test_prox_at_extreme_costs(reference, rng):
    block = reference.block
    cost, anchor, metric = next(queries(block, rng))
    tiny = block.prox(1e-200 * cost, anchor, metric).point
    np.testing.assert_allclose(tiny, block.prox(0 * cost, anchor, metric).point, atol=1e-12)
    reference.check_feasible(block.prox(1e-200 * cost, 0 * anchor, metric).point)
    huge = block.prox(1e200 * cost, anchor, metric).point
    assert np.isfinite(huge).all()
    if (domain := block.domain()).has_linear_oracle:
        reference.check_feasible(huge)
        assert cost @ huge == pytest.approx(cost @ domain.minimize_linear(cost), rel=1e-12)


@every_block
def test_prox_at_extreme_metrics_finds_a_planted_point(reference, rng):
    block = reference.block
    for cost, anchor, metric in list(queries(block, rng))[::2]:
        planted = block.prox(cost, anchor, metric).point
        force = metric * (anchor - planted) - cost
        scale = 1 + np.abs(force).sum() * (1 + np.abs(planted).max())
        for extreme in extreme_metrics(block, rng):
            shift = rng.normal(size=block.size) / np.maximum(extreme, 1)
            point = block.prox(extreme * shift - force, planted + shift, extreme).point
            reference.check_feasible(point)
            move = point - planted
            excess = block.value(point) - block.value(planted) - force @ move + extreme @ move**2 / 2
            assert excess <= 1e-12 * scale


@every_block
def test_prox_at_extreme_metrics_is_a_fixed_point_of_a_mild_one(reference, rng):
    block = reference.block
    for cost, anchor, _ in list(queries(block, rng))[::4]:
        for metric in extreme_metrics(block, rng):
            point = block.prox(cost, anchor, metric).point
            reference.check_feasible(point)
            stiffness = 1 + (np.abs(cost) + metric * (1 + np.abs(point) + np.abs(anchor))).max()
            mild = block.conform(np.full(block.size, stiffness))
            again = block.prox(cost + metric * (point - anchor), point, mild).point
            np.testing.assert_allclose(again, point, rtol=0, atol=1e-10 * (1 + np.abs(point).max()))


@every_block
def test_face_is_the_derivative_of_prox(reference, rng):
    block = reference.block
    for cost, anchor, metric in list(queries(block, rng))[:4]:
        face = block.prox(cost, anchor, metric).face()
        change = rng.normal(size=block.size)
        ahead, behind = (block.prox(cost + step * change, anchor, metric).point for step in (1e-6, -1e-6))
        predicted = np.zeros(block.size)
        predicted[face.index] = -face.response.apply(change[face.index])
        np.testing.assert_allclose(predicted, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-6)


@every_block
def test_face_is_semidefinite_even_at_ties(reference, rng):
    for cost, anchor, metric in queries(reference.block, rng):
        matrix = reference.block.prox(cost, anchor, metric).face().response.to_dense()
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-12, equal_nan=False)
        assert (np.linalg.eigvalsh(matrix) >= -1e-12).all()


def smooth_slope(block, point):
    """The slope of the differentiable penalties, which have no multiplier."""
    base, slope = getattr(block, "base", block), np.zeros(point.size)
    if isinstance(block, SquaredNorm):
        unit = block.scale * (point - block.centre)
        slope += (
            2 * np.linalg.norm(unit, block.p) ** (2 - block.p) * block.scale * odd_power(unit, block.p - 1)
        )
    if ridge := getattr(base, "ridge", None):
        slope += ridge.curvature * (point - ridge.centre)
    if isinstance(curved := getattr(base, "curved", None), Entropy):
        slope += np.where(curved.weights > 0, curved.weights * (1 + np.log(point - curved.centre)), 0)
    elif curved:
        slope += curved.weights * curved.p * odd_power(point - curved.centre, curved.p - 1)
    return slope


def odd_power(values, power):
    return np.sign(values) * np.abs(values) ** power


@every_block
def test_forces_sum_to_the_subgradient(reference, rng):
    block = reference.block
    for cost, anchor, metric in queries(block, rng):
        proximal = block.prox(cost, anchor, metric)
        forces = proximal.forces()
        if isinstance(getattr(block, "inner", block), Spectral) or isinstance(block, Spectral):
            # A spectral block reports the whole force twice: as a set's, and as a penalty's.
            np.testing.assert_allclose(forces.pop(Role.PENALTY), sum(forces.values()), atol=1e-12)
        total = sum(forces.values()) + smooth_slope(block, proximal.point)
        np.testing.assert_allclose(total, metric * (anchor - proximal.point) - cost, atol=1e-8)


@every_block
def test_extent_floor_and_domain_hold(reference, rng):
    block = reference.block
    lower, upper = block.extent()
    for cost, anchor, metric in queries(block, rng):
        for source, scale in [(block, 1), (block.domain(), 1), (block.domain(), 100)]:
            point = source.prox(scale * cost, anchor, metric).point
            assert (point >= lower - 1e-13).all() and (point <= upper + 1e-13).all()
            assert reference.value(point) >= block.floor() - 1e-13
            assert block.domain().value(point) == 0


@cases(lambda block: not block.has_linear_oracle)
def test_level_minimum_is_a_lower_bound(reference, rng):
    block = reference.block
    for scale in (0.1, 3):
        cost = scale * rng.normal(size=block.size)
        if (bound := block.level_minimum(cost, 2.0)) != -INF:
            constraints = [*reference.constraints, reference.penalty <= 2]
            best = cp.Problem(cp.Minimize(cost @ reference.v + reference.penalty), constraints).solve(
                cp.CLARABEL
            )
            assert bound <= best + 1e-6


@every_block
def test_inputs_are_untouched_and_a_pickled_copy_agrees(reference, rng):
    block = reference.block
    for query in queries(block, rng):
        for array in query:
            array.flags.writeable = False
        copy = pickle.loads(pickle.dumps(block))
        np.testing.assert_array_equal(block.prox(*query).point, copy.prox(*query).point)
        if block.has_linear_oracle:
            np.testing.assert_array_equal(block.minimize_linear(query[0]), copy.minimize_linear(query[0]))
    assert block.describe() and block.cost > 0
