"""Read a CVXPY problem into a Graph. The walk is iterative and visits each shared subtree once.

Whatever depends on a Parameter is put off to the end, so that a re-solve can resume from there.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.error import ParameterError
from cvxpy.expressions.leaf import Leaf

from fwmodel.canon.ir import memo
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.text import Label, describe
from fwmodel.canon.ir.values import (
    Complex,
    Refused,
    Sandwich,
    Value,
    dense,
    is_constant,
    real_part,
)
from fwmodel.canon.lowering.affine import AFFINE_RULES, by_evaluation
from fwmodel.canon.lowering.centring import Centring
from fwmodel.canon.lowering.constraints import CONSTRAINT_RULES, DualReader
from fwmodel.canon.lowering.expansions import Expansion, expand, loose_bounds
from fwmodel.canon.lowering.folding import folded
from fwmodel.canon.lowering.leaves import Unknown, as_constant, flaw_of, lower_variable, plain_semidefinite
from fwmodel.canon.lowering.lookup import RULES, rule_name
from fwmodel.deadline import check_time
from fwmodel.errors import NotConvex, Obstacle, refusal

# Atoms whose result holds only numbers that their arguments held, so it needs no check of its own.
COPYING = {"transpose", "Promote", "NegExpression", "index", "reshape", "psd_wrap", "broadcast_to"}
LARGEST_COPIED = 1_000_000

# What needs neither a rule nor an expansion.
PLAIN = (cp.Constant, cp.Parameter, cp.Minimize, cp.Maximize)
# Where atoms and constraints hold a Parameter outside their arguments.
SETTINGS = ("p", "M", "alpha")

_walks: "WeakKeyDictionary[Any, _Walk]" = WeakKeyDictionary()


@dataclass
class Lowered:
    """`duals` reads each constraint's dual from those of the slots.

    With `obstacles`, the graph has a fresh variable in the place of each refused expression.
    Where Parameters enter only the objective's outer coefficients, `fixed_part` is the graph that every
    lowering shares, and `objective` is this one's, before any pass.
    """

    graph: Graph
    unknowns: list[Unknown] = field(default_factory=list)
    duals: list[tuple[Any, DualReader]] = field(default_factory=list)
    sense: float = 1.0
    obstacles: list[Obstacle] = field(default_factory=list)
    centring: Centring | None = None
    fixed_part: Graph | None = None
    objective: Form | None = None


def lower(problem: Any) -> Lowered:
    shelf, roots = memo.Shelf.of(problem), (problem.objective, *problem.constraints)
    walk = _walks.get(problem)
    if walk is None or not walk.is_current(roots):
        walk = _Walk(roots, shelf)
        if walk.has_parameters and not walk.expansions:  # An expansion may hold Parameters' values.
            walk.stamp_data()
            _walks[problem] = walk
    lowered, fixed = (
        _to_minimize((walk.copy() if problem in _walks else walk).finish(), problem),
        walk.lowered.graph,
    )
    graph = lowered.graph
    if graph is not fixed and (graph.width, graph.slot_count) == (fixed.width, fixed.slot_count):
        lowered.fixed_part, lowered.objective = fixed, graph.objective
    return lowered


def lower_centred(problem: Any, first: Lowered, centring: Centring) -> Lowered:
    """Again, with a centring that was found in `first`. Variables with Parameters for bounds rule it out."""
    ends = [end for unknown in first.unknowns for end in unknown.variable.bounds or ()]
    if any(isinstance(end, cp.Expression) for end in ends):
        return first
    roots = problem.objective, *problem.constraints
    lowered = _Walk(roots, first.graph.shelf, replace(first, centring=centring)).finish()
    lowered.graph.notes["features centred beside a free intercept"] += centring.means.cols.size
    return _to_minimize(lowered, problem)


def _to_minimize(lowered: Lowered, problem: Any) -> Lowered:
    lowered.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
    lowered.graph.objective = lowered.graph.objective.scaled(lowered.sense)
    return lowered


class _Walk:
    """`roots` are the objective and the constraints. `postponed` lists each part left, with its parent."""

    def __init__(self, roots: tuple[Any, ...], shelf: memo.Shelf, first: Lowered | None = None) -> None:
        self.roots, self.lowered = roots, Lowered(Graph(shelf))
        self.postponed: dict[int, tuple[Any, Any]] = {}
        self.expansions: dict[int, Expansion] = {}
        self._refusals: dict[int, Refused] = {}
        # For the Variables and constraints that an expansion made, by id: what it expanded.
        self._auxiliary: dict[int, Any] = {}
        self._origins: dict[int, Any] = {}
        self._readers: dict[int, DualReader] = {}
        self._root_ids = set(map(id, roots))
        self._split_ids = plain_semidefinite(roots[1:])
        self._infinite: Any = None
        self._values: dict[int, Value] = {}
        self._variables: dict[int, Value] = {}
        self._stamps: list[tuple[Any, object]] = []
        if first:
            self._centre(first)
        self._visit([*roots[1:], roots[0]])
        needed = {id(part) for item, _ in self.postponed.values() for part in self._parts(item)}
        self._values = {key: self._values[key] for key in needed & self._values.keys()}

    def _centre(self, first: Lowered) -> None:
        assert first.centring
        new = np.zeros(first.graph.width, dtype=np.int64)
        for unknown in first.unknowns:
            self._variable(unknown.variable)
            new[unknown.columns] = self.lowered.unknowns[-1].columns
        centring = self.lowered.centring = first.centring.renumbered(new)
        for key, value in self._variables.items():
            self._variables[key] = _each_part(
                value, lambda form: centring.substituted(form, self.lowered.graph.width)
            )

    @property
    def has_parameters(self) -> bool:
        return any(
            isinstance(item, cp.Parameter) or _has_open_setting(item) for item, _ in self.postponed.values()
        )

    def stamp_data(self) -> None:
        self._stamps = [(data, stamp or memo.stamp(data)) for data, stamp in self._stamps]

    def is_current(self, roots: tuple[Any, ...]) -> bool:
        """Whether it is a walk of these roots, and no array that it read has been edited since."""
        return list(map(id, self.roots)) == list(map(id, roots)) and all(
            (memo.hold(data) or memo.stamp(data)) == stamp for data, stamp in self._stamps
        )

    def copy(self) -> "_Walk":
        twin, old = copy(self), self.lowered
        twin._values, twin._variables, twin._stamps = dict(self._values), dict(self._variables), []
        twin.lowered = Lowered(old.graph.copy(), [*old.unknowns], [*old.duals], old.sense, [*old.obstacles])
        return twin

    def finish(self) -> Lowered:
        for item, parent in self.postponed.values():
            self._lower(item, parent)
        if self.expansions and (loose := loose_bounds(self.roots, self.expansions)):
            if not self.lowered.obstacles:
                raise refusal(loose, NotConvex)
            self.lowered.obstacles += loose
        if self._infinite is not None and not self.lowered.obstacles:
            _check_infinities(self.lowered.graph, self._infinite)
        return self.lowered

    def _visit(self, roots: list[Any]) -> None:
        values, postponed = self._values, self.postponed
        waiting = [(root, root, False) for root in reversed(roots)]
        while waiting:
            item, parent, is_ready = waiting.pop()
            if id(item) in values or id(item) in postponed:
                continue
            parts = self._parts(item)
            if parts and not is_ready:
                waiting.append((item, parent, True))
                waiting += [(part, item, False) for part in reversed(parts)]
            elif _may_change(item) or (postponed and any(id(part) in postponed for part in parts)):
                postponed[id(item)] = item, parent
            else:
                self._lower(item, parent)

    def _parts(self, item: Any) -> Sequence[Any]:
        """What must be lowered before it."""
        if rule_name(item.__class__) or type(item) in PLAIN:
            return item.args
        if isinstance(item, cp.Variable):
            return [end for end in item.bounds or () if isinstance(end, cp.Expression)]
        if id(item) not in self.expansions and id(item) not in self._refusals and _needs_expansion(item):
            self._expand(item)
        own = item.args if isinstance(item, Atom) or not isinstance(item, cp.Expression) else ()
        return [*own, *self.expansions[id(item)].parts] if id(item) in self.expansions else own

    def _expand(self, item: Any) -> None:
        try:
            expansion = self.expansions[id(item)] = expand(item)
        except Refused as refused:
            self._refusals[id(item)] = refused
            return
        if expansion.auxiliary:
            origin = self._origins.get(id(item), item)
            self._auxiliary |= dict.fromkeys(expansion.auxiliary, origin)
            self._origins |= dict.fromkeys(map(id, expansion.parts), origin)

    def _lower(self, item: Any, parent: Any) -> None:
        check_time()
        is_expression = isinstance(item, cp.Expression)
        try:
            if id(item) in self._refusals:
                raise self._refusals[id(item)]
            self._values[id(item)] = self._lowered(item, parent) if is_expression else self._lower_root(item)
        except Refused as refused:
            self.lowered.obstacles.append(
                Obstacle(describe(self._origins.get(id(item), item)), *refused.args)
            )
            # A stand-in lets the walk go on, and find the other obstacles.
            self._values[id(item)] = Form.of(
                self.lowered.graph.new_columns(item.size if is_expression else 0)
            )

    def _lower_root(self, root: Any) -> Value:
        """The objective or a constraint. It has no value."""
        graph, arguments = self.lowered.graph, [self._opened(self._values[id(part)]) for part in root.args]
        if root is self.roots[0]:
            graph.objective = real_part(arguments[0])
            return None
        if expansion := self.expansions.get(id(root)):
            if not expansion.links or self.lowered.obstacles:
                return None
            reader = _together([self._readers[id(link)] for link in expansion.links])
        else:
            graph.label = Label(self._origins.get(id(root), root))
            reader = CONSTRAINT_RULES[rule_name(root.__class__)](graph, root, arguments)
        if id(root) in self._root_ids:
            self.lowered.duals.append((root, reader))
        elif self.expansions:
            self._readers[id(root)] = reader
        return None

    def _opened(self, value: Value) -> Value:
        return self._settled(value.form()) if isinstance(value, Sandwich) else value

    def _lowered(self, expression: Any, parent: Any) -> Value:
        graph, name = self.lowered.graph, rule_name(expression.__class__)
        if not name and isinstance(expression, Leaf):
            is_variable = isinstance(expression, cp.Variable)
            return self._variable(expression) if is_variable else self._data(expression, parent)
        if not name and id(expression) in self.expansions:
            return self._values[id(self.expansions[id(expression)].expression)]
        arguments = [self._values[id(argument)] for argument in expression.args]
        if arguments and all(map(is_constant, arguments)):
            return self._folded(expression, arguments)
        # Atoms of our own, such as losses from SymPy, bring their rule with them.
        rule = getattr(expression, "lowering_rule", None) or RULES.get(name, by_evaluation)
        if not expression.size:
            return np.zeros(expression.shape)
        if name != "MulExpression":
            arguments = list(map(self._opened, arguments))
        graph.label = Label(self._origins.get(id(expression), expression))
        return self._settled(rule(graph, expression, arguments))

    def _settled(self, value: Value) -> Value:
        if centring := self.lowered.centring:
            value = _each_part(value, centring.subtracted)
        return _each_part(value, self.lowered.graph.settled)

    def _variable(self, variable: Any) -> Value:
        if variable.id not in self._variables:
            ends = variable.bounds or []
            self._stamps += [(end, None) for end in ends if isinstance(end, np.ndarray) or sp.issparse(end)]
            bounds = [
                dense(
                    self._values[id(end)]
                    if isinstance(end, cp.Expression)
                    else as_constant(end, np.shape(end))
                )
                for end in ends
            ]
            graph, unknowns = self.lowered.graph, self.lowered.unknowns
            graph.label = Label(self._auxiliary.get(variable.id, variable))
            family = -1 if variable.id in self._auxiliary else len(unknowns)
            unknown = lower_variable(graph, variable, family, bounds, variable.id in self._split_ids)
            if family >= 0:
                unknowns.append(unknown)
            self._variables[variable.id] = unknown.value
        return self._variables[variable.id]

    def _data(self, leaf: Any, parent: Any) -> Value:
        value = leaf.value_sparse if getattr(leaf, "sparse_idx", None) is not None else leaf.value
        if value is None:
            raise ParameterError(f"The Parameter {leaf.name()} has no value. Set its .value before solving.")
        constant = as_constant(value, leaf.shape)
        if isinstance(leaf, cp.Constant):
            self._stamps.append((value, memo.hold(value)))
        elif constant.size <= LARGEST_COPIED:
            # A Result's hints are computed later, when the array may have changed.
            constant = constant.copy()
        else:
            memo.release(constant)
        return self._checked(constant, parent)

    def _folded(self, atom: Any, arguments: list[Value]) -> Value:
        name = type(atom).__name__
        if any(getattr(part, "value", 0) is None for part in (getattr(atom, key, 0) for key in SETTINGS)):
            raise ParameterError(
                f"A Parameter in {describe(atom)} has no value. Set its .value before solving."
            )
        constant = as_constant(folded(atom, arguments), atom.shape)
        return constant if name in COPYING else self._checked(constant, atom)

    def _checked(self, constant: Value, user: Any) -> Value:
        flaw = memo.remembered(constant, "flaw", lambda: flaw_of(constant))
        if flaw == "NaN":
            raise ValueError(f"The data in {describe(user)} contains NaN. Remove or fill in those entries.")
        if flaw:
            self._infinite = user
        return constant


def _each_part(value: Value, change: Callable[[Form], Form]) -> Value:
    if isinstance(value, Complex):
        return Complex(change(value.real), change(value.imag))
    return change(value) if isinstance(value, Form) else value


def _needs_expansion(item: Any) -> bool:
    """For a class with no rule. Affine atoms, and atoms of constants, are evaluated instead."""
    if isinstance(item, Leaf | cp.Minimize | cp.Maximize) or hasattr(item, "lowering_rule"):
        return False
    if not isinstance(item, Atom) or not hasattr(item, "numeric"):
        return True
    is_linear = isinstance(item, AffAtom) and item.is_atom_affine()
    return not (is_linear or all(argument.is_constant() for argument in item.args))


def _may_change(item: Any) -> bool:
    """Whether it may be lowered differently next time, from the same arguments."""
    if name := rule_name(item.__class__):
        return name not in AFFINE_RULES and _has_open_setting(item)
    return type(item).__name__ not in ("Variable", "Constant", "Minimize", "Maximize")


def _has_open_setting(item: Any) -> bool:
    settings = (getattr(item, key, None) for key in SETTINGS)
    return any(isinstance(part, cp.Expression) and not isinstance(part, cp.Constant) for part in settings)


def _together(readers: list[DualReader]) -> DualReader:
    return lambda duals: [read(duals) for read in readers]


def _check_infinities(graph: Graph, suspect: Any) -> None:
    """Infinity is allowed only as the limit of an inequality."""
    ones = np.ones(graph.width)
    holders = [(graph.objective, False, suspect)]
    holders += [(node.argument, False, graph.label_of(node.slots)) for node in graph.nodes]
    holders += [
        (part.form, part.cone == Cone.NONPOSITIVE, graph.label_of(part.slots)) for part in graph.conditions
    ]
    for form, is_limit, label in holders[::-1]:
        offset = np.where(np.isinf(form.offset), 0.0, form.offset) if is_limit else form.offset
        if not np.isfinite(offset + form.linear_value(ones)).all():
            where = describe(label) if label is suspect else label
            raise ValueError(
                f"The data in {where} contains infinity. Only an inequality's limit may be infinite."
            )
