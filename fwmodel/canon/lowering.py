"""Read a CVXPY problem into a Graph. The walk is iterative and visits each shared subtree once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.error import ParameterError

from fwmodel.arrays import Array
from fwmodel.canon import memo
from fwmodel.canon.affine import AFFINE_RULES, Rule, by_runs
from fwmodel.canon.atoms import NONSMOOTH_RULES, SMOOTH_RULES
from fwmodel.canon.cones import exponential_cone, power_cone
from fwmodel.canon.folding import folded
from fwmodel.canon.forms import Form
from fwmodel.canon.graph import Cone, Graph
from fwmodel.canon.kinks import Abs, Norm
from fwmodel.canon.leaves import Unknown, as_constant, both_parts, flaw_of, lower_variable, plain_semidefinite
from fwmodel.canon.text import Label, atom_name, describe
from fwmodel.canon.values import (
    Complex,
    Refused,
    Sandwich,
    Value,
    as_real,
    broadcast,
    dense,
    imaginary_part,
    is_complex,
    is_constant,
    packed_symmetric,
    real_part,
)
from fwmodel.errors import Infeasible, Obstacle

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

DualReader = Callable[[Array], Any]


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
    walk = _Walk(Graph(memo.Shelf.of(problem)), plain_semidefinite(problem.constraints))
    lowered, graph = walk.lowered, walk.lowered.graph
    lowered.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
    # A constraint may be listed twice.
    for constraint in {id(constraint): constraint for constraint in problem.constraints}.values():
        arguments = [walk.opened(argument) for argument in constraint.args]
        graph.label = Label(constraint)
        try:
            if type(constraint).__name__ not in CONSTRAINT_RULES:
                raise Refused(f"{atom_name(constraint)} constraints are not supported", _way_out(constraint))
            lowered.duals.append(
                (constraint, CONSTRAINT_RULES[type(constraint).__name__](graph, constraint, arguments))
            )
        except Refused as refused:
            lowered.obstacles.append(Obstacle(describe(constraint), *refused.args))
    graph.objective = real_part(walk.opened(problem.objective.args[0])).scaled(lowered.sense)
    if walk.infinite is not None and not lowered.obstacles:
        _check_infinities(graph, walk.infinite)
    return lowered


class _Walk:
    def __init__(self, graph: Graph, split_ids: set[int]) -> None:
        self.lowered, self._split_ids = Lowered(graph), split_ids
        self.infinite: Any = None
        self._values: dict[int, Value] = {}
        self._variables: dict[int, Value] = {}

    def opened(self, root: Any) -> Value:
        value = self._walk(root)
        return self._settled(value.form()) if isinstance(value, Sandwich) else value

    def _walk(self, root: Any) -> Value:
        values, waiting = self._values, [(root, root, False)]
        while waiting:
            expression, parent, is_ready = waiting.pop()
            if id(expression) in values:
                continue
            if not is_ready and expression.args and isinstance(expression, Atom):
                waiting.append((expression, parent, True))
                waiting += [(argument, expression, False) for argument in reversed(expression.args)]
                continue
            try:
                values[id(expression)] = self._lowered(expression, parent)
            except (Refused, Infeasible) as stop:
                if isinstance(stop, Refused):
                    self.lowered.obstacles.append(Obstacle(describe(expression), *stop.args))
                else:
                    self.lowered.emptiness = str(stop)
                # A stand-in lets the walk go on, and find the other obstacles.
                values[id(expression)] = Form.of(self.lowered.graph.new_columns(expression.size))
        return values[id(root)]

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
            arguments = [
                self._settled(value.form()) if isinstance(value, Sandwich) else value for value in arguments
            ]
        graph.label = Label(expression)
        return self._settled(rule(graph, expression, arguments))

    def _settled(self, value: Value) -> Value:
        if isinstance(value, Complex):
            return Complex(self._settled(value.real), self._settled(value.imag))
        return self.lowered.graph.settled(value) if isinstance(value, Form) else value

    def _variable(self, variable: Any) -> Value:
        if variable.id not in self._variables:
            ends = variable.bounds or []
            bounds = [
                dense(self._walk(end) if isinstance(end, cp.Expression) else as_constant(end, np.shape(end)))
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
        if constant is value and isinstance(leaf, cp.Constant):
            memo.hold(constant)
        elif isinstance(leaf, cp.Parameter) and constant.size <= LARGEST_COPIED:
            constant = (
                constant.copy()
            )  # A Result's hints are computed later, when the array may have changed.
        return self._checked(constant, parent)

    def _folded(self, atom: Any, arguments: list[Value]) -> Value:
        name = type(atom).__name__
        if any(getattr(part, "value", 0) is None for part in (getattr(atom, key, 0) for key in ("p", "M"))):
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
            self.infinite = user
        return constant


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


def _shaped(flat: Array, shape: tuple[int, ...]) -> Any:
    return flat.reshape(shape) if shape else flat.item()


def _comparison(cone: Cone, sign: float = 1.0) -> Callable[[Graph, Any, list[Value]], DualReader]:
    def rule(graph: Graph, constraint: Any, arguments: list[Value]) -> DualReader:
        shape = constraint.shape

        def difference(part: Callable[[Value], Form]) -> Form:
            sides = [
                broadcast(part(value), side.shape, shape) for value, side in zip(arguments, constraint.args)
            ]
            return graph.settled(sides[0] - sides[1] if len(sides) == 2 else sides[0].scaled(sign))

        if cone == Cone.ZERO and any(map(is_complex, arguments)):
            slots = graph.require(
                cone, both_parts(Complex(difference(real_part), difference(imaginary_part)))
            )
            return lambda pulls: _shaped(np.array([1, 1j]) @ pulls[slots].reshape(2, -1), shape)
        slots = graph.require(cone, difference(as_real))
        if cone == Cone.ZERO:
            return lambda pulls: _shaped(pulls[slots], shape)
        return lambda pulls: _shaped(np.maximum(pulls[slots], 0.0), shape)

    return rule


def _second_order(graph: Graph, constraint: Any, arguments: list[Value]) -> DualReader:
    form, width = by_runs(as_real(arguments[1]), constraint.args[1].shape, constraint.axis)
    node = graph.add_node(Norm(2.0, width) if width > 1 else Abs(), form)
    slots = graph.require(Cone.NONPOSITIVE, Form.of(node.columns) - as_real(arguments[0]))
    return lambda pulls: np.column_stack([pulls[slots], -pulls[node.slots].reshape(-1, width)])


def _semidefinite(graph: Graph, constraint: Any, arguments: list[Value]) -> DualReader:
    if constraint.args[0].ndim > 2:
        raise Refused("its argument is a batch of matrices", "Constrain each matrix in a loop")
    form, layout = packed_symmetric(arguments[0], constraint.args[0].shape[0])
    slots = graph.require(Cone.SEMIDEFINITE, form, layout)
    return lambda pulls: layout.unpack(-pulls[slots])


CONSTRAINT_RULES = {
    "Equality": _comparison(Cone.ZERO),
    "Zero": _comparison(Cone.ZERO),
    "Inequality": _comparison(Cone.NONPOSITIVE),
    "NonPos": _comparison(Cone.NONPOSITIVE),
    "NonNeg": _comparison(Cone.NONPOSITIVE, -1.0),
    "SOC": _second_order,
    "PSD": _semidefinite,
    "ExpCone": exponential_cone,
    "PowCone3D": power_cone,
}
