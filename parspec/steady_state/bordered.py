"""The steady equations with further unknown numbers, each with a linear condition."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.parallel.collective import total
from parspec.steady_state.drift import independent, pins_for
from parspec.steady_state.problem import Evaluation, SteadyEquations, SteadyProblem
from parspec.system.frame import Frame
from parspec.system.jacobian import Border, Jacobian
from parspec.system.units import scales_of, size_of


class Number(NamedTuple):
    """It has no unit, and its condition is  row · (fields − guess) + corner (number −
    start) = 0.
    """

    start: float
    #: For the continuous unknowns.
    row: Array
    corner: float = 0.0
    #: The derivative of a point's residual by it. Without one, the residual is linear in it.
    slope: Callable[[Evaluation, float], Array] | None = None


class Iterate(NamedTuple):
    vector: Array
    residual: Array
    point: Evaluation
    numbers: list[float]


class Bordered:
    """As Newton's method needs them. A vector has the fields, and then the numbers."""

    is_linear, is_tangent = False, True

    def __init__(
        self,
        evaluate: Callable[[Array, list[float]], Evaluation],
        guess: Array,
        numbers: Sequence[Number],
    ) -> None:
        self._evaluate, self._guess, self._numbers = evaluate, guess, numbers

    def start(self) -> Iterate:
        return self.at(np.append(self._guess, [own.start for own in self._numbers]))

    def fields(self, vector: Array) -> Array:
        return vector[: self._guess.size].reshape(self._guess.shape)

    def at(self, vector: Array) -> Iterate:
        values = vector[self._guess.size :].tolist()
        point = self._evaluate(self.fields(vector), values)
        change = (point.fields - self._guess)[: point.unknowns.count]
        misses = total(point.grid.comm, [np.vdot(own.row, change) for own in self._numbers])
        misses += [
            own.corner * (v - own.start) for own, v in zip(self._numbers, values, strict=True)
        ]
        return Iterate(
            np.append(point.vector, values), np.append(point.residual, misses), point, values
        )

    def jacobian(self, own: Iterate) -> Jacobian:
        point, jacobian = own.point, SteadyEquations(own.point).jacobian(own.point)
        for k, number in enumerate(self._numbers):
            if number.slope:
                column = number.slope(point, own.numbers[k])
            else:
                moved = [value + (j == k) for j, value in enumerate(own.numbers)]
                column = self.fields(
                    self._evaluate(point.fields.copy(), moved).residual - point.residual
                )
            jacobian = jacobian.bordered(Border(column, number.row, number.corner))
        return jacobian

    def scales(self, own: Iterate, change: Array | None = None) -> Array:
        return scales_of(own.point, None if change is None else self.fields(change))

    def size(self, own: Iterate, change: Array, scales: Array) -> float:
        of_fields = size_of(own.point.unknowns, self.fields(change), scales)
        return math.hypot(of_fields, *change[self._guess.size :])

    def limit(self, own: Iterate, change: Array, scales: Array) -> bool:
        return False

    def noise(self, own: Iterate) -> Array:
        return np.append(SteadyEquations(own.point).noise(own.point), [0.0] * len(own.numbers))


class Hold:
    """Keeps the patterns of a point in place. If they may travel, their speeds are unknown numbers.
    Otherwise pins hold them.
    """

    def __init__(self, point: Evaluation) -> None:
        self.pins, self.numbers = [] if point.steady.given else pins_for(point), list[Number]()
        self._units: dict[int, float] = {}
        for pin in independent(self.pins) if point.frame else ():
            speed = point.speeds.get(pin.axis, 0.0)
            self._units[pin.axis] = unit = abs(speed) + point.diffusive_rate * pin.length
            self.numbers.append(Number(speed / unit, pin.slopes(point.fields)))
        self.pins = [] if point.frame else self.pins

    def frame(self, numbers: Sequence[float]) -> Frame:
        return Frame(
            {a: unit * n for (a, unit), n in zip(self._units.items(), numbers, strict=False)}
        )

    def at(self, steady: SteadyProblem, fields: Array, numbers: Sequence[float] = ()) -> Evaluation:
        return steady.at(fields.ravel(), self.pins, self.frame(numbers) if numbers else None)
