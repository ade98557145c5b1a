"""Split a presolved graph into f, g and h."""

from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.assembly.chains import place_chains
from fwmodel.canon.assembly.flows import place_flows
from fwmodel.canon.assembly.polytopes import Method, place_polytopes
from fwmodel.canon.assembly.ranked import place_ranked
from fwmodel.canon.assembly.regions import Placement, Reader
from fwmodel.canon.assembly.regularizers import Regularizers, Summand
from fwmodel.canon.assembly.semidefinite import place_elliptope
from fwmodel.canon.assembly.terms import Assembler, joined_quadratics
from fwmodel.canon.assembly.transport import place_transport
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.indices import distinct, marked
from fwmodel.canon.ir.kinks import Kinked, is_euclidean, l1_penalty
from fwmodel.canon.ir.memberships import BlockAtForm, Report, constraint_pieces, passing_to
from fwmodel.canon.ir.ranges import Rows, collect, drop_redundant
from fwmodel.model import Model
from fwmodel.oracles.base import Block, BlockDuals, Role
from fwmodel.oracles.groups import Groups
from fwmodel.oracles.product import Product
from fwmodel.oracles.separable import Separable
from fwmodel.smooth.terms import Smooth


@dataclass(frozen=True)
class Assembly:
    """x[i] is column order[i]. `readers` take g's duals, and `reports` h's multipliers."""

    model: Model
    order: Index
    readers: list[Reader]
    reports: list[Report]
    term_slots: list[Index]


def assemble(
    graph: Graph, given: list[tuple[Index, Block]], method: Method, libraries: bool, general: bool
) -> Assembly:
    """`given` holds the sets that the user supplied as oracles. `libraries` allows those that call one.

    `general` says that the solve may go to a general set.
    """
    bounds, groups = collect(graph)
    groups = [drop_redundant(graph, rows, bounds.least, bounds.most) for rows in groups]
    pieces, smooth_rows = constraint_pieces(graph)
    placement = Placement(graph, bounds)
    for columns, block in given:
        placement.claim_whole(columns, block)
    summands, linear = _summands(graph)
    if method == Method.ANY and not (pieces or smooth_rows):
        is_held = place_transport(placement, groups, summands, libraries)
        groups = [] if is_held or place_flows(placement, groups, summands, linear) else groups
    pieces, groups, summands = place_ranked(placement, pieces, groups, summands)
    groups, summands = place_chains(placement, pieces, groups, summands, method)
    if method == Method.ANY:
        pieces = place_elliptope(placement, pieces, groups)
    if libraries:
        pieces, groups = place_polytopes(placement, pieces, groups, method, general)
    pieces, groups = _place_sets(placement, pieces, groups)

    regularizers = Regularizers(placement, linear)
    kinked = [summand for summand in summands if isinstance(summand.node.function, Kinked)]
    smooth = [summand for summand in summands if not isinstance(summand.node.function, Kinked)]
    pieces += _place_kinks(regularizers, kinked)
    placement.enclose(pieces)
    groups += _homeless_bounds(placement)
    is_coupled = bool(pieces or smooth_rows or any(rows.form.size for rows in groups))
    loss = None if is_coupled or linear.any() else _sole_loss(placement, smooth)

    def stays_in_f(summand: Summand) -> bool:
        # With a curved penalty in g, the oracle's answers would not be vertices of the set.
        return summand is loss or (method == Method.VERTICES and _is_over_bounded(placement, summand))

    smooth = [left for part in smooth if (left := part if stays_in_f(part) else regularizers.absorb(part))]

    _fix_unread(placement)
    blocks, order = _blocks(regularizers)
    if groups:
        lower, upper = placement.lower.copy(), placement.upper.copy()
        lower[order], upper[order] = blocks.extent()
        pieces += [
            _as_piece(graph, rows)
            for group in groups
            if (rows := drop_redundant(graph, group, lower, upper)).form.size
        ]
    for condition in smooth_rows:
        below = Separable(np.full(condition.form.size, -np.inf), np.zeros(condition.form.size))
        pieces.append(
            BlockAtForm(
                below, condition.form, True, graph.label_of(condition.slots), passing_to(condition.slots)
            )
        )

    assembler = Assembler(graph, order)
    nested = graph.descendants(
        *(summand.node.argument for summand in smooth), *(part.form for part in smooth_rows)
    )
    terms = joined_quadratics(graph, smooth)
    model = Model(
        Smooth(
            tuple(map(assembler.term, terms)),
            linear[order],
            float(graph.objective.offset[0]) + regularizers.constant,
        ),
        blocks,
        tuple(
            assembler.coupling(piece.block, piece.form, piece.is_constraint, piece.label) for piece in pieces
        ),
        tuple(assembler.barriers(nested + [summand.node for summand in smooth])),
    )

    # The readers outlive the solve, and the outputs of nodes have no bounds to report.
    limits = bounds.first(min(order.max(initial=0) + 1, graph.width))

    def read_bounds(block_duals: BlockDuals, values: Array, duals: Array) -> None:
        limits.report(block_duals[Role.BOUNDS][: limits.least.size], duals)

    return Assembly(
        model,
        order,
        [read_bounds, *placement.hand_over_readers()],
        [piece.report for piece in pieces],
        [term.node.slots for term in terms],
    )


def _place_sets(
    placement: Placement, pieces: list[BlockAtForm], groups: list[Rows]
) -> tuple[list[BlockAtForm], list[Rows]]:
    """Sets that bound their columns go first, since a bounded g gives a proved gap."""
    groups = [rows for rows in groups if rows.form.size]
    listed = groups.pop(0) if groups and not groups[0].form.products else None
    left = []
    for piece in pieces:
        is_placed, listed = placement.place_semidefinite(piece, listed)
        left += [] if is_placed else [piece]
    if listed and listed.form.size:
        listed = placement.place_budgets(listed, only_bounded=True)
    left = [piece for piece in left if not placement.place_ball(piece)]
    left = [piece for piece in left if not placement.place_ellipsoid(piece)]
    if listed and listed.form.size:
        listed = placement.place_budgets(listed, only_bounded=False)
    left = [piece for piece in left if not placement.place_as_it_is(piece)]
    return left, ([listed] if listed and listed.form.size else []) + groups


def _summands(graph: Graph) -> tuple[list[Summand], Array]:
    """The objective's nonlinear parts, and its linear coefficients by column."""
    coefficients = np.zeros(graph.width)
    graph.objective.pull_back(np.ones(1), coefficients)
    summands = []
    for node in (graph.nodes[position] for position in graph.nodes_in(graph.objective)):
        summand = Summand(node, coefficients[node.columns])
        summands.append(summand.subset(summand.weights != 0) if node.is_divisible else summand)
        coefficients[node.columns] = 0.0
    return summands, coefficients


def _place_kinks(regularizers: Regularizers, kinked: list[Summand]) -> list[BlockAtForm]:
    """Group and spectral penalties need their columns to themselves, so they choose first."""
    placement, left = regularizers.placement, []
    groups = [
        summand
        for summand in kinked
        if is_euclidean(summand.node.function) and summand.node.argument.is_relabeling
    ]
    if len(groups) > 1 and placement.place_as_it_is(_group_penalty(placement.graph, groups)):
        kinked = [summand for summand in kinked if summand not in groups]
    for summand in sorted(kinked, key=lambda summand: summand.node.function.width == 1):
        is_entrywise = summand.node.function.width == 1
        if rest := regularizers.absorb(summand) if is_entrywise else summand:
            node = rest.node
            assert isinstance(node.function, Kinked)
            label = placement.graph.label_of(node.slots)
            piece = BlockAtForm(
                node.function.penalty(rest.weights), node.argument, False, label, passing_to(node.slots)
            )
            left += [piece] if is_entrywise or not placement.place_as_it_is(piece) else []
    return left


def _group_penalty(graph: Graph, summands: list[Summand]) -> BlockAtForm:
    """Euclidean norms of any lengths, as one block."""
    nodes, weights = [part.node for part in summands], np.concatenate([part.weights for part in summands])
    counts = np.concatenate([np.full(node.columns.size, node.function.width) for node in nodes])
    slots, form = np.concatenate([node.slots for node in nodes]), stack([node.argument for node in nodes])
    return BlockAtForm(
        Groups(l1_penalty(weights, weights), counts), form, False, graph.label_of(slots), passing_to(slots)
    )


def _homeless_bounds(placement: Placement) -> list[Rows]:
    """Bounds on the columns of a block that cannot hold them."""
    groups = []
    for columns in (placed.columns for placed in placement.blocks if not placed.takes_bounds):
        columns = columns[np.isfinite(placement.lower[columns]) | np.isfinite(placement.upper[columns])]
        if columns.size:
            groups.append(Rows(Form.of(columns), placement.bounds.subset(columns)))
    return groups


def _sole_loss(placement: Placement, smooth: list[Summand]) -> Summand | None:
    """A distance to a point over a bounded set is the loss, and stays in f, though g could take it."""
    if not smooth or not all(
        summand.is_uniformly_convex and not placement.graph.has_nodes(summand.node.argument)
        for summand in smooth
    ):
        return None
    homes = distinct(placement.home[smooth[0].node.argument.cols])
    if homes[0] >= 0 and all(placement.blocks[home].takes_loss for home in homes):
        return None
    return smooth[0] if _is_over_bounded(placement, smooth[0]) else None


def _is_over_bounded(placement: Placement, summand: Summand) -> bool:
    columns = summand.node.argument.cols
    is_bounded = np.array([placed.is_bounded for placed in placement.blocks] + [False])[
        placement.home[columns]
    ]
    return bool((is_bounded | (placement.upper - placement.lower < np.inf)[columns]).all())


def _fix_unread(placement: Placement) -> None:
    """A column that only bounds mention would cost the proof of optimality, by being unbounded."""
    graph = placement.graph
    is_unread = (graph.owner[: graph.width] == -1) & (placement.home < 0)
    is_unread[graph.objective.columns] = False
    for form in [node.argument for node in graph.nodes] + [
        part.form for part in graph.conditions if not part.form.is_selection or part.layout
    ]:
        is_unread[form.columns] = False
    if (unread := marked(is_unread)).size:
        nearest = np.clip(0.0, placement.lower[unread], placement.upper[unread])
        placement.lower[unread] = placement.upper[unread] = nearest


def _blocks(regularizers: Regularizers) -> tuple[Product, Index]:
    placement = regularizers.placement
    parts = [(placed.columns, placed.build(regularizers.base(placed.columns))) for placed in placement.blocks]
    rest = marked((placement.graph.owner[: placement.graph.width] == -1) & (placement.home < 0))
    if rest.size:
        base = regularizers.base(rest)
        # Entries with a linear oracle, with a level set, and with neither are certified in different ways.
        kinds = np.where(
            base.held, regularizers.exponent[rest], -1.0 - ((regularizers.up + regularizers.down)[rest] > 0)
        )
        for kind in np.unique(kinds)[::-1]:
            columns = rest[kinds == kind]
            parts.append((columns, base if columns.size == rest.size else regularizers.base(columns)))
    parts.sort(key=lambda part: part[0][0])
    order = np.concatenate([rest[:0]] + [columns for columns, _ in parts])
    return Product([block for _, block in parts]), order


def _as_piece(graph: Graph, rows: Rows) -> BlockAtForm:
    """A finite limit goes into the offset, where it shows the row's scale."""
    least, most = rows.ranges.least, rows.ranges.most
    limit = np.where(np.abs(least) < np.abs(most), least, most)
    block = Separable(least - limit, most - limit)
    return BlockAtForm(
        block,
        rows.form.shifted(-limit),
        True,
        graph.label_of(np.maximum(*rows.ranges.slots)),
        lambda dual, values, duals: rows.ranges.report(dual, duals),
    )
