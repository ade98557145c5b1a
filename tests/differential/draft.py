"""A model being written. Its author uses clean quantities of order one, and the Draft disguises them."""

from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tests.differential.disguises import Disguise

EPS = np.finfo(float).eps


class Draft:
    """`rng` makes the model, and draws the same under every disguise. `noise` makes the disguise.

    Without a disguise this is the clean twin, which the reference solver gets.
    """

    def __init__(self, rng, disguise=None, noise=None, twin=None):
        self.is_reference = disguise is None
        self.rng, self.disguise, self.noise = rng, disguise or Disguise(), noise
        self.n = int(rng.integers(4, 25 if rng.random() < 0.1 else 10))
        # Every set holds this point, so that any two of them meet.
        self.inside = rng.dirichlet(np.full(self.n, 20.0))
        self.is_read = twin.is_read if twin else np.zeros(self.n, dtype=bool)  # By some real entry of data.
        self.shift = self.disguise.variable_shift or 0.0
        self.scale = 10.0 ** (self.disguise.objective_scale or 0)
        self.words = []  # What was picked, for the report.
        self.truth = None  # A planted optimal value, or a status.
        self.ray = None  # The planted ray of an unbounded model.
        self.applicable = {"objective_scale", "variable_scale", "variable_shift", "start"}
        self.unknowns = []  # Each Variable, and the expression for its clean twin.
        self.rows = []  # For each clean constraint, its copies and what each was multiplied by.
        self.resolution = EPS * self.shift * self.n  # The round-off that the disguise forces on a clean row.

    def problem(self, objective):
        objective = objective if self.scale == 1 else self.scale * objective
        self.goal = self.pick(lambda: cp.Minimize(objective), lambda: cp.Maximize(-objective))
        if self.disguise.start is not None:
            for variable, _ in self.unknowns:
                start = 10.0**self.disguise.start * (self.noise.random(variable.shape) - 0.2)
                variable.save_value(variable.project(start))
        return cp.Problem(self.goal, [constraint for copies in self.rows for constraint, _ in copies])

    # Random choices

    def pick(self, *spellings):
        return spellings[self.rng.integers(len(spellings))]()

    def choose(self, table):
        self.words.append(list(table)[self.rng.integers(len(table))])
        return table[self.words[-1]]

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def uniform(self, low, high, *shape):
        return self.rng.uniform(low, high, shape) if shape else float(self.rng.uniform(low, high))

    def _powers(self, decades, shape=()):
        return 10.0 ** self.noise.uniform(*decades, shape) if decades else np.ones(shape)

    # Unknowns

    @cached_property
    def columns(self):
        """The matrix that takes the main Variable to its clean twin, but for the shift."""
        self.applicable.add("repeated_column")
        columns = np.diag(self._powers(self.disguise.variable_scale, self.n))
        repeated = self.disguise.repeated_column
        return columns if repeated is None else np.column_stack([columns, columns[:, repeated]])

    @cached_property
    def _main(self):
        x = u = cp.Variable(self.columns.shape[1], name="x")
        if x.size > self.n:
            u = self.columns @ x
        elif self.disguise.variable_scale:
            u = cp.multiply(self.columns.diagonal(), x)
        self.unknowns.append((x, u - self.shift if self.shift else u))
        return self.unknowns[-1]

    @property
    def x(self):
        return self._main[0]

    @property
    def u(self):
        """The main unknown, with n entries of order one."""
        return self._main[1]

    def variable(self, shape=(), **attributes):
        """A further unknown. One with a sign is not shifted, and a matrix is shifted along its diagonal."""
        variable = clean = cp.Variable(shape, **attributes)
        if self.disguise.variable_scale:
            clean = float(self._powers(self.disguise.variable_scale)) * variable
        if self.shift and not variable.is_nonneg() and not attributes.get("PSD"):
            clean = clean - self.shift * (np.eye(*shape) if variable.ndim == 2 else 1)
        self.unknowns.append((variable, clean))
        return clean

    def at_inside(self, expression):
        """The value of an expression in `u` alone."""
        padding = np.zeros(self.x.size - self.n)
        self.x.value = np.append((self.inside + self.shift) / self.columns.diagonal(), padding)
        value, self.x.value = expression.value, None
        return value

    def cap(self, function, slack=(1.1, 3.0)):
        """A limit that `inside` meets with room to spare."""
        return float(function(cp.Constant(self.inside)).value) * self.uniform(*slack)

    @property
    def square(self):
        order = int(self.n**0.5)
        return lambda u: cp.reshape(u[: order**2], (order, order), order="C")

    # Data

    def data(self, array):
        """Zeros may become round-off. What is round-off already, such as a kernel's tails, counts as zero."""
        array = np.asarray(array)
        if np.iscomplexobj(array):
            return self.data(array.real) + 1j * self.data(array.imag)
        is_zero = np.abs(array) < 1e-15
        if not is_zero.any():
            return array
        self.applicable.add("round_off")
        if not self.disguise.round_off:
            return np.where(is_zero, 0.0, array)
        signs = self.noise.choice([-1, 1, 1], array.shape)
        return np.where(array == 0, signs * self._powers(self.disguise.round_off, array.shape), array)

    def times(self, matrix):
        """matrix @ u, with the units folded into the data, and at times the shift too."""
        store = sp.csr_array if sp.issparse(matrix) else np.asarray
        matrix = matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)
        is_real = np.abs(matrix) >= 1e-15
        self.is_read |= np.atleast_2d(is_real).any(axis=0)
        # A row or a column of nothing but round-off would be an ordinary one in a small unit.
        matrix = self.data(matrix) * is_real.any(axis=-1, keepdims=True) * self.is_read
        product = store(matrix @ self.columns) @ self.x
        if not self.shift:
            return product
        self.resolution = max(self.resolution, EPS * self.shift * np.abs(matrix).sum(axis=-1).max())
        if self.noise.random() < 0.5:
            return product - self.shift * matrix.sum(axis=-1)
        return store(matrix) @ self.u

    def regression(self, samples, weights):
        """Random features times `weights`, plus a free intercept that can absorb a shift of the features."""
        self.applicable.add("feature_shift")
        # Multiples of 2⁻¹⁰ survive the shift exactly.
        features = np.round(1024 * self.normal(samples, weights.shape[0])) / 1024
        intercept = clean = cp.Variable((1, weights.shape[1]) if weights.ndim == 2 else ())
        if offset := self.disguise.feature_shift:
            offsets = offset * (np.arange(weights.shape[0]) < self.noise.choice([1, weights.shape[0]]))
            features, clean = features + offsets, intercept + offsets @ weights
            self.resolution = EPS * offsets.sum()
        self.unknowns.append((intercept, clean))
        return features @ weights + (np.ones((samples, 1)) @ intercept if weights.ndim == 2 else intercept)

    # Constraints

    def require(self, left, relation, right):
        sides = [side if isinstance(side, cp.Expression) else self.data(side) for side in (left, right)]
        shape = np.broadcast_shapes(*(side.shape for side in sides))
        is_uniform = len(set(self.disguise.row_scale or ())) < 2
        factor = self._powers(self.disguise.row_scale, () if is_uniform else shape)
        self._add((lambda a, b: a == b) if relation == "==" else (lambda a, b: a <= b), sides, factor)

    def cone(self, make, *sides):
        self._add(make, sides, self._powers(self.disguise.row_scale))

    def semidefinite(self, matrix):
        self.cone(lambda side: side >> 0, matrix)

    def _add(self, make, sides, factor):
        self.applicable |= {"row_scale", "repeated_row"}
        factors = [factor]
        if self.disguise.repeated_row and (not self.rows or self.noise.random() < 0.5):
            factors.append(factor * self.disguise.repeated_row)
        self.rows.append([(make(*(_scaled(by, side) for side in sides)), by) for by in factors])


def _scaled(factor, side):
    if np.all(factor == 1):
        return side
    return cp.multiply(factor, side) if isinstance(side, cp.Expression) else factor * side
