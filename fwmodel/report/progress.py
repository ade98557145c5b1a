"""The verbose log."""

from fwmodel.arrays import Array
from fwmodel.canon.pipeline import Canonical
from fwmodel.options import Options
from fwmodel.result import Result
from fwmodel.solver.monitor import Record


class Progress:
    """Made after compilation, called at each iterate, and closed with the Result or None on an error."""

    def __init__(self, canonical: Canonical, options: Options, corrector: str, compile_time: float) -> None:
        pass

    def __call__(self, record: Record, x: Array, vertex: Array) -> None:
        pass

    def close(self, result: Result | None) -> None:
        pass
