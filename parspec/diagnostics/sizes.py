"""The few numbers that are taken of every state."""

import math
from typing import NamedTuple

from parspec.grid.grid import Grid
from parspec.physics.state import State


class Sizes(NamedTuple):
    #: Of each scalar.
    lows: list[float]
    highs: list[float]
    means: list[float]
    max_speed: float

    @classmethod
    def of(cls, grid: Grid, state: State) -> "Sizes":
        """It settles all other reductions that wait."""
        speeds = grid.batch.ask([(u, u) for u in state.velocity])
        scalars = [grid.batch.ask([(field,)], grid.weights) for field in state.scalars]
        ends, sums = [speeds().high], []
        for asked in scalars:
            low, high, integral, *_ = asked()
            ends += -low, high
            sums.append(integral / grid.volume)
        grid.reductions.largest(ends)
        grid.reductions.total(sums)
        grid.reductions.settle()
        return cls([-end for end in ends[1::2]], ends[2::2], sums, math.sqrt(ends[0]))
