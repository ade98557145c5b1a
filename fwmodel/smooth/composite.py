"""Compositions of smooth functions, differentiated in reverse mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import Implicit, LinearMap
from fwmodel.smooth.base import Curvature, Function


@dataclass(frozen=True)
class Stage:
    """outputs[writes] = function(z[reads] + feed·outputs), where `feed` reads earlier stages only."""

    function: Function
    reads: slice
    feed: LinearMap | None
    writes: slice


class Composite(Function):
    """z ↦ readout·outputs + z[direct], where the stages fill `outputs` in order."""

    curvature = Curvature.UNKNOWN

    def __init__(
        self,
        stages: Sequence[Stage],
        readout: LinearMap,
        direct: slice | None,
        limits: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        self.stages, self.readout, self.direct, self._limits = tuple(stages), readout, direct, limits

    @property
    def limits(self) -> tuple[float, float]:
        return self._limits

    @property
    def width(self) -> int:
        return (self.direct or self.stages[-1].reads).stop

    def output_size(self, input_size: int) -> int:
        return self.readout.shape[0]

    def value(self, z: Array) -> Array:
        return self._read(z, self.forward(z)[1])

    def gradient(self, z: Array, weights: Array) -> Array:
        return self._backward(self.forward(z)[0], weights)[0]

    def jacobian(self, z: Array) -> LinearMap:
        jacobians = self._jacobians(self.forward(z)[0])

        def backward(weights: Array) -> Array:
            slopes = self._pull_back(jacobians, self.readout.adjoint(weights), None)
            if self.direct:
                slopes[self.direct] = weights
            return slopes

        def forward(changes: Array) -> Array:
            return self._read(changes, self._push(jacobians, changes)[1])

        return Implicit((self.readout.shape[0], z.size), forward, backward, self._cost(jacobians))

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        arguments = self.forward(z)[0]
        seeds = self._backward(arguments, weights)[1]
        jacobians = self._jacobians(arguments)
        hessians = [
            stage.function.hessian(argument, seeds[stage.writes])
            for stage, argument in zip(self.stages, arguments)
        ]

        def product(changes: Array) -> Array:
            moves, outputs = self._push(jacobians, changes)
            bends = [hessian.apply(move) for hessian, move in zip(hessians, moves)]
            return self._pull_back(jacobians, np.zeros_like(outputs), bends)

        return Implicit((z.size, z.size), product, cost=self._cost(jacobians + hessians))

    def forward(self, z: Array) -> tuple[list[Array], Array]:
        """Each stage's argument, and all outputs."""
        arguments, outputs = [], np.zeros(self.readout.shape[1])
        for stage in self.stages:
            arguments.append(_argument(stage, z, outputs))
            outputs[stage.writes] = stage.function.value(arguments[-1])
        return arguments, outputs

    def _read(self, z: Array, outputs: Array) -> Array:
        values = self.readout.apply(outputs)
        return values + z[self.direct] if self.direct else values

    def _backward(self, arguments: list[Array], weights: Array) -> tuple[Array, Array]:
        gradient, seeds = np.empty(self.width), self.readout.adjoint(weights)
        for stage, argument in zip(self.stages[::-1], arguments[::-1]):
            gradient[stage.reads] = stage.function.gradient(argument, seeds[stage.writes])
            if stage.feed:
                seeds = seeds + stage.feed.adjoint(gradient[stage.reads])
        if self.direct:
            gradient[self.direct] = weights
        return gradient, seeds

    def _jacobians(self, arguments: list[Array]) -> list[LinearMap]:
        return [stage.function.jacobian(argument) for stage, argument in zip(self.stages, arguments)]

    def _push(self, jacobians: list[LinearMap], changes: Array) -> tuple[list[Array], Array]:
        moves, outputs = [], np.zeros((self.readout.shape[1], changes.shape[1]))
        for stage, jacobian in zip(self.stages, jacobians):
            moves.append(_argument(stage, changes, outputs))
            outputs[stage.writes] = jacobian.apply(moves[-1])
        return moves, outputs

    def _pull_back(self, jacobians: list[LinearMap], seeds: Array, bends: list[Array] | None) -> Array:
        slopes = np.zeros((self.width, seeds.shape[1]))
        for position, stage in reversed(list(enumerate(self.stages))):
            slopes[stage.reads] = jacobians[position].adjoint(seeds[stage.writes])
            if bends:
                slopes[stage.reads] += bends[position]
            if stage.feed:
                seeds = seeds + stage.feed.adjoint(slopes[stage.reads])
        return slopes

    def _cost(self, maps: list[LinearMap]) -> float:
        return 2 * sum(part.cost for part in maps + [stage.feed for stage in self.stages if stage.feed])


def _argument(stage: Stage, z: Array, outputs: Array) -> Array:
    return z[stage.reads] + stage.feed.apply(outputs) if stage.feed else z[stage.reads]
