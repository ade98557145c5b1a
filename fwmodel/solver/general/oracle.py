"""The general set's oracle: the minimum of f's quadratic model. For a linear f it is a vertex."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr, spsolve

from fwmodel.arrays import Array, Mask
from fwmodel.deadline import check_time, within_time
from fwmodel.linear import gather
from fwmodel.linear.compressed import by_rows, rescaled, row_counts, row_numbers, row_squares
from fwmodel.oracles.general.libraries import LIBRARIES
from fwmodel.oracles.general.sets import Finding, GeneralSet
from fwmodel.solver.general.scaling import Scaling
from fwmodel.solver.objective import Point
from fwmodel.solver.settings import FARTHEST_LIMIT, LIBRARY_SIZE, NEWTON_DAMPING, NOISE_LEVELS, SMALL_TERM


class Proposal(NamedTuple):
    """An Answer in the model's units. `slopes` are those that the model gives f's terms at x."""

    finding: Finding
    x: Array
    duals: Array
    slopes: list[Array]
    # The length of the move, and the duals, as the library saw them.
    reach: float
    scaled_duals: Array


@dataclass(frozen=True)
class LibraryOracle:
    region: GeneralSet
    scaling: Scaling
    library: str
    accuracy: float
    is_raw: bool = False
    # From the model's rows to the region's, if its cones are balanced.
    balancing: sp.csr_array | None = None

    def __call__(self, point: Point, reach: float | None = None, has_objective: bool = True) -> Proposal:
        """`reach` is about how far the answer may be, in the scaled variables."""
        check_time()
        region, size = self.region, self.region.size
        matrix, offset = self.scaling.of(region.matrix), region.matrix @ point.x + region.offset
        hessian, ties = (
            _quadratic_model(point, self.scaling) if has_objective else (sp.csr_array((size, size)), None)
        )
        cost, diagonal = np.zeros(hessian.shape[0]), hessian.diagonal()
        cost[:size] = self.scaling.slope(point.gradient) * has_objective
        rows, unit, weight = np.ones(offset.size), 1.0, 1.0
        if not self.is_raw:
            rows = 1 / _by_cone(region, row_squares(matrix), empty=_by_cone(region, offset**2))
            unit = (reach or _first_reach(region, rows * offset, cost, diagonal)) / LIBRARY_SIZE
            # A limit that stands for infinity must not set the scale of the library's tolerances.
            rows = np.minimum(rows, FARTHEST_LIMIT * unit / _by_cone(region, offset**2, empty=1e-300))
            weight = 1 / (max(np.abs(cost).max() / unit, diagonal.max() / LIBRARY_SIZE) * unit**2 or 1.0)
        hessian, cost = rescaled(hessian, weight * unit**2), cost * (weight * unit)
        if has_objective and not point.objective.is_quadratic:
            hessian = (
                hessian + gather(np.arange(cost.size), cost.size, np.full(cost.size, NEWTON_DAMPING)).matrix
            )
        scaled = GeneralSet(rescaled(matrix, rows), rows * offset / unit, region.cones)
        if ties is not None:
            padded = sp.hstack([scaled.matrix, sp.csr_array((offset.size, ties.shape[0]))])
            cones = replace(region.cones, zero=region.cones.zero + ties.shape[0])
            scaled = GeneralSet(
                sp.vstack([ties, padded], format="csr"),
                np.append(np.zeros(ties.shape[0]), scaled.offset),
                cones,
            )
        is_finite = (
            np.isfinite(cost).all() and np.isfinite(scaled.offset).all() and np.isfinite(hessian.data).all()
        )
        if not (is_finite and np.isfinite(scaled.matrix.data).all()):
            return Proposal(Finding.NOTHING, point.x, 0 * offset, [], 0.0, 0 * offset)
        answer = within_time(LIBRARIES[self.library], scaled, hessian, cost, self.accuracy)
        duals, move = (
            answer.duals[answer.duals.size - offset.size :],
            self.scaling.move(unit * answer.x[:size]),
        )
        finding = answer.finding if np.isfinite(move).all() and np.isfinite(duals).all() else Finding.NOTHING
        terms = point.objective.smooth.terms
        slopes = [
            slope + bend.apply(term.map.apply(move))
            for term, slope, bend in zip(terms, point.slopes, point.hessians)
        ]
        x = move if finding == Finding.RAY else point.x + move
        return Proposal(
            finding,
            x,
            duals * rows / (weight * unit),
            slopes,
            unit * np.abs(answer.x).max(initial=0.0),
            duals,
        )

    def in_model(self, duals: Array) -> Array:
        return duals if self.balancing is None else duals @ self.balancing

    def purified_duals(self, proposal: Proposal, kept: Mask) -> Array:
        """An interior point method leaves noise on rows that take no part in a certificate.

        Without those, each other dual moves by the least share of itself that makes the columns cancel.
        """
        duals = proposal.duals * kept
        terms = sp.csr_array(self.scaling.of(self.region.matrix).T @ sp.diags_array(duals))
        return self.in_model(duals * _projected(terms, np.ones(duals.size)))

    def purified_rays(self, point: Point, direction: Array) -> Iterator[Array]:
        """The ray as it is, and then with the rows that it all but leaves unchanged held exactly."""
        yield direction
        region, basis = self.region, self.scaling.basis
        scaled = spsolve(sp.csc_array(basis), direction)
        scaled /= np.abs(scaled).max()
        terms = point.objective.smooth.terms
        rows = [region.matrix, *(term.map.to_sparse() for term in terms)]
        rows += [
            bend.to_sparse() @ term.map.to_sparse()
            for term, bend in zip(terms, point.hessians)
            if term.is_quadratic
        ]
        matrix = self.scaling.of(sp.vstack(rows, format="csr"))
        changes = np.abs(matrix @ scaled) / np.sqrt(matrix.power(2).sum(axis=1))
        for level in NOISE_LEVELS[1:]:
            kept = scaled * (np.abs(scaled) > level)
            yield basis @ (
                kept
                * _projected(
                    sp.csr_array(matrix[changes <= level] @ sp.diags_array(kept)), np.ones(kept.size)
                )
            )


def _projected(matrix: sp.csr_array, vector: Array) -> Array:
    """The nearest vector that the matrix sends to zero."""
    lengths = np.sqrt(matrix.power(2).sum(axis=1))
    matrix = sp.diags_array(1 / lengths[lengths > 0]) @ matrix[lengths > 0]
    for _ in range(2 * bool(matrix.shape[0])):
        vector = vector - lsmr(matrix, matrix @ vector, atol=1e-12, btol=1e-12, maxiter=500)[0]
    return vector


def _by_cone(region: GeneralSet, squares: Array, empty: Array | float = 1.0) -> Array:
    """For each row, the root of the largest square in its cone, or `empty` if that is zero."""
    if region.cones.is_polyhedral:
        return np.where(squares > 0, np.sqrt(squares), empty)
    homes = region.cones.of_row
    largest = np.zeros(homes.size)
    np.maximum.at(largest, homes, squares)
    return np.where(largest[homes] > 0, np.sqrt(largest[homes]), empty)


def _first_reach(region: GeneralSet, offset: Array, cost: Array, bends: Array) -> float:
    """At least as far as the rows are missed, and as far as f draws x before a typical limit stops it."""
    cones = region.cones
    missed = max(
        np.abs(offset[: cones.zero]).max(initial=0.0), -offset[cones.zero : cones.linear].min(initial=0.0)
    )
    limits = np.abs(offset[cones.zero :])
    limits = limits[limits > 1e-12 * min(limits.max(initial=0.0), 1.0)]
    room = float(np.median(limits)) if limits.size else np.inf
    drawn = float(np.abs(cost[bends > 0]).max() / bends.max()) if bends.any() else 0.0
    further = min(drawn or np.inf, room)
    # Rows that are missed by more than round-off show the scale better than limits that are far beyond them.
    is_credible = further < np.inf and (further < 1e6 * missed or missed < 1e-12)
    return max(missed, further if is_credible else 0.0) or 1.0


def _quadratic_model(point: Point, scaling: Scaling) -> tuple[sp.csr_array, sp.csr_array | None]:
    """The Hessian. Where AᵀWA would fill in, A·d gets variables of its own, and rows that tie them to d."""
    size = point.x.size
    grams, bends, maps = [], [], []
    for term, hessian in zip(point.objective.smooth.terms, point.hessians):
        matrix = scaling.of(term.map.to_sparse())
        counts, read = row_counts(matrix), np.flatnonzero(np.bincount(matrix.indices))
        if read.size**2 <= 2 * matrix.nnz or counts.size * read.size <= SMALL_TERM:
            dense = np.zeros((counts.size, read.size))
            dense[row_numbers(matrix), read.searchsorted(matrix.indices)] = matrix.data
            block = dense.T @ hessian.apply(dense)
            rows, cols = block.nonzero()
            grams.append(by_rows((read[rows], read[cols], block[rows, cols]), (size, size)))
            continue
        weights = hessian.to_sparse()
        if counts.max() <= 1 or (weights.nnz <= weights.shape[0] and counts @ counts <= 4 * matrix.nnz):
            grams.append(sp.csr_array(matrix.T @ weights @ matrix))
        else:
            lengths = np.sqrt(row_squares(matrix))
            lengths[lengths == 0] = 1.0
            maps.append(rescaled(matrix, 1 / lengths))
            bends.append(rescaled(weights, lengths, lengths))
    gram = sum(grams[1:], grams[0]) if grams else sp.csr_array((size, size))
    if not maps:
        return gram, None
    tied = sp.vstack(maps)
    return sp.block_diag([gram, *bends], format="csr"), sp.hstack(
        [tied, -sp.eye_array(tied.shape[0])], format="csr"
    )
