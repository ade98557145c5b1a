"""Name the sets: give each column to at most one block of g. What finds no place is left for h."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fwmodel.arrays import EPSILON, Array, Index, is_uniform, row_norms
from fwmodel.canon.ir.domains import domain_of, is_kept_definite
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.indices import distinct, is_distinct, marked
from fwmodel.canon.ir.memberships import BlockAtForm
from fwmodel.canon.ir.ranges import SLACK, Ranges, Rows
from fwmodel.errors import Infeasible
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Block, BlockDuals, Role
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.epigraph import Epigraph
from fwmodel.oracles.layouts import Symmetric
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.spectral import Spectral
from fwmodel.oracles.transformed import Rescaled, Rotated
from fwmodel.threads import threads_for

LARGEST_ELLIPSOID = 1500

# Takes the blocks' duals by column, the columns' values, and the slots' duals to fill in.
Reader = Callable[[BlockDuals, Array, Array], None]


@dataclass
class PlacedBlock:
    """`build` makes the block from its columns' bounds and separable penalties, as far as it takes them."""

    columns: Index
    build: Callable[[Separable], Block]
    is_bounded: bool
    takes_bounds: bool = False
    takes_kink: bool = False
    takes_curved: bool = False
    # Only a block that takes bounds is offered a ridge.
    takes_ridge: bool = True
    # Whether the oracle is so dear that it should take even the loss, and answer in one call.
    takes_loss: bool = False


class Placement:
    """`home` holds each column's place in `blocks`, or −1."""

    def __init__(self, graph: Graph, bounds: Ranges) -> None:
        self.graph, self.bounds = graph, bounds
        self.lower, self.upper = bounds.least.copy(), bounds.most.copy()
        self.blocks: list[PlacedBlock] = []
        self.readers: list[Reader] = []
        self.home = np.full(graph.width, -1, dtype=np.int32)

    def hand_over_readers(self) -> list[Reader]:
        """They outlive the solve and may refer to this, so it lets go of them and of its vectors."""
        readers, self.readers, self.blocks = self.readers, [], []
        del self.lower, self.upper, self.home
        return readers

    def is_vacant(self, columns: Index) -> bool:
        return bool(self.home[columns].max() < 0)

    def is_unbounded(self, columns: Index) -> bool:
        return bool(self.lower[columns].max() == -np.inf and self.upper[columns].min() == np.inf)

    def claim(self, placed: PlacedBlock) -> None:
        self.home[placed.columns] = len(self.blocks)
        self.blocks.append(placed)

    def claim_whole(self, columns: Index, block: Block) -> None:
        """A block that takes neither bounds nor penalties."""
        self.claim(PlacedBlock(columns, lambda base: block, block.has_linear_oracle))

    def place_semidefinite(self, piece: BlockAtForm, rows: Rows | None) -> tuple[bool, Rows | None]:
        """With a row that limits the trace, the cone becomes a spectraplex."""
        block, form = piece.block, piece.form
        is_cone = isinstance(block, Spectral) and isinstance(block.layout, Symmetric) and piece.is_constraint
        if not is_cone:
            return False, rows
        assert isinstance(block, Spectral) and isinstance(block.inner, Separable)
        assert isinstance(block.layout, Symmetric)
        order, fits = block.layout.rank, form.is_relabeling and self.is_vacant(form.cols)
        row = _trace_row(rows.form, form.cols[:order]) if rows and fits and is_uniform(form.vals) else None
        if rows is None or row is None:
            # A cone that f's domain implies would only take the place of a penalty or of bounds.
            is_implied = is_kept_definite(self.graph, form, block.layout)
            self.graph.notes["cones implied by an atom's domain"] += is_implied
            return is_implied or self.place_as_it_is(piece), rows
        chosen = rows.subset(np.array([row]))
        # The row, as a limit on the trace of the matrix that is in the cone.
        weights = chosen.form.vals / form.vals[0]
        sign, shift = np.sign(weights[:1]), weights @ form.offset[:order]
        ranges = replace(chosen.ranges, least=chosen.ranges.least + shift, most=chosen.ranges.most + shift)
        budget = _budget(block.inner, weights[None] * sign, ranges, sign)
        if -SLACK * abs(shift) < budget.most[0] < 0:
            budget = replace(budget, most=np.zeros(1))
        if budget.most[0] < 0:
            raise Infeasible(f"no semidefinite matrix meets {self.graph.label_of(np.maximum(*ranges.slots))}")
        name = "spectraplex" if budget.most[0] < np.inf else block.name
        self.claim_whole(form.cols, _at(Spectral(budget, block.layout, name), form))

        def read(block_duals: BlockDuals, values: Array, duals: Array) -> None:
            piece.report(block_duals[Role.SET][form.cols] / form.vals, values, duals)
            chosen.ranges.report(block_duals[Role.BUDGET][form.cols[:1]] / chosen.form.vals[0], duals)

        self.readers.append(read)
        return True, rows.subset(np.delete(np.arange(rows.form.size), row))

    def place_budgets(self, rows: Rows, only_bounded: bool) -> Rows:
        """Rows that share no column, each cutting the box of its own columns. Returns the others."""
        form, ranges = rows.form, rows.ranges

        def everywhere(holds: Array) -> Array:
            return ~form.rows_with(~holds)

        lower, upper = np.isfinite(self.lower[form.cols]), np.isfinite(self.upper[form.cols])
        rises = form.vals > 0
        has_corner = everywhere(np.where(rises, lower, upper)) & (ranges.most < np.inf)
        has_corner |= everywhere(np.where(rises, upper, lower)) & (ranges.least > -np.inf)
        is_simplex = has_corner & (everywhere(rises) | everywhere(~rises))
        is_bounded = has_corner | everywhere(lower & upper)
        is_open = everywhere(self.home[form.cols] < 0) & (is_bounded | (not only_bounded))
        if not (is_open.all() and is_distinct(form.cols)):
            # With rows left for h anyway, only a simplex or a long row repays its search for a multiplier.
            is_open &= is_simplex | (2 * form.counts > np.count_nonzero(np.bincount(form.cols)))
            is_open = _disjoint(
                form, is_open, np.lexsort((-form.counts, ranges.least < ranges.most, ~is_simplex))
            )
        kinds = 2 * form.counts + is_bounded
        for kind in distinct(kinds[is_open]):
            self._claim_budget(rows.subset(marked(is_open & (kinds == kind))), bool(kind % 2))
        return rows.subset(marked(~is_open))

    def _claim_budget(self, rows: Rows, is_bounded: bool) -> None:
        columns, matrix = rows.form.cols, rows.form.vals.reshape(rows.form.size, -1)
        signs = np.sign(matrix[:, 0])
        # `drop_redundant` has let through limits that miss the box by round-off.
        least, most = self.graph.interval(rows.form, self.lower, self.upper)
        ranges = replace(
            rows.ranges, least=np.minimum(rows.ranges.least, most), most=np.maximum(rows.ranges.most, least)
        )
        self.claim(
            PlacedBlock(
                columns,
                lambda base: _budget(base, matrix * signs[:, None], ranges, signs),
                is_bounded,
                True,
                True,
                True,
            )
        )
        firsts = columns[:: matrix.shape[1]]
        self.readers.append(
            lambda block_duals, values, duals: ranges.report(
                block_duals[Role.BUDGET][firsts] / matrix[:, 0], duals
            )
        )

    def place_ball(self, piece: BlockAtForm) -> bool:
        block, form = piece.block, piece.form
        if not (
            piece.is_constraint
            and block.has_linear_oracle
            and form.is_relabeling
            and self.is_vacant(form.cols)
        ):
            return False
        if not isinstance(block, Ball):
            return self.place_as_it_is(piece)
        centre, radii = (
            0.0 - form.offset / form.vals,
            block.radii / np.abs(form.vals).reshape(block.radii.shape),
        )
        lower, upper = self.lower[form.cols], self.upper[form.cols]
        nearest = (np.clip(centre, lower, upper) - centre).reshape(radii.shape) / radii
        if nearest.any() and (reach := row_norms(nearest, block.q)).max() > 1 - SLACK:
            if reach.max() > 1 + SLACK:
                raise Infeasible(f"no point within the bounds meets {piece.label}")
            radii = radii * np.maximum(reach * (1 + 16 * EPSILON), 1.0)[:, None]
        self.lower[form.cols] = np.where(lower < centre - radii.ravel(), -np.inf, lower)
        self.upper[form.cols] = np.where(upper > centre + radii.ravel(), np.inf, upper)
        q = block.q
        self.claim(
            PlacedBlock(
                form.cols,
                lambda base: Ball(base, q, centre.reshape(radii.shape), radii),
                True,
                True,
                q > 1,
                q in (1, 2),
            )
        )
        self._read_role(piece, Role.SET)
        return True

    def place_as_it_is(self, piece: BlockAtForm) -> bool:
        form = piece.form
        if not (form.is_relabeling and self.is_vacant(form.cols)) or isinstance(piece.block, Epigraph):
            return False
        is_worth_bounds = piece.block.has_linear_oracle or (
            piece.is_constraint and isinstance(piece.block, Spectral)
        )
        if not (is_worth_bounds or self.is_unbounded(form.cols)):
            return False
        if self._are_all_at_an_edge(form.cols):
            return False
        self.claim_whole(form.cols, _at(piece.block, form))
        self._read_role(piece, Role.SET if piece.is_constraint else Role.PENALTY)
        return True

    def place_ellipsoid(self, piece: BlockAtForm) -> bool:
        """‖Ax + b‖₂ ≤ r on otherwise free columns is a weighted ball in A's right singular basis."""
        block, form = piece.block, piece.form
        if not (isinstance(block, Ball) and block.q == 2 and len(block.radii) == 1 and not form.is_constant):
            return False
        columns = distinct(form.columns)
        is_small = columns.size <= min(LARGEST_ELLIPSOID, form.size) and form.size * columns.size <= 1e7
        if not (
            is_small
            and form.stored_entries < np.inf
            and self.is_vacant(columns)
            and self.is_unbounded(columns)
        ):
            return False
        position = np.zeros(self.graph.width, dtype=np.int64)
        position[columns] = np.arange(columns.size)
        # With the radius taken out, a sweep over it reuses the factorization.
        radius = float(block.radii.max())
        unit = form.scaled(1 / block.radii[0])
        matrix = form.scaled(radius / block.radii[0]).to_map(position, columns.size).to_dense()
        scale, left, spectrum, right = self.graph.shelf.recall("axes", matrix, lambda: _axes(matrix))
        scale = scale / radius
        inside = unit.offset @ left
        room = 1 - float(np.sum((unit.offset - left @ inside) ** 2))
        if spectrum[-1] <= 1e-5 * spectrum[0] or room <= 1e-6:
            return False
        ball = Ball(
            Separable.free(columns.size), 2.0, -(inside / spectrum)[None], (room**0.5 / spectrum)[None]
        )
        self.claim_whole(columns, Rescaled(Rotated(ball, right.T), scale, np.zeros(columns.size)))

        def read(block_duals: BlockDuals, values: Array, duals: Array) -> None:
            residual = unit.value(values)
            normal = residual @ matrix / (radius * scale)
            strength = block_duals[Role.SET][columns] / scale @ normal / (normal @ normal or 1.0)
            piece.report(strength * residual / block.radii[0], values, duals)

        self.readers.append(read)
        return True

    def enclose(self, pieces: list[BlockAtForm]) -> None:
        """Give columns a loose box around any bounded set that holds them from h, to keep the gap proved."""
        for piece in pieces:
            form = piece.form
            if piece.is_constraint and piece.block.has_linear_oracle and form.is_relabeling:
                first, second = ((end - form.offset) / form.vals for end in piece.block.extent())
                middle, reach = (first + second) / 2, np.abs(first - second)
                is_open = (self.home[form.cols] < 0) & (reach < np.inf)
                columns, middle, reach = form.cols[is_open], middle[is_open], reach[is_open]
                self.lower[columns] = np.maximum(self.lower[columns], middle - reach)
                self.upper[columns] = np.minimum(self.upper[columns], middle + reach)
                if (self.lower[columns] > self.upper[columns]).any():
                    raise Infeasible(f"no point within the bounds meets {piece.label}")

    def _are_all_at_an_edge(self, columns: Index) -> bool:
        """Whether atoms such as entr read each entry. Steps stall near their edge unless g has the bounds."""
        is_read = np.zeros(self.graph.width, dtype=bool)
        for node in self.graph.nodes:
            if node.function.width == 1 and node.argument.is_selection and domain_of(node):
                is_read[node.argument.cols] = True
        return bool(is_read[columns].all())

    def _read_role(self, piece: BlockAtForm, role: Role) -> None:
        form = piece.form
        self.readers.append(
            lambda block_duals, values, duals: piece.report(
                block_duals[role][form.cols] / form.vals, values, duals
            )
        )


def _axes(matrix: Array) -> tuple[Array, ...]:
    """The columns' lengths, and the SVD at unit lengths."""
    scale = np.linalg.norm(matrix, axis=0)
    with threads_for(20.0 * matrix.size):
        return scale, *np.linalg.svd(matrix / np.where(scale > 0, scale, 1.0), full_matrices=False)


def _at(block: Block, form: Form) -> Block:
    is_identity = not form.offset.any() and np.abs(form.vals - 1).max() <= 4 * EPSILON
    return block if is_identity else Rescaled(block, form.vals, form.offset)


def _budget(base: Separable, matrix: Array, ranges: Ranges, signs: Array) -> Budget:
    """`matrix` is already multiplied by `signs`, since simplices are quickest with positive rows."""
    ends = signs * ranges.least, signs * ranges.most
    return Budget(base, matrix, np.minimum(*ends), np.maximum(*ends))


def _trace_row(form: Form, diagonal: Index) -> int | None:
    matches = np.bincount(form.rows, np.isin(form.cols, diagonal), form.size)
    rows = marked((matches == diagonal.size) & (form.counts == diagonal.size))
    return next((int(row) for row in rows if is_uniform(form.vals[form.rows == row])), None)


def _disjoint(form: Form, is_open: Array, order: Index) -> Array:
    is_taken, chosen = np.zeros(form.cols.max() + 1, dtype=bool), np.zeros(form.size, dtype=bool)
    ends = np.cumsum(form.counts)
    for row in order[is_open[order]]:
        columns = form.cols[ends[row] - form.counts[row] : ends[row]]
        if not is_taken[columns].any():
            is_taken[columns] = chosen[row] = True
    return chosen
