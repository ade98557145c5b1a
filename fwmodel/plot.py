"""Plots of runs. Each takes Matplotlib axes, or makes new ones, and returns them. Needs the extra `plot`."""

from fwmodel.report.curves import gap, lipschitz, objective, step_size
from fwmodel.report.path import path

__all__ = ["gap", "lipschitz", "objective", "path", "step_size"]
