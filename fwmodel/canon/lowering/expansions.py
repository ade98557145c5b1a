"""What has no rule of ours is rewritten by CVXPY's own canonicalization, into parts that have one."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import skew_symmetric_wrap, symmetric_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.error import ParameterError
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as REAL_FORMS
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as CONIC_FORMS
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.eval_params import replace_params_with_consts
from cvxpy.transforms.partial_optimize import PartialProblem

from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.text import atom_name, describe
from fwmodel.canon.ir.values import Refused, Value, as_real
from fwmodel.canon.lowering.lookup import rule_name
from fwmodel.errors import Obstacle
from fwmodel.smooth.base import Curvature

# CVXPY's reductions from one cone to others, under the names of 1.9 and 1.8, and whether they keep duals.
CONE_REDUCTIONS = (
    ("exact", "ExactCone2Cone", True),
    ("approx", "ApproxCone2Cone", False),
    ("approximations", "QuadApprox", False),
)
REWRITES = {
    "Prod": "Maximize cp.geo_mean(...) or cp.sum(cp.log(...)) instead",
    "FiniteSet": "Relax it to bounds, or use a mixed-integer solver",
    **dict.fromkeys(
        ("sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "normcdf"),
        "Build the function from SymPy with fw.loss(...)",
    ),
}
# Which way each side of a comparison is wanted: 1 for smaller, −1 for larger.
SIDES = {"Inequality": (1, -1), "NonPos": (1,), "NonNeg": (-1,)}


@dataclass(frozen=True)
class Expansion:
    """`expression` under `constraints` stands for an atom. The constraints alone stand for a cone.

    With a `curvature`, the expression only bounds the atom: from above if it is convex.
    `auxiliary` has the ids of the new Variables. The duals of `links` are those of the cone's arguments.
    """

    expression: Any = None
    constraints: Sequence[Any] = ()
    curvature: Curvature | None = None
    links: Sequence[Any] = ()
    auxiliary: frozenset[int] = frozenset()

    @property
    def parts(self) -> list[Any]:
        return [*self.constraints] + [self.expression] * (self.expression is not None)


def unsupported(item: Any) -> Refused:
    name = atom_name(item)
    reason = f"{name} constraints are" if isinstance(item, cp.Constraint) else f"the atom {name} is"
    way_out = REWRITES.get(type(item).__name__, "Rewrite it with the atoms in docs/supported.md")
    return Refused(f"{reason} not supported", way_out)


def expand(item: Any) -> Expansion:
    """Raises Refused if CVXPY has no convex form for it either."""
    for parameter in item.parameters():
        if parameter.value is None:
            raise ParameterError(
                f"The Parameter {parameter.name()} has no value. Set its .value before solving."
            )
    try:
        with warnings.catch_warnings(action="ignore"):  # They speak of CVXPY's own solvers.
            expansion = _expanded(item)
    except (NotImplementedError, ValueError) as failure:
        raise Refused(f"CVXPY cannot write it with cones ({failure!r})", unsupported(item).args[1]) from None
    made = {variable.id for part in expansion.parts for variable in part.variables()}
    return replace(expansion, auxiliary=frozenset(made - {variable.id for variable in item.variables()}))


def _expanded(item: Any) -> Expansion:
    if isinstance(item, PartialProblem):
        objective, constraints = item.args[0].objective, item.args[0].constraints
        is_least = isinstance(objective, cp.Minimize)
        return Expansion(objective.expr, constraints, Curvature.CONVEX if is_least else Curvature.CONCAVE)
    if isinstance(item, cp.transforms.indicator):
        return Expansion(cp.Constant(0.0), item.args, Curvature.CONVEX)
    if any(argument.is_complex() for argument in item.args):
        return _in_real_numbers(item)
    if isinstance(item, cp.Constraint):
        return _in_other_cones(item)
    if type(item) not in CONIC_FORMS:
        raise unsupported(item)
    if not (item.is_atom_convex() or item.is_atom_concave()):
        raise Refused("it is neither convex nor concave by CVXPY's rules", unsupported(item).args[1])
    curvature = Curvature.CONVEX if item.is_atom_convex() else Curvature.CONCAVE
    form = _perspective(item) if isinstance(item, cp.perspective) else _conic_form(item, curvature)
    return Expansion(*form, None if item.is_atom_affine() else curvature)


def _conic_form(atom: Any, curvature: Curvature) -> tuple[Any, list[Any]]:
    """A curved argument keeps our own rules: the cones get a bound on it."""
    arguments, limits = [*atom.args], []
    for place, argument in enumerate(atom.args):
        if not argument.is_affine():
            if not (direction := curvature * _trend(atom, place)):
                raise Refused("it is not monotone in an argument that is not affine", "Make that one affine")
            bound = arguments[place] = cp.Variable(argument.shape)
            limits.append(argument <= bound if direction > 0 else bound <= argument)
    expression, constraints = CONIC_FORMS[type(atom)](atom, arguments)
    return expression, [*limits, *constraints]


def _perspective(atom: Any) -> tuple[Any, list[Any]]:
    """s·f(x/s) has the cones of f, with s times each constant term.

    CVXPY's own form of it depends on the solver, and lacks power cones.
    """
    function, scale = replace_params_with_consts(atom.f), atom.args[0]
    if any(leaf.is_complex() for leaf in (*function.variables(), *function.constants())):
        raise Refused("its function has complex data", "Write the real and imaginary parts separately")
    reduction = Dcp2Cone()
    reduction.cone_canon_methods = CONIC_FORMS | {cp.perspective: lambda inner, *_, **__: _perspective(inner)}
    bound, cones = reduction.canonicalize_tree(function, False)
    return Homogenized(bound, scale), [
        cone.copy([Homogenized(side, scale) for side in cone.args]) for cone in cones
    ]


class Homogenized(AffAtom):
    """Ax + s·b, of the arguments Ax + b and s."""

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def lowering_rule(self, graph: Graph, atom: Any, arguments: list[Value]) -> Form:
        form, scale = map(as_real, arguments)
        if graph.has_nodes(form):
            raise Refused("CVXPY has no cones for it", "Take the perspective of CVXPY's own atoms only")
        scales = scale.take(np.zeros(form.size, dtype=np.int64))
        return form.with_offset(np.zeros(form.size)) + scales.scaled(form.offset)


def _in_real_numbers(item: Any) -> Expansion:
    if type(item) not in REAL_FORMS:
        raise unsupported(item)
    reals, imaginaries = [], []
    for argument in item.args:
        real, imaginary = cp.real(argument), cp.imag(argument)
        if argument.ndim == 2 and argument.is_hermitian():
            real, imaginary = symmetric_wrap(real), skew_symmetric_wrap(imaginary)
        reals.append(real)
        imaginaries.append(imaginary)
    real, imaginary = REAL_FORMS[type(item)](item, reals, imaginaries, {})
    if isinstance(item, cp.Constraint):
        return Expansion(constraints=[*(real or ()), *(imaginary or ())])
    return Expansion(real if imaginary is None else 1j * imaginary + (0 if real is None else real))


def _in_other_cones(cone: Any) -> Expansion:
    for table, has_duals in _cone_tables():
        if type(cone) in table:
            if not cone.is_dcp():
                raise Refused(
                    "its arguments are not affine", "Give it a Variable that bounds each curved one"
                )
            # The multiplier of `copy == argument` is that argument's dual, whatever the conversion does.
            copies = [cp.Variable(side.shape) for side in cone.args] if has_duals else cone.args
            links = [copy == side for copy, side in zip(copies, cone.args)] if has_duals else []
            lead, others = table[type(cone)](cone.copy(copies), copies)
            return Expansion(constraints=[*links, lead, *others], links=links)
    raise unsupported(cone)


def _cone_tables() -> Iterator[tuple[dict[type, Any], bool]]:
    for module, name, has_duals in CONE_REDUCTIONS:
        try:
            yield (
                getattr(import_module(f"cvxpy.reductions.cone2cone.{module}"), name).CANON_METHODS,
                has_duals,
            )
        except (ImportError, AttributeError):
            continue


def _trend(atom: Any, place: int) -> int:
    return 1 if atom.is_incr(place) else -1 if atom.is_decr(place) else 0


def loose_bounds(roots: Sequence[Any], expansions: dict[int, Expansion]) -> list[Obstacle]:
    """The atoms that the problem does not press against their bounds, which then cannot stand for them."""
    waiting = [(roots[0].expr, 1 if isinstance(roots[0], cp.Minimize) else -1)]
    waiting += [(root, 0) for root in roots[1:]]
    seen, obstacles = set(), []
    while waiting:
        item, direction = waiting.pop()
        if (id(item), direction) in seen:
            continue
        seen.add((id(item), direction))
        if expansion := expansions.get(id(item)):
            if expansion.curvature and direction != expansion.curvature:
                shape, use = ("convex", "minimized") if expansion.curvature > 0 else ("concave", "maximized")
                reason = f"it is {shape}, and the rules of composition do not show that it is {use}"
                obstacles.append(
                    Obstacle(describe(item), reason, "Use it only where CVXPY's DCP rules allow")
                )
            else:
                waiting += [(part, direction) for part in expansion.parts]
        elif isinstance(item, cp.Constraint):
            waiting += zip(item.args, SIDES.get(rule_name(item.__class__), [0] * len(item.args)))
        elif isinstance(item, Atom):
            waiting += [
                (part, direction and direction * _trend(item, at)) for at, part in enumerate(item.args)
            ]
    return obstacles
