"""Find a network: equalities that conserve nonnegative flows, each commodity's from one origin or to one."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fwmodel.arrays import EPSILON, Array, Index
from fwmodel.canon.assembly.regions import Placement
from fwmodel.canon.assembly.regularizers import Summand
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.indices import marked
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.ranges import MOST_WRITTEN_OUT, SLACK, Rows
from fwmodel.oracles.base import BlockDuals, Role
from fwmodel.oracles.flows import Flows

# Below this many arcs, setting up costs as much as the general methods take.
SMALLEST_NETWORK = 50


def place_flows(placement: Placement, groups: list[Rows], summands: list[Summand], linear: Array) -> bool:
    """Whether the network took the rows. It takes all rows and all columns, or none."""
    graph, forms = placement.graph, [rows.form for rows in groups]
    if not 2 * SMALLEST_NETWORK <= sum(form.stored_entries for form in forms) <= MOST_WRITTEN_OUT:
        return False
    if sum(form.size for form in forms) < 3 or not all(map(_may_conserve, groups)):
        return False
    columns = marked(graph.owner[: graph.width] == -1)
    if placement.blocks or placement.lower[columns].any():
        return False
    if any(isinstance(summand.node.function, Kinked) for summand in summands):
        return False
    form = stack([form.flattened() for form in forms])
    if not (found := _incidence(form, graph.width)):
        return False
    ends, scale = found
    tails, heads = ends[:, columns]
    totals = np.concatenate([rows.ranges.least for rows in groups]) / scale
    if not (network := _network(tails, heads, totals, placement.upper[columns])):
        return False
    flows, signs, grounds = network
    # Then a cycle never pays, so the flows without one hold an optimum, and shortest paths exist.
    is_rising = linear[columns].min() >= 0 and all(_rises(placement, summand) for summand in summands)
    if not ((is_rising or not flows.has_cycles) and flows.reaches_all):
        return False

    placement.claim_whole(columns, flows)
    placement.lower[columns], placement.upper[columns] = -np.inf, np.inf

    def read(block_duals: BlockDuals, values: Array, duals: Array) -> None:
        cost = -block_duals[Role.SET][columns]
        distances = flows.shortest(cost).distances
        row_duals = (distances[grounds] - distances[: form.size]) * signs / scale
        for rows, block_dual in zip(groups, np.split(row_duals, np.cumsum([part.size for part in forms]))):
            rows.ranges.report(block_dual, duals)
        slack = cost + distances[flows.tails] - distances[flows.heads]
        is_closed = placement.bounds.most[columns] == 0
        placement.bounds.report(-np.where(is_closed, slack, np.maximum(slack, 0.0)), duals, columns)

    placement.readers.append(read)
    return True


def _may_conserve(rows: Rows) -> bool:
    """A look at the first row spares most other models the rest."""
    if not rows.form.size:
        return True
    if (rows.ranges.least != rows.ranges.most).any():
        return False
    sizes = np.abs(rows.form.take(np.zeros(1, dtype=np.int64)).flattened().vals)
    return bool((sizes == sizes[:1]).all())


def _incidence(form: Form, width: int) -> tuple[Index, Array] | None:
    """The rows that each column leaves and enters, or −1, if row r is scale[r]·(inflow − outflow)."""
    counts = np.bincount(form.cols, minlength=width)
    scale = np.abs(form.vals[np.cumsum(form.counts) - 1])
    if counts.max() != 2 or (np.abs(form.vals) != scale[form.rows]).any():
        return None
    if (is_alike := np.abs(np.bincount(form.cols, np.sign(form.vals), width)) == 2).any():
        # Rows written the other way round. Node r + size stands for row r negated.
        entries = marked(counts[form.cols] == 2)
        first, second = entries[np.argsort(form.cols[entries], kind="stable")].reshape(-1, 2).T
        starts, stops = form.rows[first], form.rows[second] + form.size * is_alike[form.cols[first]]
        mirrored = np.concatenate([starts, starts + form.size]), np.append(stops, stops + form.size)
        labels = _components(mirrored[0], mirrored[1] % (2 * form.size), 2 * form.size).reshape(2, -1)
        if (labels[0] == labels[1]).any():
            return None
        scale = scale * np.sign(labels[0] - labels[1])
    ends = np.full((2, width), -1)
    ends[(form.vals * scale[form.rows] > 0).astype(np.int64), form.cols] = form.rows
    return ends, scale


def _components(first: Index, second: Index, count: int) -> Index:
    links = sp.csr_array((np.ones(first.size), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def _network(tails: Index, heads: Index, totals: Array, upper: Array) -> tuple[Flows, Array, Index] | None:
    """Also, for each row: −1 if its commodity's arcs are turned round, and its commodity's ground.

    A ground is the node whose row the others imply, and which a model may leave out.
    """
    is_inner = (tails >= 0) & (heads >= 0)
    labels = _components(tails[is_inner], heads[is_inner], totals.size)
    count = int(labels.max()) + 1
    commodities = labels[np.maximum(tails, heads)]
    tails, heads = (np.where(ends >= 0, ends, totals.size + commodities) for ends in (tails, heads))
    demands, nodes = np.append(totals, -np.bincount(labels, totals)), np.append(labels, np.arange(count))
    whole = np.bincount(nodes, np.abs(demands)) / 2
    noise = np.append(np.full(totals.size, 4 * EPSILON), np.full(count, SLACK)) * whole[nodes]
    demands[np.abs(demands) <= noise] = 0.0
    sources, sinks = (np.bincount(nodes, sign * demands > 0) for sign in (-1, 1))
    if (np.minimum(sources, sinks) > 1).any() or not demands.any():
        return None
    if ((upper > 0) & (upper < whole[commodities] * (1 - SLACK))).any():
        return None
    signs = np.where(sources > 1, -1.0, 1.0)
    is_turned, demands = signs[commodities] < 0, demands * signs[nodes]
    tails, heads = np.where(is_turned, heads, tails), np.where(is_turned, tails, heads)
    # A commodity with no demand keeps its arcs open, so that their costs are checked like the others.
    upper = np.where(upper > 0, np.where(whole > 0, whole, whole.max())[commodities], 0.0)
    flows = Flows(tails, heads, upper, demands, marked(demands < 0))
    return (flows, signs[labels], totals.size + labels) if upper.any() else None


def _rises(placement: Placement, summand: Summand) -> bool:
    """Whether no entry of its gradient is negative at any nonnegative point."""
    node, graph = summand.node, placement.graph
    if graph.has_nodes(node.argument) or node.argument.stored_entries > MOST_WRITTEN_OUT:
        return False
    if not node.is_divisible:
        return False
    form = node.argument.flattened()
    trend = node.function.trend(*graph.interval(form, placement.lower, placement.upper))
    signs = trend * summand.weights.repeat(node.function.width)
    return bool((signs[form.rows] * form.vals > 0).all())
