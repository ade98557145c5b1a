"""The sizes of things at a point: curvature for preconditioning, and magnitudes for round-off."""

import numpy as np

from fwmodel.arrays import EPSILON, TINY, Array
from fwmodel.linear import LinearMap
from fwmodel.smooth.elementwise import AbsPower, Log, PosPower, Power
from fwmodel.smooth.matrix import TraceOf
from fwmodel.smooth.terms import Term
from fwmodel.solver import settings
from fwmodel.solver.multipliers.envelope import EnvelopeTerm


def diagonal_metric(diagonal: Array, x: Array, gradient: Array, widths: Array) -> Array:
    """The Hessian's diagonal, and where that vanishes, a slope over a distance."""
    slopes = np.abs(gradient)
    metric = np.fmax(diagonal, np.where(widths > 0, settings.LEAST_CURVATURE * slopes / widths, 0.0))
    flat = ~((metric > TINY / EPSILON) & (metric < np.inf))
    if flat.any():
        typical = np.abs(x).mean() or 1.0
        reach = np.where((widths > 0) & (widths < np.inf), widths, np.maximum(np.abs(x), typical))
        guess = (slopes + slopes[flat].mean()) / reach
        last_resort = 1.0 if flat.all() else np.median(metric[~flat])
        metric = np.where(flat, np.where(guess > TINY / EPSILON, guess, last_resort), metric)
    return metric


def row_curvature(term: Term, image: Array, slope: Array, hessian: LinearMap) -> Array:
    """The diagonal of a term's own Hessian, tempered where it holds only over a tiny distance."""
    curvature = np.abs(hessian.diagonal())
    if term.is_quadratic:
        return curvature
    if isinstance(term, EnvelopeTerm):
        return curvature + settings.LATENT_CURVATURE * term.full_curvature(image)
    curvature = np.nan_to_num(curvature, posinf=0.0)
    if isinstance(term.function, Log | Power | TraceOf):
        return curvature  # It never vanishes, and a common floor would depend on the rows' units.
    secant = np.abs(slope).sum() / (np.abs(image).sum() or np.inf)
    if isinstance(term.function, AbsPower | PosPower) and term.function.p < 2:
        # A few residuals near zero have huge curvature, but only over a tiny distance.
        return np.minimum(curvature, settings.ROUGH_CURVATURE * secant) if secant else curvature
    return curvature + settings.LATENT_CURVATURE * secant


def row_magnitudes(linear_map: LinearMap, offset: Array, sizes: Array) -> Array:
    """How large each entry of map·x + offset would be without cancellation, for |x| = sizes."""
    return np.sqrt(np.maximum(linear_map.row_energy(sizes * sizes), 0.0)) + np.abs(offset)
