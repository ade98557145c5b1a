"""Independent checks of a solve: the value against Clarabel, feasibility, the bound, and the duals."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np

import fwmodel as fw

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
CONES = (cp.SOC, cp.ExpCone, cp.PowCone3D)


def clarabel_value(problem):
    """The optimal value by Clarabel. The variables are left without values."""
    twin = cp.Problem(problem.objective, problem.constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with contextlib.suppress(cp.SolverError):
            twin.solve(solver="CLARABEL", **TIGHT)
        if twin.status != cp.OPTIMAL:
            twin = cp.Problem(problem.objective, problem.constraints)
            twin.solve(solver="CLARABEL")
    for variable in twin.variables():
        variable.save_value(None)
    # CVXPY recomputes `value` from the point, and one −1e-12 inside entr makes it infinite.
    return twin.solution.opt_val if twin.solution.opt_val is not None and np.isinf(twin.value) else twin.value


def in_cone(constraint, parts, slack):
    """Whether `parts` is in the cone after a move of `slack` towards its inside."""
    if isinstance(constraint, cp.SOC):
        height, rest = parts
        return np.all(np.linalg.norm(np.atleast_1d(rest), axis=constraint.axis) <= height + slack)
    x, y, z = parts
    with np.errstate(all="ignore"):
        if isinstance(constraint, cp.ExpCone):
            return np.all(x - slack <= (y + slack) * (np.log(z + slack) - np.log(y + slack)))
        share = constraint.alpha.value
        return np.all(np.abs(z) <= (x + slack) ** share * (y + slack) ** (1 - share))


def holds(constraint, slack):
    """CVXPY's `violation` solves a problem for some cones, and this does not."""
    if isinstance(constraint, CONES):
        return in_cone(constraint, [side.value for side in constraint.args], slack)
    if isinstance(constraint, cp.constraints.PSD):
        matrix = constraint.expr.value
        return np.linalg.eigvalsh((matrix + matrix.conj().T) / 2).min() >= -slack
    return np.max(constraint.violation()) <= slack


def in_dual_cone(constraint, dual):
    """Each of these dual cones is a linear image of the cone itself."""
    if isinstance(constraint, cp.SOC):
        return in_cone(constraint, dual, 1e-6 * dual[0] + 1e-9)
    (u, v, w), slack = dual, 1e-6 * np.abs(dual).max() + 1e-9
    if isinstance(constraint, cp.ExpCone):
        return in_cone(constraint, (u - v, -u, w), slack)
    return in_cone(constraint, (u / constraint.alpha.value, v / (1 - constraint.alpha.value), w), slack)


def priced(constraint):
    """The constraint's part of the Lagrangian, at its dual value."""
    dual = constraint.dual_value
    if isinstance(constraint, CONES):
        assert in_dual_cone(constraint, dual)
        pairs = zip(dual, constraint.args)
        return -sum(cp.sum(cp.multiply(np.reshape(part, side.shape), side)) for part, side in pairs)
    if not constraint.shape and isinstance(constraint, cp.constraints.Inequality | cp.NonNeg):
        dual = np.squeeze(dual)  # Beside a few atoms, CVXPY's solvers give an array of one entry.
    assert np.shape(dual) == constraint.shape
    product = cp.sum(cp.multiply(np.conj(dual), constraint.expr))
    product = cp.real(product) if product.is_complex() else product
    if isinstance(constraint, cp.constraints.PSD):
        assert np.linalg.eigvalsh(dual).min() >= -1e-7 * max(np.abs(dual).max(), 1e-6)
        return -product
    if not isinstance(constraint, cp.constraints.Equality | cp.constraints.Zero):
        assert np.min(dual) >= 0
    return -product if isinstance(constraint, cp.NonNeg) else product


def dual_error(problem, value=None):
    """How far the Lagrangian's minimum near the solution is from the optimal value. Zero for right duals."""
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    finite = [c for c in problem.constraints if all(np.isfinite(side.value).all() for side in c.args)]
    lagrangian = sign * problem.objective.expr + sum(priced(constraint) for constraint in finite)
    saved = [(variable, variable.value) for variable in problem.variables()]
    near = [cp.abs(variable - point) <= 0.1 * (abs(point).max() + 0.01) for variable, point in saved]
    lowest = clarabel_value(cp.Problem(cp.Minimize(lagrangian), near))
    for variable, point in saved:
        variable.save_value(point)
    return abs(lowest - sign * (problem.value if value is None else value))


def assert_solves(problem, expected=None, *, duals=True, proved=None, **options):
    """Solve with fwmodel, and check everything. `expected` defaults to Clarabel's value.

    A library's oracle bypasses presolve and the multipliers, so such a solve is repeated without one.
    """
    expected = clarabel_value(problem) if expected is None else expected
    starts = [(variable, variable.value) for variable in problem.variables()]
    result = _checked(problem, expected, duals, proved, options)
    if result.library and "corrective" not in options and "libraries" not in options:
        for variable, start in starts:
            variable.save_value(start)
        return _checked(problem, expected, duals, proved, {**options, "libraries": False})
    return result


def _checked(problem, expected, duals, proved, options):
    result = fw.solve(problem, **options)
    allowed = 1e-5 * abs(expected) + 1e-8
    assert result.status == problem.status == cp.OPTIMAL, result
    assert abs(result.value - expected) <= allowed, (result, expected)
    assert abs(problem.objective.value - result.value) <= allowed, (result, problem.objective.value)
    for constraint in problem.constraints:
        sides = np.nan_to_num([np.abs(side.value).max() for side in constraint.args], posinf=0)
        with np.errstate(all="ignore"):
            assert np.max(np.nan_to_num(constraint.violation())) <= 1e-6 * max(1, *sides), constraint
    if result.bound is not None:
        sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        assert sign * (result.bound - expected) <= allowed / 10, (result, expected)
    assert proved is None or proved == (result.bound is not None), result
    if duals and problem.constraints:
        assert dual_error(problem) <= 10 * allowed + 1e-7, result
    return result
