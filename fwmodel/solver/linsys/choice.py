"""Which kind of linear system is quickest on a face, by counted work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Index
from fwmodel.linear import BlockDiagonal, DiagonalPlusRankOnes
from fwmodel.linear.structured import BLAS3_SPEEDUP
from fwmodel.oracles.base import Face
from fwmodel.solver import settings
from fwmodel.solver.linsys.base import LinearSystem
from fwmodel.solver.linsys.batched import keeps_apart
from fwmodel.solver.linsys.hessian import Hessian


class SystemChoice(NamedTuple):
    """`cost` is that of one solve. `build` makes the system on some entries."""

    cost: float
    build: Callable[[Index], LinearSystem]
    is_exact: bool = True


def choose_system(hessian: Hessian, face: Face, is_shifted: bool, can_be_dense: bool = True) -> SystemChoice:
    size, groups, response = face.index.size, hessian.groups, face.response
    if groups is not None and keeps_apart(response.apply, groups, face.index):
        width = groups.shape[1]
        return SystemChoice(groups.size * width * (width + settings.COPY_WORK), hessian.batched)
    products = min(settings.EXPECTED_PRODUCTS, 2 * size + 1)
    choices = [
        SystemChoice(
            products * (hessian.product_cost + response.cost + settings.CALL_WORK), hessian.iterative, False
        ),
        SystemChoice(_sparse_cost(hessian, face), hessian.sparse),
    ]
    # With no shift and a Hessian of low rank, Woodbury's identity needs nothing of the face but products.
    if not is_shifted and (rank := sum(part.thin_rank(size) for part in hessian.parts)) < size:
        choices.append(SystemChoice(_woodbury_cost(size, rank) + rank * response.cost / 2, hessian.low_rank))
    if can_be_dense and size <= settings.LARGEST_DENSE:
        choices.append(
            SystemChoice(dense_cost(size, response.cost) + hessian.block_cost(size), hessian.dense)
        )
    return min(choices, key=lambda choice: choice.cost)


def dense_cost(size: int, response_cost: float) -> float:
    """Of one solve, with the matrix at hand."""
    passes = size * (response_cost / 2 + settings.COPY_WORK * size)
    return size**3 / (3 * BLAS3_SPEEDUP) + passes + settings.DENSE_CALL_WORK


def _woodbury_cost(size: int, rank: float) -> float:
    passes = size * rank * (rank / BLAS3_SPEEDUP + 2 * settings.COPY_WORK)
    return rank**3 / (3 * BLAS3_SPEEDUP) + passes + 2 * settings.DENSE_CALL_WORK


def _sparse_cost(hessian: Hessian, face: Face) -> float:
    size, spans = face.index.size, np.zeros(0)
    for part in face.response.parts if isinstance(face.response, BlockDiagonal) else [face.response]:
        if not isinstance(part, DiagonalPlusRankOnes):
            return np.inf
        spans = np.concatenate([spans, *(bend.counts for bend in part.bends)])
    is_wide = spans > settings.WIDE_ROW
    own = (spans[~is_wide] ** 2).sum(), is_wide.sum()
    entries, rank = map(sum, zip(own, *(part.split_cost(size) for part in hessian.parts)))
    if size * rank > settings.MOST_COPIED_ENTRIES:
        return np.inf
    if not entries:
        return _woodbury_cost(size, rank)
    # Fill-in is unknown before factoring. Banded and planar patterns stay near linear; others do not.
    excess = max(entries - settings.PLANAR_DENSITY * size, 0.0)
    fill = min(size**3 / 2, (entries + size) * settings.SPARSE_LU_WORK + settings.FILL_WORK * excess**1.5)
    return (
        _woodbury_cost(size, rank)
        + 4 * settings.SPARSE_CALL_WORK
        + fill
        + settings.SPARSE_WORK * rank * entries
    )
