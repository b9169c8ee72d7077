"""How well the grid resolves the fields, from the tail of their spectra."""

import math
from typing import NamedTuple

import numpy as np

from parspec.case.expression import AXES, Array
from parspec.grid.grid import Grid
from parspec.parallel.collective import total
from parspec.physics.state import State

COARSE = 1e-3
_GOAL = 1e-5


class Tail(NamedTuple):
    """The worst field and axis. `size` is the root mean square of the highest eighth of the
    modes, relative to that of the field about its mean."""

    size: float
    field: str
    #: For each axis, the tail of the worst field along it.
    by_axis: list[float]

    def advice(self, degrees: tuple[int, ...]) -> str:
        """A warning, with the degrees at which a spectrum that falls as it does would be fine."""
        wanted = [
            4 * math.ceil(degree * min(2.0, math.log(_GOAL) / math.log(min(tail, 0.5))) / 4)
            if tail > 0.1 * COARSE
            else degree
            for degree, tail in zip(degrees, self.by_axis, strict=True)
        ]
        return (
            f"the grid is too coarse: the highest modes along {AXES[np.argmax(self.by_axis)]} hold "
            f"{self.size:.1e} of {self.field}. Try --set 'domain.degree={wanted}'"
        )


def spectral_tail(grid: Grid, state: State) -> Tail:
    """Of the scalars, or of the pressure if there are none."""
    count = max(1, len(state.scalars))
    tails = np.array([_tails(grid, field) for field in state.fields[:count]])
    worst = int(np.argmax(tails.max(axis=1)))
    return Tail(float(tails[worst].max()), state.names[worst], tails[worst].tolist())


def _tails(grid: Grid, field: Array) -> Array:
    mean = grid.integral(field) / grid.volume
    varying = np.subtract(field, mean, out=grid.work("load"))
    shares = []
    for a, axis in enumerate(grid.axes):
        amplitudes = grid.apply(a, axis.spectrum, varying, grid.work("term"))
        energy = grid.profile(a, np.square(amplitudes, out=amplitudes))
        highest = max(axis.size // 8, 2 if axis.size > 5 else 1)
        shares.append([energy[axis.orders >= axis.size - highest].sum(), energy.sum()])
    high, everything = total(grid.comm, shares).T
    # A field that is uniform but for rounding errors is resolved.
    return np.sqrt(high / (everything + (1e-6 * mean) ** 2 + 1e-24))
