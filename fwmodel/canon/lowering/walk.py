"""Read a CVXPY problem into a Graph. The walk is iterative and visits each shared subtree once.

Whatever depends on a Parameter is put off to the end, so that a re-solve can resume from there.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.error import ParameterError

from fwmodel.canon.ir import memo
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.text import Label, atom_name, describe
from fwmodel.canon.ir.values import (
    Complex,
    Refused,
    Sandwich,
    Value,
    dense,
    is_constant,
    real_part,
)
from fwmodel.canon.lowering.affine import AFFINE_RULES, Rule
from fwmodel.canon.lowering.atoms import NONSMOOTH_RULES, SMOOTH_RULES
from fwmodel.canon.lowering.constraints import CONSTRAINT_RULES, DualReader
from fwmodel.canon.lowering.folding import folded
from fwmodel.canon.lowering.leaves import Unknown, as_constant, flaw_of, lower_variable, plain_semidefinite
from fwmodel.errors import Obstacle

RULES: dict[str, Rule] = {**AFFINE_RULES, **SMOOTH_RULES, **NONSMOOTH_RULES}

REWRITES = {
    "Prod": "Maximize cp.geo_mean(...) or cp.sum(cp.log(...)) instead",
    "indicator": "List its constraints in the problem instead",
    "PartialProblem": "Optimize over all the variables in one problem instead",
    "PowConeND": "Write it with cp.geo_mean(...) >= cp.abs(z)",
    "FiniteSet": "Relax it to bounds, or use a mixed-integer solver",
    **dict.fromkeys(
        ("sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "normcdf"),
        "Build the function from SymPy with fw.loss(...)",
    ),
}
# Atoms whose result holds only numbers that their arguments held, so it needs no check of its own.
COPYING = {"transpose", "Promote", "NegExpression", "index", "reshape", "psd_wrap", "broadcast_to"}
LARGEST_COPIED = 1_000_000

# Where atoms and constraints hold a Parameter outside their arguments.
SETTINGS = ("p", "M", "alpha")

_walks: "WeakKeyDictionary[Any, _Walk]" = WeakKeyDictionary()


@dataclass
class Lowered:
    """`duals` reads each constraint's dual from the pulls. `emptiness` is why no point exists, if known.

    With `obstacles`, the graph has a fresh variable in the place of each refused expression.
    """

    graph: Graph
    unknowns: list[Unknown] = field(default_factory=list)
    duals: list[tuple[Any, DualReader]] = field(default_factory=list)
    sense: float = 1.0
    emptiness: str = ""
    obstacles: list[Obstacle] = field(default_factory=list)


def lower(problem: Any) -> Lowered:
    shelf, roots = memo.Shelf.of(problem), (problem.objective, *problem.constraints)
    walk = _walks.get(problem)
    if walk is None or not walk.is_current(roots):
        walk = _Walk(roots, shelf)
        if walk.postponed:
            walk.stamp_data()
            _walks[problem] = walk
    lowered = (walk.copy() if problem in _walks else walk).finish()
    lowered.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
    lowered.graph.objective = lowered.graph.objective.scaled(lowered.sense)
    return lowered


class _Walk:
    """`roots` are the objective and the constraints. `postponed` lists each part left, with its parent."""

    def __init__(self, roots: tuple[Any, ...], shelf: memo.Shelf) -> None:
        self.roots, self.lowered = roots, Lowered(Graph(shelf))
        self.postponed: dict[int, tuple[Any, Any]] = {}
        self._split_ids = plain_semidefinite(roots[1:])
        self._infinite: Any = None
        self._values: dict[int, Value] = {}
        self._variables: dict[int, Value] = {}
        self._stamps: list[tuple[Any, object]] = []
        self._visit([*roots[1:], roots[0]])
        needed = {id(part) for item, _ in self.postponed.values() for part in _parts(item)}
        self._values = {key: self._values[key] for key in needed & self._values.keys()}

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
        twin.lowered = Lowered(
            old.graph.copy(), [*old.unknowns], [*old.duals], old.sense, old.emptiness, [*old.obstacles]
        )
        return twin

    def finish(self) -> Lowered:
        for item, parent in self.postponed.values():
            self._lower(item, parent)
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
            parts = _parts(item)
            if parts and not is_ready:
                waiting.append((item, parent, True))
                waiting += [(part, item, False) for part in reversed(parts)]
            elif _may_change(item) or (postponed and any(id(part) in postponed for part in parts)):
                postponed[id(item)] = item, parent
            else:
                self._lower(item, parent)

    def _lower(self, item: Any, parent: Any) -> None:
        try:
            if item is parent:
                self._lower_root(item)
            else:
                self._values[id(item)] = self._lowered(item, parent)
        except Refused as refused:
            self.lowered.obstacles.append(Obstacle(describe(item), *refused.args))
            # A stand-in lets the walk go on, and find the other obstacles.
            self._values[id(item)] = Form.of(
                self.lowered.graph.new_columns(0 if item is parent else item.size)
            )

    def _lower_root(self, root: Any) -> None:
        self._values[id(root)] = None  # A constraint may be listed twice.
        graph, arguments = self.lowered.graph, [self._opened(self._values[id(part)]) for part in root.args]
        if root is self.roots[0]:
            graph.objective = real_part(arguments[0])
        elif rule := CONSTRAINT_RULES.get(type(root).__name__):
            graph.label = Label(root)
            self.lowered.duals.append((root, rule(graph, root, arguments)))
        else:
            raise Refused(f"{atom_name(root)} constraints are not supported", _way_out(root))

    def _opened(self, value: Value) -> Value:
        return self._settled(value.form()) if isinstance(value, Sandwich) else value

    def _lowered(self, expression: Any, parent: Any) -> Value:
        graph, name = self.lowered.graph, type(expression).__name__
        if isinstance(expression, cp.Variable):
            return self._variable(expression)
        if isinstance(expression, cp.Constant | cp.Parameter):
            return self._data(expression, parent)
        if not isinstance(expression, Atom):
            raise Refused(f"{name} is not supported", _way_out(expression))
        arguments = [self._values[id(argument)] for argument in expression.args]
        if arguments and all(map(is_constant, arguments)):
            return self._folded(expression, arguments)
        # Atoms of our own, such as losses from SymPy, bring their rule with them.
        rule = getattr(expression, "lowering_rule", None) or RULES.get(name)
        if rule is None:
            raise Refused(f"the atom {atom_name(expression)} is not supported", _way_out(expression))
        if not expression.size:
            return np.zeros(expression.shape)
        if name != "MulExpression":
            arguments = list(map(self._opened, arguments))
        graph.label = Label(expression)
        return self._settled(rule(graph, expression, arguments))

    def _settled(self, value: Value) -> Value:
        if isinstance(value, Complex):
            return Complex(self._settled(value.real), self._settled(value.imag))
        return self.lowered.graph.settled(value) if isinstance(value, Form) else value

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
            self.lowered.graph.label = Label(variable)
            unknown = lower_variable(
                self.lowered.graph,
                variable,
                len(self.lowered.unknowns),
                bounds,
                variable.id in self._split_ids,
            )
            self.lowered.unknowns.append(unknown)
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


def _parts(item: Any) -> Sequence[Any]:
    """What must be lowered before it."""
    if isinstance(item, cp.Variable):
        return [end for end in item.bounds or () if isinstance(end, cp.Expression)]
    return item.args if isinstance(item, Atom) or not isinstance(item, cp.Expression) else ()


def _may_change(item: Any) -> bool:
    """Whether it may be lowered differently next time, from the same arguments."""
    name = type(item).__name__
    if name in RULES or name in CONSTRAINT_RULES:
        settings = (getattr(item, key, None) for key in SETTINGS) if name not in AFFINE_RULES else ()
        return any(isinstance(part, cp.Expression) and not isinstance(part, cp.Constant) for part in settings)
    return name not in ("Variable", "Constant", "Minimize", "Maximize")


def _way_out(expression: Any) -> str:
    return REWRITES.get(type(expression).__name__, "Rewrite it with the atoms in docs/supported.md")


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
