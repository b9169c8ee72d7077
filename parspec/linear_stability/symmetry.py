"""Recognises a mode that only slides a pattern along a periodic axis, which costs nothing."""

import numpy as np

from parspec.arrays import Array, Value
from parspec.parallel.collective import largest
from parspec.physics.model import Model
from parspec.physics.scales import ROUNDING
from parspec.steady_state.linearisation import Linearisation

#: The part of a mode's energy that the state's own derivatives must account for.
_OVERLAP = 0.99
#: A state that changes by less than this part of its scale along an axis has no pattern there.
_NO_PATTERN = 1e-6


def is_translation(linear: Linearisation, shape: Array) -> bool:
    grid, scales = linear.grid, linear.point.scales
    weights = np.divide(1, scales, out=np.zeros(len(scales)), where=scales > 0)
    weights = weights.reshape(-1, *[1] * grid.dimension)
    shape, overlap = shape * weights, 0.0
    for a, axis in enumerate(grid.axes):
        if axis.periodic and _data_are_uniform(linear.model, a, linear.point.state.scalars):
            slide = np.array([gradient[a] for gradient in linear.gradients]) * weights * axis.length
            if (size := grid.mean(slide**2)) > _NO_PATTERN**2:
                overlap += sum(grid.mean(slide * p) ** 2 for p in (shape.real, shape.imag)) / size
    return overlap > _OVERLAP * grid.mean(shape.real**2 + shape.imag**2)


def _data_are_uniform(model: Model, a: int, scalars: Array) -> bool:
    """Any variation of the data along the axis, however weak, pins the pattern or repels it."""
    grid, size = model.grid, model.grid.axes[a].size
    level = np.empty_like(scalars)
    level[...] = [grid.contract(a, np.full(size, 1 / size), field) for field in scalars]
    forces = model.darcy.force
    coefficients = model.flow_coefficients + model.transport.coefficients
    values: list[Value] = [c(0.0, level) for c in coefficients if c not in forces]
    # In the box, so that a ring with a radial force counts, and one under gravity does not.
    force = np.array([np.zeros(grid.shape) + c(0.0, level) for c in forces])
    mobility = model.flow.box_mobility.matrix(0) if grid.box is not grid else {}
    values += [grid.jacobian, *grid.flux(force), *mobility.values()]
    for held in (model.fluid.pressure, *(e.dirichlet for e in model.transport.equations)):
        values += held.sampled(0.0).values()
        values += [mask * 1.0 for mask in held.masks.values()]
    varies, rounding = bool(model.wells.following), max(ROUNDING, 4 * grid.metric_noise)
    for value in (value for value in values if not isinstance(value, float)):
        ends = [np.max(sign * value, -1 - a, initial=-np.inf) for sign in (1, -1)]
        high, low = largest(grid.comm, ends) if a == grid.split else ends
        varies |= bool(np.any(high + low > rounding * np.abs(value).max(initial=0)))
    return not grid.largest(float(varies))
