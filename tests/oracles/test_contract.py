"""What every block in `CASES` promises."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest

from fwmodel.oracles.base import Role
from fwmodel.oracles.penalties import Entropy
from fwmodel.oracles.spectral import Spectral
from fwmodel.oracles.squared_norm import SquaredNorm
from tests.oracles.cases import CASES, INF
from tests.oracles.reference import Reference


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
        dual = metric * (anchor - planted) - cost
        scale = 1 + np.abs(dual).sum() * (1 + np.abs(planted).max())
        for extreme in extreme_metrics(block, rng):
            shift = rng.normal(size=block.size) / np.maximum(extreme, 1)
            point = block.prox(extreme * shift - dual, planted + shift, extreme).point
            reference.check_feasible(point)
            move = point - planted
            excess = block.value(point) - block.value(planted) - dual @ move + extreme @ move**2 / 2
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
        duals = proximal.duals()
        if isinstance(getattr(block, "inner", block), Spectral) or isinstance(block, Spectral):
            # A spectral block reports the whole dual twice: as a set's, and as a penalty's.
            np.testing.assert_allclose(duals.pop(Role.PENALTY), sum(duals.values()), atol=1e-12)
        total = sum(duals.values()) + smooth_slope(block, proximal.point)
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
