"""The built-in diagnostics of a state, and the case's own."""

import numpy as np

from parspec.arrays import Array
from parspec.diagnostics.cumulative import Cumulatives
from parspec.diagnostics.sizes import Sizes
from parspec.diagnostics.variables import OutputVariables, View
from parspec.formulas.stacks import Stack
from parspec.model.model import Model
from parspec.parallel.collective import total
from parspec.physics.coefficient import Coefficient
from parspec.physics.gradients import Gradients
from parspec.physics.state import State
from parspec.physics.transport import Balance


class Diagnostics:
    def __init__(self, model: Model) -> None:
        case, grid = model.case, model.grid
        self._grid, self._formulas, self._variables = grid, case.diagnostics, OutputVariables(model)
        self._builtin = case.builtin_diagnostics
        self._wells = model.wells if case.places else None
        self._model, self._cumulatives = model, Cumulatives(model)
        self._pumping = Stack([well.rate for well in case.wells], model.wells.inputs)
        self._sources = [
            Coefficient(grid, own.rate * density, f"sources.{own.name}.rate", case.scalar_names)
            for own, density in zip(case.flow.sources, model.fluid.densities, strict=False)
        ]

    def _of_supplies(self, state: State) -> dict[str, float]:
        """The rates at that moment, and what a bore holds in place of the means round it."""
        case, fluid, grid = self._model.case, self._model.fluid, self._grid
        motion, bores = fluid.motion(state), fluid.wells.bores
        at = motion.time, state.scalars, motion
        rates = [grid.integral(fluid.in_open_rock(own(*at))) for own in self._sources]
        readings = motion.readings if bores or self._pumping.variables - {"t"} else np.empty(0)
        rates += self._pumping(motion.time, readings).tolist()
        names = [own.name for own in case.flow.sources] + [own.name for own in case.wells]
        named, inputs = dict(zip(names, rates, strict=True)), list(fluid.wells.inputs)
        found = {inputs[k]: readings.item(k) for k in (bores.places.flat if bores else ())}
        return found | {key: named[name] for key, name in case.rates.items()}

    def measure(
        self,
        gradients: Gradients,
        balance: Balance,
        fluxes: list[float],
        sizes: Sizes,
        tail: float,
        before: State | None = None,
    ) -> tuple[dict[str, float], View]:
        """Of the gradients' state, which in a run follows the one `before`. The view has what the
        formulas of records can use.
        """
        fields = gradients.state.fields[: len(gradients.state.names)]
        shares = self._wells.shares_of_means(fields).ravel().tolist() if self._wells else []
        if probed := self._grid.reductions.total(shares):
            self._grid.reductions.settle()
        numbers = [*fluxes, *sizes.means, sizes.max_speed, tail, *probed]
        values = dict(zip(self._builtin, numbers, strict=False))
        if self._sources or self._model.wells.count:
            values |= self._of_supplies(gradients.state)
        view = self._variables.look(gradients, balance, values)
        self._cumulatives.advance(gradients.state, before, view.variables)
        return values | {name: view.variables[name] for name in self._formulas}, view


def profiles(model: Model, state: State) -> dict[str, Array]:
    """Each field's mean over the planes of the last axis."""
    grid, fields = model.grid, state.named().values()
    density = grid.jacobian * grid.holes.mask if grid.holes else grid.jacobian
    means = total(grid.comm, [grid.profile(grid.split, density * f) for f in fields])
    means = means / grid.whole_profile(grid.split, density)
    return dict(zip(state.names, means, strict=True))
