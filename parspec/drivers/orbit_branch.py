"""`sweep --switch`: the branch of orbits that leaves a Hopf point, after the steady states."""

from dataclasses import replace
from typing import Any

import numpy as np

from parspec.continuation.arclength import Arclength, Vector
from parspec.continuation.branch import FIRST_STEP, Branch, Ended, Point
from parspec.drivers.keeper import Keeper
from parspec.drivers.points import MAX_POINTS, Points
from parspec.drivers.prepare import Job
from parspec.errors import SolverError
from parspec.model.initial import given_state
from parspec.orbits.branch import LOCATED, OrbitPath
from parspec.orbits.storing import orbit_of, record_of, states_of
from parspec.output import files
from parspec.output.hdf5 import read_interpolated
from parspec.physics.state import State
from parspec.steady_state.search import with_flow


def follow_orbits(
    job: Job, keeper: Keeper, points: Points, steady: Arclength, hopf: dict[str, Any]
) -> None:
    """`hopf` has the number of that point, its position, and its frequency."""
    if (record := keeper.progress.get("orbits")) and job.checkpoint:
        path, last, step = _resumed(steady, job.checkpoint.states, record)
    else:
        job.log.say(
            f"following the orbits from the Hopf point at {steady.value(hopf['position']):.8g}"
        )
        (path, last), step = OrbitPath.leaving(steady, _hopf_point(job, steady, hopf)), FIRST_STEP
    branch, is_over = Branch(path, True, step, LOCATED), bool(record and record["is_over"])
    if record and not is_over:
        last = branch.with_modes(replace(last, place=path.correct(last.place, last.tangent)[0]))
    while not is_over:
        try:
            for last in branch.advance(last):  # noqa: B020
                points.save_orbit(
                    path.collocation(last.place), steady.value(last.place.position), last
                )
            is_over = last.place.position in (0, 1)
        except Ended as ending:
            job.log.say(f"the branch of orbits ends here: {ending}")
            is_over = True
        except SolverError as error:
            job.log.warn(f"of the orbits, {error}")
            is_over = True
        is_over = is_over or points.count >= MAX_POINTS
        if last.kind == "regular":
            _keep(keeper, points, steady, path, last, branch.step_size, is_over)


def _hopf_point(job: Job, steady: Arclength, hopf: dict[str, Any]) -> Point:
    problem, folder = steady.problem(hopf["position"]), job.folder.path / files.FIELDS
    fields = read_interpolated(files.numbered_path(folder, hopf["point"]), problem.grid)
    guess = steady.place_of(
        with_flow(problem, given_state(problem.model, fields)), hopf["position"]
    )
    place = steady.settle(guess)[0]
    steady.allow_swings(place)
    spectrum = steady.spectrum(place)
    misses = [abs(mode.eigenvalue - 1j * hopf["angular_frequency"]) for mode in spectrum.decisive]
    return Point(place, place, "hopf", spectrum, misses.index(min(misses)))


def _keep(
    keeper: Keeper,
    points: Points,
    steady: Arclength,
    path: OrbitPath,
    last: Point,
    step: float,
    is_over: bool,
) -> None:
    problem, (place, tangent) = (
        steady.problem(last.place.position),
        map(path.orbit, (last.place, last.tangent)),
    )
    keeper.progress["orbits"] = record_of(place) | {
        "first_period": path.first_period,
        "position": last.place.position,
        "heading": [float(last.tangent.fields[-1]), last.tangent.position],
        "step_size": step,
        "is_over": is_over,
    }
    keeper.reach(
        states_of(problem, place) + states_of(problem, tangent), points.count - 1, not is_over
    )


def _resumed(
    steady: Arclength, states: list[State], record: dict[str, Any]
) -> tuple[OrbitPath, Point, float]:
    problem, half = steady.problem(record["position"]), len(states) // 2
    place, tangent = (orbit_of(problem, own, record) for own in (states[:half], states[half:]))
    steady.allow_swings(Vector(place.fields[-1, -1], record["position"]))
    path, (stretch, heading) = OrbitPath(steady, place, record["first_period"]), record["heading"]
    last = Point(
        path.vector(place, record["position"]), Vector(np.append(tangent.fields, stretch), heading)
    )
    return path, last, record["step_size"]
