"""A pattern on a periodic axis with uniform data is steady at any place along it.

On a grid it drifts, as slowly as the grid is exact, and Newton's method would chase the place where
that ends. A phase condition holds it instead: the equations gain ρ ⟨f − f₀, t⟩ t, with t the way in
which the pattern f₀ slides. That term vanishes at a true solution.
"""

from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.parallel.collective import largest
from parspec.physics.model import Model
from parspec.physics.scales import ROUNDING

#: A state that changes by less than this part of its scale along an axis has no pattern there.
NO_PATTERN = 1e-6


class Pin(NamedTuple):
    pattern: Array
    slide: Array
    #: Its mean product with a change is the multiple of `slide` in that.
    dual: Array


def pins_for(model: Model, scalars: Array, scales: Array) -> list[Pin]:
    grid, pins = model.grid, []
    weights = np.divide(1, scales**2, out=np.zeros(len(scales)), where=scales > 0)
    for a, axis in enumerate(grid.axes):
        if axis.periodic and data_are_uniform(model, a, scalars):
            # The highest mode cannot slide, and the derivative and its adjoint agree on it alone.
            halves = [grid.derivative(a, f) - grid.adjoint(a, f) for f in scalars]
            slide = np.array(halves) * (axis.length / 2)
            dual = slide * weights.reshape(-1, *[1] * grid.dimension)
            if (size := grid.mean(dual * slide)) > NO_PATTERN**2:
                pins.append(Pin(scalars.copy(), slide, dual / size))
    return pins


def data_are_uniform(model: Model, a: int, scalars: Array) -> bool:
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
