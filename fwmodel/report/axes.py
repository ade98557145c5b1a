"""Matplotlib is optional, so it is imported only when a plot needs new axes."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None", height: float = 3.6) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Install it, or fwmodel's extra `plot`.") from error
    return pyplot.subplots(figsize=(6.0, height), layout="constrained")[1]
