"""One formula of a case at this rank's nodes, and its slopes with respect to the scalars."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.derivative import Opaque, derivative
from parspec.case.expression import Formula
from parspec.case.jumps import sided
from parspec.case.schema import Face
from parspec.grid.grid import Grid
from parspec.parallel.collective import agreed

#: As a part of a field's scale, this step balances the errors of fourth-order differences.
_STEP = 1e-3
#: A difference that changes by less than this when its step is doubled is taken as it is.
_SETTLED = 1e-9
#: Otherwise the scale was misleading, and these multiples of the step are tried as well.
_OTHER_STEPS = [16.0**power for size in range(1, 14) for power in (size, -size)]

#: Gives each coefficient of an equation a value: its own, or its change.
Evaluate = Callable[["Coefficient"], Value]


class Coefficient:
    """It is evaluated only when what it depends on has changed."""

    def __init__(
        self,
        grid: Grid,
        formula: Formula,
        key: str,
        scalars: Sequence[str] = (),
        face: Face | None = None,
    ) -> None:
        """`key` is its name in the case file. With a `face`, it lives on that alone."""
        self._grid, self.formula, self.key, self.face = grid, formula, key, face
        self._scalars = scalars
        #: The scalars that it depends on, by their place.
        self.depends = [j for j, name in enumerate(scalars) if name in formula.variables]
        self._bound = sided(formula).bind(grid.face_variables(face) if face else grid.variables)
        #: Whether it depends on time or on the scalars.
        self.changes = bool(self._bound.variables)
        self._time: float | None = None
        if not self.changes:
            self._value = self._settled(self._bound.value)
            self._value = self._value if face else grid.compact(self._value)

    def __call__(self, time: float, scalars: Array | None = None) -> Value:
        if self.depends:
            assert scalars is not None
            return self._evaluate(time, self._own(scalars))
        if self.changes and time != self._time:
            self._time, self._value = time, self._evaluate(time, {})
        return self._value

    def _own(self, scalars: Array) -> dict[str, Array]:
        return {self._scalars[j]: self.restrict(scalars[j]) for j in self.depends}

    def restrict(self, field: Value) -> Any:
        return self._grid.on(self.face, field) if self.face else field

    def _evaluate(self, time: float, fields: dict[str, Array]) -> Value:
        value = self._settled(self._bound(fields | {"t": time}))
        # The formula "T" gives the field itself, which a solve is about to change.
        is_view = isinstance(value, np.ndarray) and value.base is not None
        return np.array(value) if is_view else value

    def _settled(self, value: Value) -> Value:
        """Uniform values choose methods, so all ranks must have the same, or all an array."""
        if self.formula.variables <= {"t"}:
            return agreed(self._grid.comm, float(value))
        return np.full([1] * self._grid.dimension, value) if isinstance(value, float) else value

    @cached_property
    def _derivatives(self) -> dict[int, "Coefficient | None"]:
        """Those that are not zero. A Python function has None."""
        found: dict[int, Coefficient | None] = {}
        for j in self.depends:
            try:
                slope = derivative(self.formula, self._scalars[j])
            except Opaque:
                found[j] = None
                continue
            if not slope.is_zero:
                found[j] = Coefficient(self._grid, slope, self.key, self._scalars, self.face)
        return found

    @property
    def is_opaque(self) -> bool:
        """Whether a Python function takes a scalar, and so may expect the true state."""
        return None in self._derivatives.values()

    @property
    def is_linear(self) -> bool:
        return all(slope and not slope.depends for slope in self._derivatives.values())

    def slopes(
        self, time: float, scalars: Array, scales: Callable[[], Array], exactly: bool = False
    ) -> dict[int, Value]:
        """∂/∂f_j at each node, by j. Unless `exactly`, a Python function's is only rough."""
        slopes: dict[int, Value] = {}
        for j, known in self._derivatives.items():
            slope = known(time, scalars) if known else np.nan
            if known is None or (known.depends and not self._is_finite(slope)):
                # As for sqrt(C) at C = 0, which is the edge of the formula's range.
                step = _STEP * (scales()[j] or 1.0)
                find = self._best_difference if exactly and known is None else self._difference
                slope = np.where(np.isfinite(slope), slope, find(time, scalars, j, step))
            slopes[j] = slope
        return slopes

    def _is_finite(self, value: Value) -> bool:
        return not self._grid.largest(float(not np.isfinite(np.sum(value))))

    def _difference(
        self, time: float, scalars: Array, j: int, step: float, order: int = 1
    ) -> Array:
        fields, name = self._own(scalars), self._scalars[j]
        step = 2.0 ** np.frexp(step)[1]  # which adds to a field without rounding

        def moved(count: int) -> Value:
            return self._evaluate(time, fields | {name: fields[name] + count * step})

        middle, difference = moved(0), np.full([1] * self._grid.dimension, np.nan)
        if order == 4:
            difference = (8 * (moved(1) - moved(-1)) - (moved(2) - moved(-2))) / 12
        for side in (1, -1):
            if not self._is_finite(difference):
                one_sided = side * (moved(side) - middle)
                difference = np.where(np.isfinite(difference), difference, one_sided)
        return np.where(np.isfinite(difference), difference, 0) / step

    def _best_difference(self, time: float, scalars: Array, j: int, step: float) -> Array:
        best, least = np.zeros([1] * self._grid.dimension), np.inf
        for factor in (1.0, *_OTHER_STEPS):
            near, far = (self._difference(time, scalars, j, n * factor * step, 4) for n in (1, 3))
            size, change = self._grid.extremes([abs(near), abs(near - far)])[1]
            if change < least * size:
                best, least = near, change / size
            if least < _SETTLED:
                break
        return best


def nodal(grid: Grid, formula: Formula, time: float) -> Array:
    """A formula of position and time, as a whole field."""
    field = np.empty(grid.shape)
    field[...] = sided(formula)(grid.variables | {"t": time})
    return field
