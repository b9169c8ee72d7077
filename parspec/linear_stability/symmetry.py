"""Recognises a mode that only slides a pattern along a periodic axis, which costs nothing."""

import numpy as np

from parspec.arrays import Array
from parspec.steady_state.drift import NO_PATTERN, data_are_uniform
from parspec.steady_state.linearisation import Linearisation

#: The part of a mode's energy that the state's own derivatives must account for.
_OVERLAP = 0.99


def is_translation(linear: Linearisation, shape: Array) -> bool:
    grid, scales, scalars = linear.grid, linear.point.scales, linear.point.state.scalars
    weights = np.divide(1, scales, out=np.zeros(len(scales)), where=scales > 0)
    weights = weights.reshape(-1, *[1] * grid.dimension)
    shape, overlap = shape * weights, 0.0
    for a, axis in enumerate(grid.axes):
        if axis.periodic and data_are_uniform(linear.model, a, scalars):
            slide = np.array([grid.derivative(a, f) for f in scalars]) * weights * axis.length
            if (size := grid.mean(slide**2)) > NO_PATTERN**2:
                overlap += sum(grid.mean(slide * p) ** 2 for p in (shape.real, shape.imag)) / size
    return overlap > _OVERLAP * grid.mean(shape.real**2 + shape.imag**2)
