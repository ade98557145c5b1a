"""From the `step` option to a step rule."""

from fwmodel.hints import Hints
from fwmodel.options import Options
from fwmodel.solver import steps


def step_rule(options: Options, hints: Hints) -> steps.StepRule:
    if not isinstance(options.step, str):
        return options.step
    rules: dict[str, steps.StepRule] = {
        "parameter_free": steps.ParameterFree(),
        "open_loop": steps.OpenLoop(),
        "nesterov": steps.Nesterov(),
        "exact": steps.Exact(),
        "ghadimi": steps.Ghadimi(options.gap_reduction or options.tol),
    }
    return rules[options.step]
