"""The rate at which the equations damp an error e of a given shape:  ∫ e L e / ∫ capacity e².

L has diffusion, the outflow, and the losses to sources and walls. Whatever feeds back through the
flow is left out.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.grid.pointwise import Term, statistics
from parspec.model.model import Model
from parspec.parallel.collective import total
from parspec.physics.gradients import Gradients
from parspec.physics.state import State
from parspec.stepping.differences import Measure


class Rates(NamedTuple):
    damping: float
    #: |L e| / |capacity e|, at which the shape changes in any way.
    turning: float


def rates_of(
    model: Model, state: State, measure: Measure, errors: Mapping[int, list[Term]]
) -> list[Rates]:
    """For the scalars, and with storage the pressure. `errors` has the shape of each."""
    grid, count, sums = model.grid, len(state.scalars), []
    if count:
        terms, slopes = model.terms(state), model.slopes(state).sources
        operator = model.transport.operator(terms, 0.0, model.flow.advection(state.velocity))
    with grid.scratch(2) as (error, out):
        for i, shape in errors.items():
            measure.free(i, shape, error)
            if i < count:
                change: list[Term] = [(operator.block([i]).apply(error[None], out[None])[0],)]
                for (row, j), slope in slopes.items():
                    change += [(-1.0, slope, *part) for part in errors[j] if row == i]
                grid.gather_scatter.average(measure.free(i, change, out))
                losses: list[Term] = [(out, error)]
                turning: list[Term] = [(out, out, 1 / (capacity := terms[i].capacity))]
            else:
                losses, turning = _losses_of_fluid(model, state, error, out), [(0.0,)]
                capacity = model.fluid.capacity(state.pressure)
            parts: list[Any] = [losses, turning, [(capacity, error, error)]]
            sums.append([statistics(own, grid.weights).sum for own in parts])
    found = []
    for lost, turned, held in total(grid.comm, sums).tolist() if sums else ():
        damping = max(lost / held, 0.0) if held > 0 else 0.0
        found.append(Rates(damping, max(damping, math.sqrt(turned / held)) if held > 0 else 0.0))
    return found


def _losses_of_fluid(model: Model, state: State, error: Array, out: Array) -> list[Term]:
    grid, darcy, shift = model.grid, model.darcy, model.darcy.shift(1 / state.step_size)
    drags = darcy.terms(state, checked=False).diagonal
    slopes, leaks = (
        Gradients(grid, error[None]),
        model.flow.leakage.losses(model.fluid.motion(state)),
    )
    np.copyto(out, leaks.volume)
    for face, transfer in leaks.walls.items():
        grid.add_flux(face, transfer, out)
    is_open = model.fluid.regions.is_open
    spreading = [
        (is_open / (shift + drag), slopes(0, a), slopes(0, a)) for a, drag in enumerate(drags)
    ]
    return [(out, error, error), *spreading]
