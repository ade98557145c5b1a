"""Exponents, constants and rates."""

from fwmodel.hints.summary import Hints

__all__ = ["Hints"]
