"""`sweep`: steady states along a branch, or at a list of values, saved as they come."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from parspec.case.load import with_parameter
from parspec.case.schema import Case
from parspec.case.variation import Variation
from parspec.checks.memory import Workload
from parspec.continuation.arclength import Arclength, Vector
from parspec.continuation.branch import FIRST_STEP, Branch, Ended, Point, first_point, leaving
from parspec.continuation.family import Family, require_parameter
from parspec.drivers.keeper import Keeper
from parspec.drivers.points import MAX_POINTS, Points
from parspec.drivers.prepare import Job, prepared
from parspec.drivers.request import Request
from parspec.drivers.results import finish, name_the_modes, take_over
from parspec.drivers.steady import (
    first_steady_state,
    kept_on_a_stop,
    require_steady,
    starting_state,
)
from parspec.drivers.table import Place, Table, cases_of
from parspec.errors import InputError, SolverError
from parspec.linear_stability.eigensolver import require_eigensolver
from parspec.linear_stability.spectrum import deciding_spectrum
from parspec.parallel import signals
from parspec.parallel.runtime import stage
from parspec.physics.state import State
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation, Solvers
from parspec.steady_state.search import find_steady

#: Where the branch does not reach the first value, it is taken up at this part of the range.
_BESIDE_THE_START = 1e-3


@dataclass
class SweepState:
    """All that a checkpoint needs besides the last point's scalars and those of its tangent."""

    asked: dict[str, Any]
    #: Whether the branch has yet to be left.
    switch: bool
    from_case: bool
    scales: list[float] = field(default_factory=list)
    step_size: float = FIRST_STEP
    position: float = 0.0
    heading: float = 0.0
    kind: str = "regular"
    #: Of the first Hopf point, if orbits are to be followed from it once the steady states are
    #: done.
    hopf: dict[str, Any] | None = None
    is_over: bool = False


def sweep_case(
    case: Case, request: Request, varied: Sequence[Variation], stability: bool, switch: bool
) -> bool:
    """Returns whether the sweep is complete, rather than stopped early."""
    require_steady(case, with_modes=stability or switch)
    vary, *others = varied
    if others and any(own.is_range for own in varied):
        raise InputError(
            "a branch follows one parameter: give --vary once. For a table over several, list the "
            "values of each, as in --vary Ra=50,100 --vary Le=1,10"
        )
    if vary.is_range and not case.scalars:
        raise InputError(
            "a branch is followed by its scalars, and this case has none. "
            f"List the values, as in --vary {vary.name}={','.join(f'{v:g}' for v in vary.values)}"
        )
    if switch and not vary.is_range:
        raise InputError("--switch needs a range, as in --vary Ra=30:100")
    if switch and case.analysis.wavenumber:
        raise InputError("--switch cannot leave the plane of the case, so leave out --wavenumber")
    if vary.is_range:
        require_parameter(case, vary.name)
        cases: dict[Place, Case] = {
            (k,): with_parameter(case, vary.name, own) for k, own in enumerate(vary.values)
        }
    else:
        cases = cases_of(case, varied)
    first, largest = cases[min(cases)], max(cases.values(), key=lambda c: math.prod(c.domain.nodes))
    stability = stability or switch
    if stability:
        require_eigensolver()
    workload = Workload(
        steady=True,
        eigenvalues=2 * stability,
        problems=3,
        finer=None if largest is first else largest,
    )
    with (
        signals.catching(),
        prepared("sweep", first, request, workload) as job,
        stage("parspec sweep"),
    ):
        asked = {"vary": [vary.name, list(vary.values), vary.is_range], "stability": stability}
        asked |= {"more": [[own.name, list(own.values)] for own in others]} if others else {}
        for own in cases.values():
            own.domain.require_planes(job.model.comm.size)
        progress = _progress(job, asked | {"switch": switch})
        # A branch goes on from its checkpoint alone.
        is_started = job.checkpoint and "search" not in job.checkpoint.record["progress"]
        start = None if is_started and vary.is_range else starting_state(job)
        job.summary.outcome.varied = None if vary.is_range else [own.name for own in varied]
        observers = take_over(job)
        if stability:
            name_the_modes(job)
        points = Points(
            job, observers, [own.name for own in varied], switch and not case.analysis.is_travelling
        )
        if job.checkpoint:
            job.log.say(f"resuming after {points.count} points")
        with (keeper := Keeper(job, observers)).stopping():
            keeper.progress |= asdict(progress)
            if start and not vary.is_range:
                Table(job, keeper, points, varied, start[1]).fill(cases, stability)
            else:
                found = start and first_steady_state(job, observers, keeper, *start, not switch)
                _follow(job, keeper, points, found, vary, stability, progress)
            finish(job, observers)
        return not keeper.stop


def _progress(job: Job, asked: dict[str, Any]) -> SweepState:
    if not job.checkpoint:
        return SweepState(asked, asked["switch"], not job.request.start_from)
    known, record = {part.name for part in fields(SweepState)}, job.checkpoint.record["progress"]
    progress = SweepState(**{name: value for name, value in record.items() if name in known})
    if progress.asked != asked:
        raise InputError(
            "cannot resume, since --vary, --stability or --switch has changed. Use another -o"
        )
    return progress


def _solved(job: Job, family: Family, value: float, guess: State) -> Evaluation:
    try:
        return find_steady(family.at(value), guess, job.log.record)
    except SolverError as error:
        raise SolverError(
            f"at {family.name} = {value:g}, {error}. The points before it are saved"
        ) from None


def _follow(
    job: Job,
    keeper: Keeper,
    points: Points,
    first: Evaluation | None,
    vary: Variation,
    stability: bool,
    progress: SweepState,
) -> None:
    ends, states = (vary.values[0], vary.values[1]), job.checkpoint.states if job.checkpoint else []
    scalars, solvers = (
        (first.state.scalars, first.steady.solvers)
        if first
        else (states[0].scalars, Solvers(job.model))
    )
    with closing(Family(job.model, vary.name, scalars, progress.from_case, solvers)) as family:
        arclength = Arclength(family, ends, progress.scales or [0.0] * len(scalars))
        branch = Branch(arclength, stability, progress.step_size)
        if first:
            with kept_on_a_stop(keeper, first):
                place = _start_of_branch(job, points, arclength, first, stability)
                last = branch.with_modes(first_point(arclength, place))
            _save(points, arclength, last)
        elif not progress.is_over:
            place, tangent = arclength.resumed(states, progress.position, progress.heading)
            last = branch.with_modes(Point(place, tangent, progress.kind))
        while not progress.is_over:
            progress.is_over = points.count > 1 and last.place.position in (0, 1)
            keeper.reach(
                _kept(keeper, progress, branch, arclength, last),
                points.count - 1,
                not progress.is_over,
            )
            if points.count >= MAX_POINTS:
                raise SolverError(
                    f"the branch has not left the range after {MAX_POINTS} points; it may be a "
                    "closed loop"
                )
            try:
                last = (
                    last
                    if progress.is_over
                    else _advance(job, points, branch, arclength, last, progress)
                )
            except Ended as ending:
                job.log.say(f"the branch ends here: {ending}")
                progress.is_over = True
                keeper.keep(_kept(keeper, progress, branch, arclength, last), points.count - 1)
        if progress.hopf:
            from parspec.drivers.orbit_branch import follow_orbits  # few sweeps need it

            follow_orbits(job, keeper, points, arclength, progress.hopf)
    if progress.switch and not progress.hopf:
        kinds = (
            "Hopf point" if job.model.case.analysis.is_travelling else "steady onset or Hopf point"
        )
        raise SolverError(
            f"there is no {kinds} in this range to switch at. The branch itself is saved"
        )


def _start_of_branch(
    job: Job, points: Points, arclength: Arclength, first: Evaluation, stability: bool
) -> Vector:
    """A first value that conserves more than the others, as an insulated box does, stands alone."""
    family = arclength.family
    if arclength.is_regular(0.0):
        return arclength.place_of(first, 0.0)
    if not points.count:
        spectrum = deciding_spectrum(Linearisation.for_modes(first)) if stability else None
        points.save(first, [arclength.value(0.0)], spectrum)
    beside = _solved(job, family, arclength.value(_BESIDE_THE_START), first.state)
    return arclength.place_of(beside, _BESIDE_THE_START)


def _advance(
    job: Job,
    points: Points,
    branch: Branch,
    arclength: Arclength,
    last: Point,
    progress: SweepState,
) -> Point:
    """Save the points of one step, up to the onset at which the branch is to be left."""
    for point in branch.advance(last):
        _save(points, arclength, point)
        is_wave = job.model.case.analysis.is_travelling
        if progress.switch and point.kind == ("hopf" if is_wave else "onset"):
            progress.switch, branch.step_size = False, FIRST_STEP
            job.log.say("leaving along the neutral mode")
            return leaving(arclength, point)
        if progress.asked["switch"] and point.kind == "hopf" and not (is_wave or progress.hopf):
            frequency = abs(point.modes[point.crossing].eigenvalue.imag)
            progress.hopf = {
                "point": points.count - 1,
                "position": point.place.position,
                "angular_frequency": frequency,
            }
    return point


def _save(points: Points, arclength: Arclength, point: Point) -> None:
    value = arclength.value(point.place.position)
    points.save(arclength.at(point.place), [value], point.spectrum, point.kind, point.crossing)


def _kept(
    keeper: Keeper, progress: SweepState, branch: Branch, arclength: Arclength, last: Point
) -> list[State]:
    """The states of a checkpoint at the last point, whose record it brings up to date."""
    progress.position, progress.heading = last.place.position, last.tangent.position
    progress.kind, progress.scales, progress.step_size = (
        last.kind,
        arclength.scales,
        branch.step_size,
    )
    keeper.progress |= asdict(progress)
    model, vectors = arclength.family.model, (last.place, last.tangent)
    return [arclength.unknowns.to_state(own.fields, model.new_state()) for own in vectors]
