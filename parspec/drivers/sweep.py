"""`sweep`: steady states along a branch, or at a list of values, saved as they come."""

from contextlib import closing
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from parspec.analysis.arclength import Arclength, Vector
from parspec.analysis.branch import FIRST_STEP, Branch, Point, deciding_spectrum
from parspec.analysis.eigensolver import require_eigensolver
from parspec.analysis.family import Family, require_parameter
from parspec.analysis.jacobian import Linearisation
from parspec.analysis.steady import find_steady
from parspec.analysis.steady_problem import Evaluation
from parspec.arrays import Array
from parspec.case.load import with_parameter
from parspec.case.schema import Case
from parspec.drivers.points import Points
from parspec.drivers.request import Request
from parspec.drivers.session import Session, open_session
from parspec.drivers.steady import first_steady_state, require_steady, starting_state
from parspec.drivers.vary import Variation
from parspec.errors import InputError, SolverError
from parspec.parallel import signals
from parspec.parallel.runtime import stage
from parspec.planning.memory import Workload

MAX_POINTS = 1000
#: Where the branch does not reach the first value, it is taken up at this part of the range.
_BESIDE_THE_START = 1e-3
#: A part of the range at which no parameter is likely to be special, as 0 is.
_ORDINARY = 0.382


@dataclass
class Progress:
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
    require_steady(case)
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
        open_session("sweep", cases[0], request, workload) as session,
        stage("parspec sweep"),
    ):
        asked = {"vary": [vary.name, list(vary.values), vary.is_range], "stability": stability}
        progress = _progress(session, asked | {"switch": switch})
        if not (_follow if vary.is_range else _tabulate)(session, vary, stability, progress):
            session.log.say("stopped early. The same command with --resume goes on from here")
            return False
        session.finish()
        return True


def _progress(session: Session, asked: dict[str, Any]) -> Progress:
    """Begins the session if it resumes."""
    if not session.checkpoint:
        return Progress(asked, asked["switch"], not session.request.start_from)
    known, record = {part.name for part in fields(Progress)}, session.checkpoint.record["progress"]
    progress = Progress(**{name: value for name, value in record.items() if name in known})
    if progress.asked != asked:
        raise InputError(
            "cannot resume, since --vary, --stability or --switch has changed. Use another -o"
        )
    session.begin()
    session.log.say(f"resuming after {session.snapshots} points")
    return progress


def _solved(session: Session, family: Family, value: float, guess: Array) -> Evaluation:
    try:
        return find_steady(family.at(value), guess, session.log.record)
    except SolverError as error:
        raise SolverError(
            f"at {family.name} = {value:g}, {error}. The points before it are saved"
        ) from None


def _tabulate(session: Session, vary: Variation, stability: bool, progress: Progress) -> bool:
    """Each value starts from the state before it, unless that is motionless."""
    start, points = starting_state(session)[1].scalars, Points(session, vary.name)
    previous = session.checkpoint.states[0].scalars if session.checkpoint else start
    if not session.checkpoint:
        session.begin()
    with closing(Family(session.model, vary.name, start, progress.from_case)) as family:
        for value in vary.values[session.snapshots :]:
            point = _solved(
                session, family, value, start if session.reached.motionless else previous
            )
            points.save(
                point, value, deciding_spectrum(Linearisation(point)) if stability else None
            )
            previous = point.state.scalars
            stop = points.checkpoint([previous], asdict(progress))
            if stop and session.snapshots < len(vary.values):
                return False
    return True


def _follow(session: Session, vary: Variation, stability: bool, progress: Progress) -> bool:
    points, ends = Points(session, vary.name), (vary.values[0], vary.values[1])
    first = None if session.checkpoint else first_steady_state(session)
    arrays = [state.scalars for state in session.checkpoint.states] if session.checkpoint else []
    scalars = first.state.scalars if first else arrays[0]
    family = Family(session.model, vary.name, scalars, progress.from_case)
    scales = progress.scales or [0.0] * len(scalars)
    with closing(family), closing(Arclength(family, ends, scales)) as arclength:
        family.usual_amounts = len(family.at(arclength.value(_ORDINARY)).amounts)
        branch = Branch(arclength, stability, progress.step_size)
        if first:
            last = branch.start(_start_of_branch(session, points, arclength, first, stability))
            _save(points, arclength, last)
        else:
            place, tangent = Vector(scalars, progress.position), Vector(arrays[1], progress.heading)
            arclength.rescale(place)
            last = branch.with_modes(Point(place, tangent, progress.kind))
        while not (session.snapshots > 1 and last.place.position in (0, 1)):
            if _checkpoint(points, progress, branch, arclength, last):
                return False
            if session.snapshots >= MAX_POINTS:
                raise SolverError(
                    f"the branch has not left the range after {MAX_POINTS} points; it may be a "
                    "closed loop"
                )
            last = _advance(session, points, branch, arclength, last, progress)
        _checkpoint(points, progress, branch, arclength, last)
    if progress.switch:
        raise SolverError(
            "there is no steady onset in this range to switch at. The branch itself is saved"
        )
    return True


def _start_of_branch(
    session: Session, points: Points, arclength: Arclength, first: Evaluation, stability: bool
) -> Vector:
    """A first value that conserves more than the others, as an insulated box does, stands alone."""
    family = arclength.family
    if len(first.problem.amounts) == family.usual_amounts:
        return Vector(first.state.scalars, 0.0)
    spectrum = deciding_spectrum(Linearisation(first)) if stability else None
    points.save(first, arclength.value(0.0), spectrum)
    beside = _solved(session, family, arclength.value(_BESIDE_THE_START), first.state.scalars)
    return Vector(beside.state.scalars, _BESIDE_THE_START)


def _advance(
    session: Session,
    points: Points,
    branch: Branch,
    arclength: Arclength,
    last: Point,
    progress: Progress,
) -> Point:
    """Save the points of one step, up to the onset at which the branch is to be left."""
    for point in branch.advance(last):
        _save(points, arclength, point)
        if progress.switch and point.kind == "onset":
            progress.switch = False
            session.log.say("leaving along the neutral mode")
            return branch.leave(point)
    return point


def _save(points: Points, arclength: Arclength, point: Point) -> None:
    value = arclength.value(point.place.position)
    points.save(arclength.at(point.place), value, point.spectrum, point.kind, point.crossing)


def _checkpoint(
    points: Points, progress: Progress, branch: Branch, arclength: Arclength, last: Point
) -> bool:
    progress.position, progress.heading = last.place.position, last.tangent.position
    progress.kind = last.kind
    progress.scales = arclength.scales
    progress.step_size = branch.step_size
    return points.checkpoint([last.place.scalars, last.tangent.scalars], asdict(progress))
