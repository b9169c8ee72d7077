"""Newton's method for an orbit, on all of its stages at once.

A free orbit's period is one more unknown, with the condition that an update does not shift it in
time. `nonlinear/newton.py` would damp an update by further solves, which here cost too much.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.linear_stability.spectrum import Freedom
from parspec.model.model import Model
from parspec.nonlinear.newton import NewtonFailure
from parspec.orbits.collocation import Collocation
from parspec.orbits.neutral import Neutral, neutrals_of
from parspec.orbits.orbit import Orbit
from parspec.orbits.shooting import Number, Shooting, Update
from parspec.orbits.tangent import StageSolver, Tangent
from parspec.parallel.collective import total
from parspec.parallel.progress import PROGRESS
from parspec.steady_state.problem import SteadyProblem

#: It gives up after so many iterations, or once so many have not lowered the update.
_ITERATIONS, _SETBACKS = 16, 3
#: The fall of the error that a linear solve is asked for.
_FORCING = 3e-3
#: The least and the most by which an update may change a free orbit's swing, as parts of that, and
#: the most for the logarithm of its period.
_SHRINKING, _GROWING, _STRETCHING = -0.5, 1.0, 0.3
#: An orbit whose swing has fallen to this part of the guess's is on its way to a steady state.
_COLLAPSED = 0.1
#: A smaller swing than this part of the units is scaled as if it were so large.
_SMALL = 0.03


class Along(NamedTuple):
    """Makes the parameter of a branch an unknown, with the condition of pseudo-arclength."""

    problem: Callable[[float], SteadyProblem]
    position: float
    #: The derivative of the residuals by the position.
    slope: Callable[[Collocation, float], Array]
    #: The factors of the change of the scalars at each stage, of the period's logarithm, and of
    #: the position.
    row: Array
    corners: tuple[float, float]


class Root(NamedTuple):
    orbit: Orbit
    position: float
    iterations: int
    #: The multiple of each neutral direction by which it fails to close.
    gaps: list[tuple[Neutral, float]]


class OrbitSolver:
    def __init__(self, model: Model) -> None:
        self.is_free = model.case.analysis.period is None
        self._stages, self._shooting = StageSolver(model), Shooting(model.comm)
        #: It is given each iterate.
        self.keep: Callable[[Orbit], None] = lambda orbit: None

    def tangent(self, collocation: Collocation) -> Tangent:
        """It serves until the next."""
        return Tangent(collocation, self._stages)

    def update(
        self, tangent: Tangent, along: Along | None, loads: Array | None, target: float, rtol: float
    ) -> tuple[Update, list[Neutral]]:
        """For those loads, and that distance `along` a branch."""
        collocation, rows, grid = tangent.collocation, tangent.rows, tangent.grid
        orbit, numbers, amplitude = collocation.orbit, list[Number](), 1.0
        if self.is_free:
            slopes = orbit.slopes()
            pairs = zip(
                tangent.stages, slopes.reshape(-1, *slopes.shape[2:]) / orbit.period, strict=True
            )
            stretching = np.reshape([stage.stored(rates) for stage, rates in pairs], slopes.shape)
            row = _metric(tangent) * slopes[:, :, rows]
            square = float(total(grid.comm, np.vdot(row, slopes[:, :, rows])))
            amplitude = max(math.sqrt(square) / (2 * math.pi), _SMALL)
            numbers.append(Number(stretching, row * (2 * math.pi / square)))
        if along:
            row = np.zeros((*orbit.fields.shape[:2], len(rows), *grid.shape))
            row[:, :, : along.row.shape[2]] = along.row
            numbers.append(
                Number(-along.slope(collocation, along.position), row, along.corners, target)
            )
        neutrals = [
            own for own in neutrals_of(tangent, self.is_free) if own.freedom is not Freedom.PHASE
        ]
        return self._shooting.solve(tangent, loads, numbers, neutrals, amplitude, rtol), neutrals

    def solve(
        self, problem: SteadyProblem, orbit: Orbit, tolerance: float, along: Along | None = None
    ) -> Root:
        sizes, swings = list[float](), list[float]()

        def where() -> str:
            latest = f", after a change of {sizes[-1]:.1g}" if sizes else ""
            return (
                f"orbit on {len(orbit.fields)} intervals: Newton iteration {len(sizes) + 1}{latest}"
            )

        with PROGRESS.stage(where):
            while len(sizes) < _ITERATIONS and sum(np.diff(sizes) >= 0) < _SETBACKS:
                collocation = Collocation(
                    along.problem(along.position) if along else problem, orbit
                )
                if not math.isfinite(collocation.size(residuals := collocation.residuals)):
                    raise NewtonFailure("Newton's method met values that are not finite (NaN)")
                tangent, orbit = self.tangent(collocation), collocation.orbit
                update, neutrals = self.update(tangent, along, -residuals, 0.0, _FORCING)
                stretch, move = [*update.numbers, 0.0, 0.0][:2]
                change, growth = update.stages, 0.0
                if self.is_free:
                    swings.append(collocation.size(collocation.swing))
                    growth = _growth(tangent, change)
                    if swings[-1] < _COLLAPSED * swings[0]:
                        raise NewtonFailure("Newton's method heads for a steady state")
                if self.is_free and not along:
                    change = change + (_deflated(growth) - growth) * collocation.swing
                sizes.append(math.hypot(collocation.size(change), stretch, move, growth**2))
                period = orbit.period * math.exp(min(max(stretch, -_STRETCHING), _STRETCHING))
                orbit = replace(orbit, fields=orbit.fields + change, period=period)
                along = along and along._replace(position=along.position + move)
                self.keep(orbit)
                # The next update would fall as this one has, but no further than its solve was
                # exact.
                fall = max(sizes[-1] / sizes[-2], _FORCING) if sizes[1:] else 1.0
                if sizes[-1] * min(fall, 1.0) <= tolerance:
                    gaps = list(zip(neutrals, update.gaps, strict=True))
                    return Root(orbit, along.position if along else 0.0, len(sizes), gaps)
        raise NewtonFailure(
            f"Newton's method makes no progress at a relative change of {sizes[-1]:.2g}"
        )


def _metric(tangent: Tangent) -> Array:
    """For the mean product over the box and the period, of the unknowns with a time derivative."""
    grid, weights = tangent.grid, tangent.collocation.orbit.weights
    return np.multiply.outer(weights, grid.weights / (grid.volume * tangent.units**2))


def _growth(tangent: Tangent, change: Array) -> float:
    """The part by which it changes the swing."""
    swing = tangent.collocation.swing[:, :, tangent.rows]
    row = _metric(tangent) * swing
    sums = total(tangent.grid.comm, [np.vdot(row, change[:, :, tangent.rows]), np.vdot(row, swing)])
    return float(sums[0] / sums[1])


def _deflated(growth: float) -> float:
    """Every steady state solves the equations too, and would draw a small orbit in. With the
    equations divided by the swing it does not, and Newton's method takes this growth instead.
    """
    return min(max(growth / (1 + growth or math.ulp(1)), _SHRINKING), _GROWING)
