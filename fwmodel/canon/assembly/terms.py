"""Smooth nodes as terms of f, smooth rows as couplings, and the barriers of both."""

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Index
from fwmodel.canon.assembly.regularizers import Summand
from fwmodel.canon.ir.domains import domain_of
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import MOST_UNMERGED, Graph
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.ir.values import packed_symmetric
from fwmodel.linear import Sparse
from fwmodel.model import Barrier, Coupling
from fwmodel.oracles.base import Block
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.spectral import Spectral
from fwmodel.smooth.composite import Composite, Stage
from fwmodel.smooth.quadratic import Quadratic
from fwmodel.smooth.terms import QuadraticTerm, Term

WIDEST_JOINED = 100


def joined_quadratics(graph: Graph, summands: list[Summand]) -> list[Summand]:
    """Small convex quadratic forms, such as the stage costs of a loop, as one with a sparse matrix."""
    blocks = {
        summand: summand.weights[0] * function.matrix.to_dense()
        for summand in summands
        if isinstance(function := summand.node.function, Quadratic)
        and function.width <= WIDEST_JOINED
        and function.curvature * summand.weights[0] > 0
        and not graph.has_nodes(summand.node.argument)
    }
    if len(blocks) <= MOST_UNMERGED:
        return summands
    nodes = [summand.node for summand in blocks]
    joined = Node(
        Quadratic(Sparse(sp.block_diag(list(blocks.values()), format="csr"))),
        stack([node.argument for node in nodes]),
        nodes[0].columns,
        np.concatenate([node.slots for node in nodes]),
    )
    return [summand for summand in summands if summand not in blocks] + [Summand(joined, np.ones(1))]


class Assembler:
    """Turns forms over the graph's columns into maps on x, where column j is x[position[j]]."""

    def __init__(self, graph: Graph, order: Index) -> None:
        self.graph, self.size = graph, order.size
        self.position = np.full(graph.width, -1)
        self.position[order] = np.arange(order.size)

    def term(self, summand: Summand) -> Term:
        node = summand.node
        function, argument = node.function, node.argument
        assert not isinstance(function, Kinked)
        if self.graph.has_nodes(argument):
            function, argument = self._composite(
                Form.of(node.columns), [*self.graph.descendants(argument), node], function.limits
            )
        parts = (
            summand.weights,
            argument.to_map(self.position, self.size),
            argument.offset,
            self.graph.label_of(node.slots),
        )
        return QuadraticTerm(function, *parts) if isinstance(function, Quadratic) else Term(function, *parts)

    def coupling(self, block: Block, form: Form, is_constraint: bool, label: object) -> Coupling:
        inner = None
        if self.graph.has_nodes(form):
            inner, form = self._composite(form, self.graph.descendants(form), (-np.inf, np.inf))
        return Coupling(
            block, form.to_map(self.position, self.size), form.offset, inner, is_constraint, label
        )

    def barriers(self, nodes: list[Node]) -> list[Barrier]:
        """Affine ones first: the others are finite only inside them."""
        barriers = []
        for node in nodes:
            if not (domain := domain_of(node)):
                continue
            form, inward = domain.form, np.ones(domain.order or domain.form.size)
            cone: Block = Separable(np.zeros(inward.size), np.full(inward.size, np.inf))
            forms = [form]
            if domain.order:
                matrices = np.arange(form.size).reshape(-1, domain.order**2)
                forms, layouts = zip(*(packed_symmetric(form.take(rows), domain.order) for rows in matrices))  # type: ignore[assignment]
                cone = Spectral(cone, layouts[0], "semidefinite cone")
                inward = np.concatenate([inward, np.zeros(layouts[0].size - domain.order)])
            label = self.graph.label_of(node.slots)
            barriers += [
                Barrier(self.coupling(cone, part, True, label), inward, domain.is_closed) for part in forms
            ]
        return sorted(barriers, key=lambda barrier: barrier.cone.inner is not None)

    def _composite(
        self, root: Form, nodes: list[Node], limits: tuple[float, float]
    ) -> tuple[Composite, Form]:
        """The function that gives `root`, and the affine form that it takes."""
        owner, outputs = self.graph.owner, np.concatenate([node.columns for node in nodes])
        place = np.full(self.graph.width, -1)
        place[outputs] = np.arange(outputs.size)

        def halves(form: Form) -> tuple[Form, Form]:
            inner = owner[form.cols] >= 0
            return form.only(~inner), Form(
                np.zeros(form.size), (form.rows[inner], form.cols[inner], form.vals[inner])
            )

        stages, affine, read, written = [], [], 0, 0
        for node in nodes:
            assert not isinstance(node.function, Kinked)
            direct, fed = halves(node.argument)
            reads, writes = slice(read, read + direct.size), slice(written, written + node.columns.size)
            stages.append(
                Stage(
                    node.function, reads, None if fed.is_constant else fed.to_map(place, outputs.size), writes
                )
            )
            affine.append(direct)
            read, written = reads.stop, writes.stop
        direct, fed = halves(root)
        extra = [direct] * bool(direct.offset.any() or not direct.is_constant)
        reads = slice(read, read + direct.size)
        return Composite(stages, fed.to_map(place, outputs.size), reads if extra else None, limits), stack(
            affine + extra
        )
