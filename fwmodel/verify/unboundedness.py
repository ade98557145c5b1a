"""Whether the objective falls without end along a feasible ray."""

import numpy as np

from fwmodel.arrays import SPECK, Array, length
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Cone
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.nodes import Node
from fwmodel.smooth.quadratic import Quadratic
from fwmodel.verify.allowances import FAR_OUT, FLAT, FORGIVEN, SPECK_MARGIN
from fwmodel.verify.evaluation import Evaluation
from fwmodel.verify.optimality import Question
from fwmodel.verify.specks import Specks

# The atoms are evaluated this many times the ray's length from the point.
DISTANCES = np.array([1e30, 1e60, 1e90])
# The objective's rate of fall must exceed this share of its terms, far more than the rows are forgiven.
STEEP = 1e-7


def check_ray(question: Question, direction: Array, values: Array) -> bool:
    """Of the direction alone, from a point in the atoms' domains. It says nothing of that point's rows."""
    graph = question.graph
    point = Evaluation(graph, values, question.tol)
    direction = np.where(point.is_variable, direction[: graph.width], 0.0)
    size = np.abs(direction).max(initial=0.0)
    if not (0 < size < np.inf and np.isfinite(point.values).all()) or direction[question.given].any():
        return False
    rates, far = direction / size, np.tile(point.values, (DISTANCES.size, 1))
    specks = Specks(graph)
    for node in graph.nodes:
        far[:, node.columns], rates[node.columns] = _along(point, node, rates, far, specks)
    if not np.isfinite(rates).all():
        return False
    for condition in graph.conditions:
        changes = _changes(condition.form, rates, specks)
        if condition.layout:
            spectrum = np.linalg.eigvalsh(condition.layout.unpack(changes))
            changes = -spectrum - FLAT * np.abs(spectrum).max()
        if (np.abs(changes) if condition.cone == Cone.ZERO else changes).max() > 0:
            return False
    objective = graph.objective
    terms = objective.vals * rates[objective.cols]
    if terms.sum() < -STEEP * np.abs(terms).sum() - 10 * SPECK * length(objective.vals):
        return True
    # With a rate of zero, each convex term falls or stays. A logarithm's falls do not shrink.
    falls = -np.diff(objective.vals * far[:, objective.cols], axis=0)
    is_endless = (falls[0] > 0) & (falls[1] >= 0.99 * falls[0]) & (terms == 0)
    return bool(question.is_convex and is_endless.any() and terms.sum() <= 0)


def check_unboundedness(question: Question, direction: Array, values: Array) -> bool:
    point, tol = Evaluation(question.graph, values, question.tol), question.tol
    # Nothing refines this point, so it must leave no doubt that the rows can be met.
    is_feasible = point.violation <= FORGIVEN * tol or (point.violation <= tol and point.excess <= tol)
    return is_feasible and not _rests_on_specks(point, tol) and check_ray(question, direction, values)


def _rests_on_specks(point: Evaluation, tol: float) -> bool:
    """Far enough out, round-off in place of zeros can meet rows that clash."""
    graph, sizes = point.graph, np.abs(point.values) * point.is_variable
    if sizes.max(initial=0.0) < FAR_OUT:
        return False
    specks = Specks(graph)
    forms = [part.form for part in graph.conditions] + [node.argument for node in point.in_conditions]
    return any(
        (specks.of(form).linear_value(sizes) > tol * np.maximum(np.abs(form.value(point.values)), 1.0)).any()
        for form in forms
    )


def _changes(form: Form, rates: Array, specks: Specks) -> Array:
    """Zero where the terms cancel, or where they are specks beside both their rows and their columns."""
    changes = form.linear_value(rates)
    noise = FLAT * np.sqrt(form.row_energy(rates**2))
    # Finding specks writes the matrix out, so it waits for a row that they could decide.
    most = SPECK_MARGIN * specks.limits(form) * np.abs(rates).sum()
    if ((np.abs(changes) > noise) & ~(np.abs(changes) > noise + most)).any():
        noise += SPECK_MARGIN * specks.of(form).linear_value(np.abs(rates))
    return np.where(np.abs(changes) <= noise, 0.0, changes)


def _along(point: Evaluation, node: Node, rates: Array, far: Array, specks: Specks) -> tuple[Array, Array]:
    """The node's values at the distances, and its rate of change in the limit."""
    function, form, start = node.function, node.argument, point.values[node.columns]
    changes = _changes(form, np.where(point.is_variable, rates, 0.0), specks)
    nested = form.only(~point.is_variable[form.cols])
    inner = Form(np.zeros(form.size), (nested.rows, nested.cols, nested.vals))
    if isinstance(function, Quadratic):
        root = np.sqrt(np.abs(function.matrix.diagonal()))
        if (np.abs(function.matrix.apply(changes)) <= FLAT * root * (root @ np.abs(changes))).all():
            changes = 0 * changes
    arguments = [
        point.inside[node] + distance * changes + inner.linear_value(values - point.values)
        for distance, values in zip(DISTANCES, far)
    ]
    if not np.isfinite(arguments).all():
        return np.nan * far[:, node.columns], np.nan * start
    values = np.array([node.value_at(argument) for argument in arguments])
    if isinstance(function, Kinked):
        return values, function.value(_changes(form, rates, specks))
    late, early = (values[2] - start) / DISTANCES[2], (values[1] - start) / DISTANCES[1]
    # A root rises ever more slowly, and a square ever faster.
    slower, faster = np.abs(late) <= np.abs(early) / 2, np.abs(late) > 2 * np.abs(early)
    slower &= np.isfinite(early)  # An exponential has overflowed at both distances.
    return values, np.where(slower, 0.0, np.where(faster & (late * function.curvature > 0), np.inf, late))
