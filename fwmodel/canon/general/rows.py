"""Rows in cones, as they are written."""

from collections import defaultdict

import numpy as np

from fwmodel.arrays import Array
from fwmodel.canon.ir.forms import Form, interleave, stack
from fwmodel.oracles.general.sets import Cones
from fwmodel.oracles.layouts import ROOT_TWO

KINDS = ("zero", "nonnegative", "second_order", "semidefinite", "exponential", "power")


class ConeRows:
    """Forms over numbered columns, of which `width` exist so far."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._forms: dict[str, list[Form]] = defaultdict(list)
        self._widths: list[int] = []
        self._orders: list[int] = []
        self._powers: list[float] = []

    def new(self, count: int) -> Form:
        self.width += count
        return Form.of(np.arange(self.width - count, self.width))

    def new_symmetric(self, order: int) -> Form:
        places = np.zeros((order, order), dtype=np.int64)
        places[np.triu_indices(order)] = np.arange(order * (order + 1) // 2)
        return self.new(order * (order + 1) // 2).take(np.maximum(places, places.T).ravel())

    def zero(self, form: Form) -> None:
        self._forms["zero"].append(form)

    def nonnegative(self, form: Form) -> None:
        self._forms["nonnegative"].append(form)

    def second_order(self, heights: Form, vectors: Form, counts: Array | None = None) -> None:
        """‖vector‖ ≤ height. The vectors follow each other, all of one length or of `counts`."""
        counts = np.full(heights.size, vectors.size // heights.size) if counts is None else counts
        homes = np.concatenate([np.arange(heights.size), np.repeat(np.arange(heights.size), counts)])
        self._forms["second_order"].append(stack([heights, vectors]).take(np.argsort(homes, kind="stable")))
        self._widths += (counts + 1).tolist()

    def rotated(self, first: Form, second: Form, vectors: Form, counts: Array | None = None) -> None:
        """‖vector‖² ≤ first·second."""
        counts = np.full(first.size, vectors.size // first.size) if counts is None else counts
        homes = np.concatenate([np.arange(first.size), np.repeat(np.arange(first.size), counts)])
        joined = stack([first - second, vectors.scaled(2.0)]).take(np.argsort(homes, kind="stable"))
        self.second_order(first + second, joined, counts + 1)

    def semidefinite(self, matrix: Form) -> None:
        """Of the symmetric part of a square matrix, given by rows."""
        order = round(matrix.size**0.5)
        rows, columns = np.triu_indices(order)
        both = matrix.take(rows * order + columns) + matrix.take(columns * order + rows)
        self._forms["semidefinite"].append(both.scaled(np.where(rows == columns, 0.5, 1 / ROOT_TWO)))
        self._orders.append(order)

    def exponential(self, x: Form, y: Form, z: Form) -> None:
        """y·exp(x/y) ≤ z."""
        self._forms["exponential"].append(interleave([x, y, z]))

    def power(self, x: Form, y: Form, z: Form, shares: Array | float) -> None:
        """|z| ≤ x^share·y^(1 − share). Second-order cones are the sturdier, so they serve where they can."""
        if np.all(shares == 0.5):
            self.rotated(x, y, z)
        else:
            self._forms["power"].append(interleave([x, y, z]))
            self._powers += np.broadcast_to(shares, x.size).tolist()

    def finished(self) -> tuple[Form, Cones]:
        zero, nonnegative, _, _, triples, _ = (sum(form.size for form in self._forms[kind]) for kind in KINDS)
        forms = [Form(np.zeros(0)), *(form for kind in KINDS for form in self._forms[kind])]
        return stack(forms), Cones(zero, nonnegative, self._widths, self._orders, triples // 3, self._powers)
