"""Works out diagnostics and records for one state.

`case/sections/diagnostics.py` names their variables.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import AXES, INDICES, Value
from parspec.case.schema import FIELD, NORMAL_SPEED, SPEED, Face, velocity_names
from parspec.formulas.discontinuities import sided
from parspec.formulas.expression import Formula
from parspec.grid.pointwise import combine, extremes, is_zero, statistics
from parspec.model.model import Model
from parspec.parallel.collective import total
from parspec.physics.gradients import Gradients
from parspec.physics.motion import Motion

#: A formula as a sum of products.
Products = list[tuple[Formula, ...]]


class Bound(NamedTuple):
    """A derived variable, with what is constant in it worked out."""

    kind: str
    products: Products
    face: Face | None


class Lazy(dict[str, Any]):
    """Variables that are found when a formula first asks for them, on all ranks alike."""

    def __init__(self, find: Callable[[str], Any], known: Mapping[str, Any]) -> None:
        super().__init__(known)
        self._find = find

    def __missing__(self, name: str) -> Any:
        self[name] = self._find(name)
        return self[name]


def _products(formula: Formula) -> Products:
    """The formula as a sum of products, which takes one pass over memory."""
    name, parts = formula.name if formula.function else "", formula.arguments
    if name == "Add":
        return [term for part in parts for term in _products(part)]
    if name == "Mult" or (name == "Pow" and parts[1].is_number(2)):
        first, second = map(_products, parts if name == "Mult" else [parts[0]] * 2)
        # Multiplying sums out would lose digits, and only a variable is free to repeat.
        if len(first) == len(second) == 1 and (name == "Mult" or not parts[0].function):
            return [first[0] + second[0]]
    return [(formula,)]


class OutputVariables:
    def __init__(self, model: Model) -> None:
        self.model, self._bound = model, {}
        for name, (kind, formula, face) in model.case.derived.items():
            position = model.grid.face_variables(face) if face else model.grid.variables
            self._bound[name] = Bound(kind, _products(sided(formula).bind(position)), face)

    def look(self, gradients: Gradients, numbers: Mapping[str, float]) -> "View":
        """`numbers` are the built-in diagnostics."""
        return View(self.model, gradients, self._bound, numbers)


class View:
    def __init__(
        self,
        model: Model,
        gradients: Gradients,
        derived: Mapping[str, Bound],
        numbers: Mapping[str, float],
    ) -> None:
        self._model, self._grid, self.gradients = model, model.grid, gradients
        self.state = state = gradients.state
        self._derived = derived
        self.variables = Lazy(self._find, {**numbers, "t": state.time})

    @cached_property
    def _motion(self) -> Motion:
        return self._model.fluid.motion(self.state)

    def _find(self, name: str) -> Value:
        state, (base, _, axis) = self.state, name.rpartition("'")
        if base.startswith(FIELD) and base.removeprefix(FIELD) in state.names:
            return self.gradients(state.names.index(base.removeprefix(FIELD)), AXES.index(axis))
        if base.removeprefix(FIELD) in INDICES:
            slope = self._grid.box_slope(INDICES.index(base.removeprefix(FIELD)), AXES.index(axis))
            return np.zeros(self._grid.shape) + slope
        if base:
            along = partial(self._grid.derivative, field=self.variables[base])
            return self._grid.gradient(AXES.index(axis), along)
        if name in self._model.case.diagnostics:
            return float(self._model.case.diagnostics[name](self.variables))
        if name in self._derived:
            return self._reduced(*self._derived[name])
        name = name.removeprefix(FIELD)
        return self._motion.speed if name == SPEED else state.fields[state.names.index(name)]

    def _on(self, face: Face, name: str) -> Value:
        """The velocity through a wall is the one that balances the fluid exactly."""
        grid, velocity = self._grid, self.state.velocity
        if name == FIELD + NORMAL_SPEED:
            return self._motion.outflows.get(face, 0.0)
        for own, part, n in zip(velocity_names(3), velocity, grid.normal(face), strict=False):
            if name == FIELD + own and not is_zero(n):
                along = grid.on(face, part) - n * grid.outward(face, velocity)
                return along + n * self._motion.outflows.get(face, 0.0)
        return (
            self._grid.on(face, self.variables[name])
            if name.startswith(FIELD)
            else self.variables[name]
        )

    def _reduced(self, kind: str, products: Products, face: Face | None) -> Value:
        grid = self._grid
        variables = Lazy(partial(self._on, face), {}) if face else self.variables
        terms = [tuple([factor(variables) for factor in term]) for term in products]
        if kind == "field":
            return combine(np.empty(grid.shape), terms)
        weights = grid.on(face, grid.weights) / grid.thickness(face) if face else grid.weights
        if kind in ("mean", "integral"):
            integral = float(total(grid.comm, statistics(terms, weights).sum))
            return (
                integral
                if kind == "integral"
                else integral / (grid.area(face) if face else grid.volume)
            )
        low, high = extremes(terms) if weights.size else (np.inf, -np.inf)
        if grid.largest(float(np.isnan(high))):
            return np.nan
        return grid.largest(high) if kind == "largest" else -grid.largest(-low)
