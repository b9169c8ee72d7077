"""Chooses the intervals of an orbit, for its own shape, its modes, its data and its rates."""

import math
from dataclasses import replace

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Case, Time
from parspec.case.sections.time import TOLERANCE
from parspec.checks.schedule import Schedule
from parspec.orbits import radau
from parspec.orbits.collocation import Collocation
from parspec.orbits.orbit import NEAR, Orbit, graded, spaced
from parspec.parallel.collective import agreed, on_root
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import SteadyProblem
from parspec.steady_state.rates import rates_of

#: The fewest intervals, and the most besides those that the data's jumps need.
_FEWEST, MOST = 4, 200
#: A new mesh aims at this part of the tolerance.
_AIM = 0.4
#: The highest term of a mode may be so many times the tolerance.
LENIENCY = 3.0
#: An interval may be so many of the chords long that follow the data.
_CHORDS = 8.0
#: The method follows a mode whose rate times the interval is the first number, and still shows the
#: growth of one with the second. They hold for the rates that are likely, and for those that are
#: possible. The latter ask for no more than the third number of intervals.
_LIKELY, _POSSIBLE, _MOST_FOR_POSSIBLE = 7.0, 14.0, 32


def tolerance_of(case: Case) -> float:
    """Of the highest term in an interval."""
    return case.time.tolerance if case.time else TOLERANCE


def first_mesh(problem: SteadyProblem) -> tuple[Array, list[float]]:
    """With its breaks. It follows the data, so that no pulse falls between the stages."""
    case, period = problem.model.case, problem.model.case.analysis.period
    if not (period and case.unsteady_keys):
        return np.linspace(0, 1, _FEWEST + 1), []

    def follow() -> tuple[Array, list[float]]:
        time = Time(period, None, "bdf2", math.inf, TOLERANCE, math.inf)
        schedule, ends, breaks = Schedule(replace(case, time=time)), [0.0], [0.0]
        while ends[-1] < period:
            ahead = schedule.next_break(ends[-1])
            ahead = ahead if ahead < period * (1 - 1e3 * NEAR) else period
            ends.append(
                min(ends[-1] + schedule.longest_step(ends[-1], period / (_CHORDS * _FEWEST)), ahead)
            )
            breaks += [ahead / period] * (ends[-1] == ahead < period)
        return spaced(np.array(ends) / period, breaks, np.full(len(ends) - 1, 1 / _CHORDS)), breaks

    return on_root(problem.model.comm, follow)


def needed_by_rates(collocation: Collocation) -> float:
    """The number of intervals without which a long one might damp a mode that grows."""
    found, ends = [0.0], collocation.ends
    for point in ends[:: 1 + len(ends) // _FEWEST]:
        rates, least = (
            rates_of(Linearisation(point), point.model.darcy.inertia),
            point.diffusive_rate,
        )
        period = collocation.orbit.period
        found += [
            (rates.typical - least) * period / _LIKELY,
            min((rates.utmost - least) * period / _POSSIBLE, _MOST_FOR_POSSIBLE),
        ]
    return float(max(found))


def adapted(collocation: Collocation, tails: Array, tolerance: float, least: float) -> Array:
    """A mesh on which those tails fall below the tolerance, with intervals no longer than
    1/least.
    """
    orbit, case = collocation.orbit, collocation.steady.model.case
    lengths = np.diff(orbit.mesh)
    counts = np.maximum(
        (tails / (_AIM * tolerance)) ** (1 / radau.STAGES), lengths * max(least, _FEWEST)
    )
    if case.unsteady_keys:
        data = first_mesh(collocation.steady)[0]
        counts = np.maximum(counts, np.diff(np.interp(orbit.mesh, data, np.arange(len(data)))))
    counts *= min((MOST + 2 * len(orbit.breaks)) / counts.sum(), 1)
    return agreed(
        collocation.grid.comm, spaced(orbit.mesh, orbit.breaks, graded(orbit.mesh, counts))
    )


def halved(orbit: Orbit) -> Orbit:
    middles = (orbit.mesh[1:] + orbit.mesh[:-1]) / 2
    return orbit.sampled(np.union1d(orbit.mesh, middles))
