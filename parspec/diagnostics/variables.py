"""Works out diagnostics and records for one state.

`case/sections/diagnostics.py` names their variables.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import AXES, INDICES, Value
from parspec.case.domain import Face
from parspec.case.names import FIELD, NORMAL_SPEED, PSI, SPEED, flux_variable, velocity_names
from parspec.case.schema import CUMULATIVE
from parspec.diagnostics.peaks import peak
from parspec.diagnostics.wall_fluxes import WallFluxes
from parspec.formulas.discontinuities import sided
from parspec.formulas.expression import Formula
from parspec.grid.pointwise import Term, combine, is_zero, statistics, summed
from parspec.model.model import Model
from parspec.parallel.collective import total
from parspec.physics.gradients import Gradients
from parspec.physics.motion import Motion
from parspec.physics.transport import Balance

#: A formula as a sum of products.
Products = list[tuple[Formula, ...]]


class Bound(NamedTuple):
    """A derived variable, with what is constant in it worked out."""

    kind: str
    #: Within the box, or on each face of a wall.
    products: dict[Face | None, Products]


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
        for name, (kind, formula, wall) in model.case.derived.items():
            if kind == CUMULATIVE:
                continue
            self._bound[name] = Bound(kind, {})
            for face in model.grid.domain.walls[wall] if wall else [None]:
                position = model.grid.face_variables(face) if face else model.grid.variables
                self._bound[name].products[face] = _products(sided(formula).bind(position))

    def look(self, gradients: Gradients, balance: Balance, numbers: Mapping[str, float]) -> "View":
        """`numbers` are the built-in diagnostics."""
        return View(self.model, gradients, balance, self._bound, numbers)


class View:
    def __init__(
        self,
        model: Model,
        gradients: Gradients,
        balance: Balance,
        derived: Mapping[str, Bound],
        numbers: Mapping[str, float],
    ) -> None:
        self._model, self._grid, self.gradients = model, model.grid, gradients
        self.state = state = gradients.state
        self._balance, self._derived = balance, derived
        self._fluxes: dict[int, dict[Face, Value]] = {}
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
        if name == PSI and name not in state.names:
            return self._model.stream_function(state)
        return self._motion.speed if name == SPEED else state.fields[state.names.index(name)]

    def on(self, face: Face) -> Lazy:
        """The variables there."""
        return Lazy(partial(self._on, face), {})

    def _on(self, face: Face, name: str) -> Value:
        """The velocity through a wall is the one that balances the fluid exactly."""
        grid, velocity = self._grid, self.state.velocity
        if name == FIELD + NORMAL_SPEED:
            return self._motion.outflows.get(face, 0.0)
        for i in (
            i for i, own in enumerate(self._model.transport.names) if name == flux_variable(own)
        ):
            if i not in self._fluxes:
                walls = WallFluxes(grid, self._model.transport)
                self._fluxes[i] = walls.at_nodes(self._balance, self.state.scalars, i)
            return self._fluxes[i].get(face, 0.0)
        for own, part, n in zip(velocity_names(3), velocity, grid.normal(face), strict=False):
            if name == FIELD + own and not is_zero(n):
                along = grid.on(face, part) - n * grid.outward(face, velocity)
                return along + n * self._motion.outflows.get(face, 0.0)
        return (
            self._grid.on(face, self.variables[name])
            if name.startswith(FIELD)
            else self.variables[name]
        )

    def _terms(self, face: Face | None, products: Products) -> list[Term]:
        variables = self.on(face) if face else self.variables
        terms = [tuple([factor(variables) for factor in term]) for term in products]
        return terms if face or not self._grid.holes else [(self._grid.filled(summed(terms)),)]

    def _peak(self, face: Face | None, products: Products) -> float:
        values, field = summed(self._terms(face, products)), np.zeros(self._grid.shape)
        if face:
            self._grid.add_on(face, values, field)
        return peak(self._grid, field if face else field + values, face)

    def _reduced(self, kind: str, products: dict[Face | None, Products]) -> Value:
        grid, parts = self._grid, []
        if kind == "field":
            return combine(np.empty(grid.shape), self._terms(None, products[None]))
        if kind == "peak":
            return float(np.max([self._peak(face, own) for face, own in products.items()]))
        for face, own in products.items():
            weights = grid.on(face, grid.weights) / grid.thickness(face) if face else grid.weights
            terms = self._terms(face, own)
            parts += [statistics(terms, weights)] if weights.size else []
        if kind in ("mean", "integral"):
            size = sum(grid.area(face) if face else grid.volume for face in products)
            integral = float(total(grid.comm, sum((own.sum for own in parts), 0.0)))
            return integral if kind == "integral" else integral / size
        low = float(np.min([own.low for own in parts], initial=np.inf))
        high = float(np.max([own.high for own in parts], initial=-np.inf))
        if grid.largest(float(np.isnan(high))):
            return np.nan
        return grid.largest(high) if kind == "largest" else -grid.largest(-low)
