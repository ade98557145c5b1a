"""Ways to solve (P⁻¹ + H + diag(shift))·e = force on a face, where P is the face's response.

P is singular across the face, so each way works with I + P·(H + shift) instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fwmodel.arrays import Array, Index
from fwmodel.linear import BlockDiagonal, DiagonalPlusRankOnes, LinearMap
from fwmodel.linear.structured import BLAS3_SPEEDUP
from fwmodel.oracles.base import Face
from fwmodel.solver.linsys.hessian import Hessian, split_by_width
from fwmodel.solver.linsys.layout import MOST_COPIED_ENTRIES, WIDE

LARGEST_DENSE = 3000
# What conjugate gradients are expected to need where Newton steps are worth taking at all.
EXPECTED_PRODUCTS = 100


class System(NamedTuple):
    """`shift`, `force` and `metric` hold all entries. The answer holds the face's."""

    hessian: Hessian
    block: Callable[[Index], Array]
    face: Face
    shift: Array
    force: Array
    metric: Array
    accuracy: float


class Plan(NamedTuple):
    cost: float
    solve: Callable[[System], Array]
    is_exact: bool = True


def dense_plan(hessian: Hessian | None, size: int, response_cost: float) -> Plan:
    """Without a Hessian, its block is taken to be at hand."""
    cost = size**3 / (3 * BLAS3_SPEEDUP) + size * (response_cost / 2 + 25.0 * size) + 5e5
    return Plan(
        np.inf if size > LARGEST_DENSE else cost + (hessian.block_cost(size) if hessian else 0), _solve_dense
    )


def plan_for(hessian: Hessian, face: Face, is_shifted: bool, can_be_dense: bool = True) -> Plan:
    """The quickest way on this face."""
    size = face.index.size
    if hessian.groups is not None:
        width = hessian.groups.shape[1]
        return Plan(hessian.groups.size * width * (width + 25.0), _solve_by_groups)
    products = min(EXPECTED_PRODUCTS, 2 * size + 1)
    plans = [
        Plan(products * (hessian.product_cost + face.response.cost + 1e5), _solve_iteratively, False),
        Plan(_split_cost(hessian, face), _solve_split),
    ]
    if not is_shifted and (rank := sum(part.thin_rank(size) for part in hessian.parts)) < size:
        plans.append(Plan(_thin_cost(size, rank) + rank * face.response.cost / 2, _solve_thin))
    if can_be_dense and size <= LARGEST_DENSE:
        plans.append(dense_plan(hessian, size, face.response.cost))
    return min(plans, key=lambda plan: plan.cost)


def _solve_by_groups(system: System) -> Array:
    """Many small independent systems, such as one for each column of X in E @ X."""
    index, response, groups = system.face.index, system.face.response, system.hessian.groups
    assert groups is not None
    units, rows = system.hessian.group_rows
    force = response.apply(system.force[index])
    matrices, forces = units.copy(), np.zeros(len(units))
    matrices[index] += response.apply(rows[index] + system.shift[index, None] * units[index])
    forces[index] = force
    answer = np.empty(forces.size)
    answer[groups] = np.linalg.solve(matrices[groups], forces[groups][..., None])[..., 0]
    error = (
        answer[index] + response.apply((system.hessian.apply(answer) + system.shift * answer)[index]) - force
    )
    if np.abs(error).max() <= 1e-4 * np.abs(force).max():
        return answer[index]
    # Something ties the groups together after all.
    system.hessian.forget_groups()
    return plan_for(system.hessian, system.face, True).solve(system)


def _solve_dense(system: System) -> Array:
    index, response = system.face.index, system.face.response
    block = system.block(index)
    block.flat[:: index.size + 1] += system.shift[index]
    # Pivoting is not blind to scale, so scale first.
    root = np.sqrt(system.metric[index])
    matrix = response.apply(block)
    matrix *= root[:, None]
    matrix /= root
    matrix.flat[:: index.size + 1] += 1
    return np.linalg.solve(matrix, root * response.apply(system.force[index])) / root


def _spans(response: LinearMap) -> Array | None:
    """The number of entries in each rank-one term of a response, or None if it is not made of such."""
    parts = response.parts if isinstance(response, BlockDiagonal) else [response]
    simple = [part for part in parts if isinstance(part, DiagonalPlusRankOnes)]
    if len(simple) < len(parts):
        return None
    return np.concatenate([np.zeros(0)] + [bend.counts for part in simple for bend in part.bends])


def _thin_cost(size: int, rank: float) -> float:
    return 1e6 + size * rank * (rank / BLAS3_SPEEDUP + 60.0) + rank**3 / (3 * BLAS3_SPEEDUP)


def _solve_thin(system: System) -> Array:
    """With no shift, and H = L·Rᵀ of low rank, Woodbury's identity needs nothing of P but products."""
    index, response = system.face.index, system.face.response
    factors = [part.factors(index) for part in system.hessian.parts]
    left = response.apply(np.column_stack([*(left for left, _ in factors), system.force[index]]))
    return _woodbury(left, np.column_stack([left[:, :0], *(right for _, right in factors)]))


def _woodbury(left: Array, right: Array) -> Array:
    """(I + left[:, :-1]·rightᵀ)⁻¹·left[:, -1]."""
    if not right.size:
        return left[:, -1]
    small = right.T @ left
    return left[:, -1] - left[:, :-1] @ np.linalg.solve(np.eye(len(small)) + small[:, :-1], small[:, -1])


def _split_cost(hessian: Hessian, face: Face) -> float:
    size, spans = face.index.size, _spans(face.response)
    if spans is None:
        return np.inf
    spread, rank = np.sum([(0.0, 0.0)] + [part.split_cost(size) for part in hessian.parts], axis=0)
    rank, spread = rank + (spans > WIDE).sum(), spread + (spans[spans <= WIDE] ** 2).sum()
    if size * rank > MOST_COPIED_ENTRIES:
        return np.inf
    cost = _thin_cost(size, rank)
    if not spread:
        return cost
    # Fill-in is unknown before factoring. Banded and planar patterns stay near linear; others do not.
    density = spread / size
    fill = min(size**3 / 2, (spread + size) * 500.0 + (size * max(density - 10, 0.0)) ** 1.5 * 3)
    return cost + 8e6 + fill + 10 * rank * spread


def _solve_split(system: System) -> Array:
    """A sparse factorization, and Woodbury's identity for the few dense rows."""
    index, response = system.face.index, system.face.response
    diagonal, sparse, lefts, rights = system.shift[index], None, [np.zeros((index.size, 0))], []
    rights.append(lefts[0])
    for part in system.hessian.parts:
        share, its_lefts, its_rights = part.split(index)
        lefts, rights = lefts + its_lefts, rights + its_rights
        if isinstance(share, np.ndarray):
            diagonal = diagonal + share
        elif share is not None and share.nnz:
            sparse = share if sparse is None else sparse + share
    split = response.split_low_rank()
    assert split
    narrow, wide, gains = split_by_width(split[1], split[2])
    bent = diagonal[:, None] * wide + (0.0 if sparse is None else sparse @ wide)
    left = np.hstack(
        [response.apply(np.hstack(lefts)), wide * gains, response.apply(system.force[index])[:, None]]
    )
    right = np.hstack([*rights, bent])
    if sparse is None and not narrow.nnz:
        left /= (1 + split[0].diagonal() * diagonal)[:, None]
    else:
        root = np.sqrt(system.metric[index])[:, None]
        curvature = sp.diags_array(diagonal) if sparse is None else sparse + sp.diags_array(diagonal)
        matrix = ((split[0] + narrow) @ curvature).multiply(root).multiply(1 / root.T) + sp.eye_array(
            index.size
        )
        factors = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        left = factors.solve(root * left) / root
    return _woodbury(left, right)


def _solve_iteratively(system: System) -> Array:
    """Conjugate gradients with P as the preconditioner. P⁻¹·direction is carried along, never formed."""
    index, response = system.face.index, system.face.response
    shift, residual = system.shift[index], system.force[index]
    answer, spread = np.zeros(index.size), np.zeros(system.force.size)
    direction, unscaled = response.apply(residual), residual
    energy = float(residual @ direction)
    target = system.accuracy**2 * energy
    for _ in range(4 * EXPECTED_PRODUCTS):
        if energy <= target or not energy > 0:
            break
        spread[index] = direction
        product = unscaled + system.hessian.apply(spread)[index] + shift * direction
        curvature = float(direction @ product)
        if not curvature > 0:
            break
        answer += energy / curvature * direction
        residual = residual - energy / curvature * product
        eased = response.apply(residual)
        previous, energy = energy, float(residual @ eased)
        direction, unscaled = eased + energy / previous * direction, residual + energy / previous * unscaled
    return answer
