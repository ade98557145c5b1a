"""The problem between lowering and assembly: forms, nonlinear nodes, conditions, and how to undo each pass.

Every row of a condition, and of a node's argument, has a numbered slot. A slot's *dual* is the derivative
of the Lagrangian with respect to that row, so a condition's duals are its multipliers.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from enum import Enum, auto
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

from fwmodel.arrays import Array, Index, Mask
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.indices import distinct, ends_of, marked
from fwmodel.canon.ir.kinks import Kinked
from fwmodel.canon.ir.memo import Remembered, Shelf
from fwmodel.canon.ir.nodes import Node
from fwmodel.canon.ir.text import Label
from fwmodel.canon.ir.values import Refused
from fwmodel.oracles.layouts import Symmetric
from fwmodel.smooth.base import Function

OBJECTIVE_SLOT = np.array([0])
UNUSED_SLOT = 1
ELIMINATED = -2
MOST_WRITTEN_OUT = 2e8
MOST_UNMERGED = 3


class Cone(Enum):
    ZERO = auto()
    NONPOSITIVE = auto()
    SEMIDEFINITE = auto()


@dataclass(frozen=True, eq=False)
class Condition:
    """form ∈ cone."""

    cone: Cone
    form: Form
    slots: Index
    layout: Symmetric | None = None

    def subset(self, rows: Index) -> "Condition":
        return Condition(self.cone, self.form.take(rows), self.slots[rows])


@dataclass(frozen=True)
class Undo:
    """`restore` fills in the values of removed columns. `balance` fills in the duals of removed rows.

    `advance` goes the other way: it gives new variables their values at a starting point.
    """

    restore: Callable[[Array], None] | None = None
    balance: Callable[[Array, Array], None] | None = None
    advance: Callable[[Array], None] | None = None


class Graph:
    """Per column: `owner` is its node's place in `nodes`, or −1 for a variable, and `run` its place among
    that node's outputs.

    `family` numbers its Variable. `lower` and `upper` hold what attributes and atoms imply.
    """

    def __init__(self, shelf: Shelf) -> None:
        self.shelf = shelf
        self.objective = Form(np.zeros(1))
        self.conditions: list[Condition] = []
        self.nodes: list[Node] = []
        # The slots of the rows that only repeat a node's domain.
        self.implied: list[Index] = []
        self.undos: list[Undo] = []
        self.notes: Counter[str] = Counter()
        self.width, self.slot_count = 0, 2
        self.label: object = "the objective"
        self._label_starts = [0]
        self._labels: list[object] = [self.label]
        self.lower, self.upper = np.zeros(0), np.zeros(0)
        self.owner, self.run, self.family = (np.zeros(0, dtype=np.int32) for _ in range(3))
        # Every pass asks which nodes a form reads. The answers hold until a column changes its owner.
        self._reads: dict[Form, list[int]] = {}
        self._pruned: tuple[object, ...] = ()
        self._facts: dict[str, tuple[tuple[object, ...], Any]] = {}

    def copy(self) -> "Graph":
        """Forms, nodes and conditions never change, so the copy shares them."""
        twin = copy(self)
        for name, part in vars(self).items():
            if isinstance(part, list | dict | np.ndarray):
                setattr(twin, name, part.copy())
        return twin

    def share_columns(self, twin: "Graph") -> None:
        """Keep one copy of what the two know alike about their columns. Neither may change after this."""
        for name, part in vars(twin).items():
            if isinstance(part, np.ndarray) and np.array_equal(part, getattr(self, name)):
                setattr(self, name, part)

    def with_linear_cost(self, objective: Form) -> "Graph":
        """Of a finished graph: a twin whose objective differs only in the variables' coefficients."""
        twin, parts = copy(self), self._parts()
        twin.objective, twin._reads = objective, dict(self._reads)
        twin._reads.pop(self.objective, None)
        twin._facts = {
            name: (twin._parts(), fact) for name, (key, fact) in self._facts.items() if key == parts
        }
        return twin

    def new_columns(self, count: int, family: int = -1) -> Index:
        start, self.width = self.width, self.width + count
        if self.width > self.owner.size:
            capacity = max(self.width + self.width // 8 + 1024, int(1.5 * self.owner.size))
            for name, fill in (
                ("lower", -np.inf),
                ("upper", np.inf),
                ("owner", -1),
                ("run", 0),
                ("family", -1),
            ):
                old = getattr(self, name)
                new = np.empty(capacity, dtype=old.dtype)
                new[:start], new[start:] = old[:start], fill
                setattr(self, name, new)
        self.family[start : self.width] = family
        return np.arange(start, self.width)

    def new_slots(self, count: int) -> Index:
        """They are named after the current `label`."""
        self._label_starts.append(self.slot_count)
        self._labels.append(self.label)
        self.slot_count += count
        return np.arange(self.slot_count - count, self.slot_count)

    def label_of(self, slots: Index) -> object:
        """The first slot's label, with a count of any others that the slots span."""
        low, high = (bisect_right(self._label_starts, end) - 1 for end in ends_of(slots))
        if low == high:
            return self._labels[low]
        places = np.searchsorted(self._label_starts[low : high + 1], slots, side="right") + low - 1
        labels = [self._labels[place] for place in (places[0], *distinct(places))]
        sources = {id(label.source) for label in labels if isinstance(label, Label)}
        first = labels[0]
        return replace(first, others=first.others + len(sources) - 1) if isinstance(first, Label) else first

    def labels_of(self, slots: Index) -> list[object]:
        places = np.searchsorted(self._label_starts, slots, side="right") - 1
        return [self._labels[place] for place in distinct(places)]

    def add_node(self, function: Function | Kinked, argument: Form) -> Node:
        columns = self.new_columns(function.output_size(argument.size))
        node = Node(function, argument, columns, self.new_slots(argument.size))
        where = slice(self.width - columns.size, self.width)
        self.owner[where], self.run[where] = len(self.nodes), np.arange(columns.size)
        self.lower[where], self.upper[where] = function.limits
        self.nodes.append(node)
        return node

    def apply(self, function: Function | Kinked, argument: Form) -> Form:
        return Form.of(self.add_node(function, argument).columns)

    def apply_instead(self, function: Function | Kinked, source: Node) -> Form:
        """Another function of `source`'s argument. Its dual counts towards `source`'s."""
        node = self.add_node(function, source.argument)
        self.pass_duals(node.slots, source.slots)
        return Form.of(node.columns)

    def pass_duals(self, new: Index, old: Index) -> None:
        self.undos.append(Undo(balance=lambda values, duals: np.add.at(duals, old, duals[new])))

    def require(self, cone: Cone, form: Form, layout: Symmetric | None = None) -> Index:
        slots = self.new_slots(form.size)
        if form.size:
            self.conditions.append(Condition(cone, form, slots, layout))
        return slots

    def has_nodes(self, form: Form) -> bool:
        return bool(self.nodes_in(form))

    def settled(self, form: Form) -> Form:
        """With the products that read a node's output written out, since `has_nodes` looks no further."""
        if not (form.products and self.nodes):
            return form
        curved = [product for product in form.products if self.owner[product[1]].max() >= 0]
        if not curved:
            return form
        plain = [product for product in form.products if self.owner[product[1]].max() < 0]
        hidden = Form(np.zeros(form.size), products=curved)
        if hidden.stored_entries > MOST_WRITTEN_OUT:
            raise Refused(
                "it applies a very large matrix to a nonlinear expression", "Sum over the matrix first"
            )
        return Form(form.offset, (form.rows, form.cols, form.vals), plain) + hidden.flattened()

    def nodes_in(self, form: Form) -> list[int]:
        """Products never read a node's output, so the listed entries tell."""
        if not (form.cols.size and self.nodes):
            return []
        if form not in self._reads:
            owners = self.owner.take(form.cols)
            low, high = ends_of(owners)
            found = [high] if low == high or high < 0 else distinct(owners).tolist()
            self._reads[form] = [owner for owner in found if owner >= 0]
        return self._reads[form]

    def sole_node(self, form: Form) -> Node | None:
        """The node whose outputs are all that the form reads."""
        read = self.nodes_in(form)
        is_sole = len(read) == 1 and not form.products and self.owner[form.cols].min() >= 0
        return self.nodes[read[0]] if is_sole else None

    def rows_with_nodes(self, form: Form) -> Mask:
        return form.rows_with(self.owner[form.cols] >= 0)

    def interval(
        self, form: Form, lower: Array | None = None, upper: Array | None = None
    ) -> tuple[Array, Array]:
        if form.products and form.stored_entries > 1e6:
            return np.full(form.size, -np.inf), np.full(form.size, np.inf)
        form = form.flattened()
        ends = [
            form.vals * bound[form.cols]
            for bound in (self.lower if lower is None else lower, self.upper if upper is None else upper)
        ]
        least, most = (form.offset + form.row_sums(end) for end in (np.minimum(*ends), np.maximum(*ends)))
        return least, most

    def curved_conditions(self) -> list[Condition]:
        return [condition for condition in self.conditions if self.has_nodes(condition.form)]

    def forms(self) -> Iterator[Form]:
        yield self.objective
        yield from (condition.form for condition in self.conditions)
        yield from (node.argument for node in self.nodes)

    def replace_condition(self, condition: Condition, removed: Mask) -> None:
        position = self.conditions.index(condition)
        self.conditions[position : position + 1] = (
            [] if removed.all() else [condition.subset(marked(~removed))]
        )

    def substitute(self, columns: Index, definition: Form) -> Callable[[Array], Array]:
        """Put `definition` wherever `columns` are read. Returns a map from duals to their gradient."""
        place = np.full(self.width, -1)
        place[columns] = np.arange(columns.size)
        uses, width = [], self.width

        def rewritten(form: Form, slots: Index) -> Form:
            if form.is_constant or place[form.columns].max() < 0:
                return form
            uses.append((form, slots))
            return self.settled(form.substituted(place, definition))

        def gradient(duals: Array) -> Array:
            total = np.zeros(width)
            for form, slots in uses:
                form.pull_back(duals[slots], total)
            return total[columns]

        self.owner[columns[self.owner[columns] == -1]], self._reads = ELIMINATED, {}
        self.objective = rewritten(self.objective, OBJECTIVE_SLOT)
        self.conditions = [replace(old, form=rewritten(old.form, old.slots)) for old in self.conditions]
        self.nodes = [replace(old, argument=rewritten(old.argument, old.slots)) for old in self.nodes]
        return gradient

    def rewrite(self, equals: dict[Node, Form]) -> None:
        """Replace elementwise or smooth nodes, none of which reads another, with forms of the same value."""
        if not equals:
            return
        inner = self.descendants(*(node.argument for node in equals))
        columns = [node.columns for node in equals]
        gradient = self.substitute(np.concatenate(columns), stack(list(equals.values())))

        def restore(values: Array) -> None:
            for part in (*inner, *equals):
                part.evaluate(values)

        def balance(values: Array, duals: Array) -> None:
            weights = np.split(gradient(duals), np.cumsum([part.size for part in columns]))
            for node, weight in zip(equals, weights):
                duals[node.slots] += node.slopes(values, weight)

        self.undos.append(Undo(restore, balance))

    def descendants(self, *forms: Form) -> list[Node]:
        """The nodes that the forms read, directly or not, each after those that it reads."""
        reads: dict[int, list[int]] = {}
        waiting = [position for form in forms for position in self.nodes_in(form)]
        while waiting:
            if (position := waiting.pop()) not in reads:
                reads[position] = self.nodes_in(self.nodes[position].argument)
                waiting += reads[position]
        order = TopologicalSorter(reads).static_order() if any(reads.values()) else sorted(reads)
        return [self.nodes[position] for position in order]

    def prune(self) -> list[Node]:
        """Sort the nodes, and drop the outputs that nothing reads. Returns what was dropped."""
        if self._pruned == self._parts():
            return []
        roots = [self.objective, *(condition.form for condition in self.conditions)]
        is_read = np.zeros(self.width, dtype=bool)
        for form in roots:
            is_read[form.cols] = True
        reached, kept = self.descendants(*roots), []
        known = set(map(id, reached))
        dropped = [node for node in self.nodes if id(node) not in known]
        for node in reversed(reached):
            used = is_read[node.columns] & (self.owner[node.columns] >= 0)
            if not (count := np.count_nonzero(used)):
                dropped.append(node)
                continue
            if node.is_divisible and count < used.size:
                dropped.append(node.subset(marked(~used)))
                node = node.subset(marked(used))
            is_read[node.argument.cols] = True
            kept.append(node)
        self.set_nodes(kept[::-1])
        self._pruned = self._parts()
        return dropped

    def _parts(self) -> tuple[object, ...]:
        return self.objective, *self.conditions, *self.nodes

    def remembered(self, name: str, compute: Callable[[], Remembered]) -> Remembered:
        """`compute()`, unless the graph has not changed since. It must not read the linear cost."""
        parts = self._parts()
        if name not in self._facts or self._facts[name][0] != parts:
            self._facts[name] = parts, compute()
        return self._facts[name][1]

    def release(self, columns: Index) -> None:
        """These outputs become variables."""
        self.owner[columns], self._reads, self._pruned = -1, {}, ()

    def set_nodes(self, nodes: list[Node]) -> None:
        if len(nodes) != len(self.nodes) or any(new is not old for new, old in zip(nodes, self.nodes)):
            self.nodes, self._reads = nodes, {}
            for position, node in enumerate(nodes):
                self.owner[node.columns], self.run[node.columns] = position, np.arange(node.columns.size)

    def merge_alike(self) -> None:
        """Turn scalar Python into arrays: one node per function and depth, and one condition per cone."""
        if len(self.nodes) > MOST_UNMERGED:
            self._merge_nodes()
        self.merge_conditions()

    def _merge_nodes(self) -> None:
        depths: list[int] = []
        groups: dict[object, list[Node]] = {}
        for position, node in enumerate(self.nodes):
            depths.append(1 + max((depths[inner] for inner in self.nodes_in(node.argument)), default=0))
            is_small = node.is_divisible and not node.argument.products
            key = (node.function, node.argument.is_selection) if is_small else position
            groups.setdefault((depths[-1], key), []).append(node)
        nodes: list[Node] = []
        for _, group in sorted(groups.items(), key=lambda item: item[0][0]):  # type: ignore[index]
            if len(group) > MOST_UNMERGED:
                self.notes["scalar terms merged into arrays"] += len(group)
                columns, slots = (
                    np.concatenate([getattr(node, name) for node in group]) for name in ("columns", "slots")
                )
                group = [Node(group[0].function, stack([node.argument for node in group]), columns, slots)]
            nodes += group
        self.set_nodes(nodes)

    def merge_conditions(self) -> None:
        groups: dict[object, list[Condition]] = {}
        for condition in self.conditions:
            is_alone = condition.layout or condition.form.products
            key = id(condition) if is_alone else (condition.cone, self.has_nodes(condition.form))
            groups.setdefault(key, []).append(condition)
        self.conditions = [
            group[0]
            if len(group) == 1
            else Condition(
                group[0].cone,
                stack([part.form for part in group]),
                np.concatenate([part.slots for part in group]),
            )
            for group in groups.values()
        ]
