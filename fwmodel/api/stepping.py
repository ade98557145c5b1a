"""From the `step` option, and the hints, to a step rule."""

from dataclasses import dataclass

from fwmodel.api.options import Options
from fwmodel.hints import Hints
from fwmodel.hints.cheap import cheap_lipschitz
from fwmodel.model import Model
from fwmodel.solver import steps
from fwmodel.solver.segment import Segment

WITHOUT_HINTS = 'or use step="parameter_free", which needs no constant'


def step_rule(options: Options, hints: Hints, model: Model) -> steps.StepRule:
    if not isinstance(options.step, str):
        return options.step
    if options.step in ("holder", "short"):
        rule = _short(options, hints) if options.step == "short" else _holder(hints)
        return rule if options.holder_constant and not model.couplings else _Guarded(rule)
    first_lipschitz = None
    if options.nu in (None, 1):
        first_lipschitz = options.holder_constant or (
            None if model.couplings else cheap_lipschitz(model.smooth)
        )
    rules: dict[str, steps.StepRule] = {
        "parameter_free": steps.ParameterFree(first_lipschitz),
        "norm_free": steps.NormFree(),
        "open_loop": steps.OpenLoop(),
        "nesterov": steps.Nesterov(),
        "exact": steps.Exact(),
        "ghadimi": steps.Ghadimi(options.gap_reduction or options.tol),
    }
    return rules[options.step]


def _holder(hints: Hints) -> steps.Holder:
    if hints.nu is None or hints.holder_constant is None:
        missing = [f"{name}=" for name in ("nu", "holder_constant") if getattr(hints, name) is None]
        raise ValueError(
            'step="holder" needs a Hölder exponent and constant for ∇f, and could not derive both. '
            f"Pass {' and '.join(missing)}, {WITHOUT_HINTS}."
        )
    return steps.Holder(hints.nu, hints.holder_constant)


def _short(options: Options, hints: Hints) -> steps.Holder:
    if options.holder_constant and options.nu in (None, 1):
        return steps.Holder(1.0, options.holder_constant)
    if hints.nu is not None and hints.nu < 1:
        raise ValueError(
            f'step="short" needs a Lipschitz gradient, but its Hölder exponent is nu={hints.nu:g}. '
            f'Use step="holder", or pass nu=1 and a Lipschitz constant as holder_constant=, {WITHOUT_HINTS}.'
        )
    if hints.holder_constant is None:
        raise ValueError(
            'step="short" needs the Lipschitz constant of the gradient, which could not be derived. '
            f"Pass holder_constant=, {WITHOUT_HINTS}."
        )
    return steps.Holder(1.0, hints.holder_constant)


@dataclass(frozen=True)
class _Guarded:
    """Algorithm 1, halved until it gives half the promised decrease. With a valid constant it never is.

    An estimate may be too small, and no hint covers the curvature that multipliers add.
    """

    rule: steps.Holder

    def __call__(self, segment: Segment) -> float:
        size, share = self.rule(segment), self.rule.nu / (1 + self.rule.nu) / 2
        while size > 0 and segment.change(size) > -share * size * segment.gap:
            size /= 2
        return size
