"""Families of random models. Each writes its constraints in a Draft, and returns what to minimize."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tests.differential import parts

LOSSES = {**parts.SMOOTH_LOSSES, **parts.NONSMOOTH_LOSSES}


def composed(d, maps=parts.MAPS):
    """A loss of a linear map over a set, perhaps with a regularizer and a further constraint."""
    d.choose(parts.SETS)(d)
    if d.rng.random() < 0.5:
        d.choose(parts.EXTRAS)(d)
    image = d.choose(maps)(d)
    objective = d.choose(LOSSES)(d, image - d.normal(image.size))
    if d.rng.random() < 0.5:
        objective += 10 ** d.uniform(-2, 1) * d.choose(parts.REGULARIZERS)(d)
    return objective


def regression(d):
    if d.rng.random() < 0.8:
        return composed(d, {"intercept": parts.MAPS["intercept"]})
    d.words.append("softmax")
    scores = d.regression(20, d.variable((2, 3)))
    # Soft labels cannot be separated, so the optimum is attained.
    labels = d.rng.dirichlet(np.ones(3), 20)
    return cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(labels, scores))


def integer_rows(d, count):
    """Sparse, with small whole entries, and none empty."""
    matrix = d.rng.integers(-2, 3, (count, d.n)) * (d.uniform(0, 1, count, d.n) < 2.5 / d.n)
    matrix[np.arange(count), d.rng.integers(d.n, size=count)] = d.rng.choice([-1, 1], count)
    return matrix.astype(float)


def some(d, count, share):
    """Whole numbers, of which about `share` are positive and the rest zero."""
    return d.rng.integers(1, 4, count) * (d.uniform(0, 1, count) < share) * 1.0


def planted(d, point, gradient):
    """An objective that has this gradient at this point, where the constraints' multipliers balance it."""
    factor = d.choose({"linear": None, "singular": integer_rows(d, 2), "projection": np.eye(d.n)})
    d.truth = float(gradient @ point)
    if factor is None:
        return d.times(gradient)
    if len(factor) == d.n:
        d.truth = float(gradient @ gradient / 4)
        return cp.sum_squares(d.u - (point - gradient / 2))
    return d.times(gradient) + cp.sum_squares(d.times(factor) - factor @ point)


def degenerate(d):
    """An LP or QP with dependent rows, more of them tight than needed, and tight ones with no multiplier."""
    point = some(d, d.n, 0.5)
    equalities, inequalities = integer_rows(d, d.n // 2), integer_rows(d, d.n + 2)
    equalities[-1] = d.pick(lambda: equalities[-1], lambda: equalities[:2].sum(axis=0))
    slack = some(d, d.n + 2, 0.4)
    d.require(0, "<=", d.u)
    d.require(d.times(sp.csr_array(equalities)), "==", equalities @ point)
    d.require(d.times(sp.csr_array(inequalities)), "<=", inequalities @ point + slack)
    gradient = some(d, d.n, 0.6) * (point == 0) - d.rng.integers(-2, 3, d.n // 2) @ equalities
    return planted(d, point, gradient - (some(d, d.n + 2, 0.6) * (slack == 0)) @ inequalities)


# Each cone gives a way to require it of a vector, a point on its boundary, and the inward normal there.


def second_order(d):
    unit = (direction := d.normal(2)) / np.linalg.norm(direction)
    return lambda s: d.cone(cp.SOC, s[0], s[1:]), np.append(1, unit), np.append(1, -unit)


def exponential(d):
    t = d.uniform(-1.5, 1)
    point, normal = np.array([t, 1, np.exp(t)]), np.array([-1, t - 1, np.exp(-t)])
    return lambda s: d.cone(cp.ExpCone, s[0], s[1], s[2]), point, normal


def power(d, share):
    x, y = d.uniform(0.3, 2, 2)
    z = x**share * y ** (1 - share)
    point, normal = np.array([x, y, z]), np.array([share * z / x, (1 - share) * z / y, -1])
    return lambda s: d.cone(lambda *sides: cp.PowCone3D(*sides, share), s[0], s[1], s[2]), point, normal


def semidefinite(d):
    a, b = (direction := d.normal(2)) / np.linalg.norm(direction)
    point, normal = np.array([a * a, a * b, b * b]), np.array([b * b, -2 * a * b, a * a])
    return lambda s: d.semidefinite(cp.bmat([[s[0], s[1]], [s[1], s[2]]])), point, normal


def any_cone(d):
    """Also a point inside the cone, and one inside its dual."""
    share = round(d.uniform(0.2, 0.8), 2)
    kinds = {"soc": second_order, "exp": exponential, "pow": lambda d: power(d, share), "psd": semidefinite}
    kind = d.choose(kinds)
    (require, *edge), others = kind(d), [kind(d)[1:] for _ in range(6)]
    return require, *edge, *np.mean(others, axis=0)


def conic(d):
    """The optimum is planted on a cone's boundary, at its apex, or inside it."""
    point, gradient = d.normal(d.n), np.zeros(d.n)
    for start in range(0, min(d.n - 2, 6), 3):
        require, edge, normal, inner, dual_inner = any_cone(d)
        places = {"boundary": (edge, normal), "apex": (0 * edge, dual_inner), "inside": (inner, 0 * normal)}
        slack, dual = d.choose(places if start else {name: places[name] for name in ("boundary", "apex")})
        if start or d.rng.random() < 0.5:
            matrix = d.normal(3, d.n)
            require(d.times(matrix) + (slack - matrix @ point))
        else:
            matrix, point[:3] = np.eye(3, d.n), slack
            require(d.u[:3])
        gradient += dual @ matrix
    if d.rng.random() < 0.5:
        d.require(cp.abs(d.u), "<=", np.abs(point).max() + 1)
    return planted(d, point, gradient)


def complex_normal(d, *shape):
    return d.normal(*shape) + 1j * d.normal(*shape)


def hermitian(d, order):
    """Positive definite, and as it comes from arithmetic: Hermitian but for round-off."""
    basis = np.linalg.qr(complex_normal(d, order, order))[0]
    matrix = basis * d.uniform(0.5, 3, order) @ basis.conj().T
    d.applicable.add("round_off")
    return matrix if d.disguise.round_off else (matrix + matrix.conj().T) / 2


def complex_vector(d):
    z = d.variable(3, complex=True)
    loss = d.pick(lambda: cp.sum_squares, lambda: cp.norm)(complex_normal(d, 6, 3) @ z - complex_normal(d, 6))
    limits = {
        "ball": lambda: d.require(cp.norm(z), "<=", 0.3),
        "moduli": lambda: d.require(cp.abs(z), "<=", 0.2),
        "l1_ball": lambda: d.require(cp.norm1(z), "<=", 0.5),
        "row": lambda: d.require(complex_normal(d, 3) @ z, "==", 1),
        "real_part": lambda: d.require(0, "<=", cp.real(z)),
    }
    d.choose(limits)()
    return loss + cp.norm1(z) if d.rng.random() < 0.3 else loss


def complex_matrix(d):
    order = int(d.rng.integers(2, 4))
    X, weights, target = d.variable((order, order), hermitian=True), hermitian(d, order), hermitian(d, order)
    if d.rng.random() < 0.5:
        d.words.append("weighted_trace")
        d.require(cp.trace(weights @ X), "==", 2)
        return cp.sum_squares(X - d.pick(lambda: 0, lambda: target))
    d.words.append("density")
    d.semidefinite(X)
    d.require(cp.real(cp.trace(X)), "==", 1)
    return d.pick(lambda: cp.sum_squares(X - target), lambda: cp.real(cp.trace(weights @ X)))


def matrix(d):
    """Atoms whose domain is a cone of matrices."""
    order = int(d.rng.integers(2, 5))
    X = d.variable((order, order), **d.choose({"symmetric": {"symmetric": True}, "PSD": {"PSD": True}}))
    factor = d.normal(order + 2, order)
    covariance = factor.T @ factor / order + 0.2 * np.eye(order)
    d.require(cp.trace(X), d.pick(lambda: "<=", lambda: "=="), d.uniform(1, 12))
    if d.rng.random() < 0.3:
        d.require(X[0, 1], "==", 0)
    objectives = {
        "log_det": lambda: -cp.log_det(X),
        "likelihood": lambda: cp.trace(covariance @ X) - cp.log_det(X),
        "matrix_frac": lambda: cp.matrix_frac(factor[0], X) + cp.sum_squares(X - covariance),
        "lambda_min": lambda: -cp.lambda_min(X - covariance),
    }
    return d.choose(objectives)()


# The infeasible models miss by a clear margin, and their objectives are defined everywhere.


def contradictory_rows(d):
    """A positive combination of the rows reads 0 ≤ −margin."""
    rows, weights = d.pick(lambda: integer_rows(d, d.n), lambda: d.normal(d.n, d.n)), some(d, d.n, 0.6)
    limits, weights[0] = rows @ some(d, d.n, 0.5), 1
    d.require(d.times(rows), d.pick(lambda: "<=", lambda: "=="), limits)
    d.require(weights @ limits + d.uniform(0.1, 2), "<=", d.times(weights @ rows))


def ball_beyond_a_plane(d):
    q, dual = d.pick(lambda: (1, np.inf), lambda: (2, 2), lambda: (np.inf, 1))
    normal = d.normal(d.n)
    d.require(cp.norm(d.u, q), "<=", 1)
    d.require(np.linalg.norm(normal, dual) * d.uniform(1.05, 2), "<=", d.times(normal))


def cone_beyond_a_plane(d):
    require, _, _, _, dual_inner = any_cone(d)
    rows = d.pick(lambda: np.eye(3, d.n), lambda: d.normal(3, d.n))
    require(d.times(rows))
    d.require(d.times(dual_inner @ rows), "<=", -d.uniform(0.1, 1))


def short_caps(d):
    d.require(0, "<=", d.u)
    d.require(d.u, "<=", d.inside * d.uniform(0.5, 0.95))
    d.require(cp.sum(d.u), "==", 1)


def tight_schedule(d):
    d.require(0, "<=", d.u)
    d.require(0.5, "<=", cp.diff(d.u))
    d.require(d.u[-1], "<=", 0.5 * (d.n - 1) * d.uniform(0.5, 0.9))


def infeasible(d):
    d.truth = cp.INFEASIBLE
    kinds = (contradictory_rows, ball_beyond_a_plane, cone_beyond_a_plane, short_caps, tight_schedule)
    d.choose({kind.__name__: kind for kind in kinds})(d)
    loss = d.choose(
        {"linear": None} | {name: LOSSES[name] for name in ("squares", "huber", "logistic", "l1")}
    )
    return loss(d, d.times(d.normal(d.n, d.n)) - 1) if loss else d.times(d.normal(d.n))


def unbounded(d):
    """The data is whole numbers where it has to be level along the ray, so that it is so exactly."""
    d.truth = cp.UNBOUNDED
    d.ray = ray = np.append(1, some(d, d.n - 1, 0.6))
    point = some(d, d.n, 0.5)

    def with_slopes(slopes):
        rows = integer_rows(d, len(slopes))
        rows[:, 0] += slopes - rows @ ray
        return rows

    def linear(relation, slopes):
        rows = with_slopes(slopes)
        d.require(d.times(rows), relation, rows @ point + (relation == "<="))

    def cone():
        require, _, _, inner, _ = any_cone(d)
        rows = with_slopes(inner)
        require(d.times(rows) + (inner - rows @ point))

    if d.rng.random() < 0.6:
        d.require(0, "<=", d.u)
    limits = {
        "free": lambda: None,
        "equalities": lambda: linear("==", np.zeros(2)),
        "inequalities": lambda: linear("<=", -some(d, d.n, 0.5)),
        "cone": cone,
    }
    d.choose(limits)()
    cost = d.times(with_slopes([-1.0])[0])
    loss = d.choose({"linear": None} | {name: LOSSES[name] for name in ("squares", "huber", "l1", "norm")})
    return cost + loss(d, d.times(with_slopes(np.zeros(3))) - d.normal(3)) if loss else cost


# How many models in twenty come from each.
FAMILIES = {
    composed: 7,
    regression: 2,
    degenerate: 3,
    conic: 3,
    complex_vector: 0.5,
    complex_matrix: 0.5,
    matrix: 1,
    infeasible: 1.5,
    unbounded: 1.5,
}
