"""What the canonicalizer recognized: the parts of f, g and h, in the user's names."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from fwmodel.canon.canonical import Canonical
from fwmodel.canon.general.planning import Plan
from fwmodel.model import Coupling
from fwmodel.oracles.base import Block
from fwmodel.smooth.terms import Term
from fwmodel.tables import aligned, counted

MOST_PARTS = 12


class Part(NamedTuple):
    """`side` is "f", "g" or "h". `name` is text, or the Label of the user's expression."""

    side: str
    name: object
    treatment: str


def parts_of(canonical: Canonical) -> list[Part]:
    model = canonical.model
    smooth = [_term(term) for term in model.smooth.terms[:MOST_PARTS]]
    smooth += _rest("f", len(model.smooth.terms), "term")
    if model.smooth.linear.any():
        smooth.append(
            Part("f", f"a linear term in {canonical.names(np.flatnonzero(model.smooth.linear))}", "")
        )
    blocks = list(model.blocks)
    simple = [Part("g", canonical.names(where), _block(block)) for block, where in blocks[:MOST_PARTS]]
    kinds = Counter(block.describe() for block, _ in blocks[MOST_PARTS:])
    simple += _rest(
        "g", len(blocks), "block", ", ".join(f"{count} × {kind}" for kind, count in kinds.items())
    )
    coupled = [_coupling(coupling) for coupling in model.couplings[:MOST_PARTS]]
    coupled += _rest("h", len(model.couplings), "coupling")
    return (smooth or [Part("f", "a constant", "")]) + simple + coupled


def part_lines(parts: list[Part]) -> list[str]:
    return aligned([list(map(str, part)) for part in parts], indent="  ")


def _rest(side: str, count: int, noun: str, treatment: str = "") -> list[Part]:
    left = count - MOST_PARTS
    return [Part(side, f"and {counted(left, 'more ' + noun)}", treatment)] if left > 0 else []


def _term(term: Term) -> Part:
    kind = "quadratic" if term.is_quadratic else "smooth"
    treatment = f"{kind}, of {counted(term.offset.size, 'affine entry', 'affine entries')}"
    return Part("f", term.label, treatment)


def _block(block: Block) -> str:
    name = block.describe()
    if not (block.has_linear_oracle or block.has_prox):
        return f"{name}; a bound from its multipliers"
    if not block.has_linear_oracle:
        return f"{name}; unbounded, so a proximal oracle"
    if block.has_prox:
        return f"{name}; linear and proximal oracles"
    return name if "oracle" in name else f"{name}; linear oracle"


def _coupling(coupling: Coupling) -> Part:
    kind = "constraint" if coupling.is_constraint else "nonsmooth term"
    treatment = f"{kind}, by {counted(coupling.block.size, 'multiplier')}"
    return Part("h", coupling.label, treatment)


def route_remarks(plan: Plan | None) -> list[str]:
    if plan is None:
        return []
    general = f"one general set, with a library's oracle ({plan.library} first)"
    if plan.goes_first:
        return [f"Route: g and h become {general}. The rest applies if that fails, or with libraries=False."]
    return [f"Route: our own oracles. If they stall, g and h become {general}."]
