"""The correctors by name, and which one suits a model."""

from collections.abc import Callable

from fwmodel.model import Model
from fwmodel.solver.correctors import Automatic, Corrector, NewtonCorrector, ProximalCorrector

CORRECTORS: dict[str, type[Corrector]] = {
    kind.name: kind for kind in (Automatic, Corrector, ProximalCorrector, NewtonCorrector)
}


def choose_corrector(name: str, model: Model, is_late: Callable[[], bool]) -> Corrector:
    return CORRECTORS[name](is_late)
