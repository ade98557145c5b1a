"""The blocks under contract. A new block is one line in `CASES`."""

import cvxpy as cp
import numpy as np

from fwmodel.oracles.balls import Ball
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.chains import Chains
from fwmodel.oracles.groups import Groups, SecondOrderCones
from fwmodel.oracles.layouts import Rectangular, Symmetric
from fwmodel.oracles.penalties import Entropy, Kink, PowerPenalty, Ridge
from fwmodel.oracles.product import Product
from fwmodel.oracles.ranked import Ranked, RankedLimit
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.spectral import Spectral
from fwmodel.oracles.squared_norm import SquaredNorm
from fwmodel.oracles.support import Support
from fwmodel.oracles.transformed import Rescaled, Rotated
from fwmodel.oracles.transport import Transport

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


def chains(base, up, down, length=N):
    is_link = np.arange(1, N + 1) % length > 0
    return Chains(base, *(np.where(is_link, np.resize(prices, N), 0.0) for prices in (up, down)))


def transport(**penalties):
    marginals = np.array([0.2, 0.33, 0.47, 0.11, 0.4, 0.26, 0.23])
    return Transport(box(0, **penalties), marginals, marginals, 3, has_prox=True)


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


FALLING = np.sort(SOME)[::-1]
RANKED = {
    "sorted weights": Ranked.free(FALLING, False),
    "sorted l1 norm": Ranked.free(FALLING, True),
    "sorted l1 norm in a box": Ranked(FALLING, box(0, 0.3), True),
    "sorted weights in a box": Ranked(FALLING, box(-0.1, 0.5)),
    "sorted weights on a simplex": Ranked(FALLING, budget(box(0))),
    "largest of a capped simplex": Ranked(3.0 * (np.arange(N) < 3), budget(box(0, 0.3), 0.5, 1)),
}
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
    "simplex with its implied caps": budget(
        box(CENTRE, CENTRE + (1 - WEIGHTS @ CENTRE) / WEIGHTS), rows=WEIGHTS
    ),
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
    **{
        f"l{q} ball, signs": ball(q, box(np.resize([0, -INF], N), np.resize([INF, INF, 0], N)))
        for q in (1, 2, 3)
    },
    **{f"l{q} balls, nonnegative": ball(q, box(CENTRE), CENTRE, count=3) for q in (1, 2)},
    "l2 ball, entropy": ball(2, box(0, curved=ENTROPY)),
    "ordered": chains(box(), 0, INF),
    "ordered in a box": chains(box(-0.5, 1), 0, INF, 4),
    "ordered, ridge": chains(box(0, ridge=RIDGE), 0, INF),
    "unimodal": chains(box(-1, 1), [0] * 6 + [INF] * 6, [INF] * 6 + [0] * 6),
    "total variation": chains(box(), WEIGHTS / 3, WEIGHTS / 3),
    "total variation in a box": chains(box(-0.5, 1), WEIGHTS / 3, SOME / 2, 6),
    "fused lasso": chains(box(-1, 2, kink=Kink(ZEROS, ONES / 4, ONES / 5)), 0.3, [0.3, INF]),
    "transport, ridge": transport(ridge=RIDGE),
    "transport, entropy": transport(curved=ENTROPY),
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
    **RANKED,
    **{f"limit on {name}": RankedLimit(penalty, 1.4) for name, penalty in RANKED.items()},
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
