"""Peel rising functions off the objective and off rows, and fold what has become constant."""

import numpy as np

from fwmodel.arrays import TINY, Array
from fwmodel.canon.ir import builders
from fwmodel.canon.ir.domains import LogOfFactor
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Condition, Cone, Graph, Undo
from fwmodel.canon.ir.indices import marked, mask_of
from fwmodel.canon.ir.kinks import Abs, Kinked, Norm
from fwmodel.canon.ir.nodes import Node
from fwmodel.errors import Infeasible
from fwmodel.model import Layer
from fwmodel.smooth.elementwise import AbsPower, Exp, Log, PosPower, Power
from fwmodel.smooth.grouped import NormPower, PowerMean

# Above this, |z|ᵖ spans too many decades, and the squared norm is the better stand-in.
STEEPEST_POWER = 4


def fold_constant_runs(graph: Graph) -> None:
    """A mask or a fixed entry can leave an elementwise node reading nothing."""
    while equals := dict(filter(None, (_constant_runs(graph, node) for node in graph.nodes))):
        graph.rewrite(equals)
        graph.prune()
    graph.prune()


def _constant_runs(graph: Graph, node: Node) -> tuple[Node, Form] | None:
    argument = node.argument
    if node.function.width > 1 or argument.products or argument.is_selection or argument.counts.all():
        return None
    fixed = node.subset(marked(argument.counts == 0))
    if isinstance(node.function, LogOfFactor) and fixed.argument.offset.min() == 0:
        return None
    values = fixed.value_at(fixed.argument.offset)
    if not np.isfinite(values).all():
        raise Infeasible(f"{graph.label_of(fixed.slots)} has a constant entry outside its domain")
    return fixed, Form(values)


def smooth_over_kinks(graph: Graph) -> None:
    """After substitution, t² with t = ‖r‖ is a sum of squares."""
    for position in range(len(graph.nodes)):
        node = graph.nodes[position]
        function = node.function
        if isinstance(function, AbsPower) or (
            isinstance(function, PosPower) and (node.argument.vals > 0).all()
        ):
            graph.label = graph.label_of(node.slots)
            if smooth := builders.smooth_power(graph, node.argument, function.p):
                graph.rewrite({node: smooth})
    graph.prune()


def unwrap_objective(graph: Graph) -> tuple[Layer, ...]:
    """A lone norm, root or geometric mean is minimized through its smooth equivalent."""
    layers: tuple[Layer, ...] = ()
    while graph.objective.cols.size == 1 and (
        node := builders.multiple_of_node(graph, graph.objective.with_offset(np.zeros(1)))
    ):
        peeled = _peel(graph, node, float(graph.objective.vals[0]), float(graph.objective.offset[0]))
        if not peeled:
            break
        graph.objective, layers = peeled[0], (peeled[1], *layers)
        graph.notes["monotone wrappers taken off the objective"] += 1
        smooth_over_kinks(graph)
    return layers


def _peel(graph: Graph, node: Node, scale: float, shift: float) -> tuple[Form, Layer] | None:
    function, through = node.function, None
    graph.label = graph.label_of(node.slots)
    mark = len(graph.undos)
    if isinstance(function, Norm | NormPower) and scale > 0 and function.p < np.inf:
        power = getattr(function, "power", 1.0)
        if function.p <= STEEPEST_POWER and not (power == 2 and node.argument.is_selection):
            inner, layer = (
                graph.apply_instead(AbsPower(function.p), node).total(),
                Layer(power / function.p, 1, scale, shift),
            )
        elif power == 1:
            inner, layer = (
                graph.apply_instead(NormPower(function.p, 2, function.width), node),
                Layer(0.5, 1, scale, shift),
            )
        else:
            return None
    elif isinstance(function, PowerMean) and scale < 0 and function.p == 0:
        inner, layer = (
            graph.apply_instead(LogOfFactor(), node).total(-np.array(function.shares)),
            Layer(None, -1, scale, shift),
        )
    elif _rises_over_nodes(graph, node, scale):
        assert isinstance(function, Power | AbsPower | PosPower)
        inner, layer, through = node.argument, Layer(function.p, 1, scale, shift), node.slots
    else:
        return None
    nodes = graph.descendants(inner)

    def restore(values: Array) -> None:
        for part in nodes:
            part.evaluate(values)

    def balance(values: Array, duals: Array) -> None:
        slope = layer.slope(float(inner.value(values)[0]))
        duals[1:] *= slope if np.isfinite(slope) else 0.0
        if through is not None:
            duals[through] += slope if np.isfinite(slope) else 0.0

    graph.undos.insert(mark, Undo(restore, balance))
    return inner, layer


def _rises_over_nodes(graph: Graph, node: Node, scale: float) -> bool:
    """A positive power of something nonlinear and nonnegative."""
    function = node.function
    if not (isinstance(function, Power | AbsPower | PosPower) and scale > 0 and function.p > 0):
        return False
    return graph.has_nodes(node.argument) and bool(graph.interval(node.argument)[0][0] >= 0)


def invert_rows(graph: Graph) -> None:
    """A limit on a monotone function of z is a limit on z: log(x) ≥ c, x² ≤ c, ‖x‖₁² ≤ c."""
    while any(
        _invert_once(graph, part)
        for part in graph.conditions
        if part.cone == Cone.NONPOSITIVE and graph.has_nodes(part.form)
    ):
        graph.prune()


def _invert_once(graph: Graph, condition: Condition) -> bool:
    form = condition.form
    is_alone = form.is_alone & (not form.products)
    for position in graph.nodes_in(form.only(is_alone)):
        entries = marked(is_alone & (graph.owner[form.cols] == position))
        whole = graph.nodes[position]
        if isinstance(whole.function, Kinked) or whole.function.width > 1 or not whole.function.curvature:
            continue
        node, rows, scale = (
            whole.subset(graph.run[form.cols[entries]].astype(np.int64)),
            form.rows[entries],
            form.vals[entries],
        )
        graph.label = graph.label_of(condition.slots[rows])
        if inverted := _inverted(graph, node, -form.offset[rows] / scale, scale):
            graph.replace_condition(condition, mask_of(rows, form.size))
            _require_instead(graph, node, condition.slots[rows], scale, *inverted)
            return True
    return False


def _inverted(graph: Graph, node: Node, level: Array, scale: Array) -> tuple[Form, Array, float] | None:
    """(u, limit, sign): the rows hold where sign·(u − limit) ≤ 0. u is the argument, or its size."""
    function, argument = node.function, node.argument
    is_cap, is_floor = scale.min() > 0, scale.max() < 0
    if is_cap and function.limits[0] == 0:
        is_positive = isinstance(function, Exp) or (isinstance(function, Power) and function.p < 0)
        if level.min() < 0 or (is_positive and level.min() == 0):
            raise Infeasible(f"no point meets {graph.label}")
    if isinstance(function, AbsPower | PosPower) and is_cap:
        if isinstance(function, AbsPower) and not graph.has_nodes(argument):
            return graph.apply_instead(Abs(), node), level ** (1 / function.p), 0.0
        is_rising = isinstance(function, PosPower) or graph.interval(argument)[0].min() >= 0
        return (argument, level ** (1 / function.p), 1.0) if is_rising else None
    if isinstance(function, Exp) and is_cap:
        return argument, np.log(level), 1.0
    if isinstance(function, Log) and is_floor:
        return argument, np.exp(level) - function.shift, -1.0
    if isinstance(function, Power) and (is_floor if function.p > 0 else is_cap):
        return argument, np.maximum(level, 0.0) ** (1 / function.p), -1.0
    if isinstance(function, Power) and function.p > 0 and is_cap and graph.interval(argument)[0].min() >= 0:
        return argument, level ** (1 / function.p), 1.0
    return None


def _require_instead(
    graph: Graph, node: Node, slots: Array, scale: Array, inner: Form, limit: Array, sign: float
) -> None:
    """A sign of zero marks a cap on |z|, whose node reports its own dual."""
    new_slots = graph.require(Cone.NONPOSITIVE, inner.shifted(-limit).scaled(sign or 1.0))
    assert not isinstance(node.function, Kinked)
    slopes = np.abs(node.function.gradient(limit, scale))

    def balance(values: Array, duals: Array) -> None:
        duals[slots] = np.where(slopes > TINY, duals[new_slots] / slopes, 0.0)
        np.add.at(duals, node.slots, sign * duals[new_slots])

    graph.undos.append(Undo(balance=balance))
