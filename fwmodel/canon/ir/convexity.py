"""Our own check of convexity, by which way the problem presses on each column."""

from collections.abc import Iterable

import numpy as np

from fwmodel.arrays import Array, Mask
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.nodes import Node
from fwmodel.errors import NotConvex, Obstacle, UnsupportedProblem, refusal
from fwmodel.smooth.base import Curvature
from fwmodel.smooth.quadratic import Quadratic


class Pressure:
    """`down` marks the columns that some use wants smaller, and `up` larger."""

    def __init__(self, graph: Graph, lower: Array | None = None) -> None:
        self.graph, self.lower = graph, lower
        self.down, self.up = np.zeros(graph.width, dtype=bool), np.zeros(graph.width, dtype=bool)

    def press(self, form: Form, down: Mask | bool, up: Mask | bool) -> None:
        """Record that the form's rows are wanted smaller, larger or both."""
        rises = form.vals > 0
        for side, same, opposite in ((down, self.down, self.up), (up, self.up, self.down)):
            if side is not False:
                is_pressed = True if side is True else side[form.rows]  # type: ignore[index]
                same[form.cols[rises & is_pressed]] = opposite[form.cols[~rises & is_pressed]] = True
        for _, columns in form.products:
            self.down[columns] = self.up[columns] = True

    def press_conditions(self) -> None:
        for condition in self.graph.curved_conditions():
            self.press(condition.form, True, condition.cone != Cone.NONPOSITIVE)

    def _trend(self, node: Node) -> Array:
        argument = node.argument
        trend = node.function.trend(*self.graph.interval(argument, self.lower))
        # `interval` gives up on a large matrix, whose signs may be what makes the problem convex.
        is_hidden = argument.products and not trend.all() and self.graph.has_nodes(argument)
        if is_hidden and argument.stored_entries < np.inf:
            return node.function.trend(*self.graph.interval(argument.flattened(), self.lower))
        return trend

    def pass_down(self, to_variables: bool = False) -> list[Node]:
        """Carry the pressure through the nodes. Returns those that are pressed against their curvature."""
        faults = []
        for node in reversed(self.graph.nodes):
            down, up, function = self.down[node.columns], self.up[node.columns], node.function
            if (down.any() and function.curvature != Curvature.CONVEX) or (
                up.any() and function.curvature != Curvature.CONCAVE
            ):
                faults.append(node)
            if (to_variables or self.graph.has_nodes(node.argument)) and (down.any() or up.any()):
                trend = self._trend(node)
                if node.is_divisible:
                    down, up = np.repeat(down, function.width), np.repeat(up, function.width)
                else:
                    down = up = np.ones(node.argument.size, dtype=bool)
                self.press(
                    node.argument,
                    (down & (trend >= 0)) | (up & (trend <= 0)),
                    (up & (trend >= 0)) | (down & (trend <= 0)),
                )
        return faults


def faults_of(graph: Graph) -> list[Node]:
    def compute() -> list[Node]:
        pressure = Pressure(graph)
        pressure.press(graph.objective, True, False)
        pressure.press_conditions()
        return pressure.pass_down()

    return graph.remembered("faults", compute)


def check_convexity(graph: Graph, nonconvex: bool) -> bool:
    """Whether the problem is convex. If it is not, only a smooth part of the objective may be to blame."""
    faults = faults_of(graph)
    if not faults:
        return True
    pressure = Pressure(graph)
    pressure.press_conditions()
    in_constraints = pressure.pass_down()
    for node in graph.nodes:
        if isinstance(node.function, Kinked):
            pressure.down[node.columns] = True
    in_kinks = pressure.pass_down() + [node for node in faults if isinstance(node.function, Kinked)]
    obstacles = []
    for node in faults:
        if node in in_constraints:
            reason = "it makes a constraint nonconvex, as far as the rules of composition can tell"
            way_out = "Move it into the objective as a penalty, where nonconvex=True accepts it"
        elif node in in_kinks:
            reason = "it makes a nonsmooth part of the objective nonconvex"
            way_out = "Use a smooth loss, such as cp.huber or cp.sum_squares, which nonconvex=True accepts"
        elif nonconvex:
            continue
        else:
            reason = "it makes the objective nonconvex, as far as the rules of composition can tell"
            way_out = "Pass nonconvex=True to seek a stationary point"
        if isinstance(node.function, Quadratic) and not node.function.curvature:
            way_out += ". If the matrix is semidefinite but for round-off, wrap it in cp.psd_wrap"
        obstacles.append(Obstacle(_within(graph, node), reason, way_out))
    if obstacles:
        raise refusal(obstacles, UnsupportedProblem if nonconvex else NotConvex)
    return False


def _within(graph: Graph, node: Node) -> str:
    users: Iterable[Node] = (
        outer for outer in graph.nodes if np.isin(node.columns, outer.argument.cols).any()
    )
    outer = next(iter(users), None)
    return str(graph.label_of(node.slots)) + (f" in {graph.label_of(outer.slots)}" if outer else "")
