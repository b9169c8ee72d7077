"""Holds a scalar within its bounds, and keeps its amount.

What the filter and the cut have taken from an element is given back to it, as `grid/clipping.py`
describes. What it has no room for goes to the other elements.
"""

import math
from collections.abc import Mapping

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.clipping import ElementSums, Limits, cut, refill
from parspec.model.model import Model
from parspec.parallel.collective import largest
from parspec.physics.state import State

#: A deficit below this part of the amount is a rounding error of its sum.
_KEPT = 4 * float(np.finfo(float).eps)
#: Scalars that share an amount are restored in turn, at most so often.
_MOST_SWEEPS = 30


class Clip:
    def __init__(self, model: Model) -> None:
        self._model, self._grid, self._elements = model, model.grid, ElementSums(model.grid)

    def apply(
        self,
        state: State,
        i: int,
        filtered: Array,
        capacity: Value,
        limits: Limits,
        must_keep: bool,
    ) -> Array:
        """Make scalar i the `filtered` field, cut to its bounds, with the amount that it has now.

        If there is no room for that amount, the bounds give way if it `must_keep` it. Returns the
        largest changes by the filter and by the cut. It overwrites `filtered`.
        """
        grid, field, pieces = self._grid, state.scalars[i], self._elements.pieces
        equation = self._model.transport.equations[i]
        fixed, storage = equation.fixed, equation.storage
        before = state.scalars.copy() if storage.is_nonlinear else None
        walls = field.ravel()[fixed.nodes]
        for own in (field, filtered):  # where they neither lose nor take anything
            fixed.put(own, limits.low)
        is_uniform = isinstance(capacity, float)
        mass = grid.weights if is_uniform else grid.weights * capacity
        sums, *changes = cut(field, filtered, mass, pieces, limits)
        if before is not None:
            sums = self._secant_sums(state.time, before, i, field, filtered, limits)
        shares, is_placed = _shares(*self._elements.gather(sums))
        if before is None and not is_placed:
            before = state.scalars.copy()
            fixed.put(before[i], walls)
        refill(filtered, self._elements.spread(shares), field, pieces, limits)
        if is_uniform:
            grid.gather_scatter.average(field)
        elif grid.gather_scatter:
            weighted, weights = grid.gather_scatter.average(
                np.array(np.broadcast_arrays(capacity * field, capacity))
            )
            grid.gather_scatter.scatter(
                np.clip(weighted / weights, limits.least, limits.most, field)
            )
        fixed.put(field, walls)
        if before is not None:
            self.restore(state, i, before, limits, must_keep)
        return largest(grid.comm, changes)

    def _secant_sums(
        self, time: float, scalars: Array, i: int, before: Array, field: Array, limits: Limits
    ) -> Array:
        """Those of `cut`, for an amount that is not linear in the scalar."""
        increase = self._model.transport.equations[i].storage.along(time, scalars)
        nodes, values, mixing = np.arange(field.size), field.ravel(), limits.mixing(field).ravel()
        lost, room = (
            increase(nodes, values, before.ravel()),
            increase(nodes, values - mixing, values + mixing) / 2,
        )
        return (
            (np.array([lost, room]) * self._grid.weights.ravel())
            .reshape(2, *self._elements.pieces)
            .sum(axis=2)
        )

    def restore(self, state: State, i: int, before: Array, limits: Limits, must_keep: bool) -> bool:
        """Give scalar i the amount that it had with the scalars `before`, from the whole box.

        Returns whether it lacked any.
        """
        from scipy.optimize import brentq  # slow to import

        grid, field, time = self._grid, state.scalars[i], state.time
        equation, start, direction = self._model.transport.equations[i], field.copy(), field.copy()

        def excess(share: float) -> float:
            np.add(start, share * direction, out=field)
            return grid.integral(equation.storage.increase(time, state.scalars, before, time))

        size = max(abs(limits.low), abs(limits.high))
        least = _KEPT * size * grid.volume / grid.mean(1 / equation.capacity(time, before))
        if not abs(left := excess(0.0)) > least:
            return False
        sign, end = (1, limits.high) if left < 0 else (-1, limits.low)
        rooms = [
            lambda: sign * limits.mixing(start),
            lambda: sign * np.maximum(sign * (end - start), 0),
        ]
        for room in rooms + [lambda: sign * grid.largest(abs(start - before[i]))] * must_keep:
            direction[...] = room()
            equation.fixed.put(direction, 0.0)
            if left * excess(1.0) <= 0:
                excess(brentq(excess, 0, 1, xtol=_KEPT))
                break
            start[...] = field
        if not must_keep:
            np.clip(field, limits.least, limits.most, out=field)
            equation.fixed.put(field, before[i].ravel()[equation.fixed.nodes])
        return True

    def restore_shared(
        self, state: State, before: Array, limits: Mapping[int, tuple[Limits, bool]]
    ) -> None:
        """For the scalars whose amounts depend on others, which may have been cut."""
        for _ in range(_MOST_SWEEPS):
            lacked = [self.restore(state, i, before, *own) for i, own in limits.items()]
            if not any(lacked):
                break


def _shares(lost: Array, room: Array) -> tuple[Array, bool]:
    """The θ of each element, and whether there was room for all that is lost."""
    shares = np.maximum(np.minimum(lost, room), -room) / (room + (room == 0))
    rest = math.fsum((lost - shares * room).tolist())
    further = math.copysign(1, rest) - shares
    spare = abs(math.fsum((further * room).tolist()))
    if abs(rest) >= spare:
        return shares + further * bool(rest), not rest
    return shares + abs(rest) / spare * further, True
