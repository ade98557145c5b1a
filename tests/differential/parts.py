"""The parts that random models are composed from. Each takes a Draft, and picks its own spelling."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def kernel(d, rows):
    """Gaussian bumps, whose tails fall far below round-off."""
    distances = np.linspace(0, 1, rows)[:, None] - np.linspace(0, 1, d.n)
    return np.exp(-((distances / d.uniform(0.06, 0.15)) ** 2))


def helper(d):
    y = d.variable(d.n + 2)
    d.require(y, "==", d.times(d.normal(d.n + 2, d.n)))
    return y


MAPS = {
    "tall": lambda d: d.times(d.normal(3 * d.n, d.n)),
    "wide": lambda d: d.times(d.normal(d.n // 2 + 1, d.n)),
    "correlated": lambda d: d.times(d.normal(2 * d.n, 2) @ d.normal(2, d.n) + 0.02 * d.normal(2 * d.n, d.n)),
    "uncentred": lambda d: d.times(d.normal(2 * d.n, d.n) + 10),
    "graded": lambda d: d.times(d.normal(2 * d.n, d.n) * np.logspace(-2, 1, d.n)),
    "sparse": lambda d: d.times(sp.csr_array(d.normal(2 * d.n, d.n) * (d.uniform(0, 1, 2 * d.n, d.n) < 0.3))),
    "identity": lambda d: d.u,
    # CVXPY cannot hand a cumsum inside a quad_form to Clarabel.
    "cumsum": lambda d: np.tri(d.n) @ d.u if d.is_reference else cp.cumsum(d.u),
    "difference": lambda d: cp.hstack([3 * cp.diff(d.u), d.u[::2]]),
    "convolution": lambda d: cp.convolve(d.uniform(0.1, 1, 3), d.u),
    "two_sided": lambda d: cp.vec(
        d.normal(5, int(d.n**0.5)) @ d.square(d.u) @ d.normal(int(d.n**0.5), 4), order="F"
    ),
    "helper": helper,
    "kernel": lambda d: d.times(kernel(d, 2 * d.n)),
    "intercept": lambda d: d.regression(3 * d.n, d.u),
}


def squares(d, r):
    return d.pick(
        lambda: cp.sum_squares(r),
        lambda: cp.norm(r) ** 2,
        lambda: cp.sum(cp.square(r)),
        lambda: cp.quad_over_lin(r, 3.0),
        lambda: d.uniform(0.1, 2, r.size) @ cp.square(r),
    )


def lp(p):
    return lambda d, r: d.pick(lambda: cp.pnorm(r, p) ** p, lambda: cp.sum(cp.abs(r) ** p) / p)


def quadratic(d, r):
    factor = d.normal(r.size, r.size // 2 + 1)
    return cp.quad_form(r, cp.psd_wrap(factor @ factor.T / r.size + 0.01 * np.eye(r.size)))


def positive(d, r):
    """Shifted so that it is positive at `inside`."""
    for variable in r.variables():
        if variable is not d.x:
            return d.times(d.uniform(0.1, 1, r.size, d.n))
    return r + (d.uniform(0.2, 2, r.size) - d.at_inside(r))


def bounded_below(d, r):
    return 0.1 * cp.sum_squares(r)


def epigraph_l1(d, r):
    t = d.variable(r.size)
    d.require(r, "<=", t)
    d.require(-t, "<=", r)
    return cp.sum(t)


def epigraph_cone(d, r):
    t = d.variable()
    d.cone(cp.SOC, t, r)
    return d.pick(lambda: t, lambda: cp.square(t))


def cvar(d, r):
    level = d.variable()
    if d.rng.random() < 0.5:
        return level + cp.sum(cp.pos(r - level)) / (0.3 * r.size) + bounded_below(d, r)
    excess = d.variable(r.size, nonneg=True)
    d.require(r - level, "<=", excess)
    return level + cp.sum(excess) / (0.3 * r.size) + bounded_below(d, r)


def symmetric(d, r):
    directions = d.normal(9, r.size)
    matrix = cp.reshape(directions @ r, (3, 3), order="C")
    return matrix + matrix.T


def both_ways(r):
    return cp.hstack([r, -r])


SMOOTH_LOSSES = {
    "squares": squares,
    "l1.3": lp(1.3),
    "l1.5": lp(1.5),
    "l3": lp(3.0),
    "quadratic": quadratic,
    "huber": lambda d, r: cp.sum(cp.huber(r, d.uniform(0.05, 1))),
    "logistic": lambda d, r: cp.sum(cp.logistic(r)) + 0.2 * cp.sum(cp.logistic(-r)),
    "log_sum_exp": lambda d, r: cp.log_sum_exp(both_ways(r)),
    "exp": lambda d, r: cp.sum(cp.exp(both_ways(r) / 4)),
    "one_sided": lambda d, r: cp.sum(cp.pos(r) ** 3) + cp.sum(cp.square(cp.neg(r))),
    "poisson": lambda d, r: cp.sum((z := positive(d, r)) - cp.multiply(d.uniform(0.2, 3, r.size), cp.log(z))),
    "entropy": lambda d, r: cp.sum(cp.kl_div(positive(d, r), d.uniform(0.2, 3, r.size))) + 1,
    "inverse": lambda d, r: cp.sum(cp.inv_pos(z := positive(d, r)) + z),
    "root": lambda d, r: cp.sum((z := positive(d, r)) - 3 * cp.sqrt(z)),
    "nested": lambda d, r: cp.square(cp.sum(cp.logistic(both_ways(r))) / r.size),
    "norm": lambda d, r: cp.norm(r, d.pick(lambda: 2, lambda: 1.5)),
    "with_linear": lambda d, r: cp.sum_squares(r) + d.normal(r.size) @ r,
    "cone": epigraph_cone,
}
NONSMOOTH_LOSSES = {
    "l1": lambda d, r: d.pick(lambda: cp.norm1(r), lambda: epigraph_l1(d, r)),
    "hinge": lambda d, r: cp.sum(cp.pos(1 - r)) + 0.3 * cp.sum(cp.maximum(r, 0.5 * r, -2)) + 0.6 * r.size,
    "chebyshev": lambda d, r: d.pick(lambda: cp.norm_inf(r), lambda: cp.max(both_ways(r))),
    "sum_largest": lambda d, r: cp.sum_largest(cp.abs(r), 2),
    "cvar": cvar,
    "lambda_max": lambda d, r: cp.lambda_max(symmetric(d, r)) + bounded_below(d, r),
    "nuclear": lambda d, r: cp.normNuc(symmetric(d, r)) + bounded_below(d, r),
}


def simplex(d, relation="=="):
    d.require(0, "<=", d.u)
    total = d.pick(
        lambda: cp.sum(d.u), lambda: d.times(np.ones(d.n)), lambda: sum(d.u[i] for i in range(d.n))
    )
    d.require(total, relation, 1)
    if d.rng.random() < 0.3:
        d.require(d.u, "<=", 1)


def capped_simplex(d):
    simplex(d)
    d.require(d.u, "<=", d.inside * d.uniform(1.1, 3, d.n))


def two_simplices(d):
    d.require(0, "<=", d.u)
    for part in (slice(0, d.n // 2), slice(d.n // 2, d.n)):
        d.require(cp.sum(d.u[part]), "==", d.inside[part].sum())


def box(d):
    d.require(d.inside - d.uniform(0.01, 1, d.n), "<=", d.u)
    d.require(d.u, "<=", d.inside + d.uniform(0.01, 1, d.n))


def row(relation):
    def add(d):
        weights = d.normal(d.n)
        d.require(d.times(weights), relation, weights @ d.inside + 0.02 * (relation != "=="))

    return add


def ball(q):
    def add(d):
        weights, centre = d.pick(
            lambda: (np.ones(d.n), 0.0), lambda: (d.uniform(0.3, 3, d.n), 0.2 * d.normal(d.n))
        )
        measure = d.pick(
            lambda: lambda u: cp.norm(cp.multiply(weights, u - centre), q),
            lambda: lambda u: weights @ cp.abs(u - centre) ** q if q < np.inf else cp.max(cp.abs(u - centre)),
        )
        d.require(measure(d.u), "<=", d.cap(measure))

    return add


def capped(make):
    def add(d):
        measure = make(d)
        d.require(measure(d.u), "<=", d.cap(measure))

    return add


def groups(d):
    return lambda u: sum(cp.norm(u[start : start + 3]) for start in range(0, d.n, 3))


def ellipsoid(d):
    factor = d.normal(d.n + 2, d.n)
    return d.pick(
        lambda: lambda u: cp.norm(factor @ u - 0.1), lambda: lambda u: cp.quad_form(u, factor.T @ factor)
    )


def together(*parts):
    return lambda d: [part(d) for part in parts]


SETS = {
    "free": lambda d: None,
    "nonnegative": lambda d: d.require(0, "<=", d.u),
    "simplex": simplex,
    "subsimplex": lambda d: simplex(d, "<="),
    "capped_simplex": capped_simplex,
    "two_simplices": two_simplices,
    "box": box,
    "hyperplane": row("=="),
    "cut_box": together(box, row("==")),
    "l1_ball": ball(1),
    "l1.5_ball": ball(1.5),
    "l2_ball": ball(2),
    "l3_ball": ball(3),
    "max_ball": ball(np.inf),
    "ball_in_box": together(ball(2), box),
    "group_ball": capped(groups),
    "ellipsoid": capped(ellipsoid),
    "nuclear_ball": capped(lambda d: lambda u: cp.normNuc(d.square(u))),
    "spectral_ball": capped(lambda d: lambda u: cp.sigma_max(d.square(u))),
}


def rows(relation):
    def add(d):
        matrix = d.normal(2 if relation == "==" else d.n, d.n)
        d.require(
            d.times(matrix),
            relation,
            matrix @ d.inside + d.uniform(0.01, 0.3, len(matrix)) * (relation != "=="),
        )

    return add


def kernel_rows(d):
    matrix = kernel(d, d.n // 2 + 1)
    d.require(d.times(matrix), "<=", (matrix @ d.inside).max() * d.uniform(1.1, 2))


def cone(d):
    matrix, slope = d.normal(3, d.n), d.normal(d.n)
    height = np.linalg.norm(matrix @ d.inside) - slope @ d.inside + 0.2
    d.require(cp.norm(d.times(matrix)), "<=", d.times(slope) + height)


def semidefinite(d):
    matrix = symmetric(d, d.u - d.inside)
    d.semidefinite(matrix + 0.5 * np.eye(3))


def smooth_row(d):
    matrix = d.normal(4, d.n)
    measure = d.pick(
        lambda: lambda u: cp.log_sum_exp(matrix @ u) + 5,
        lambda: lambda u: cp.sum_squares(matrix @ u) + matrix[0] @ u + 5,
    )
    d.require(measure(d.u), "<=", d.cap(measure, (1.01, 1.1)))


EXTRAS = {
    "equalities": rows("=="),
    "inequalities": rows("<="),
    "kernel_rows": kernel_rows,
    "leverage": ball(1),
    "risk_cap": capped(ellipsoid),
    "cone": cone,
    "semidefinite": semidefinite,
    "smooth_row": smooth_row,
    "top_entries": capped(lambda d: lambda u: cp.sum_largest(u, 2)),
    "fixed_entry": lambda d: d.require(d.u[0], "==", d.inside[0]),
}

REGULARIZERS = {
    "ridge": lambda d: cp.sum_squares(d.u - d.pick(lambda: 0, lambda: d.normal(d.n))),
    "lasso": lambda d: cp.norm1(d.pick(lambda: d.u, lambda: d.u[1:], lambda: d.u - d.inside)),
    "elastic_net": lambda d: cp.norm1(d.u) + cp.sum_squares(d.u),
    "cube": lambda d: cp.pnorm(d.u, 3) ** 3,
    "squared_l1.5": lambda d: cp.pnorm(d.u, 1.5) ** 2,
    "entropy": lambda d: d.pick(lambda: -cp.sum(cp.entr(d.u)), lambda: cp.sum(cp.kl_div(d.u, d.inside))),
    "group": lambda d: groups(d)(d.u),
    "nuclear": lambda d: cp.normNuc(d.square(d.u)),
    "total_variation": lambda d: cp.tv(d.u),
}
