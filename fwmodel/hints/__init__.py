"""Exponents, constants and rates."""

from fwmodel.model import Model


class Hints:
    def __init__(
        self, model: Model, nu: float | None = None, holder_constant: float | None = None, seed: int = 0
    ) -> None:
        self.nu, self.holder_constant = nu, holder_constant
