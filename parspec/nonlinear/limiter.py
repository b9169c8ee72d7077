"""Shortens a Newton update at the nodes where a nonlinear amount, or a supply, makes it overshoot.

At a node those terms add up to a rising function G of the node's own scalar. A linear solve asks
for the change g δ of G, where g is its slope. If G turns out to change far more, as on entering a
peak of latent heat, the update is cut back to where G has changed by g δ. That is Newton's method
in the amount where that is steep, and in the scalar where it is flat, so it passes kinks and peaks.
"""

from collections.abc import Callable

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.grid import Grid
from parspec.model.model import Model
from parspec.physics.equation import Equation
from parspec.physics.transport import Levels

#: An update is cut back if G changes by this many times what was asked for, until it does not.
_OVERSHOT = 1.5
#: Each round tries so many points, and so narrows the place by that factor.
_POINTS, _ROUNDS = 8, 17
#: For some nodes, and two values of the field at each: the change of G between them.
Rise = Callable[[Array, Array, Array], Array]


def is_curved(equation: Equation, with_supplies: bool) -> bool:
    supplies = equation.supplies if with_supplies else []
    return equation.storage.is_nonlinear or any(own.bends_in(equation.index) for own in supplies)


def least_capacity(model: Model, capacity: Value) -> float:
    """The harmonic mean, which no peak of the capacity can raise far."""
    return 1 / model.grid.mean(1 / capacity)


def _parts_to_take(rise: Rise, start: Array, update: Array, slope: Array, least: float) -> Array:
    """Of the update at each node. An excess of G below `least` is no reason to cut it."""
    shape, start, update = update.shape, start.ravel(), update.ravel()
    asked = _OVERSHOT * slope.ravel() * abs(update) + max(least, np.finfo(float).tiny)

    def excess(nodes: Array, parts: Value) -> Array:
        change = rise(nodes, start[nodes], start[nodes] + parts * update[nodes])
        return np.nan_to_num(change * np.sign(update[nodes]) / asked[nodes], nan=np.inf)

    parts, nodes = np.ones(update.size), np.arange(update.size)
    nodes = nodes[excess(nodes, 1.0) > 1]
    low, high = np.zeros(len(nodes)), np.ones(len(nodes))
    for _ in range(_ROUNDS):
        if not nodes.size:
            break
        tried = low + np.outer(np.arange(1, _POINTS + 1) / _POINTS, high - low)
        found = excess(np.tile(nodes, _POINTS), tried.ravel()).reshape(tried.shape)
        found[-1] = np.inf
        first, each = np.argmax(found >= 1 / _OVERSHOT, axis=0), np.arange(len(nodes))
        low, high = tried[first, each] - (high - low) / _POINTS, tried[first, each]
        parts[nodes], goes_on = high, found[first, each] > 1
        nodes, low, high = nodes[goes_on], low[goes_on], high[goes_on]
    return parts.reshape(shape)


def limit(grid: Grid, rise: Rise, start: Array, update: Array, slope: Array, least: float) -> bool:
    """Returns whether it has cut the update of a field. `slope` is g."""
    parts = _parts_to_take(rise, start, update, slope, least)
    if is_limited := grid.largest(-parts) > -1:
        update *= grid.gather_scatter.least(parts)
    return is_limited


def limit_pressure(
    model: Model, pressure: Array, update: Array, slope: Array, rate: float, scale: float
) -> bool:
    """The same for `flow.stored`."""
    assert model.fluid.stored
    curve, least = (
        model.fluid.stored.of_pressure(),
        model.rtol * model.grid.mean(model.fluid.storage),
    )

    def rise(nodes: Array, start: Array, end: Array) -> Array:
        return rate * (curve(nodes, end) - curve(nodes, start))

    return limit(model.grid, rise, pressure, update, slope, least * rate * scale)


class Limiter:
    def __init__(
        self, model: Model, about: Array, levels: Levels, rate: float, with_supplies: bool
    ) -> None:
        """For updates of the scalars `about`, in a step with that rate."""
        self._model, self._grid, self._about = model, model.grid, about
        self._levels, self._rate, self._with_supplies = levels, rate, with_supplies

    def limit(self, equation: Equation, update: Array, slope: Array, amount: float) -> bool:
        """Returns whether it has cut the update. `slope` is g, and `amount` is a typical one."""
        start, least = self._about[equation.index], self._model.rtol * self._rate * amount
        return limit(self._grid, self._rise(equation), start, update, slope, least)

    def _rise(self, equation: Equation) -> Rise:
        grid, i, (time, motion, *_) = self._grid, equation.index, self._levels
        stored, curves = equation.storage.along(time, self._about), []
        for supply in equation.supplies if self._with_supplies else ():
            face, weight = supply.face, np.zeros(grid.shape)
            if face:
                grid.add_flux(face, 1.0, weight)
            if i in supply.depends and (weight.any() or not face):
                is_transfer = bool(face and supply is equation.transfer.get(face))
                weights = weight.ravel() if face else np.ones(grid.size)
                curves.append((supply.curve(i, time, self._about, motion), weights, is_transfer))

        def rise(nodes: Array, start: Array, end: Array) -> Array:
            change = self._rate * stored(nodes, start, end)
            for curve, weights, is_transfer in curves:
                before, after = curve(nodes, ends := np.array([start, end])) * (
                    -ends if is_transfer else 1
                )
                change -= np.where(weights[nodes] > 0, weights[nodes] * (after - before), 0)
            return change

        return rise
