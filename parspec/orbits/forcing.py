"""Whether the data of a case repeat in time."""

import numpy as np

from parspec.arrays import Array
from parspec.errors import InputError
from parspec.model.initial import given_state
from parspec.orbits.mesh import first_mesh
from parspec.orbits.orbit import phases_of
from parspec.physics.scales import relative
from parspec.steady_state.problem import SteadyProblem
from parspec.system.instant import Instant, differenced

#: The data repeat if they differ by less than this part of their swing, as they do for a period
#: that is typed to six digits.
_SAME = 1e-4
#: They are compared at about so many times.
_LOOKS = 40
#: A residual that swings by less than this part of itself has only its rounding errors.
_ROUNDING = 1e-8


def repeats(problem: SteadyProblem, after: float) -> bool:
    """To judge by all that they bring into the equations of a rough state, over the case's
    period.
    """
    model, system, grid = problem.model, problem.system, problem.grid
    if not (model.case.unsteady_keys and (period := model.case.analysis.period)):
        return True
    state, floating = given_state(model, {}), model.fluid.floating(False)
    fields = system.unknowns.of_state(state)
    for k, (own, size) in enumerate(zip(fields, grid.norms(fields), strict=True)):
        own += (size or 1.0) * (1 + grid.noise(k)) / 100

    def effects(time: float) -> Array:
        amounts = differenced(system, time, fields)
        point = Instant(model, system, floating, time, amounts / period).at(fields.ravel().copy())
        return np.nan_to_num(np.concatenate([point.fields, point.residual.reshape(fields.shape)]))

    times = period * phases_of(first_mesh(problem)[0])[:, 1:-1].ravel()
    first, swings, misses = effects(float(times[0])), [], []
    for time in times[:: 1 + len(times) // _LOOKS].tolist():
        now = effects(time)
        swings.append(grid.norms(now - first) + _ROUNDING * grid.norms(now))
        misses.append(grid.norms(effects(time + after) - now))
    return bool(relative(np.max(misses, axis=0), np.max(swings, axis=0)).max() < _SAME)


def require_period(problem: SteadyProblem) -> None:
    """A measured history of less than two periods is taken to repeat."""
    case = problem.model.case
    period = case.analysis.period
    if (
        period
        and not any(own.last_time < 2 * period for own in case.fields.values())
        and not repeats(problem, period)
    ):
        raise InputError(
            f"--period {period:.8g}: the data do not repeat after that time, so there is no such "
            f"orbit. These depend on t: {', '.join(case.unsteady_keys)}. Give the period as a "
            "formula, as in 2*pi/omega"
        )
