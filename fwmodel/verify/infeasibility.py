"""Whether duals prove that no point is feasible: Farkas's lemma, and Motzkin's where a domain is open."""

import numpy as np

from fwmodel.arrays import SPECK, Array
from fwmodel.canon.ir.domains import edge_of
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.smooth.elementwise import Exp, Logistic, Power
from fwmodel.verify.allowances import FORGIVEN, ROUND_OFF, SPECK_MARGIN
from fwmodel.verify.enclosure import stated_box
from fwmodel.verify.evaluation import Evaluation
from fwmodel.verify.lagrangian import Lagrangian
from fwmodel.verify.optimality import Question
from fwmodel.verify.specks import Specks
from fwmodel.verify.valleys import valley_residual

# The share of its terms that each entry of the certificate's residual may keep.
LARGEST_RESIDUAL = 1e-8
# Data in single precision is off by up to 6e-8 of itself. Rows that clash by less do not prove anything.
SINGLE_PRECISION = 1e-7
# A limit that the user computed from data has been rounded up to this many times.
ROUNDINGS = 16


def check_infeasibility(question: Question, values: Array, offered: Array) -> Array | None:
    """The certificate by slot, if it verifies. `values` is any point, best one near where the rows clash."""
    graph = question.graph
    point = Evaluation(graph, values, 0.0)
    for node in graph.nodes:
        if not np.isfinite(point.values[node.columns]).all():
            point.pretend_inside(node)
    lagrangian = Lagrangian(point, np.append(0.0, offered[1:]), False)
    if not (np.isfinite(lagrangian.residual).all() and np.isfinite(lagrangian.slack) and lagrangian.terms):
        return None
    x, residual = point.values, lagrangian.residual.copy()
    # At every feasible u: 0 ≥ margin + ⟨residual, u − x⟩.
    margin = -lagrangian.slack
    for columns, block in question.given_sets:
        margin += float(residual[columns] @ (block.minimize_linear(residual[columns]) - x[columns]))
        residual[columns] = 0.0
    lower, upper = stated_box(graph)
    is_small = np.abs(residual) <= LARGEST_RESIDUAL * lagrangian.magnitudes
    ends = np.where(is_small | (residual == 0), x, np.where(residual > 0, lower, upper))
    if np.isinf(ends).any():
        ends = np.where(np.isinf(ends) & (np.abs(residual) <= _specks(lagrangian)), x, ends)
    margin += float(residual @ (ends - x))
    terms = [(form, np.abs(duals)) for form, duals in lagrangian.terms]
    rows = sum(float(duals @ np.abs(form.value(x))) for form, duals in terms)
    round_off = sum(float(duals @ point.round_off.of(form)) for form, duals in terms)
    slip = np.max(np.abs(residual) / lagrangian.magnitudes, where=is_small & (residual != 0), initial=0.0)
    doubt = ROUNDINGS * round_off + 10 * slip * rows
    rounded = sum(float(duals @ _rounding(form, question.tol)) for form, duals in terms)
    is_proved = margin > doubt + rounded or (margin >= -doubt and _presses_an_open_edge(lagrangian))
    is_open = is_small.copy()
    is_open[question.given] = False
    if is_proved and valley_residual(lagrangian, is_open, ROUND_OFF * rows) <= FORGIVEN:
        return lagrangian.duals
    return None


def impossible_rows(graph: Graph) -> Array | None:
    """A dual of one on each row that its atoms' ranges rule out. No tangent shows that exp(x) ≤ 0 is one."""
    duals, least, is_never_least = (
        np.zeros(graph.slot_count),
        np.full(graph.width, -np.inf),
        np.zeros(graph.width),
    )
    for node in graph.nodes:
        function = node.function
        if not isinstance(function, Kinked):
            least[node.columns] = function.limits[0]
            is_never_least[node.columns] = isinstance(function, Exp | Logistic) or (
                isinstance(function, Power) and function.p < 0
            )
    for condition in graph.curved_conditions():
        if condition.cone == Cone.NONPOSITIVE and not (form := condition.form).products:
            lowest = graph.interval(form, least, np.full(graph.width, np.inf))[0]
            is_strict = np.bincount(form.rows, is_never_least[form.cols], form.size) > 0
            duals[condition.slots] = is_strict & (lowest >= 0)
    return duals if duals.any() else None


def _specks(lagrangian: Lagrangian) -> Array:
    """By column, the residual that round-off in place of zeros can leave."""
    specks, total = Specks(lagrangian.point.graph), np.zeros(lagrangian.residual.size)
    for form, duals in lagrangian.terms:
        specks.of(form).pull_back(SPECK_MARGIN * np.abs(duals), total)
    return total


def _rounding(form: Form, tol: float) -> Array:
    """How far rounded data may have moved each limit. An offset counts up to its row's length."""
    lengths = np.sqrt(form.row_energy(np.ones(form.columns.max(initial=0) + 1)))
    sizes = np.abs(form.offset)
    specks = np.where(sizes <= 10 * SPECK * np.maximum(lengths, 1.0), sizes, 0.0)
    return min(SINGLE_PRECISION, tol) * np.minimum(sizes, lengths) + specks


def _presses_an_open_edge(lagrangian: Lagrangian) -> bool:
    """log x needs x > 0, so a price on that edge makes the inequality strict."""
    for node, weights in lagrangian.weights.items():
        edge = edge_of(node)
        if edge and not edge.is_closed and not weights.any():
            share = np.zeros(lagrangian.residual.size)
            node.argument.add_column_energy(lagrangian.duals[node.slots] ** 2, share)
            if (np.sqrt(share) > FORGIVEN * lagrangian.magnitudes.max()).any():
                return True
    return False
