"""The correctors by name, and which one suits a model."""

from collections.abc import Callable

from fwmodel.model import Model
from fwmodel.solver.correctors.active_set import ActiveSet, Away, Pairwise
from fwmodel.solver.correctors.automatic import Automatic
from fwmodel.solver.correctors.base import Corrector, NewtonCorrector, ProximalCorrector
from fwmodel.solver.correctors.cycles import CycleNewton
from fwmodel.solver.correctors.fully_corrective import CorrectiveWhereNeeded, FullyCorrective
from fwmodel.solver.correctors.low_rank.method import LowRank

CORRECTORS: dict[str, type[Corrector]] = {
    kind.name: kind
    for kind in (Automatic, Corrector, ProximalCorrector, NewtonCorrector, Away, Pairwise, FullyCorrective)
}


def choose_corrector(name: str, model: Model, is_late: Callable[[], bool]) -> Corrector:
    kind, blocks = CORRECTORS[name], model.blocks
    if not blocks.size:
        return Corrector(is_late)
    if kind is Automatic and (low_rank := LowRank.suiting(model, is_late)):
        return low_rank
    if kind is Automatic and CycleNewton.suits(model):
        return CycleNewton(is_late)
    if kind is Automatic and not blocks.has_prox:
        return CorrectiveWhereNeeded(is_late)
    if issubclass(kind, ProximalCorrector) and not blocks.has_prox:
        raise ValueError(
            f"corrective={name!r} needs to project, but a set in `oracles` has only a linear oracle. "
            'Use "auto", "away", "pairwise", "fully_corrective" or "none".'
        )
    if issubclass(kind, ActiveSet) and not any(map(kind.decomposes, blocks.blocks)):
        raise ValueError(
            f"corrective={name!r} combines the vertices of a bounded set, and this problem has none: "
            f'its sets are {blocks.describe()}. Give the variables bounds, or use "auto".'
        )
    return kind(is_late)
