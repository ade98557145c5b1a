"""The Hints of a model. Nothing is computed until it is read."""

from functools import cached_property
from typing import Any

import numpy as np

from fwmodel.arrays import Array
from fwmodel.hints.convexity import Growth, growth_of
from fwmodel.hints.geometry import Region
from fwmodel.hints.rates import Rate, Recurrence, rate_of, run_bounds, unwrapped
from fwmodel.hints.smoothness import Smoothness
from fwmodel.model import Model

SYMBOLS = {"nu": r"\nu", "holder_constant": r"M_\nu", "rho": r"\rho", "kappa": r"\kappa"}


class Hints:
    """The exponents, constants and rate of a problem written as f + g. A number is None where it is unknown.

    Attributes:
        nu, holder_constant: ν and M in ‖∇f(x) − ∇f(y)‖ ≤ M·‖x − y‖^ν, on the domain of g.
        rho, kappa: the oracle's objective grows like (κ/ρ)·‖v − v*‖^ρ away from its minimum.
        norm: the q of the ℓq norm in which κ is stated. Every constant holds in it, and in ℓ2.
        case, complexity: which rate applies, and the order of the iterations to a gap of ε, in SymPy.
        sources: for each of these that is known, "proved", "estimated" or "user".
        notes: where the numbers came from, and what they assume.
    """

    def __init__(
        self, model: Model, nu: float | None = None, holder_constant: float | None = None, seed: int = 0
    ) -> None:
        self._model, self._seed = model, seed
        self._given_nu, self._given_constant = nu, holder_constant
        self._wrapper, self._sense, self._is_convex = model.wrapper, model.sense, model.is_convex

    @cached_property
    @np.errstate(all="ignore")
    def nu(self) -> float | None:
        return float(self._given_nu) if self._given_nu else self._smoothness.nu

    @cached_property
    @np.errstate(all="ignore")
    def holder_constant(self) -> float | None:
        if self._given_constant:
            return float(self._given_constant)
        return self._smoothness.constant(self.nu) if self.nu else None

    @property
    def rho(self) -> float | None:
        return self._growth.rho if self._growth else None

    @property
    def kappa(self) -> float | None:
        return (self._growth.kappa or None) if self._growth else None

    @property
    def norm(self) -> float:
        return self._growth.norm if self._growth else 2.0

    @property
    def case(self) -> str:
        return self._rate.case if self._rate else f"no rate applies: {self._obstacle}"

    @property
    def complexity(self) -> Any:
        return self._rate.expression() if self._rate else None

    @cached_property
    def sources(self) -> dict[str, str]:
        sources = {}
        for name, given in (("nu", self._given_nu), ("holder_constant", self._given_constant)):
            if getattr(self, name) is not None:
                sources[name] = "user" if given else "proved" if self._smoothness.is_proved else "estimated"
        if self._growth:
            source = "proved" if self._growth.is_proved else "estimated"
            sources |= dict.fromkeys(("rho", "kappa", "norm") if self.kappa else ("rho",), source)
        if self._rate:
            premises = [sources["nu"], sources.get("kappa", "proved")]
            sources["case"] = sources["complexity"] = min(premises, key=["estimated", "user", "proved"].index)
        return sources

    @cached_property
    def notes(self) -> list[str]:
        sources, notes = self.sources, []
        if self._wrapper.layers:
            notes.append(
                "The objective is a rising function of a smoother one, as a norm is of its p-th power. "
                "The solver minimizes that one, and the hints describe it."
            )
        if sources.get("holder_constant") == "proved" and self.holder_constant:
            notes.append("M follows from each atom's own constant and the norm of its linear map.")
        if not (self._given_nu and self._given_constant):
            notes += self._smoothness.notes
        if self.nu and self.holder_constant is None:
            notes.append(f"No constant is known for ν = {self.nu:g} on all of g's domain.")
        if self._growth and self._growth.is_proved:
            notes.append("ρ and κ come from the regularizer, which is part of g and adds nothing to M.")
        elif self._growth:
            notes.append(
                "A ball gives the faster rate only if the gradient of f does not vanish on it. "
                + (
                    "That is not proved: κ rests on sampled gradients."
                    if self.kappa
                    else "Here it seems to vanish."
                )
            )
        if self._model.couplings:
            notes.append("The numbers leave out the constraints and terms that multipliers handle.")
        return list(dict.fromkeys(notes))

    @np.errstate(all="ignore")
    def bounds(self, history: Any) -> dict[str, Array]:
        """The theorems' bounds at each iterate of a finished run, in the objective's units.

        "error" bounds the distance to the optimal value, and "gap" the least gap so far. Either is left
        out where no theorem covers it, as for a run whose steps did not lower the objective enough.
        """
        if len(history) < 2 or not self._rate or self.holder_constant is None:
            return {}
        values, gaps = self._sense * history.value, history.gap
        if self._wrapper.layers:
            values, lows = unwrapped(self._wrapper, values), unwrapped(self._wrapper, values - gaps)
            gaps = values - lows
        if not np.isfinite(values + gaps).all() or np.diff(values).max() > 1e-12 * np.abs(values).max():
            return {}
        is_adaptive, found = bool(np.isfinite(history.lipschitz).any()), []
        for recurrence in self._recurrences(is_adaptive):
            # Algorithm 2 may spend its first steps on halving a large L₋₁.
            start = recurrence.holds_from(values, gaps)
            if start < (values.size - 1 if is_adaptive else 1):
                found.append(run_bounds(recurrence, start, values, gaps, self._is_convex))
        bounds = {name: np.min([each[name] for each in found], axis=0) for name in found[0]} if found else {}
        if not self._wrapper.layers:
            return bounds
        if "error" not in bounds:
            return {}
        optima = (values - gaps).max(), values.min()
        errors = [[self._wrapper.gap(end + error, error) for error in bounds["error"]] for end in optima]
        return {"error": np.max(errors, axis=0)}

    def __repr__(self) -> str:
        parts = [f"{name}={_shown(getattr(self, name))}{self._mark(name)}" for name in SYMBOLS]
        return f"Hints({', '.join(parts)}, complexity={self._rate}{self._mark('complexity')})"

    def _repr_latex_(self) -> str:
        import sympy

        parts = {
            name: f"{symbol} = {_shown(getattr(self, name))}"
            for name, symbol in SYMBOLS.items()
            if name in self.sources
        }
        if self._rate:
            parts["complexity"] = rf"O\left({sympy.latex(self.complexity)}\right) \text{{ iterations}}"
        marked = [
            text + (rf"\text{{{mark}}}" if (mark := self._mark(name)) else "") for name, text in parts.items()
        ]
        return "$" + (r",\quad ".join(marked) or r"\text{no hints}") + "$"

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the answers alone: the model is large, and may hold functions that do not pickle."""
        names = ("nu", "holder_constant", "sources", "notes", "_growth", "_obstacle", "_rate", "_diameter")
        answers = {name: getattr(self, name) for name in names}
        return answers | {name: getattr(self, name) for name in ("_wrapper", "_sense", "_is_convex")}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Hints":
        """Nothing in it can be changed, and sharing it keeps it lazy."""
        return self

    def _mark(self, name: str) -> str:
        source = self.sources.get(name, "proved")
        return "" if source == "proved" else f" ({source})"

    def _recurrences(self, is_adaptive: bool) -> list[Recurrence]:
        assert self.nu and self.holder_constant is not None
        share, factor = (0.25, 2) if is_adaptive else (self.nu / (1 + self.nu), 1)
        common, found = (share, self.nu, factor * self.holder_constant), []
        if self._diameter < np.inf:
            found.append(Recurrence.on_bounded(*common, self._diameter))
        if self._growth and self._growth.is_proved:
            found.append(Recurrence.on_uniform(*common, self._growth.rho, self._growth.kappa))
        return found

    @cached_property
    def _region(self) -> Region:
        return Region(self._model.blocks)

    @cached_property
    @np.errstate(all="ignore")
    def _diameter(self) -> float:
        return self._region.diameter

    @cached_property
    @np.errstate(all="ignore")
    def _smoothness(self) -> Smoothness:
        return Smoothness(self._model.smooth, self._region, self._seed)

    @cached_property
    @np.errstate(all="ignore")
    def _growth(self) -> Growth | None:
        return growth_of(self._model, self._region, self._seed)

    @cached_property
    def _obstacle(self) -> str:
        if self._model.couplings:
            return "multipliers handle part of the problem"
        if not (self._region.is_bounded or self.kappa):
            return "g is neither bounded nor uniformly convex"
        return "" if self.nu else "the gradient of f has no known Hölder exponent"

    @cached_property
    def _rate(self) -> Rate | None:
        if self._obstacle or not self.nu:
            return None
        return rate_of(self._is_convex, self.nu, self.rho if self.kappa else None)


def _shown(number: float | None) -> str:
    return "None" if number is None else f"{number:.4g}"
