"""`sweep`: steady states along a branch, or at a list of values, saved as they come."""

from contextlib import closing
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from parspec.arrays import Array
from parspec.case.load import with_parameter
from parspec.case.schema import Case
from parspec.checks.memory import Workload
from parspec.continuation.arclength import Arclength, Vector
from parspec.continuation.branch import FIRST_STEP, Branch, Point, deciding_spectrum
from parspec.continuation.family import Family, require_parameter
from parspec.drivers.points import Points
from parspec.drivers.prepare import Job, prepared
from parspec.drivers.request import Request
from parspec.drivers.results import finish, name_the_modes, take_over
from parspec.drivers.steady import first_steady_state, require_steady, starting_state
from parspec.drivers.vary import Variation
from parspec.errors import InputError, SolverError
from parspec.linear_stability.eigensolver import require_eigensolver
from parspec.parallel import signals
from parspec.parallel.runtime import stage
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation
from parspec.steady_state.search import find_steady

MAX_POINTS = 1000
#: Where the branch does not reach the first value, it is taken up at this part of the range.
_BESIDE_THE_START = 1e-3
#: A part of the range at which no parameter is likely to be special, as 0 is.
_ORDINARY = 0.382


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


def sweep_case(
    case: Case, request: Request, vary: Variation, stability: bool, switch: bool
) -> bool:
    """Returns whether the sweep is complete, rather than stopped early."""
    require_steady(case, with_modes=stability or switch)
    if vary.is_range and not case.scalars:
        raise InputError(
            "a branch is followed by its scalars, and this case has none. "
            f"List the values, as in --vary {vary.name}={','.join(f'{v:g}' for v in vary.values)}"
        )
    require_parameter(case, vary.name)
    if switch and not vary.is_range:
        raise InputError("--switch needs a range, as in --vary Ra=30:100")
    cases = [with_parameter(case, vary.name, value) for value in vary.values]
    stability = stability or switch
    if stability:
        require_eigensolver()
    workload = Workload(steady=True, eigenvalues=2 * stability, problems=3)
    with (
        signals.catching(),
        prepared("sweep", cases[0], request, workload) as job,
        stage("parspec sweep"),
    ):
        asked = {"vary": [vary.name, list(vary.values), vary.is_range], "stability": stability}
        progress = _progress(job, asked | {"switch": switch})
        # A branch goes on from its checkpoint alone.
        start = None if job.checkpoint and vary.is_range else starting_state(job)
        observers = take_over(job)
        if stability:
            name_the_modes(job)
        points = Points(job, observers, vary.name)
        if job.checkpoint:
            job.log.say(f"resuming after {points.count} points")
        if start and not vary.is_range:
            is_complete = _tabulate(job, points, start[1].scalars, vary, stability, progress)
        else:
            first = start and first_steady_state(job, observers, *start)
            is_complete = _follow(job, points, first, vary, stability, progress)
        if not is_complete:
            job.log.say("stopped early. The same command with --resume goes on from here")
            return False
        finish(job, observers)
        return True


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


def _solved(job: Job, family: Family, value: float, guess: Array) -> Evaluation:
    try:
        return find_steady(family.at(value), guess, job.log.record)
    except SolverError as error:
        raise SolverError(
            f"at {family.name} = {value:g}, {error}. The points before it are saved"
        ) from None


def _tabulate(
    job: Job, points: Points, start: Array, vary: Variation, stability: bool, progress: SweepState
) -> bool:
    """Each value starts from the state before it, unless that is motionless."""
    previous = job.checkpoint.states[0].scalars if job.checkpoint else start
    with closing(Family(job.model, vary.name, start, progress.from_case)) as family:
        for value in vary.values[points.count :]:
            point = _solved(
                job, family, value, start if job.summary.outcome.motionless else previous
            )
            points.save(
                point, value, deciding_spectrum(Linearisation(point)) if stability else None
            )
            previous = point.state.scalars
            stop = points.checkpoint([previous], asdict(progress))
            if stop and points.count < len(vary.values):
                return False
    return True


def _follow(
    job: Job,
    points: Points,
    first: Evaluation | None,
    vary: Variation,
    stability: bool,
    progress: SweepState,
) -> bool:
    ends = vary.values[0], vary.values[1]
    arrays = [state.scalars for state in job.checkpoint.states] if job.checkpoint else []
    scalars = first.state.scalars if first else arrays[0]
    family = Family(job.model, vary.name, scalars, progress.from_case)
    scales = progress.scales or [0.0] * len(scalars)
    with closing(family), closing(Arclength(family, ends, scales)) as arclength:
        family.usual_amounts = len(family.at(arclength.value(_ORDINARY)).amounts)
        branch = Branch(arclength, stability, progress.step_size)
        if first:
            last = branch.start(_start_of_branch(job, points, arclength, first, stability))
            _save(points, arclength, last)
        else:
            place, tangent = Vector(scalars, progress.position), Vector(arrays[1], progress.heading)
            arclength.rescale(place)
            last = branch.with_modes(Point(place, tangent, progress.kind))
        while not (points.count > 1 and last.place.position in (0, 1)):
            if _checkpoint(points, progress, branch, arclength, last):
                return False
            if points.count >= MAX_POINTS:
                raise SolverError(
                    f"the branch has not left the range after {MAX_POINTS} points; it may be a "
                    "closed loop"
                )
            last = _advance(job, points, branch, arclength, last, progress)
        _checkpoint(points, progress, branch, arclength, last)
    if progress.switch:
        raise SolverError(
            "there is no steady onset in this range to switch at. The branch itself is saved"
        )
    return True


def _start_of_branch(
    job: Job, points: Points, arclength: Arclength, first: Evaluation, stability: bool
) -> Vector:
    """A first value that conserves more than the others, as an insulated box does, stands alone."""
    family = arclength.family
    if len(first.problem.amounts) == family.usual_amounts:
        return Vector(first.state.scalars, 0.0)
    spectrum = deciding_spectrum(Linearisation(first)) if stability else None
    points.save(first, arclength.value(0.0), spectrum)
    beside = _solved(job, family, arclength.value(_BESIDE_THE_START), first.state.scalars)
    return Vector(beside.state.scalars, _BESIDE_THE_START)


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
        if progress.switch and point.kind == "onset":
            progress.switch = False
            job.log.say("leaving along the neutral mode")
            return branch.leave(point)
    return point


def _save(points: Points, arclength: Arclength, point: Point) -> None:
    value = arclength.value(point.place.position)
    points.save(arclength.at(point.place), value, point.spectrum, point.kind, point.crossing)


def _checkpoint(
    points: Points, progress: SweepState, branch: Branch, arclength: Arclength, last: Point
) -> bool:
    progress.position, progress.heading = last.place.position, last.tangent.position
    progress.kind = last.kind
    progress.scales = arclength.scales
    progress.step_size = branch.step_size
    return points.checkpoint([last.place.scalars, last.tangent.scalars], asdict(progress))
