"""From any duals, an affine function that lies below the objective on the feasible set."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from fwmodel.arrays import Array
from fwmodel.canon.ir.convexity import faults_of
from fwmodel.canon.ir.domains import edge_of
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Condition, Cone
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.nodes import Node
from fwmodel.smooth.base import Elementwise
from fwmodel.smooth.matrix import MatrixFraction
from fwmodel.verify.evaluation import Evaluation
from fwmodel.verify.minorants import minorant, tangent


class Lagrangian:
    """At every feasible u: weight·objective(u) ≥ weight·objective(x) − slack + ⟨residual, u − x⟩.

    `duals` are the offered ones, moved into their dual cones; slot 0 holds the objective's weight.
    `gain` is what the violation is worth at these prices. With `by_tangents`, the objective's smooth
    nodes take their own gradients in place of the offered slopes.
    """

    def __init__(self, point: Evaluation, offered: Array, by_tangents: bool) -> None:
        self.point, graph = point, point.graph
        self.duals = np.where(np.isfinite(offered), offered, 0.0)[: graph.slot_count]
        self.residual, self.slack, self.gain = np.zeros(graph.width), 0.0, 0.0
        self.weights: dict[Node, Array] = {}
        self.terms: list[tuple[Form, Array]] = []
        self._add(graph.objective, self.duals[:1])
        for condition in graph.conditions:
            self._add_condition(condition)
        # A piece that is convex only as part of a whole has a tangent, but no minorant of its own.
        faults = faults_of(graph)
        pieces = {*faults, *graph.descendants(*(node.argument for node in faults))}
        for node in reversed(graph.nodes):
            self._add_node(node, node in pieces, by_tangents and node not in point.in_conditions)

    def with_residual_absorbed(self) -> "Lagrangian":
        """With the residual taken up by the slopes of the smooth terms that read single entries."""
        duals, residual = self.duals.copy(), self.residual.copy()
        for node in self.weights:
            form = node.argument
            if (
                isinstance(node.function, Elementwise)
                and form.is_relabeling
                and node not in self.point.in_conditions
            ):
                duals[node.slots] -= residual[form.cols] / form.vals
                residual[form.cols] = 0.0
        return Lagrangian(self.point, duals, by_tangents=False)

    def _add(self, form: Form, duals: Array) -> None:
        if duals.any():
            form.pull_back(duals, self.residual)
            self.terms.append((form, duals))

    def _add_condition(self, condition: Condition) -> None:
        duals, rows = self.duals[condition.slots], self.point.rows[condition]
        if condition.layout:
            duals = -condition.layout.pack(_semidefinite_part(condition.layout.unpack(-duals)))
            # Only the negative part: where no point is strictly feasible, the rest cancels a large gain.
            matrix = condition.layout.unpack(rows)
            outside = (
                rows - condition.layout.pack(_semidefinite_part(matrix)) if self.point.violation else rows
            )
            self.gain += max(float(duals @ outside), 0.0)
        elif condition.cone == Cone.NONPOSITIVE:
            duals = np.maximum(duals, 0.0)
            self.gain += float(duals @ np.maximum(rows, 0.0))
        else:
            self.gain += float(np.maximum(duals * rows, 0.0).sum())
        self.duals[condition.slots] = duals
        self.slack -= float(duals @ rows)
        self._add(condition.form, duals)

    def _add_node(self, node: Node, is_piece: bool, by_tangent: bool) -> None:
        point, function, z = self.point, node.function, self.point.inside[node]
        weights = self.residual[node.columns]
        if not is_piece:
            weights = weights * (weights * function.curvature > 0)
        if not isinstance(function, Kinked) and (is_piece or by_tangent):
            slopes, height = tangent(function, z, weights)
        elif weights.min() < 0 and isinstance(function, Kinked):
            slopes, height = self.duals[node.slots], float(weights @ point.values[node.columns])
        else:
            slopes, height = minorant(node, z, weights, self.duals[node.slots])
        height += float(slopes @ (point.arguments[node] - z))
        self.slack += float(weights @ point.values[node.columns]) - height
        self.residual[node.columns] -= weights
        self.weights[node], self.duals[node.slots] = weights, slopes
        self._add(node.argument, slopes)

    @cached_property
    def magnitudes(self) -> Array:
        """What each entry of the residual would be if its terms did not cancel."""
        total = np.zeros(self.residual.size)
        for form, duals in self.terms:
            form.add_column_energy(duals**2, total)
        return np.sqrt(total)

    @cached_property
    def curvatures(self) -> tuple[Array, Array]:
        """The Hessian's diagonal: from the atoms whose curvature is bounded near x, and from all."""
        steady, sharp = np.zeros((2, self.residual.size))
        for node, weights in self.weights.items():
            function = node.function
            # At a singular matrix the curvature is huge in one direction, and its diagonal says nothing.
            if not isinstance(function, Kinked | MatrixFraction):
                bends = np.abs(function.hessian(self.point.inside[node], weights).diagonal())
                is_sharp = edge_of(node) or min(getattr(function, "p", 2), getattr(function, "power", 2)) < 2
                node.argument.add_column_energy(
                    np.nan_to_num(bends, posinf=0.0), sharp if is_sharp else steady
                )
        return steady, steady + sharp


def _semidefinite_part(matrix: Array) -> Array:
    if not matrix.any():
        return matrix
    with suppress(np.linalg.LinAlgError):  # Far cheaper, where the duals come with a margin for round-off.
        np.linalg.cholesky(matrix)
        return matrix
    spectrum, basis = np.linalg.eigh(matrix)
    kept = spectrum < 0
    return matrix - (basis[:, kept] * spectrum[kept]) @ basis[:, kept].conj().T
