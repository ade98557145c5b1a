"""Linear maps with adjoints."""

from fwmodel.linear.base import LinearMap
from fwmodel.linear.combined import BlockDiagonal, Chain, Placed, Scaled, Sum, compose
from fwmodel.linear.explicit import Dense, Diagonal, Sparse, gather, matrix_map
from fwmodel.linear.low_rank import DiagonalPlusRankOnes, RankOnes
from fwmodel.linear.structured import AlongAxis, Convolution, CumulativeSum, Implicit, OuterProducts

__all__ = [
    "AlongAxis",
    "BlockDiagonal",
    "Chain",
    "Convolution",
    "CumulativeSum",
    "Dense",
    "Diagonal",
    "DiagonalPlusRankOnes",
    "Implicit",
    "LinearMap",
    "OuterProducts",
    "Placed",
    "RankOnes",
    "Scaled",
    "Sparse",
    "Sum",
    "compose",
    "gather",
    "matrix_map",
]
