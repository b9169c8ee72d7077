"""How well the grid resolves the fields, from the tail of their spectra."""

import math
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.schema import Domain
from parspec.grid.grid import Grid
from parspec.parallel.collective import total
from parspec.physics.model import Model
from parspec.physics.scales import ROUNDING
from parspec.physics.state import State

COARSE = 1e-3
_GOAL = 1e-5
#: What is left of a field at this part of its scale may be no more than the errors of its solves.
_UNIFORM = 1e-5


class Tail(NamedTuple):
    """The worst field and axis. `size` is the root mean square of the highest eighth of the
    modes, relative to that of the field about its mean."""

    size: float
    field: str
    #: For each axis, the tail of the worst field along it.
    by_axis: list[float]

    def advice(self, domain: Domain) -> str:
        """A warning, with the degrees at which a spectrum that falls as it does would be fine."""
        wanted = [
            4 * math.ceil(degree * min(2.0, math.log(_GOAL) / math.log(min(tail, 0.5))) / 4)
            if tail > 0.1 * COARSE
            else degree
            for degree, tail in zip(domain.degrees, self.by_axis, strict=True)
        ]
        return (
            f"the grid is too coarse: the highest modes along {AXES[np.argmax(self.by_axis)]} hold "
            f"{self.size:.1e} of {self.field}. Try --set 'domain.degree={wanted}'"
        )


def spectral_tail(model: Model, state: State) -> Tail:
    """Of the scalars, or of the pressure if there are none."""
    grid, tolerance = model.grid, _UNIFORM * COARSE
    if len(state.scalars):
        return tail_of(grid, state.scalars, state.names, model.scales(tolerance, state.scalars))
    scale = ROUNDING / tolerance * grid.largest(np.abs(state.pressure))
    return tail_of(grid, state.pressure[None], ["p"], np.array([scale]))


def tail_of(grid: Grid, fields: Array, names: list[str], scales: Array) -> Tail:
    tails = np.array([_tails(grid, *pair) for pair in zip(fields, scales, strict=True)])
    worst = int(np.argmax(tails.max(axis=1)))
    return Tail(float(tails[worst].max()), names[worst], tails[worst].tolist())


def _tails(grid: Grid, field: Array, scale: float) -> Array:
    shares = []
    with grid.scratch(2) as (varying, amplitudes):
        np.subtract(field, grid.mean(field), out=varying)
        for a, axis in enumerate(grid.axes):
            grid.apply(a, axis.spectrum, varying, amplitudes)
            energy = grid.profile(a, np.square(amplitudes, out=amplitudes))
            highest = max(axis.size // 8, 2 if axis.size > 5 else 1)
            shares.append([energy[axis.orders >= axis.size - highest].sum(), energy.sum()])
    high, everything = total(grid.comm, shares).T
    return np.sqrt(high / np.maximum(everything + (_UNIFORM * scale) ** 2, np.finfo(float).tiny))
