"""The nuclear norm of a matrix that is otherwise read at a few entries only, as a function of those.

N(z) is the least nuclear norm of a matrix with the entries z. Its dual norm is the top singular value of a
sparse matrix, so the oracle is cheap. N itself is not, but any matrix with those entries bounds it above.
"""

from dataclasses import dataclass
from hashlib import sha1
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array, filled, length
from fwmodel.oracles import krylov
from fwmodel.oracles.base import Block
from fwmodel.oracles.decompositions import Decomposition
from fwmodel.oracles.layouts import Rectangular
from fwmodel.oracles.pattern import Pattern

# Below this order the direct method beats Lanczos's. Above, that gets this many products with a block.
SMALLEST_LANCZOS, MOST_LANCZOS_STEPS = 300, 40
# A cost this near to a multiple of the last one, relative to its length, differs from it by round-off.
SAME_COST = 1e-14


class Factored(NamedTuple):
    """left·rightᵀ, with its entries on the pattern and its nuclear norm."""

    left: Array
    right: Array
    entries: Array
    norm: float


class Completions:
    """Completes any z from two matrices that it knows by their factors: the iterate and the last vertex.

    It takes factors alone, and computes their entries and norms itself. So whatever it is given, the norm
    that `settled` reports is at least the nuclear norm of `matrix(z)`, whose entries are z.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.layout = pattern, Rectangular(*pattern.shape)
        self.held = self._vertex = self._factored(*(np.zeros((side, 0)) for side in pattern.shape))
        self._settled: dict[bytes, tuple[Array, Array, float]] = {}
        self._top: tuple[Array, float, Array, Array] | None = None

    def hold(self, left: Array, right: Array) -> Array:
        """Make left·rightᵀ the iterate. Returns its entries."""
        self.held = self._factored(left, right)
        return self.held.entries

    def norm(self, z: Array) -> float:
        """Each entry that the known matrices miss costs at most its own size."""
        mix, rest = self._fit(z)
        return sum(abs(share) * known.norm for share, known in mix) + float(np.abs(rest).sum())

    def factors(self, z: Array) -> tuple[Array, Array]:
        """Of the combination of the known matrices that comes nearest to z."""
        mix = self._fit(z)[0]
        left = np.hstack([np.sign(share) * abs(share) ** 0.5 * known.left for share, known in mix])
        return left, np.hstack([abs(share) ** 0.5 * known.right for share, known in mix])

    def settled(self, z: Array) -> tuple[Array, Array, float]:
        """`factors` and `norm`, and the same from then on: the matrix that is returned is the one checked."""
        if (key := sha1(np.ascontiguousarray(z).data).digest()) not in self._settled:
            self._settled[key] = *self.factors(z), self.norm(z)
        return self._settled[key]

    def matrix(self, z: Array) -> Array:
        left, right, _ = self.settled(z)
        matrix = left @ right.T
        matrix.reshape(-1)[self.pattern.places] = z
        return matrix

    def vertex(self, cost: Array, radius: float) -> Array:
        """The entries of the matrix that minimizes the cost over a nuclear norm ball."""
        if not (radius and cost.any()):
            return np.zeros(cost.size)
        _, left, right = self.top(cost)
        self._vertex = self._factored(-(radius**0.5) * left, radius**0.5 * right)
        return self._vertex.entries

    def dual_norm(self, cost: Array) -> float:
        return self.top(cost)[0] if cost.any() else 0.0

    def top(self, cost: Array) -> tuple[float, Array, Array]:
        """The first singular value and vectors of the matrix with these entries, and zeros elsewhere."""
        largest = float(np.abs(cost).max())
        size = largest * length(cost / largest)
        unit = cost / size
        if self._top:
            last, value, left, right = self._top
            sign = np.sign(last @ unit)
            if (distance := length(unit - sign * last)) <= SAME_COST:
                return size * (value + distance), sign * left, right
        self._top = _, value, left, right = unit, *self._top_of(unit)
        return size * value, left, right

    def _top_of(self, cost: Array) -> tuple[float, Array, Array]:
        if self.layout.rank >= SMALLEST_LANCZOS:
            matrix, order = self.pattern.matrix(cost), self.layout.width
            # At the optimum the value is as multiple as the rank. The start is random all the same, since
            # from the iterate's own vectors the method would settle before a larger value had shown.
            width, across = self.held.left.shape[1] + krylov.SPARE // 2, matrix.T
            budget = min(MOST_LANCZOS_STEPS * width, order // 2)
            if ritz := krylov.top_pair(lambda block: across @ (matrix @ block), order, budget, width):
                image = matrix @ (right := ritz.vectors[:, :1])
                return length(image), image / length(image), right
        left, spectrum, right = Decomposition(self.pattern.dense(cost), False).top(is_direct=True)
        return float(spectrum[0]), left, right.T

    def _factored(self, left: Array, right: Array) -> Factored:
        core = np.linalg.qr(left, "r") @ np.asarray(np.linalg.qr(right, "r")).T
        return Factored(left, right, self.pattern.of(left, right), float(np.linalg.svdvals(core).sum()))

    def _fit(self, z: Array) -> tuple[list[tuple[float, Factored]], Array]:
        """The shares of the known matrices in z, and what is left of it."""
        pair = self.held, self._vertex
        for known in pair:
            if np.array_equal(z, known.entries):
                return [(1.0, known)], np.zeros(1)
        sizes = np.array([length(known.entries) or 1.0 for known in pair])
        gram = np.array([[one.entries @ other.entries for one in pair] for other in pair])
        overlaps = np.nan_to_num([known.entries @ z for known in pair]) / sizes
        shares = np.linalg.lstsq(gram / sizes / sizes[:, None], overlaps)[0] / sizes
        return list(zip(shares, pair)), z - shares[0] * pair[0].entries - shares[1] * pair[1].entries


@dataclass(frozen=True, eq=False)
class Completed(Block):
    """weight·N(z), or else the ball N(z) ≤ radius."""

    completions: Completions
    weight: float = 0.0
    radius: float = np.inf

    has_prox = False

    @property
    def layout(self) -> Rectangular:
        return self.completions.layout

    @property
    def size(self) -> int:
        return self.completions.pattern.places.size

    @property
    def has_linear_oracle(self) -> bool:
        return self.radius < np.inf

    def describe(self) -> str:
        return f"nuclear norm{' ball' * self.has_linear_oracle}, on the entries that are read"

    def value(self, x: Array) -> float:
        return self.weight * self.completions.norm(x) if self.weight else 0.0

    def extent(self) -> tuple[Array, Array]:
        reach = np.float64(2 * self.radius)
        return filled(self.size, -reach), filled(self.size, reach)

    def minimize_linear(self, cost: Array) -> Array:
        """For a penalty, only with a cost of zero, which asks for a start."""
        if cost.any() and not self.has_linear_oracle:
            return super().minimize_linear(cost)
        return self.completions.vertex(cost, self.radius)

    def vertex_near(self, cost: Array, anchor: Array) -> Array:
        """The oracle's answer within a ball that reaches beyond the anchor, and beyond a gradient step."""
        excess = self.completions.dual_norm(cost) - self.weight
        return self.completions.vertex(
            cost, 2 * self.completions.norm(anchor) + excess if excess > 0 else 0.0
        )

    def level_minimum(self, cost: Array, level: float) -> float:
        return min(self.weight - self.completions.dual_norm(cost), 0.0) * level / self.weight
