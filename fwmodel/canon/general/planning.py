"""Whether a library's oracle or the method of multipliers goes first, by counted work."""

from typing import NamedTuple

import numpy as np

from fwmodel.canon.general.skeleton import own_terms
from fwmodel.canon.ir.domains import edge_of
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.indices import marked
from fwmodel.canon.ir.kinks import Abs, Kinked, Largest, Norm, OfSpectrum, Pos, SortedSum
from fwmodel.model import Model
from fwmodel.oracles.flows import Flows
from fwmodel.oracles.general.libraries import LARGEST_INTERIOR_ORDER, SPARSE_COLUMN, libraries_for
from fwmodel.oracles.layouts import Symmetric
from fwmodel.smooth.elementwise import SQUARE
from fwmodel.smooth.grouped import PowerMean, RelativeEntropy
from fwmodel.smooth.matrix import MatrixFraction, TraceOf
from fwmodel.smooth.quadratic import Quadratic

# Work is counted in the multiply-adds of one factorization. Writing out more entries would take gigabytes.
MOST_ENTRIES, MOST_WORK = 2e7, 1e12
# Below this, a whole library solve takes less time than the interpreter spends on the multipliers' rounds.
SMALL_WORK = 2e6
# A dense polyhedron with no further variables is factored by BLAS, which is this much faster.
DENSE_SPEEDUP = 30
# Rows of up to this many entries, on average, keep a factorization sparse.
SPARSE_ROW = 30
# Sparse data in f beyond this may fill a factorization in, and costs our own route only its products.
MOST_SPARSE_DATA = 1e5
# So few multipliers win over a simple set that is so large.
FEW_MULTIPLIERS, LARGE_SET = 30, 1000
# Exponential and power cones take this many times the steps of a quadratic program, and each this much work.
CONIC_SLOWDOWN, CONE_WORK = 10, 3000
# An entry that links a chain is in no more rows than this.
LINK_ENTRIES = 4
# Our own route gets this many iterations, and more while they cost less than the library would.
LEAST_BUDGET, WORK_OF_AN_ITERATION = 60, 1e6


class Plan(NamedTuple):
    """`budget` is the iterations after which our own oracles give way. `library` is the first to be tried.

    `is_cheap` says that a factorization is small or sparse. It is set only for a plan without a model.
    """

    goes_first: bool
    budget: float
    library: str
    is_cheap: bool = False


def plan_for(graph: Graph, model: Model | None) -> Plan | None:
    """None if the data cannot be written out. Without a model, presolve has found no feasible point."""
    shapes = [_shape(form) for form in graph.forms()]
    for node in graph.nodes:
        if isinstance(node.function, Quadratic):
            shapes.append((node.function.matrix.stored_entries, node.function.width))
        elif isinstance(node.function, SortedSum):
            # Each drop in the weights takes a row of three entries for each entry of the argument.
            shapes.append((3 * node.slots.size * marked(node.function.drops).size, node.slots.size))
    entries = sum(count for count, _ in shapes)
    if entries > MOST_ENTRIES:
        return None
    work = sum(count**2 / side for count, side in shapes) + sum(map(_cone_work, _orders(graph)))
    if work > MOST_WORK:
        return None
    is_linear = all(isinstance(node.function, Kinked) for node in graph.nodes)
    is_sparse = entries <= SPARSE_COLUMN * graph.width
    rows = sum(form.size if form.products else np.count_nonzero(form.counts > 1) for form in graph.forms())
    library = libraries_for(
        _is_polyhedral(graph), max(_orders(graph), default=0), is_linear and is_sparse, int(rows)
    )[0]
    is_dense = library == "PIQP" and _is_dense_program(graph, entries)
    is_small = work <= SMALL_WORK * (DENSE_SPEEDUP if is_dense else 1)
    if model is None:
        return Plan(True, LEAST_BUDGET, library, is_small or work <= SPARSE_ROW * entries)
    budget = LEAST_BUDGET + work / WORK_OF_AN_ITERATION
    for block in model.blocks.blocks:
        if isinstance(block, Flows) and model.smooth.terms:
            # One network is quick to factor. A cost that ties several together fills the factors in.
            return Plan(block.origins.size == 1, budget * block.origins.size, library)
    multipliers = sum(coupling.block.size for coupling in model.couplings)
    is_simple = not any(isinstance(node.function, SortedSum) for node in graph.nodes)
    is_large = model.size > LARGE_SET or _work_with_domains(graph, work) > SMALL_WORK
    are_few = not multipliers or (multipliers <= FEW_MULTIPLIERS and is_large and is_simple)
    data = sum(term.map.stored_entries - term.offset.size for term in model.smooth.terms)
    is_cheap = is_small or (work <= SPARSE_ROW * entries and data <= MOST_SPARSE_DATA)
    is_hard = _has_many_apexes(graph) or _has_dense_chain(graph, entries)
    return Plan((is_cheap or is_hard) and not are_few, budget, library)


def _work_with_domains(graph: Graph, work: float) -> float:
    """A library holds each logarithm, root or entropy of f in a cone. Zero if f has none."""
    cones = sum(node.columns.size for node in own_terms(graph) if edge_of(node))
    return CONIC_SLOWDOWN * work + CONE_WORK * cones if cones else 0.0


def _has_many_apexes(graph: Graph) -> bool:
    """Exponential and power cones, as in EVaR, have kinks there that stall the multipliers."""
    nodes = graph.descendants(*(condition.form for condition in graph.conditions))
    perspectives = [node for node in nodes if isinstance(node.function, RelativeEntropy | PowerMean)]
    return sum(node.columns.size for node in perspectives) > FEW_MULTIPLIERS


def _has_dense_chain(graph: Graph, entries: float) -> bool:
    """Whether most of the data is in rows that each tie one entry to the next, as drawdowns do."""
    for form in (condition.form for condition in graph.conditions):
        if 2 * form.stored_entries > entries and form.cols.size:
            is_link = (np.bincount(form.cols)[form.cols] <= LINK_ENTRIES) & (graph.owner[form.cols] < 0)
            return int(np.count_nonzero(np.bincount(form.rows, is_link) > 1)) > FEW_MULTIPLIERS
    return False


def _is_polyhedral(graph: Graph) -> bool:
    own = own_terms(graph)
    return not _orders(graph) and all(
        isinstance(function := node.function, Abs | Pos | Largest | SortedSum)
        or (isinstance(function, Norm) and function.p in (1, np.inf))
        or (node in own and not edge_of(node))
        for node in graph.nodes
    )


def _is_dense_program(graph: Graph, entries: float) -> bool:
    """Whether one quadratic program solves it, in so few variables that the data fills its matrix."""
    curved = [node for node in graph.nodes if not isinstance(node.function, Kinked)]
    is_quadratic = all(node.function == SQUARE or isinstance(node.function, Quadratic) for node in curved)
    return is_quadratic and (graph.width - sum(node.columns.size for node in curved)) ** 2 <= 2 * entries


def _shape(form: Form) -> tuple[float, float]:
    """The entries, and the longer side. A dense matrix takes their square over it to factor."""
    entries = form.stored_entries
    width = max((columns.size for _, columns in form.products), default=int(form.counts.max(initial=0)))
    return entries, max(form.size, width, 1)


def _orders(graph: Graph) -> list[int]:
    """Of the semidefinite cones that the graph would need."""
    orders = [part.layout.rank * (1 + part.layout.is_complex) for part in graph.conditions if part.layout]
    for node in graph.nodes:
        if isinstance(function := node.function, OfSpectrum):
            layout = function.layout
            order = layout.rank if isinstance(layout, Symmetric) else layout.height + layout.width
            orders.append(order * (1 + layout.is_complex))
        elif isinstance(function, TraceOf | MatrixFraction):
            orders += [2 * function.order] * node.columns.size
    return orders


def _cone_work(order: int) -> float:
    """An interior point method factors the cone's whole triangle. SCS takes many eigendecompositions."""
    return (
        min((order**2 / 2) ** 3 / 3, 300.0 * order**3)
        if order > LARGEST_INTERIOR_ORDER
        else (order**2 / 2) ** 3 / 3
    )
