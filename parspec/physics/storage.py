"""The amount S of a scalar f in unit volume, and its slope ∂S/∂f, which is the capacity.

A case gives either. A capacity c that depends on f is the slope of S = ∫ c df, and time schemes
difference S rather than f, which keeps the amount (the mixed form of Celia and others, 1990).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from parspec.arrays import AXES, INDICES, Array, Value
from parspec.case.schema import Case
from parspec.case.terms import constant_slope
from parspec.case.typical import typical_flow
from parspec.formulas.expression import (
    Formula,
    call,
    minus,
    number,
    substituted,
    times,
    with_values,
)
from parspec.formulas.functions import OPERATORS
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine
from parspec.physics.coefficient import Coefficient
from parspec.physics.motion import Motion
from parspec.physics.scales import ROUNDING, Scales
from parspec.physics.state import Past

#: Where rock runs dry within a step, a mean of its earlier capacities falls below this part of the
#: latest, and perhaps below 0. The latest then serves for all.
_LEAST_WATER = 0.25


class Slope(Coefficient):
    """The derivative of a stored amount with respect to one scalar."""

    def __init__(
        self, grid: Grid, stored: Coefficient, names: Sequence[str], j: int, scales: Scales
    ) -> None:
        super().__init__(grid, stored.formula, f"the slope of {stored.key}", names)
        self._stored, self._j, self._scales = stored, j, scales

    def __call__(
        self, time: float, scalars: Array | None = None, motion: Motion | None = None
    ) -> Value:
        assert scalars is not None
        scales = partial(self._scales, ROUNDING**0.5, scalars)
        return self._stored.slope(self._j, time, scalars, None, scales)

    def slopes(self, *arguments: Any, **keywords: Any) -> dict[int, Value]:
        """Only a steady state is linearised, and there the capacity multiplies nothing."""
        return {}


class Storage:
    def __init__(self, grid: Grid, case: Case, index: int, scales: Scales) -> None:
        scalar, names = case.scalars[index], case.scalar_names
        self._grid, self._index = grid, index
        self.stored: Coefficient | None = None
        #: ∂S/∂f_j for the other scalars, as in a competitive isotherm.
        self.cross: dict[int, Coefficient] = {}
        if not scalar.stored:
            self.capacity = Coefficient(
                grid, scalar.capacity, scalar.key("capacity"), names, typical=typical_flow(case)
            )
        elif slope := constant_slope(scalar.stored, scalar.name):
            self.capacity = Coefficient(grid, slope, f"the slope of {scalar.key('stored')}", names)
        else:
            formula = _mirrored(scalar.stored, scalar.name, scalar.bounds)
            self.stored = Coefficient(grid, formula, scalar.key("stored"), names)
            self.cross = {
                j: Slope(grid, self.stored, names, j, scales) for j in self.stored.depends
            }
            self.capacity = self.cross.pop(index)
        #: Whether the capacity follows the flow. It is then a coefficient like any other, of ∂t f.
        self.follows = bool(self.capacity.follows)
        #: Whether it is that of water which is stored, and so follows nothing but the pressure.
        self.is_water = self.capacity.inputs == ["p"] and not case.flow.storage.is_zero
        #: Whether a step must iterate on it.
        self.is_nonlinear = bool(self.capacity.depends) and not self.follows
        #: Whether it depends on nothing but its own scalar and position.
        self.is_plain = self.capacity.formula.variables <= {*AXES, *INDICES, scalar.name}
        #: Otherwise capacity · ∂t f is the derivative of no function of the fields.
        self.has_amount = self.is_plain or bool(self.stored)

    def increase(self, time: float, scalars: Array, before: Array, earlier_time: float) -> Array:
        """S less that of the scalars `before`. A capacity is taken at `time`, and at the present
        values of the other scalars.
        """
        if self.stored:
            return np.asarray(self.stored(time, scalars) - self.stored(earlier_time, before))
        field, start = scalars[self._index], before[self._index]
        if self.follows or self._index not in self.capacity.depends:
            return self.capacity(time, scalars) * (field - start)
        increase = self.along(time, scalars)
        return increase(np.arange(field.size), start.ravel(), field.ravel()).reshape(field.shape)

    def along(self, time: float, scalars: Array) -> Callable[[Array, Array, Array], Array]:
        """For some nodes, and two values of the scalar at each: the increase of S between them."""
        curve = (self.stored or self.capacity).curve(self._index, time, scalars, None)
        if self.stored:
            return lambda nodes, start, end: curve(nodes, end) - curve(nodes, start)
        return curve.integral

    def rate(self, time: float, scalars: Array, past: Past) -> Array:
        """∂t S, by the formula of `stepping/scheme.py`."""
        parts: list[Term] = [
            (w, self.increase(time, scalars, state.scalars, state.time)) for w, state in past
        ]
        return combine(np.empty(self._grid.shape), parts)

    def waters(self, past: Past) -> list[Value]:
        """The capacity c_k for each earlier state in  Σ w_k c_k (f − f_k).  With those of their own
        times, this is the step's  ∂t (c f) − f ∂t c,  which keeps both the amount and a uniform f.
        """
        found = [self.capacity.at(0.0, {"p": state.pressure}) for _, state in past]
        own = sum(w * (c - _LEAST_WATER * found[0]) for (w, _), c in zip(past, found, strict=True))
        return [np.where(own > 0, c, found[0]) for c in found]

    def amount(self, time: float, scalars: Array, datum: float) -> Array:
        """S at each node. A capacity counts it from the value `datum` of the scalar."""
        if self.stored:
            return np.broadcast_to(self.stored(time, scalars), self._grid.shape)
        return self.increase(time, scalars, np.broadcast_to(datum, scalars.shape), time)


def _mirrored(stored: Formula, name: str, bounds: tuple[float, float] | None) -> Formula:
    """An iterate may leave the bounds, where C^n is not defined. So S is mirrored in each bound b:

    S(f) = 2 S(b) − S(2 b − f)
    """
    field, whole = Formula(name), stored
    for test, bound in zip(("Lt", "Gt"), bounds or (), strict=False):
        if math.isfinite(bound):
            image = {name: minus(number(2 * bound), field)}
            mirrored = substituted(
                stored, ({own: Formula(own) for own in stored.variables} | image).__getitem__
            )
            outside = minus(times(number(2), with_values(stored, {name: bound})), mirrored)
            is_outside = call(test, OPERATORS[test], field, number(bound))
            whole = call("where", np.where, is_outside, outside, whole)
    return whole
