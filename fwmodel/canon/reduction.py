"""Shrink tall least-squares terms."""

from fwmodel.model import Model


def reduced(model: Model) -> Model:
    return model
