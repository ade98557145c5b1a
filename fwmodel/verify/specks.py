"""The entries that are round-off in place of a zero: negligible beside both their row and their column."""

from functools import cached_property

import numpy as np

from fwmodel.arrays import SPECK, Array
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Graph
from fwmodel.verify.enclosure import MOST_WRITTEN_OUT


class Specks:
    """Only these are excused. A tiny dual or move on an ordinary entry may be what a long chain needs."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    @cached_property
    def column_lengths(self) -> Array:
        energies = np.zeros(self._graph.width)
        for form in self._graph.forms():
            form.add_column_energy(np.ones(form.size), energies)
        return np.sqrt(energies)

    def limits(self, form: Form) -> Array:
        """By row, the size that none of its specks exceeds."""
        return SPECK * np.sqrt(form.row_energy(np.ones(self._graph.width)))

    def of(self, form: Form) -> Form:
        """Their sizes. Those of a very large product are not sought."""
        limits = self.limits(form)
        form = form.flattened() if form.stored_entries <= MOST_WRITTEN_OUT else form
        sizes = np.abs(form.vals)
        is_speck = sizes <= np.minimum(limits[form.rows], SPECK * self.column_lengths[form.cols])
        return Form(np.zeros(form.size), (form.rows, form.cols, sizes)).only(is_speck)
