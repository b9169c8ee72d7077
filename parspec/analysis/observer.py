"""Works out the formulas of diagnostics and records for one state. `case/outputs.py` names their
variables.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from parspec.arrays import AXES, Array, Value
from parspec.case.expression import Formula
from parspec.case.jumps import sided
from parspec.case.schema import FIELD, SPEED, Derived, Face
from parspec.grid.pointwise import Term, extremes, statistics
from parspec.parallel.collective import total
from parspec.physics.model import Model
from parspec.physics.motion import Motion
from parspec.physics.state import State


class Lazy(dict[str, Any]):
    """Variables that are found when a formula first asks for them, as it does on all
    ranks alike.
    """

    def __init__(self, find: Callable[[str], Any], known: Mapping[str, Any]) -> None:
        super().__init__(known)
        self._find = find

    def __missing__(self, name: str) -> Any:
        self[name] = self._find(name)
        return self[name]


def _products(formula: Formula, variables: Lazy) -> list[Term]:
    """The formula as a sum of products, which takes one pass over memory."""
    name, parts = formula.name if formula.function else "", formula.arguments
    if name == "Add":
        return [term for part in parts for term in _products(part, variables)]
    if name == "Mult" or (name == "Pow" and parts[1].is_number(2)):
        sums = [_products(part, variables) for part in (parts if name == "Mult" else parts[:1])]
        if all(len(terms) == 1 for terms in sums):  # multiplying sums out would lose digits
            return [sums[0][0] + sums[-1][0]]
    return [(formula(variables),)]


class Observer:
    def __init__(self, model: Model) -> None:
        self.model, grid = model, model.grid
        self._bound = {
            name: own._replace(
                formula=sided(own.formula).bind(
                    grid.face_variables(own.face) if own.face else grid.variables
                )
            )
            for name, own in model.case.derived.items()
        }
        self._slopes: dict[str, Array] = {}

    def look(self, state: State, numbers: Mapping[str, float]) -> "View":
        """Only the latest view can be used. `numbers` are the built-in diagnostics."""
        return View(self.model, state, self._bound, self._slopes, numbers)


class View:
    def __init__(
        self,
        model: Model,
        state: State,
        derived: Mapping[str, Derived],
        slopes: dict[str, Array],
        numbers: Mapping[str, float],
    ) -> None:
        self._model, self._grid, self.state = model, model.grid, state
        self._derived, self._slopes = derived, slopes
        self.variables = Lazy(self._find, {**numbers, "t": state.time})

    @cached_property
    def _motion(self) -> Motion:
        time = self.state.time if self._model.case.unsteady_keys else 0.0
        return self._model.darcy.motion(time, self.state.velocity)

    def _find(self, name: str) -> Value:
        state, (base, _, axis) = self.state, name.rpartition("'")
        if base:
            if name not in self._slopes:
                self._slopes[name] = np.empty(self._grid.shape)
            slope = self._grid.derivative(
                AXES.index(axis), self.variables[base], self._slopes[name]
            )
            state.slopes[base.removeprefix(FIELD), AXES.index(axis)] = slope
            return slope
        if name in self._model.case.diagnostics:
            return float(self._model.case.diagnostics[name](self.variables))
        if name in self._derived:
            return self._reduced(*self._derived[name])
        name = name.removeprefix(FIELD)
        return self._motion.speed if name == SPEED else state.fields[state.names.index(name)]

    def _on(self, face: Face, name: str) -> Value:
        """The velocity through a wall is the one that balances the fluid exactly."""
        if name == f"{FIELD}u{AXES[face.axis]}":
            return face.normal * self._motion.outflows.get(face, 0.0)
        return (
            self._grid.on(face, self.variables[name])
            if name.startswith(FIELD)
            else self.variables[name]
        )

    def _reduced(self, kind: str, formula: Formula, face: Face | None) -> Value:
        grid = self._grid
        if kind == "field":
            return np.zeros(grid.shape) + formula(self.variables)
        terms = _products(
            formula, Lazy(lambda name: self._on(face, name), {}) if face else self.variables
        )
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
