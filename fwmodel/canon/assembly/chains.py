"""Find orderings and total variation: rows and kinks on differences that join entries into paths."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from fwmodel.arrays import EPSILON, Array, Index, Mask
from fwmodel.canon.assembly.polytopes import Method
from fwmodel.canon.assembly.regions import PlacedBlock, Placement
from fwmodel.canon.assembly.regularizers import Summand
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.indices import as_slice, distinct, marked, mask_of
from fwmodel.canon.ir.kinks import Abs, Kinked, Pos
from fwmodel.canon.ir.memberships import BlockAtForm
from fwmodel.canon.ir.ranges import MOST_WRITTEN_OUT, Rows
from fwmodel.oracles.base import BlockDuals, Role
from fwmodel.oracles.chains import Chains
from fwmodel.oracles.pooling import runs_of
from fwmodel.smooth.elementwise import SQUARE

# The conditioning of a chain's multipliers grows as its length squared. From this length on, it is better
# to hold the chain in g and leave its other rows to multipliers, up to one row for so many links.
LONG_CHAIN = 50


@dataclass(frozen=True)
class Differences:
    """Row rows[k] of `source` is scale·(x[second] − x[first]), with prices on that difference."""

    source: Rows | Summand
    rows: Index
    first: Index
    second: Index
    scale: Array
    up: Array
    down: Array


def place_chains(
    placement: Placement,
    pieces: list[BlockAtForm],
    groups: list[Rows],
    summands: list[Summand],
    method: Method,
) -> tuple[list[Rows], list[Summand]]:
    """Returns the rows and summands that are left, with the bounds that the chains could not take."""
    graph = placement.graph
    sources: list[Rows | Summand] = [*groups, *summands]
    found = [part for source in sources if (part := _differences(placement, source))]
    if sum(part.rows.size for part in found) < 2:
        return groups, summands
    columns, is_last = _paths(*(np.concatenate(ends) for ends in zip(*((p.first, p.second) for p in found))))
    if not columns.size:
        return groups, summands
    paths = Paths(graph.width, columns, is_last, found)
    if (falls := paths.all(is_last | (paths.up == np.inf))).any():
        mirrored = paths.spread(2 * paths.starts + paths.counts - 1) - np.arange(columns.size)
        paths = Paths(graph.width, np.where(paths.spread(falls), columns[mirrored], columns), is_last, found)
        columns = paths.columns

    lower, upper, fits = _even_bounds(paths, placement.lower[columns], placement.upper[columns])
    takes_kink, takes_ridge, has_other_kinks = _penalties(paths, summands)
    is_in_set = paths.reads([piece.form for piece in pieces if piece.form.is_relabeling])
    is_in_row, other_rows = _other_rows(paths, groups, found)
    is_alone = paths.all(fits) & ~(is_in_row | has_other_kinks | paths.reads([part.form for part in pieces]))
    is_worth_more = method in (Method.ANY, Method.PROJECTIONS) and LONG_CHAIN * other_rows <= columns.size
    is_worth_more &= not all(isinstance(node.function, Kinked) for node in graph.nodes)
    is_chosen = is_alone | (is_worth_more & (paths.counts >= LONG_CHAIN) & ~is_in_set)
    is_chosen &= (paths.counts > 2) & (lower <= upper) & paths.all(placement.home[columns] < 0)
    if not is_chosen.any():
        return groups, summands

    is_bounded = upper - lower < np.inf
    kinds = is_bounded + 2 * takes_kink + 4 * takes_ridge
    for kind in distinct(kinds[is_chosen]):
        chosen = paths.spread(is_chosen & (kinds == kind))
        build = partial(Chains, up=paths.up[chosen], down=paths.down[chosen])
        placement.claim(
            PlacedBlock(
                columns[chosen],
                build,
                is_bounded=bool(kind & 1),
                takes_bounds=True,
                takes_kink=bool(kind & 2),
                takes_ridge=bool(kind & 4),
                takes_loss=method == Method.ANY,
            )
        )
    is_taken = paths.spread(is_chosen)
    placement.lower[columns[is_taken]] = paths.spread(lower)[is_taken]
    placement.upper[columns[is_taken]] = paths.spread(upper)[is_taken]
    placement.readers.append(partial(paths.report, is_taken))
    taken = {id(part.source): part.rows[paths.holds(is_taken, links)] for part, links, _ in paths.sources}
    groups = [
        rows.subset(marked(~mask_of(taken[id(rows)], rows.form.size))) if id(rows) in taken else rows
        for rows in groups
    ]
    summands = [
        part.subset(~mask_of(taken[id(part)], part.weights.size)) if id(part) in taken else part
        for part in summands
    ]
    if (uneven := columns[is_taken & ~fits]).size:
        groups.append(Rows(Form.of(uneven), placement.bounds.subset(uneven)))
    return groups, [part for part in summands if part.weights.size]


class Paths:
    """Columns in the order of their paths. Link i joins places i and i + 1, and has the summed prices."""

    def __init__(self, width: int, columns: Index, is_last: Mask, found: list[Differences]) -> None:
        self.width, self.columns, self.is_last = width, columns, is_last
        self.starts, self.counts = runs_of(is_last)
        place = np.full(width, -1)
        place[columns] = np.arange(columns.size)
        # Prices of rises and of falls: the kinks' alone, and with the orderings' infinities.
        self.finite, prices = np.zeros((2, 2, columns.size))
        self.sources = []
        for part in found:
            links = np.minimum(place[part.first], place[part.second])
            is_forward = links == place[part.first]
            self.sources.append((part, links, is_forward))
            for side, price in enumerate(_along(part, is_forward)):
                summed = np.bincount(links + 1, price, columns.size + 1)[1:]
                prices[side] += summed
                if isinstance(part.source, Summand):
                    self.finite[side] += summed
        self.up, self.down = prices

    def all(self, holds: Mask) -> Mask:
        return np.logical_and.reduceat(holds, self.starts)

    def spread(self, by_path: Array) -> Array:
        return by_path.repeat(self.counts)

    def is_even(self, values: Array) -> Mask:
        return self.all(values == self.spread(values[self.starts]))

    def reads(self, forms: list[Form]) -> Mask:
        """The paths that any of these forms reads."""
        is_read = np.zeros(self.width, dtype=bool)
        for form in forms:
            is_read[form.columns] = True
        return ~self.all(~is_read[self.columns])

    @staticmethod
    def holds(is_taken: Mask, links: Index) -> Mask:
        return (links >= 0) & is_taken[links]

    def report(self, is_taken: Mask, block_duals: BlockDuals, values: Array, duals: Array) -> None:
        """The kinks on a link share its multiplier as far as their prices go. An ordering takes the rest."""
        block_dual = block_duals[Role.SET][self.columns] * is_taken
        # What round-off leaves of a path's total is spread over it, and does not pile up at its end.
        totals = -np.cumsum(block_dual - self.spread(np.add.reduceat(block_dual, self.starts) / self.counts))
        priced = np.clip(totals, -self.finite[1], self.finite[0])
        price = np.where(priced > 0, self.finite[0], self.finite[1])
        shares = priced / np.where(price > 0, price, 1.0)
        for part, all_links, is_forward in self.sources:
            mine = as_slice(marked(self.holds(is_taken, all_links)))
            links, scale = all_links[mine], np.where(is_forward, part.scale, -part.scale)[mine]
            up, down = (price[mine] for price in _along(part, is_forward))
            if isinstance(part.source, Summand):
                dual = shares[links] * np.where(shares[links] > 0, up, down)
                duals[part.source.node.slots[part.rows[mine]]] += dual / scale
            else:
                dual = np.clip((totals - priced)[links], -down, up)
                part.source.ranges.report(dual / scale, duals, part.rows[mine])


def _along(part: Differences, is_forward: Mask) -> tuple[Array, Array]:
    return np.where(is_forward, part.up, part.down), np.where(is_forward, part.down, part.up)


def _differences(placement: Placement, source: Rows | Summand) -> Differences | None:
    if isinstance(source, Rows):
        form, least, most = source.form, source.ranges.least, source.ranges.most
        is_open = ((least == 0) & (most == np.inf)) | ((most == 0) & (least == -np.inf))
    elif isinstance(source.node.function, Abs | Pos):
        form = source.node.argument
        is_open = (form.offset == 0) & (source.weights > 0)
    else:
        return None
    if form.is_selection or not is_open.any() or placement.graph.has_nodes(form):
        return None
    if form.products:
        if (
            form.stored_entries > MOST_WRITTEN_OUT
            or form.take(marked(is_open)[:1]).flattened().cols.size != 2
        ):
            return None
        form = form.flattened()
    rows = marked(is_open & (form.counts == 2))
    entries = np.cumsum(form.counts)[rows] - 1
    scale = form.vals[entries]
    is_kept = np.abs(scale + form.vals[entries - 1]) <= 2 * EPSILON * np.abs(scale)
    rows, entries, scale = rows[is_kept], entries[is_kept], scale[is_kept]
    if not rows.size:
        return None
    if isinstance(source, Rows):
        above, below = np.where(most[rows] == 0, np.inf, 0.0), np.where(least[rows] == 0, np.inf, 0.0)
    else:
        above = source.weights[rows] * np.abs(scale)
        below = above * isinstance(source.node.function, Abs)
    prices = np.where(scale > 0, above, below), np.where(scale > 0, below, above)
    return Differences(source, rows, form.cols[entries - 1], form.cols[entries], scale, *prices)


def _paths(first: Index, second: Index) -> tuple[Index, Mask]:
    """The columns of the components that are paths, in order, and which of them are last. first < second."""
    width = int(second.max()) + 1
    if (second - first == 1).all():
        has_next = mask_of(first, width)
        columns = marked(has_next | mask_of(second, width))
        return columns, ~has_next[columns]
    links = sp.csr_array((np.ones(first.size), (first, second)), shape=(width + 1, width + 1))
    degrees = np.diff(links.indptr) + np.bincount(links.indices, minlength=width + 1)
    if not (degrees == 1).any():
        return first[:0], first[:0] > 0
    labels = connected_components(links, directed=False)[1]
    ends = marked((degrees == 1) & (np.bincount(labels, degrees > 2)[labels] == 0))
    heads = ends[np.unique(labels[ends], return_index=True)[1]]
    # One search, from an extra node that leads to an end of each path, walks along them all.
    links = links + sp.csr_array(
        (np.ones(heads.size), (heads, np.full(heads.size, width))), shape=links.shape
    )
    order = breadth_first_order(links, width, directed=False, return_predecessors=False)[1:]
    columns = order[np.argsort(labels[order], kind="stable")].astype(np.int64)
    return columns, np.diff(labels[columns], append=-1) != 0


def _even_bounds(paths: Paths, lower: Array, upper: Array) -> tuple[Array, Array, Mask]:
    """The bounds that hold all along each path, and the entries whose own are no tighter."""
    rises, starts = paths.all(paths.is_last | (paths.down == np.inf)), paths.starts
    least = np.where(rises, lower[starts], np.minimum.reduceat(lower, starts))
    most = np.where(rises, upper[paths.is_last], np.maximum.reduceat(upper, starts))
    return least, most, (lower <= paths.spread(least)) & (upper >= paths.spread(most))


def _penalties(paths: Paths, summands: list[Summand]) -> tuple[Mask, Mask, Mask]:
    """The paths that can take their entries' kinks, those that can take squares, and those with others."""
    has_kink, is_uneven, is_ridge_uneven, is_shaped = np.zeros((4, paths.starts.size), dtype=bool)
    curvature = np.zeros(paths.columns.size)
    for summand in summands:
        function, form = summand.node.function, summand.node.argument
        if not form.is_selection or not (isinstance(function, Kinked) or function == SQUARE):
            continue
        is_read = paths.reads([form])
        if function.width > 1:
            is_shaped |= is_read
            continue

        def along(values: Array, form: Form = form) -> Array:
            return np.bincount(form.cols, values, paths.width)[paths.columns]

        if function == SQUARE:
            share = along(summand.weights * form.vals**2)
            is_plain = form.is_relabeling and summand.weights.min() > 0
            curvature += share if is_plain else np.where(paths.spread(is_read), np.nan, 0.0)
            is_ridge_uneven |= ~paths.is_even(share)
        else:
            slopes = summand.weights * (np.abs(form.vals) if function == Abs() else form.vals)
            is_even = paths.is_even(along(slopes)) & paths.is_even(along(form.offset / form.vals))
            has_kink |= is_read
            is_uneven |= is_read & ~(is_even & form.is_relabeling)
    takes_kink = has_kink & ~is_uneven
    return takes_kink, paths.all(curvature > 0) & ~(takes_kink & is_ridge_uneven), is_uneven | is_shaped


def _other_rows(paths: Paths, groups: list[Rows], found: list[Differences]) -> tuple[Mask, int]:
    """The paths that rows other than their links read, and the number of such rows."""
    links, forms = {id(part.source): part.rows for part in found}, []
    for rows in groups:
        form = rows.form
        forms.append(form.take(marked(~mask_of(links[id(rows)], form.size))) if id(rows) in links else form)
    is_on_path = mask_of(paths.columns, paths.width)
    count = sum(
        form.size * is_on_path[form.columns].any()
        if form.products
        else form.rows_with(is_on_path[form.cols]).sum()
        for form in forms
    )
    return paths.reads(forms), int(count)
