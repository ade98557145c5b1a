"""The methods that only large blocks use, against planted answers."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

from fwmodel.oracles import decompositions
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.layouts import Rectangular, Symmetric
from fwmodel.oracles.penalties import Kink
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.spectral import Spectral


@pytest.fixture
def rng():
    with np.errstate(all="ignore"):
        yield np.random.default_rng(0)


def simplices(count, width, least=1.0):
    base = Separable(np.zeros(count * width), np.full(count * width, np.inf))
    return Budget(base, np.ones((count, width)), np.full(count, least), np.ones(count))


@pytest.mark.parametrize("shape", [(1, 120_000), (1, 4000), (60, 12), (60, 40)])
@pytest.mark.parametrize("scale", [0, 1e-5, 0.2, 1e3])
@pytest.mark.parametrize("decades", [0, 3])
def test_long_and_many_rows(shape, scale, decades, rng):
    target, metric = scale * rng.normal(size=shape), 10 ** rng.uniform(-decades, decades, shape)
    target[1::7] = 0

    def excess(level, row, weights):
        return np.maximum(row - level / weights, 0).sum() - 1

    def projection(heights, has_slack):
        rows = []
        for row, weights in zip(heights, metric):
            level = brentq(excess, -1e8, 1e8, (row, weights), xtol=1e-22, rtol=1e-15, maxiter=500)
            rows.append(np.maximum(row - (max(level, 0) if has_slack else level) / weights, 0))
        return np.array(rows)

    for block, expected in [
        (simplices(*shape), projection(target, False)),
        (simplices(*shape, least=-np.inf), projection(target, True)),
        (Ball.plain(1, np.ones(shape)), np.sign(target) * projection(np.abs(target), True)),
    ]:
        point = block.prox(np.zeros(target.size), target.ravel(), metric.ravel()).point.reshape(shape)
        assert_allclose(point, expected, rtol=0, atol=1e-13 * (1 + 100 * scale))
        assert (np.abs(point).sum(axis=1) <= 1 + 1e-14).all()


ORDER = 120
LAYOUTS = [
    Rectangular(150, ORDER),
    Rectangular(ORDER, 150),
    Rectangular(130, ORDER, True),
    Rectangular(ORDER, 130, True),
    Symmetric(ORDER),
    Symmetric(ORDER, True),
]
BULK = np.linspace(1, 0, ORDER)


def with_top(*values, bulk=0.1):
    return np.concatenate([values, bulk * BULK[len(values) :]])


SPECTRA = {
    "apart": with_top(5, 4, 3, bulk=0.01),
    "exactly low rank": with_top(5, 4, 3, bulk=0),
    "tied": with_top(*[3] * 5),
    "tied beyond a block": with_top(*[3] * 20, bulk=0.001),
    "graded": with_top(1e7, 1e3, 1.001, bulk=1),
    "just above the rest": with_top(5, 1.001, bulk=0.999),
    "no gap": 3 * BULK,
    "all equal": np.full(ORDER, 2.0),
    "small": BULK / ORDER,
    "zero": 0 * BULK,
    **{
        f"{n} within {gap}": with_top(*(2 - gap * np.arange(n)))
        for n in (6, 24)
        for gap in (1e-5, 1e-9, 1e-12)
    },
}


@pytest.fixture(params=["direct", "krylov"])
def method(request, monkeypatch):
    if request.param == "krylov":
        monkeypatch.setattr(decompositions.Decomposition, "_budget", ORDER - 8)


def planter(layout, rng):
    """A function from a spectrum to a packed matrix, with fixed singular vectors."""

    def basis(height):
        real, imaginary = rng.normal(size=(2, height, layout.rank))
        return np.linalg.qr(real + 1j * imaginary if layout.is_complex else real)[0]

    if isinstance(layout, Symmetric):
        left = right = basis(layout.rank)
    else:
        left, right = basis(layout.height), basis(layout.width)
    return lambda spectrum: layout.pack((left * spectrum) @ right.conj().T)


def unit_set(layout):
    if isinstance(layout, Symmetric):
        return Spectral(simplices(1, layout.rank), layout, "spectraplex")
    return Spectral(Ball.plain(1, np.ones((1, layout.rank))), layout, "nuclear ball")


def penalty(layout):
    ones = np.ones(layout.rank)
    lower = 0 * ones if isinstance(layout, Symmetric) else -np.inf * ones
    return Spectral(Separable(lower, np.inf * ones, Kink(0 * ones, ones, ones)), layout, "penalty")


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_linear_oracle_is_exact_in_clusters(layout, method, rng):
    block, plant = unit_set(layout), planter(layout, rng)
    for name, spectrum in SPECTRA.items():
        shift = 10 * isinstance(layout, Symmetric)  # the top eigenvalue need not be the largest in size
        cost = -plant(spectrum - shift)
        vertex = block.minimize_linear(cost)
        assert abs(cost @ vertex + spectrum[0] - shift) <= 1e-14 * (spectrum[0] + shift), name
        assert np.linalg.svdvals(layout.unpack(vertex)).sum() <= 1 + 1e-13, name


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_prox_and_value(layout, method, rng):
    plant, metric, block = planter(layout, rng), np.ones(layout.size), penalty(layout)
    for name, spectrum in SPECTRA.items():
        target, shrunk = plant(spectrum), np.maximum(spectrum - 1, 0)
        tolerance = 1e-12 * spectrum[0]
        for anchor in (0 * target, plant(shrunk)):
            point = block.prox(anchor - target, anchor, metric).point
            assert np.linalg.norm(point - plant(shrunk)) <= tolerance, name
        assert abs(block.value(point) - shrunk.sum()) <= tolerance, name
        point *= 2
        assert abs(block.value(point) - 2 * shrunk.sum()) <= tolerance, name
        simplex = unit_set(layout)
        expected = simplex.inner.prox(0 * spectrum, spectrum, np.ones(ORDER)).point
        point = simplex.prox(-target, 0 * target, metric).point
        assert np.linalg.norm(point - plant(expected)) <= tolerance + 1e-14, name


@pytest.mark.parametrize("layout", LAYOUTS[::4], ids=str)
def test_face_level_and_repeats(layout, method, rng):
    block, metric = penalty(layout), np.ones(layout.size)
    cost, change = -planter(layout, rng)(SPECTRA["apart"]), rng.normal(size=layout.size)
    proximal = block.prox(cost, 0 * cost, metric)
    ahead, behind = (block.prox(cost + step * change, 0 * cost, metric).point for step in (1e-6, -1e-6))
    assert_allclose(proximal.face().response.apply(change), (behind - ahead) / 2e-6, atol=1e-6)
    assert block.level_minimum(cost, 2.0) == pytest.approx((1 - 5) * 2.0, rel=1e-13)
    for same in (block, pickle.loads(pickle.dumps(block))):
        assert_array_equal(same.prox(cost, 0 * cost, metric).point, proximal.point)


@pytest.mark.parametrize("scale", [1e-200, 1e-40, 1e40, 1e200])
@pytest.mark.parametrize("layout", LAYOUTS[::4], ids=str)
def test_linear_oracle_at_extreme_costs(layout, scale, method, rng):
    cost = -planter(layout, rng)(SPECTRA["apart"])
    assert cost @ unit_set(layout).minimize_linear(scale * cost) == pytest.approx(-5, rel=1e-14)


def test_low_rank_needs_no_direct_method(monkeypatch, rng):
    layout = Rectangular(800, 800)
    left, right = np.linalg.qr(rng.normal(size=(2, 800, 3)))[0]
    monkeypatch.delattr(decompositions.Decomposition, "full")
    monkeypatch.delattr(decompositions, "Tridiagonal")
    cost = -(5 * left @ right.T + rng.normal(size=(800, 800)) / 200).ravel()
    spectrum = np.linalg.svdvals(layout.unpack(cost))
    point = penalty(layout).prox(cost, 0 * cost, np.ones(cost.size)).point
    assert penalty(layout).value(point) == pytest.approx(spectrum[:3].sum() - 3, rel=1e-13)
    assert cost @ unit_set(layout).minimize_linear(cost) == pytest.approx(-spectrum[0], rel=1e-14)


@pytest.mark.parametrize("layout", LAYOUTS[::4], ids=str)
def test_nan_gives_nan(layout, rng):
    nan = np.full(layout.size, np.nan)
    assert np.isnan(unit_set(layout).prox(nan, nan, np.ones(nan.size)).point).all()
    assert np.isnan(penalty(layout).value(nan))
