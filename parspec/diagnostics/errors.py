"""The errors of a state against [exact]."""

import math

from parspec.case.names import velocity_names
from parspec.model.model import Model
from parspec.physics.coefficient import nodal
from parspec.physics.gradients import Gradients
from parspec.physics.state import State


def exact_errors(model: Model, state: State) -> dict[str, float]:
    """The paper's norms, by GLL quadrature: L² for the velocity, and H¹ for the rest."""
    grid, fields, gradients = model.grid, state.named(), Gradients(model.grid, state)

    def squared(name: str, with_gradient: bool) -> float:
        exact, *slopes = model.case.exact[name]
        error = fields[name] - nodal(grid, exact, state.time)
        if name == "p" and not model.fluid.follows_pressure:
            model.fluid.regions.remove_means(error, model.fluid.floating(state.is_steady))
        result = grid.integral(error**2)
        for axis, slope in enumerate(slopes if with_gradient else ()):
            error = gradients(state.names.index(name), axis) - nodal(grid, slope, state.time)
            result += grid.integral(error**2)
        return result

    squares = {"u_l2": sum(squared(name, False) for name in velocity_names(grid.dimension))}
    squares |= {f"{name}_h1": squared(name, True) for name in ("p", *model.transport.names)}
    squares["total"] = sum(squares.values())
    return {name: math.sqrt(value) for name, value in squares.items()}
