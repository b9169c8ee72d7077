"""The built-in diagnostics, the case's own, and the errors against [exact]."""

import math

import numpy as np

from parspec.analysis.observer import Observer
from parspec.arrays import Array
from parspec.case.schema import velocity_names
from parspec.grid.pointwise import extremes
from parspec.parallel.collective import total
from parspec.physics import wells
from parspec.physics.coefficient import nodal
from parspec.physics.fluxes import WallFluxes
from parspec.physics.model import Model
from parspec.physics.state import State
from parspec.physics.transport import Balance


class Diagnostics:
    def __init__(self, model: Model) -> None:
        case, grid = model.case, model.grid
        self._grid, self._formulas, self._observer = grid, case.diagnostics, Observer(model)
        self._fluxes = WallFluxes(grid, model.transport)
        self._builtin = case.builtin_diagnostics
        self.names = [*self._builtin, *self._formulas]
        #: For each probe or well, and each axis, the weights of this rank's nodes.
        self._probes = [
            [
                grid.spread(a, axis.interpolation(np.array([point[a]]))[0]).ravel()
                for a, axis in enumerate(grid.axes)
            ]
            for point in case.output.probes.values()
        ]
        for well in case.wells:
            parts = enumerate(zip(grid.axes, wells.factors(grid, well), strict=True))
            self._probes.append(
                [grid.spread(a, axis.weights * f).ravel() for a, (axis, f) in parts]
            )

    def measure(self, state: State, balance: Balance, tail: float) -> dict[str, float]:
        grid = self._grid
        shares = self._fluxes.shares(balance, state.scalars)
        shares += [np.vdot(grid.weights, field) / grid.volume for field in state.scalars]
        probed_from = len(shares)
        for weights in self._probes:
            fields = state.fields
            for along_axis in weights:
                fields = fields @ along_axis
            shares += list(fields)
        sums = total(grid.comm, shares).tolist()
        max_speed = math.sqrt(grid.largest(extremes([(u, u) for u in state.velocity])[1]))
        numbers = [*sums[:probed_from], max_speed, tail, *sums[probed_from:]]
        values = dict(zip(self._builtin, numbers, strict=True))
        #: That of the latest state, for the records.
        self.view = self._observer.look(state, values)
        return values | {name: self.view.variables[name] for name in self._formulas}


def profiles(model: Model, state: State) -> dict[str, Array]:
    """Each field's horizontal mean, against height."""
    grid = model.grid
    means = total(grid.comm, [grid.profile(grid.split, field) for field in state.fields])
    return dict(zip(state.names, means, strict=True))


def exact_errors(model: Model, state: State) -> dict[str, float]:
    """The paper's norms, by GLL quadrature: L² for the velocity, and H¹ for the rest."""
    grid, fields = model.grid, state.named()

    def squared(name: str, with_gradient: bool) -> float:
        exact, *slopes = model.case.exact[name]
        error = fields[name] - nodal(grid, exact, state.time)
        if name == "p" and not model.darcy.pressure.fixed.anywhere:
            error -= grid.integral(error) / grid.volume
        result = grid.integral(error**2)
        for axis, slope in enumerate(slopes if with_gradient else ()):
            error = grid.derivative(axis, fields[name]) - nodal(grid, slope, state.time)
            result += grid.integral(error**2)
        return result

    squares = {"u_l2": sum(squared(name, False) for name in velocity_names(grid.dimension))}
    squares |= {f"{name}_h1": squared(name, True) for name in ("p", *model.transport.names)}
    squares["total"] = sum(squares.values())
    return {name: math.sqrt(value) for name, value in squares.items()}
