"""A pattern on a periodic axis with uniform data is steady at any place along it.

On a grid it drifts, as slowly as the grid is exact, and Newton's method would chase the place where
that ends. A phase condition holds it instead: the equations gain ρ ⟨f − f₀, t⟩ t, with t the way in
which the pattern f₀ slides. That term vanishes at a true solution. For a travelling wave,
⟨f − f₀, t⟩ = 0 is instead the equation of its speed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from parspec.arrays import Array, Value
from parspec.diagnostics.resolution import spectral_tail
from parspec.errors import SolverError
from parspec.model.model import Model
from parspec.parallel.collective import agreed, largest
from parspec.physics.drag import mobility_of
from parspec.physics.scales import ROUNDING
from parspec.steady_state.conserved import taken_up
from parspec.system.frame import Frame, sliding

if TYPE_CHECKING:
    from parspec.steady_state.problem import Evaluation

#: A state that changes by less than this part of its scale along an axis has no pattern there.
NO_PATTERN = 1e-6
#: Two ways to slide are one if their cosine is above this, as for rolls that lie across both axes.
_PARALLEL = 0.999


class Pin:
    """The phase condition of one axis."""

    def __init__(self, point: Evaluation, axis: int, slide: Array, dual: Array) -> None:
        """The mean product of `dual` with a change is the multiple of `slide` in that."""
        self._grid, self._scalars = point.grid, point.unknowns.scalars
        self._pattern, self.slide, self._dual = point.state.scalars, slide, dual
        self.axis, self.length = axis, point.grid.axes[axis].length
        self.sink = np.zeros((point.unknowns.count, *point.grid.shape))
        stored = [taken_up(point.terms, i, slide) for i in range(len(slide))]
        self.sink[self._scalars] = np.multiply(point.diffusive_rate, stored)

    def excess(self, fields: Array) -> float:
        return self.part_of(fields[self._scalars] - self._pattern)

    def part_of(self, change: Array) -> float:
        return self._grid.mean(self._dual * change)

    def slopes(self, fields: Array) -> Array:
        slopes = np.zeros(self.sink.shape)
        slopes[self._scalars] = self._dual * (self._grid.weights / self._grid.volume)
        return slopes


def pins_for(point: Evaluation) -> list[Pin]:
    grid, scalars, scales, pins = point.grid, point.state.scalars, point.scales, []
    weights = np.divide(1, scales**2, out=np.zeros(len(scales)), where=scales > 0)
    for a, axis in enumerate(grid.axes):
        if axis.periodic and len(scalars):
            slide = np.array([sliding(grid, a, f) for f in scalars]) * axis.length
            dual = slide * weights.reshape(-1, *[1] * grid.dimension)
            size = grid.mean(dual * slide)
            if size > NO_PATTERN**2 and data_are_uniform(point.model, a, scalars):
                pins.append(Pin(point, a, slide, dual / size))
    return pins


def independent(pins: list[Pin]) -> list[Pin]:
    return [
        pin
        for k, pin in enumerate(pins)
        if all(pin.part_of(own.slide) * own.part_of(pin.slide) < _PARALLEL**2 for own in pins[:k])
    ]


def frame_of(point: Evaluation) -> Frame:
    """The one in which the patterns of a point at rest would change least."""
    pins, scalars = independent(pins_for(point)), point.unknowns.scalars

    def misses(own: Evaluation) -> Array:
        change = own.residual.reshape(own.fields.shape)[scalars] * point.grid.inverse_jacobian
        return np.array([pin.part_of(change) for pin in pins])

    if not pins:
        return Frame({})
    unit, still = point.diffusive_rate * pins[0].length, misses(point)
    moving = (point.steady.at(point.vector.copy(), (), Frame({pin.axis: unit})) for pin in pins)
    speeds = np.linalg.solve(np.transpose([misses(own) - still for own in moving]), -unit * still)
    pairs = zip(pins, agreed(point.grid.comm, speeds.tolist()), strict=True)
    return Frame({pin.axis: speed for pin, speed in pairs})


def _is_beyond_errors(point: Evaluation, drift: float) -> bool:
    """Of a change in a diffusion time, as a part of the scales."""
    tolerance = point.model.case.solver.tolerance
    return drift > tolerance and drift > spectral_tail(point.model, point.state, False).size


def is_travelling(point: Evaluation) -> bool:
    grid, scalars = point.grid, point.state.scalars
    rates = (c * np.array([sliding(grid, a, f) for f in scalars]) for a, c in point.speeds.items())
    drift = sum(map(point.relative_size, rates)) / point.diffusive_rate
    return drift > NO_PATTERN and _is_beyond_errors(point, drift)


def require_still(point: Evaluation, pins: list[Pin]) -> None:
    """A pattern that has pushed its pin further than the grid's error explains truly travels."""
    drift = sum(point.relative_size(pin.excess(point.fields) * pin.slide) for pin in pins)
    if _is_beyond_errors(point, drift):
        raise SolverError("the pattern travels, which --travelling allows")


def data_are_uniform(model: Model, a: int, scalars: Array, time: float = 0.0) -> bool:
    """Any variation of the data along the axis, however weak, pins the pattern or repels it."""
    grid, size = model.grid, model.grid.axes[a].size
    level = np.empty_like(scalars)
    level[...] = [grid.contract(a, np.full(size, 1 / size), field) for field in scalars]
    forces = model.darcy.force
    coefficients = model.flow_coefficients + model.transport.coefficients
    values: list[Value] = [c(time, level) for c in coefficients if c not in forces]
    # In the box, so that a ring with a radial force counts, and one under gravity does not.
    force = np.array([np.zeros(grid.shape) + c(time, level) for c in forces])
    alpha = {place: c(time, level) for place, c in model.darcy.alpha.items()}
    mobility = mobility_of(alpha, model.darcy.friction, grid.dimension)
    mobility = grid.tensor(mobility) if grid.box is not grid else {}
    values += [grid.jacobian, *grid.flux(force), *mobility.values()]
    for held in (model.fluid.pressure, *(e.dirichlet for e in model.transport.equations)):
        values += held.sampled(time).values()
        values += [mask * 1.0 for mask in held.masks.values()]
    varies, rounding = bool(model.wells.following), max(ROUNDING, 4 * grid.metric_noise)
    for value in (value for value in values if not isinstance(value, float)):
        ends = [np.max(sign * value, -1 - a, initial=-np.inf) for sign in (1, -1)]
        high, low = largest(grid.comm, ends) if a == grid.split else ends
        varies |= bool(np.any(high + low > rounding * np.abs(value).max(initial=0)))
    return not grid.largest(float(varies))
