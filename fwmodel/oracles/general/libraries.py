"""The libraries that minimize ½·xᵀHx + ⟨cost, x⟩ over a general set. docs/method.md compares them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fwmodel.arrays import Array, Mask
from fwmodel.deadline import seconds_left
from fwmodel.linear.compressed import Entries, by_columns, entries_of, rescaled
from fwmodel.linear.structured import BLAS3_SPEEDUP
from fwmodel.oracles import highs
from fwmodel.oracles.general.bounds import Bounds
from fwmodel.oracles.general.sets import Answer, Finding, GeneralSet

Library = Callable[[GeneralSet, sp.csr_array, Array, float], Answer]
# An interior point method factors a dense block of a cone's triangle, squared: order⁶. SCS takes order³.
LARGEST_INTERIOR_ORDER = 30
# With this share of its entries filled, a program is quicker to factor as a dense one.
DENSE_SHARE = 0.2
# PIQP has no time limit and cannot be left running. Under ours, it gets only factorizations that are this
# small for each second left, which allows for thirty of them.
PIQP_WORK_PER_SECOND = 1e8
# PIQP's unfinished answer is worth refining if both residuals are below this: a diverged one is feasible.
NEARLY_SOLVED = 1e-7
# PIQP's residuals end near this share of its gap. Rows of entries near zero need that, or a second solve.
RESIDUAL_SHARE = 0.1
# The simplex method goes first with up to this many entries in a column, on average.
SPARSE_COLUMN = 20
# Its work grows as the rows squared. Beyond this many, as in a sorting network, it goes second.
MOST_SIMPLEX_ROWS = 1500
# Where the simplex method needs more pivots than this, an interior point method is faster.
MOST_PIVOTS_PER_ROW, FEW_PIVOTS = 3, 200


def libraries_for(is_polyhedral: bool, largest: int, is_sparse_and_linear: bool, rows: int) -> list[str]:
    """Those that apply, the quickest first. `largest` is the highest order of a semidefinite cone.

    `rows` leaves out bounds.
    """
    if is_polyhedral and is_sparse_and_linear:
        return ["HiGHS", "PIQP", "Clarabel"] if rows <= MOST_SIMPLEX_ROWS else ["PIQP", "HiGHS", "Clarabel"]
    if is_polyhedral:
        return ["PIQP", "Clarabel"]
    if largest > 4 * LARGEST_INTERIOR_ORDER:
        return ["SCS"]
    return ["SCS", "Clarabel"] if largest > LARGEST_INTERIOR_ORDER else ["Clarabel"]


def _upper_triangle(hessian: sp.csr_array, kind: Any = sp.csc_array) -> Any:
    return by_columns(_chosen(entries := entries_of(hessian), entries[0] <= entries[1]), hessian.shape, kind)


def _chosen(entries: Entries, mask: Mask) -> Entries:
    return entries[0][mask], entries[1][mask], entries[2][mask]


def _clarabel(region: GeneralSet, hessian: sp.csr_array, cost: Array, accuracy: float) -> Answer:
    import clarabel

    cones = region.cones
    listed = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    listed += map(clarabel.SecondOrderConeT, cones.second_order)
    listed += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    listed += [clarabel.ExponentialConeT() for _ in range(cones.exponential)]
    listed += map(clarabel.PowerConeT, cones.powers)
    rows, start = np.arange(region.offset.size), cones.linear + sum(cones.second_order)
    for order in cones.semidefinite:  # Clarabel reads the triangle by columns.
        by_columns = np.lexsort(np.triu_indices(order))
        rows[start : start + by_columns.size] = start + by_columns
        start += by_columns.size
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, seconds_left(), 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
    settings.tol_infeas_abs = settings.tol_infeas_rel = 1e-11
    settings.presolve_enable = settings.chordal_decomposition_enable = False
    matrix = rescaled(region.matrix[rows] if cones.semidefinite else region.matrix, -1.0).tocsc()
    try:
        solver = clarabel.DefaultSolver(
            _upper_triangle(hessian), cost, matrix, region.offset[rows], listed, settings
        )
        solution = solver.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's failures are not Exceptions.
            raise
        return Answer(Finding.NOTHING, 0 * cost, 0 * region.offset)
    status, duals = str(solution.status), np.empty(rows.size)
    duals[rows] = solution.z
    finding = (
        Finding.EMPTY
        if "PrimalInfeasible" in status
        else Finding.RAY
        if "DualInfeasible" in status
        else Finding.MINIMUM
    )
    return Answer(finding, np.array(solution.x), duals)


def _piqp(region: GeneralSet, hessian: sp.csr_array, cost: Array, accuracy: float) -> Answer:
    """It gives no certificates, so it finds a minimum or nothing."""
    import piqp

    matrix, offset, equal = region.matrix, region.offset, region.cones.zero
    bounds = Bounds(region)
    if bounds.cross:
        return Answer(Finding.NOTHING, 0 * cost, 0 * offset)
    is_row = bounds.is_row
    rows, (numbers, cols, vals) = np.flatnonzero(is_row), entries_of(matrix)
    parts = [
        (_chosen((numbers, cols, vals), numbers < equal), (equal, cost.size)),
        (_chosen(((is_row.cumsum() - 1)[numbers], cols, vals), is_row[numbers]), (rows.size, cost.size)),
    ]
    is_dense = hessian.nnz + matrix.nnz - bounds.rows.size > DENSE_SHARE * cost.size * (
        cost.size + equal + rows.size
    )
    if seconds_left() < np.inf:
        work = _factoring_work(hessian, matrix[np.append(np.arange(equal), rows)], is_dense)
        if work > PIQP_WORK_PER_SECOND * seconds_left():
            return Answer(Finding.NOTHING, 0 * cost, 0 * offset)
    solver = piqp.DenseSolver() if is_dense else piqp.SparseSolver()
    square = hessian.toarray().T if is_dense else _upper_triangle(hessian, sp.csc_matrix)
    equalities, inequalities = (
        _written_out(*part) if is_dense else by_columns(*part, sp.csc_matrix) for part in parts
    )
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = RESIDUAL_SHARE * accuracy
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = accuracy
    settings.max_iter = 100
    solver.setup(
        square,
        cost,
        equalities,
        -offset[:equal],
        inequalities,
        -offset[rows],
        None,
        bounds.lower,
        bounds.upper,
    )
    is_solved, result, duals = solver.solve() == piqp.PIQP_SOLVED, solver.result, np.zeros(offset.size)
    is_near = is_solved or max(result.info.primal_res_rel, result.info.dual_res_rel) < NEARLY_SOLVED
    duals[:equal], duals[rows] = -result.y, result.z_l
    bounds.report(result.z_bl, result.z_bu, duals)
    return Answer(Finding.MINIMUM if is_near else Finding.NOTHING, np.array(result.x), duals)


def _highs(region: GeneralSet, hessian: sp.csr_array, cost: Array, accuracy: float) -> Answer:
    """For a linear program. A vertex holds its rows to round-off, as an interior point does not."""
    bounds, duals = Bounds(region), np.zeros(region.offset.size)
    nothing, rows = Answer(Finding.NOTHING, 0 * cost, duals), np.setdiff1d(np.arange(duals.size), bounds.rows)
    if bounds.cross or not rows.size:
        return nothing
    matrix, least = region.matrix[rows], -region.offset[rows]
    options = dict.fromkeys(
        ["primal_feasibility_tolerance", "dual_feasibility_tolerance"], max(accuracy, 1e-10)
    )
    options["simplex_iteration_limit"] = MOST_PIVOTS_PER_ROW * min(matrix.shape) + FEW_PIVOTS
    try:
        model = highs.load(
            matrix,
            (least, np.where(bounds.is_row[rows], np.inf, least)),
            (bounds.lower, bounds.upper),
            options,
        )
        highs.set_cost(model, cost)
        status = highs.run(model)
    except SolverError:
        return nothing
    if status == "kOptimal":
        solution = model.getSolution()
        finding, x, duals[rows] = Finding.MINIMUM, np.array(solution.col_value), solution.row_dual
        reduced = np.array(solution.col_dual)
    elif status == "kInfeasible" and (found := model.getDualRay())[1]:
        finding, x, duals[rows] = Finding.EMPTY, 0 * cost, found[2]
        reduced = -(found[2] @ matrix)
    elif status == "kUnbounded" and (found := model.getPrimalRay())[1]:
        return Answer(Finding.RAY, found[2], duals)
    else:
        return nothing
    bounds.report(np.maximum(reduced, 0.0), np.maximum(-reduced, 0.0), duals)
    return Answer(finding, x, duals)


def _written_out(entries: Entries, shape: tuple[int, int]) -> Array:
    matrix = np.zeros(shape, order="F")
    matrix[entries[:2]] = entries[2]
    return matrix


def _factoring_work(hessian: sp.csr_array, rows: sp.csr_array, is_dense: bool) -> float:
    """An upper bound for a sparse program, from the envelope of a banded order with the long rows last."""
    size = hessian.shape[0]
    if is_dense:
        return size**2 * (size + rows.shape[0]) / BLAS3_SPEEDUP
    if (order := size + rows.shape[0]) ** 3 <= PIQP_WORK_PER_SECOND:
        return order**3 / 3
    system = sp.csr_array(sp.block_array([[hessian, rows.T], [rows, None]]) + sp.eye_array(order))
    is_short = np.diff(system.indptr) <= 3 * order**0.5
    system = system[is_short][:, is_short]
    place = np.argsort(reverse_cuthill_mckee(system, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[system.indices], system.indptr[:-1]) if place.size else place
    return float(((widths + (long := order - place.size)) ** 2.0).sum() + long**3 / 3)


def _scs(region: GeneralSet, hessian: sp.csr_array, cost: Array, accuracy: float) -> Answer:
    import scs

    cones, seconds = region.cones, seconds_left()
    listed = {"z": cones.zero, "l": cones.nonnegative, "q": cones.second_order, "s": cones.semidefinite}
    listed |= {"ep": cones.exponential, "p": cones.powers}
    data = {
        "P": _upper_triangle(hessian, sp.csc_matrix),
        "A": sp.csc_matrix(-region.matrix),
        "b": region.offset,
        "c": cost,
    }
    limit = max(seconds, 1e-3) if seconds < np.inf else 0.0
    solution = scs.SCS(
        data,
        listed,
        verbose=False,
        eps_abs=accuracy,
        eps_rel=accuracy,
        eps_infeas=1e-10,
        max_iters=5000,
        time_limit_secs=limit,
    ).solve()
    status = solution["info"]["status"]
    finding = (
        Finding.EMPTY if "infeasible" in status else Finding.RAY if "unbounded" in status else Finding.MINIMUM
    )
    return Answer(finding, np.nan_to_num(solution["x"]), np.nan_to_num(solution["y"]))


LIBRARIES: dict[str, Library] = {"Clarabel": _clarabel, "HiGHS": _highs, "PIQP": _piqp, "SCS": _scs}
