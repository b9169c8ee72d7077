"""One formula of a case at this rank's nodes, and its slopes with respect to the scalars."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from parspec.arrays import AXES, INDICES, Array, Value
from parspec.case.domain import Face
from parspec.case.names import gradient_names, motion_names
from parspec.case.schema import Case, Tensor
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.discontinuities import sided
from parspec.formulas.expression import Formula, call, is_multiple, number
from parspec.formulas.program import Program
from parspec.formulas.step_time import for_formulas, identity
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term
from parspec.parallel.collective import agreed
from parspec.physics.curves import Curve
from parspec.physics.motion import Motion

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
        typical: Mapping[str, float] = {},
    ) -> None:
        """`key` is its name in the case file. With a `face`, it lives on that alone. Without a
        motion, the flow has its `typical` values, or else is at rest.
        """
        self._grid, self.formula, self.key, self.face = grid, formula, key, face
        self._scalars, self._typical = scalars, typical
        #: The scalars that it depends on, by their place; and what it takes from the flow.
        self.depends = [j for j, name in enumerate(scalars) if name in formula.variables]
        self.follows = sorted(formula.variables.difference(scalars, AXES, INDICES, "t"))
        slopes = gradient_names(scalars, grid.dimension) if self.follows else {}
        #: The scalars whose gradients it takes, which count as a part of the flow.
        self.slopes_taken = sorted({slopes[name][0] for name in self.follows if name in slopes})
        self.is_nonlinear = bool(self.depends or self.follows)
        self._bound = sided(formula).bind(grid.face_variables(face) if face else grid.variables)
        #: What it takes of the time, the scalars and the flow.
        self.inputs = sorted(self._bound.variables)
        self.changes = bool(self.inputs)
        self._time: Hashable = None
        if not self.changes:
            self._value = self._settled(self._bound.value)
            self._value = self._value if face else grid.compact(self._value)

    def __call__(
        self, time: float, scalars: Array | None = None, motion: Motion | None = None
    ) -> Value:
        if self.is_nonlinear:
            return self._evaluate(time, self._own(scalars, motion))
        if self.changes and identity(time) != self._time:
            self._time, self._value = identity(time), self._evaluate(time, {})
        return self._value

    @property
    def uses(self) -> set[int]:
        """The scalars whose values or gradients it takes."""
        return {*self.depends, *self.slopes_taken}

    def factors(self, time: float, scalars: Array, motion: Motion | None) -> Term:
        """Its value as a product, which spares a pass if it is a multiple of one scalar."""
        if self._multiple:
            return self._multiple(time), scalars[self.depends[0]]
        return (self(time, scalars, motion),)

    @cached_property
    def _multiple(self) -> "Coefficient | None":
        if self.follows or len(self.depends) != 1:
            return None
        name = self._scalars[self.depends[0]]
        return self._derivatives.get(name) if is_multiple(self.formula, name) else None

    def _own(self, scalars: Array | None, motion: Motion | None) -> dict[str, Value]:
        fields = {
            name: motion(name, self.face) if motion else self._typical.get(name, 0.0)
            for name in self.follows
        }
        for j in self.depends:
            assert scalars is not None
            fields[self._scalars[j]] = self.restrict(scalars[j])
        return fields

    def curve(self, j: int, time: float, scalars: Array, motion: Motion | None) -> Curve:
        """As a function of scalar j alone."""
        others = self._own(scalars, motion) | {"t": for_formulas(time)}
        others.pop(self._scalars[j], None)
        if not self.face:
            return Curve(self._bound.bind(others), self._grid.shape)
        places, on_face = np.zeros(self._grid.shape, int), self.restrict(self._grid.weights)
        self._grid.add_on(self.face, np.arange(on_face.size).reshape(on_face.shape), places)
        return Curve(self._bound.bind(others), on_face.shape, places)

    def of_pressure(self) -> Curve:
        """If it takes nothing else."""
        return Curve(self._bound, self._grid.shape)

    def bends_in(self, j: int) -> bool:
        """Whether it is nonlinear in scalar j on its own."""
        slope = self._derivatives.get(self._scalars[j], self)
        return slope is not self and (slope is None or j in slope.depends)

    def restrict(self, field: Value) -> Any:
        return self._grid.on(self.face, field) if self.face else field

    def at(self, time: float, fields: Mapping[str, Value]) -> Value:
        """From the fields that it takes, by name, which are on its face if it has one."""
        return self._evaluate(time, fields) if self.is_nonlinear else self(time)

    @cached_property
    def _program(self) -> Program:
        return Program([self._bound])

    def _evaluate(self, time: float, fields: Mapping[str, Value]) -> Value:
        value = self._settled(self._program({**fields, "t": for_formulas(time)})[0])
        # The formula "T" gives the field itself, which a solve is about to change.
        is_view = isinstance(value, np.ndarray) and value.base is not None
        return np.array(value) if is_view else value

    def _settled(self, value: Value) -> Value:
        """Uniform values choose methods, so all ranks must have the same, or all an array."""
        if self.formula.variables <= {"t"}:
            return agreed(self._grid.comm, float(value))
        if isinstance(value, float):
            return np.full([1] * self._grid.dimension, value)
        return value if self.face else self._grid.filled(value)

    @cached_property
    def _derivatives(self) -> dict[str, "Coefficient | None"]:
        """Those that are not zero. A Python function has None."""
        found: dict[str, Coefficient | None] = {}
        for name in (*(self._scalars[j] for j in self.depends), *self.follows):
            try:
                slope = derivative(self.formula, name)
            except Opaque:
                found[name] = None
                continue
            if not slope.is_zero:
                found[name] = Coefficient(
                    self._grid, slope, self.key, self._scalars, self.face, self._typical
                )
        return found

    @property
    def is_opaque(self) -> bool:
        """Whether a Python function takes a field, and so may expect the true state."""
        return None in self._derivatives.values()

    @property
    def is_linear(self) -> bool:
        """In the scalars."""
        slopes = (self._derivatives.get(self._scalars[j], self) for j in self.depends)
        return all(slope is self or (slope and not slope.depends) for slope in slopes)

    def slopes(
        self,
        time: float,
        scalars: Array,
        motion: Motion | None,
        scales: Callable[[], Array],
        exactly: bool = False,
    ) -> dict[int, Value]:
        """∂/∂f_j at each node, by j. Unless `exactly`, a Python function's is only rough."""
        fields = self._own(scalars, motion) if self.depends else {}
        return {
            j: self.slope_at(time, fields, name, partial(_item, scales, j), exactly)
            for j in self.depends
            if self.varies_with(name := self._scalars[j])
        }

    def slope(
        self,
        j: int,
        time: float,
        scalars: Array,
        motion: Motion | None,
        scales: Callable[[], Array],
    ) -> Value:
        """One of those, exactly."""
        name = self._scalars[j]
        if name not in self._derivatives:
            return 0.0
        return self.slope_at(time, self._own(scalars, motion), name, partial(_item, scales, j))

    def flow_slopes(self, time: float, scalars: Array, motion: Motion) -> dict[str, Value]:
        """The same for what it takes from the flow, by name."""

        def scale(name: str) -> float:
            return self._grid.largest(
                abs(motion.speed if name in motion_names(3) else motion(name))
            )

        return {
            name: self.slope_at(time, self._own(scalars, motion), name, partial(scale, name))
            for name in self.follows
            if name in self._derivatives
        }

    def change(
        self, slopes: dict[int, Value], flow_slopes: dict[str, Value], scalars: Array, moved: Motion
    ) -> Value:
        """By those slopes, for small changes of the scalars and the flow."""
        terms = [slope * self.restrict(scalars[j]) for j, slope in slopes.items()]
        terms += [slope * moved(name, self.face) for name, slope in flow_slopes.items()]
        return sum(terms[1:], terms[0]) if terms else 0.0

    def varies_with(self, name: str) -> bool:
        """Otherwise its slope with respect to that field is zero."""
        return name in self._derivatives

    def slope_at(
        self,
        time: float,
        fields: Mapping[str, Value],
        name: str,
        scale: Callable[[], float],
        exactly: bool = True,
    ) -> Value:
        """With respect to one of the `fields`, whose `scale` sets the step of any difference."""
        known = self._derivatives[name]
        slope = known.at(time, fields) if known else np.nan
        if known and (not known.is_nonlinear or self._is_finite(slope)):
            return slope
        # As for sqrt(C) at C = 0, which is the edge of the formula's range.
        find = self._best_difference if exactly and known is None else self._difference
        difference = find(time, dict(fields), name, _STEP * (scale() or 1.0))
        return np.where(np.isfinite(slope), slope, difference)

    def _is_finite(self, value: Value) -> bool:
        return not self._grid.largest(float(not np.isfinite(np.sum(value))))

    def _difference(
        self, time: float, fields: dict[str, Value], name: str, step: float, order: int = 1
    ) -> Array:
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

    def _best_difference(
        self, time: float, fields: dict[str, Value], name: str, step: float
    ) -> Array:
        best, least = np.zeros([1] * self._grid.dimension), np.inf
        for factor in (1.0, *_OTHER_STEPS):
            near, far = (self._difference(time, fields, name, n * factor * step, 4) for n in (1, 3))
            size, change = self._grid.extremes([abs(near), abs(near - far)])[1]
            if change < least * size:
                best, least = near, change / size
            if least < _SETTLED:
                break
        return best


def _item(values: Callable[[], Array], j: int) -> float:
    return float(values()[j])


def sample_tensor(
    grid: Grid, tensor: Tensor, key: str, scalars: Sequence[str], typical: Mapping[str, float] = {}
) -> dict[tuple[int, int], Coefficient]:
    """Entries that are the same formula share one coefficient."""
    distinct = {
        f: Coefficient(grid, f, key, scalars, None, typical) for f in dict.fromkeys(tensor.values())
    }
    return {place: distinct[formula] for place, formula in tensor.items()}


def nodal(grid: Grid, formula: Formula, time: float) -> Array:
    """A formula of position and time, as a whole field."""
    field = np.empty(grid.shape)
    field[...] = grid.filled(sided(formula)(grid.variables | {"t": time}))
    return field


def first_scalars(grid: Grid, case: Case) -> Array:
    """The case's initial fields, made continuous."""
    fields = np.reshape([nodal(grid, s.initial, 0.0) for s in case.scalars], (-1, *grid.shape))
    return grid.gather_scatter.average(fields)


def tabulated(grid: Grid, name: str, values: Value) -> Formula:
    """A formula that has these values, and holds for this grid's nodes alone."""
    compact = grid.compact(grid.filled(values))
    if isinstance(compact, float):
        return number(compact)
    return call(name, lambda x: compact, Formula("x"))
