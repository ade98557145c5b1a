"""The problem between lowering and assembly: forms, nonlinear nodes, conditions, and how to undo each pass.

Every row of a condition, and of a node's argument, has a numbered slot. A slot's *pull* is the derivative
of the Lagrangian with respect to that row, so a condition's pulls are its multipliers.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from graphlib import TopologicalSorter

import numpy as np

from fwmodel.arrays import Array, Index, Mask
from fwmodel.canon.forms import Form, stack
from fwmodel.canon.kinks import Abs, Kinked
from fwmodel.canon.text import Label
from fwmodel.canon.values import Refused
from fwmodel.oracles.layouts import Symmetric
from fwmodel.smooth.base import Function
from fwmodel.smooth.elementwise import Power
from fwmodel.smooth.grouped import PowerMean

OBJECTIVE_SLOT = np.array([0])
UNUSED_SLOT = 1
ELIMINATED = -2
MOST_WRITTEN_OUT = 2e8


@dataclass(frozen=True, eq=False)
class Node:
    """x[columns] = function(argument)."""

    function: Function | Kinked
    argument: Form
    columns: Index
    slots: Index

    def rows_of(self, runs: Index) -> Index:
        width = self.function.width
        return runs if width == 1 else (runs[:, None] * width + np.arange(width)).ravel()

    @property
    def is_divisible(self) -> bool:
        return self.columns.size * self.function.width == self.argument.size

    def subset(self, runs: Index) -> "Node":
        rows = self.rows_of(runs)
        return Node(self.function, self.argument.take(rows), self.columns[runs], self.slots[rows])

    @property
    def vanishes_at_zero(self) -> bool:
        """Whether one zero in a run makes it zero. The solver counts that edge as outside the domain."""
        function = self.function
        return (isinstance(function, Power) and function.p > 0) or (
            isinstance(function, PowerMean) and function.p <= 0
        )

    def value_at(self, z: Array) -> Array:
        value = self.function.value(z)
        if self.vanishes_at_zero:
            return np.where(z.reshape(value.size, -1).min(axis=1) == 0, 0.0, value)
        return value

    def evaluate(self, values: Array) -> None:
        values[self.columns] = self.value_at(self.argument.value(values))

    def pull(self, values: Array, weights: Array) -> Array:
        """The gradient of ⟨weights, outputs⟩ in the argument. Zero where it is infinite."""
        argument = self.argument.value(values)
        if isinstance(self.function, Kinked):
            return weights * (np.sign(argument) if self.function == Abs() else argument > 0)
        return np.nan_to_num(self.function.gradient(argument, weights), posinf=0.0, neginf=0.0)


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
    """`restore` fills in the values of removed columns. `balance` fills in the pulls of removed rows."""

    restore: Callable[[Array], None] | None = None
    balance: Callable[[Array, Array], None] | None = None


class Graph:
    """Per column: `owner` is its node's place in `nodes`, or −1 for a variable, and `run` its place among
    that node's outputs.

    `family` numbers its Variable. `lower` and `upper` hold what attributes and atoms imply.
    """

    def __init__(self) -> None:
        self.objective = Form(np.zeros(1))
        self.conditions: list[Condition] = []
        self.nodes: list[Node] = []
        self.undos: list[Undo] = []
        self.notes: Counter[str] = Counter()
        self.width, self.slot_count = 0, 2
        self.label: object = "the objective"
        self._label_starts = [0]
        self._labels: list[object] = [self.label]
        self.lower, self.upper = np.zeros(0), np.zeros(0)
        self.owner, self.run, self.family = (np.zeros(0, dtype=np.int32) for _ in range(3))

    def new_columns(self, count: int, family: int = -1) -> Index:
        start, self.width = self.width, self.width + count
        if self.width > self.owner.size:
            extra = max(self.width + 256, int(1.5 * self.owner.size)) - self.owner.size
            for name, fill in (
                ("lower", -np.inf),
                ("upper", np.inf),
                ("owner", -1),
                ("run", 0),
                ("family", -1),
            ):
                old = getattr(self, name)
                setattr(self, name, np.concatenate([old, np.full(extra, fill, dtype=old.dtype)]))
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
        low, high = (bisect_right(self._label_starts, end) - 1 for end in (slots.min(), slots.max()))
        if low == high:
            return self._labels[low]
        places = np.searchsorted(self._label_starts[low : high + 1], slots, side="right") + low - 1
        labels = [self._labels[place] for place in (places[0], *np.unique(places))]
        sources = {id(label.source) for label in labels if isinstance(label, Label)}
        first = labels[0]
        return replace(first, others=first.others + len(sources) - 1) if isinstance(first, Label) else first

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
        """Another function of `source`'s argument. Its pull counts towards `source`'s."""
        node = self.add_node(function, source.argument)
        self.undos.append(
            Undo(balance=lambda values, pulls: np.add.at(pulls, source.slots, pulls[node.slots]))
        )
        return Form.of(node.columns)

    def require(self, cone: Cone, form: Form, layout: Symmetric | None = None) -> Index:
        slots = self.new_slots(form.size)
        if form.size:
            self.conditions.append(Condition(cone, form, slots, layout))
        return slots

    def has_nodes(self, form: Form) -> bool:
        """Products never read a node's output, so the listed entries tell."""
        return bool(form.cols.size) and bool(self.owner[form.cols].max() >= 0)

    def settled(self, form: Form) -> Form:
        """With the products that read a node's output written out, since `has_nodes` looks no further."""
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
        owners = self.owner[form.cols]
        if not owners.size or (top := int(owners.max())) < 0:
            return []
        return [top] if owners.min() == top else [int(owner) for owner in np.unique(owners) if owner >= 0]

    def sole_node(self, form: Form) -> Node | None:
        """The node whose outputs are all that the form reads."""
        owners = self.owner[form.cols]
        is_sole = owners.size and not form.products and owners.min() == owners.max() >= 0
        return self.nodes[owners[0]] if is_sole else None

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
        least, most = (
            form.offset + np.bincount(form.rows, end, form.size)
            for end in (np.minimum(*ends), np.maximum(*ends))
        )
        return least, most

    def forms(self) -> Iterator[Form]:
        yield self.objective
        yield from (condition.form for condition in self.conditions)
        yield from (node.argument for node in self.nodes)

    def replace_condition(self, condition: Condition, removed: Mask) -> None:
        position = self.conditions.index(condition)
        self.conditions[position : position + 1] = (
            [] if removed.all() else [condition.subset(np.flatnonzero(~removed))]
        )

    def substitute(self, columns: Index, definition: Form) -> Callable[[Array], Array]:
        """Put `definition` wherever `columns` are read. Returns a map from pulls to their gradient."""
        place = np.full(self.width, -1)
        place[columns] = np.arange(columns.size)
        uses, width = [], self.width

        def rewritten(form: Form, slots: Index) -> Form:
            if form.is_constant or place[form.columns].max() < 0:
                return form
            uses.append((form, slots))
            return self.settled(form.substituted(place, definition))

        def gradient(pulls: Array) -> Array:
            total = np.zeros(width)
            for form, slots in uses:
                form.pull_back(pulls[slots], total)
            return total[columns]

        self.owner[columns[self.owner[columns] == -1]] = ELIMINATED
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

        def balance(values: Array, pulls: Array) -> None:
            weights = np.split(gradient(pulls), np.cumsum([part.size for part in columns]))
            for node, weight in zip(equals, weights):
                pulls[node.slots] += node.pull(values, weight)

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
        roots = [self.objective, *(condition.form for condition in self.conditions)]
        is_read = np.zeros(self.width, dtype=bool)
        for form in roots:
            is_read[form.cols] = True
        reached, kept = self.descendants(*roots), []
        known = set(map(id, reached))
        dropped = [node for node in self.nodes if id(node) not in known]
        for node in reversed(reached):
            used = is_read[node.columns] & (self.owner[node.columns] >= 0)
            if not used.any():
                dropped.append(node)
                continue
            if node.is_divisible and not used.all():
                dropped.append(node.subset(np.flatnonzero(~used)))
                node = node.subset(np.flatnonzero(used))
            is_read[node.argument.cols] = True
            kept.append(node)
        self.set_nodes(kept[::-1])
        return dropped

    def set_nodes(self, nodes: list[Node]) -> None:
        if len(nodes) != len(self.nodes) or any(new is not old for new, old in zip(nodes, self.nodes)):
            self.nodes = nodes
            for position, node in enumerate(nodes):
                self.owner[node.columns], self.run[node.columns] = position, np.arange(node.columns.size)

    def merge_alike(self) -> None:
        """Turn scalar Python into arrays: one node per function and depth, and one condition per cone."""
        depths: list[int] = []
        groups: dict[object, list[Node]] = {}
        for position, node in enumerate(self.nodes):
            depths.append(1 + max((depths[inner] for inner in self.nodes_in(node.argument)), default=0))
            is_small = node.is_divisible and not node.argument.products
            key = (node.function, node.argument.is_selection) if is_small else position
            groups.setdefault((depths[-1], key), []).append(node)
        nodes: list[Node] = []
        for _, group in sorted(groups.items(), key=lambda item: item[0][0]):  # type: ignore[index]
            if len(group) > 3:
                self.notes["scalar terms merged into arrays"] += len(group)
                columns, slots = (
                    np.concatenate([getattr(node, name) for node in group]) for name in ("columns", "slots")
                )
                group = [Node(group[0].function, stack([node.argument for node in group]), columns, slots)]
            nodes += group
        self.set_nodes(nodes)
        self.merge_conditions()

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
