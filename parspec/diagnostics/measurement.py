"""The built-in diagnostics of a state, and the case's own."""

from parspec.arrays import Array
from parspec.diagnostics.sizes import Sizes
from parspec.diagnostics.variables import OutputVariables, View
from parspec.model.model import Model
from parspec.parallel.collective import total
from parspec.physics.gradients import Gradients
from parspec.physics.state import State
from parspec.physics.transport import Balance


class Diagnostics:
    def __init__(self, model: Model) -> None:
        case, grid = model.case, model.grid
        self._grid, self._formulas, self._variables = grid, case.diagnostics, OutputVariables(model)
        self._builtin = case.builtin_diagnostics
        self._wells = model.wells if case.places else None

    def measure(
        self, gradients: Gradients, balance: Balance, fluxes: list[float], sizes: Sizes, tail: float
    ) -> tuple[dict[str, float], View]:
        """Of the gradients' state. The view has what the formulas of records can use."""
        fields = gradients.state.fields[: len(gradients.state.names)]
        shares = self._wells.shares_of_means(fields).ravel().tolist() if self._wells else []
        if probed := self._grid.reductions.total(shares):
            self._grid.reductions.settle()
        numbers = [*fluxes, *sizes.means, sizes.max_speed, tail, *probed]
        values = dict(zip(self._builtin, numbers, strict=True))
        view = self._variables.look(gradients, balance, values)
        return values | {name: view.variables[name] for name in self._formulas}, view


def profiles(model: Model, state: State) -> dict[str, Array]:
    """Each field's mean over the planes of the last axis."""
    grid, fields = model.grid, state.named().values()
    density = grid.jacobian * grid.holes.mask if grid.holes else grid.jacobian
    means = total(grid.comm, [grid.profile(grid.split, density * f) for f in fields])
    means = means / grid.whole_profile(grid.split, density)
    return dict(zip(state.names, means, strict=True))
