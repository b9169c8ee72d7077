"""Runs a case until its state nearly repeats, and gives one period of it as a guess."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.model.model import Model
from parspec.orbits.sketch import Sketch
from parspec.physics.state import State
from parspec.steady_state.problem import SteadyProblem
from parspec.steady_state.run_up import RunUp, run_up

#: A state nearly repeats if it comes back to within this part of how far it has been away. It
#: comes back at all within the second.
NEARLY, _ROUGHLY = 0.03, 0.25
#: It is looked at once in so many steps, back over at most the second number.
_EVERY, _MEMORY = 10, 20_000
#: So many states of a period are kept.
_SAMPLES = 64
#: Beyond `time.end`, it runs for at most so many of the slowest decay times, and so many swings.
_DECAY_TIMES, _SWINGS = 300.0, 300
#: Reactions may be far slower than diffusion, so it may take so many steps in any case.
_CHEAP = 5000
#: A state that would change by less than this part of its scale in a decay time is steady.
_STILL = 1e-6
#: With data that repeat, it runs for at most so many periods.
_PERIODS = 200


class Guess(NamedTuple):
    period: float
    #: The unknowns at a phase.
    at: Callable[[float], Array]
    #: How nearly it has repeated, and after how many periods of the run.
    misfit: float
    turns: float


class Settled(SolverError):
    """A run has come to rest."""


class _Samples:
    """Of one period of a run, which a cubic joins. A linear drift closes it."""

    def __init__(self, problem: SteadyProblem, run: RunUp, period: float) -> None:
        start, unknowns = float(run.latest.time), problem.system.unknowns
        self._phases, self._fields = [0.0], [unknowns.of_state(run.latest)]
        while self._phases[-1] < 1 and not run.stepper.is_done:
            run.step()
            phase = (run.latest.time - start) / period
            if phase >= min(self._phases[-1] + 1 / _SAMPLES, 1) or run.stepper.is_done:
                self._phases.append(float(phase))
                self._fields.append(unknowns.of_state(run.latest))
        self._drift = self._at(1.0) - self._fields[0]

    def _at(self, phase: float) -> Array:
        first = max(min(int(np.searchsorted(self._phases, phase)) - 2, len(self._phases) - 4), 0)
        near = self._phases[first : first + 4]
        weights = [math.prod((phase - b) / (a - b) for b in near if b != a) for a in near]
        return np.tensordot(weights, self._fields[first : first + 4], 1)

    def __call__(self, phase: float) -> Array:
        return self._at(phase) + (1 - phase) * self._drift


def _watched(model: Model, state: State) -> Array:
    """The fields that show the motion."""
    if len(state.scalars):
        return state.scalars
    return state.fields[:1] if model.fluid.stores else state.velocity


def _weights(run: RunUp) -> Array:
    """For each of those, so that it counts as a part of the range that it has covered so far."""
    if not len(scalars := run.latest.scalars):
        return np.ones(1)
    scales = run.model.scales(run.model.case.solver.tolerance, scalars)
    return 1 / np.where(scales > 0, scales, 1)


def forced_guesses(
    problem: SteadyProblem,
    fields: Mapping[str, Array],
    is_close: bool,
    keep: Callable[[State], None],
) -> Iterator[Guess]:
    """Whenever the change over a period has begun to fall. Each period starts from t = 0."""
    model, period = problem.model, problem.model.case.analysis.period
    assert period
    if (
        is_close and fields and not model.case.unsteady_keys
    ):  # such data keep a steady state as it is
        with run_up(model, fields, period) as run:
            still = problem.system.unknowns.of_state(run.latest)
        yield Guess(period, lambda phase: still, 0.0, 0)
    last, due = 0.0, 1 if is_close or problem.system.is_linear else 2
    for count in range(1, _PERIODS + 1):
        with run_up(model, fields, period) as run:
            start = replace(run.latest, fields=run.latest.fields.copy())
            samples = _Samples(problem, run, period)
            end = replace(run.latest, fields=run.latest.fields.copy())
            changes = model.grid.norms(_watched(model, end) - _watched(model, start))
            change = float(np.linalg.norm(_weights(run) * changes))
        keep(end)
        if count == _PERIODS or (count >= due and (count == 1 or change <= max(last, _STILL))):
            yield Guess(period, samples, change, count)
            due = 2 * count
        fields, last = end.named(), change


class FreeRun:
    def __init__(
        self, problem: SteadyProblem, slowest_rate: float, keep: Callable[[State], None]
    ) -> None:
        self._problem, self._keep, self._rate = problem, keep, slowest_rate
        self._sketch, time = Sketch(problem.grid), problem.model.case.time
        self._least_end = time.end if time else 0.0
        #: How nearly the state must repeat for the next guess.
        self.nearly = NEARLY
        self.latest = problem.model.new_state()

    def guesses(self, fields: Mapping[str, Array], max_step: float) -> Iterator[Guess]:
        """It ends in a SolverError that says what the run has done instead."""
        problem, steps = self._problem, 0
        end = max(self._least_end, _DECAY_TIMES * _CHEAP / self._rate)
        times, track, due, swings, reaches = list[float](), list[Array](), 0.0, 0.0, list[float]()
        with run_up(problem.model, fields, 2 * end, max_step=max_step) as run:
            while (now := float(run.latest.time)) < end:
                steps += _EVERY
                is_late = steps > _CHEAP and self._rate * now > _DECAY_TIMES
                if now >= self._least_end and (is_late or swings >= _SWINGS):
                    break
                for _ in range(_EVERY):
                    times.append(float(run.latest.time))
                    track.append(self._sketch(_watched(problem.model, run.latest)))
                    if not run.stepper.is_done:
                        run.step()
                del times[:-_MEMORY], track[:-_MEMORY]
                self._keep(latest := run.latest)
                self.latest = replace(latest, fields=latest.fields.copy())
                path = (np.array(track) * _weights(run)[:, None]).reshape(len(track), -1)
                size = np.linalg.norm(path[-1]) if not problem.model.case.scalars else 1.0
                reaches.append(
                    float(
                        np.linalg.norm(path[len(path) * 3 // 4 :] - path[-1], axis=1).max() / size
                    )
                )
                if reaches[-1] < _STILL * min(self._rate * now / 4, 1) and self._rate * now > 1:
                    break
                moved = np.linalg.norm(np.diff(path[-_EVERY - 1 :], axis=0), axis=1).sum()
                swings += moved / (math.pi * size * reaches[-1] or math.inf)
                found = _return(np.array(times), path, self.nearly) if now >= due else None
                if found and reaches[-1] > _STILL:
                    # Beats make a run repeat best after several turns, so the first try is one.
                    period, misfit = (
                        found if due else _return(np.array(times), path, _ROUGHLY) or found
                    )
                    yield Guess(period, _Samples(problem, run, period), misfit, now / period)
                    times, track, due = [], [], 1.3 * float(run.latest.time)
        if reaches[-1] < max(
            _STILL, 0.5 * min(reaches[len(reaches) // 2 : len(reaches) * 5 // 8] or [0])
        ):
            raise Settled(
                f"there is no orbit here: by t = {now:.4g} the run has come to a steady state, or "
                "is dying out towards one"
            )
        raise SolverError(
            f"there is no orbit here: up to t = {now:.4g} the state has not repeated, so it is "
            "quasi-periodic or chaotic, or has yet to settle. Raise time.end to wait longer, or "
            "follow an orbit from its Hopf point with 'parspec sweep --switch'"
        )


def _return(times: Array, path: Array, nearly: float) -> tuple[float, float] | None:
    """The time since the path last passed that near to its end, and how near."""
    offsets = (path - path[-1])[::-1]
    distances = np.linalg.norm(offsets, axis=1)
    furthest, ages = np.maximum.accumulate(distances), times[-1] - times[::-1]
    is_least = (distances[1:-1] <= distances[:-2]) & (distances[1:-1] < distances[2:])
    for k in 1 + np.flatnonzero(is_least & (distances[1:-1] < _ROUGHLY * furthest[1:-1])):
        near = ages[k - 1 : k + 2] - ages[k]
        between = np.linspace(near[0], near[-1], 2001)
        misses = np.linalg.norm(
            np.vander(between, 3) @ np.linalg.solve(np.vander(near), offsets[k - 1 : k + 2]), axis=1
        )
        if (misfit := float(misses.min() / furthest[k])) < nearly:
            return float(ages[k] + between[misses.argmin()]), misfit
    return None
