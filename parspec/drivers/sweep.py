"""`sweep`: steady states along a branch, or at a list of values, saved as they come."""

from contextlib import closing
from typing import Any

import numpy as np

from parspec.analysis.arclength import Arclength, Vector
from parspec.analysis.branch import FIRST_STEP, Branch, Point, deciding_modes
from parspec.analysis.family import Family, require_parameter
from parspec.analysis.stability import Mode, require_eigensolver
from parspec.analysis.steady import find_steady
from parspec.analysis.steady_problem import SteadyProblem, conserved_means
from parspec.case.expression import Array
from parspec.case.load import with_parameter
from parspec.case.schema import Case, builtin_diagnostics
from parspec.drivers import signals
from parspec.drivers.memory import Workload
from parspec.drivers.report import headline
from parspec.drivers.request import Request
from parspec.drivers.session import Session, open_session
from parspec.drivers.steady import (
    first_steady_state,
    measure,
    require_steady,
    starting_state,
    warn_if_coarse,
)
from parspec.drivers.stops import Stops
from parspec.drivers.vary import Variation
from parspec.errors import InputError, SolverError
from parspec.parallel.runtime import stage
from parspec.physics.state import State

MAX_POINTS = 1000


def sweep_case(
    case: Case, request: Request, vary: Variation, stability: bool, switch: bool
) -> bool:
    """Returns whether the sweep is complete, rather than stopped early."""
    require_steady(case)
    require_parameter(case, vary.name)
    if switch and not vary.is_range:
        raise InputError("--switch needs a range, as in --vary Ra=30:100")
    cases = [with_parameter(case, vary.name, value) for value in vary.values]
    if stability or switch:
        require_eigensolver()
    workload = Workload(steady=True, eigenvalues=2 * (stability or switch), problems=3)
    with (
        signals.catching(),
        open_session("sweep", cases[0], request, workload) as session,
        stage("parspec sweep"),
    ):
        sweep = _Sweep(session, vary, stability or switch, switch)
        if not (sweep.follow() if vary.is_range else sweep.tabulate()):
            session.log.say("stopped early. The same command with --resume goes on from here")
            return False
        session.finish()
        return True


def parameter_column(case: Case, name: str) -> str:
    """Its own name, unless the series has another column of that name."""
    taken = ["point", "kind", "stable", "growth_rate", "angular_frequency"]
    taken += builtin_diagnostics(case.scalar_names, case.domain, list(case.output.probes))
    return f"parameters.{name}" if name in taken else name


class _Sweep:
    def __init__(self, session: Session, vary: Variation, stability: bool, switch: bool) -> None:
        self._session, self._vary, self._stability = session, vary, stability
        self._stops = Stops(session.comm, session.started, session.request.wall_time, np.inf)
        self._is_coarse = self._has_heading = False
        asked = {
            "vary": [vary.name, list(vary.values), vary.is_range],
            "stability": stability,
            "switch": switch,
        }
        #: All that a checkpoint needs besides the last point and its tangent.
        self._progress: dict[str, Any] = {"asked": asked, "switch": switch}
        self._column = parameter_column(session.case, vary.name)
        session.reached |= {"parameter": vary.name, "special_points": []}
        if session.checkpoint:
            record = session.checkpoint.record
            self._progress, session.reached = record["progress"], record["reached"]
            if self._progress["asked"] != asked:
                raise InputError(
                    "cannot resume, since --vary, --stability or --switch has changed. Use "
                    "another -o"
                )
            session.begin()
            session.log.say(f"resuming after {session.snapshots} points")

    def _family(self, means: dict[int, float] | None = None) -> Family:
        means = self._progress.setdefault("means", means)
        from_case = self._progress.setdefault("from_case", not self._session.request.start_from)
        by_row = {int(row): mean for row, mean in means.items()}
        return Family(self._session.model, self._vary.name, by_row, from_case)

    def tabulate(self) -> bool:
        """Each value starts from the state before it, unless that is motionless."""
        session = self._session
        start = starting_state(session)
        previous = session.checkpoint.states[0].scalars if session.checkpoint else start.scalars
        if not session.checkpoint:
            session.begin()
        with closing(self._family(conserved_means(session.model, start))) as family:
            for value in self._vary.values[session.snapshots :]:
                problem = family.at(value)
                guess = start.scalars if session.reached.get("motionless") else previous
                try:
                    find_steady(problem, guess, session.log.record)
                except SolverError as error:
                    raise SolverError(
                        f"at {family.name} = {value:g}, {error}. The points before it are saved"
                    ) from None
                self._save(
                    problem, value, "regular", deciding_modes(problem) if self._stability else []
                )
                previous = problem.state.scalars.copy()
                if self._checkpoint([previous]) and session.snapshots < len(self._vary.values):
                    return False
        return True

    def follow(self) -> bool:
        session, progress = self._session, self._progress
        if session.checkpoint:
            family = self._family()
            scalars, heading = (state.scalars for state in session.checkpoint.states)
        else:
            problem = first_steady_state(session)
            family, scalars = self._family(problem.means), problem.state.scalars
            progress |= {"scales": [0.0] * len(scalars), "step_size": FIRST_STEP}
        ends = self._vary.values[0], self._vary.values[1]
        with closing(family), closing(Arclength(family, ends, progress["scales"])) as arclength:
            arclength.rescale(scalars)
            branch = Branch(arclength, self._stability, progress["step_size"])
            if session.checkpoint:
                place, tangent = (
                    Vector(scalars, progress["position"]),
                    Vector(heading, progress["heading"]),
                )
                last = branch.with_modes(Point(place, tangent, progress["kind"]))
            else:
                place = Vector(scalars, 0.0)
                last = branch.with_modes(
                    Point(place, arclength.tangent(place, Vector(0 * scalars, 1.0)))
                )
                self._save_point(arclength, last)
            while True:
                progress |= {
                    "position": last.place.position,
                    "heading": last.tangent.position,
                    "kind": last.kind,
                    "scales": arclength.scales,
                    "step_size": branch.step_size,
                }
                stop = self._checkpoint([last.place.scalars, last.tangent.scalars])
                if session.snapshots > 1 and last.place.position in (0, 1):
                    break
                if stop:
                    return False
                if session.snapshots >= MAX_POINTS:
                    raise SolverError(
                        f"the branch has not left the range after {MAX_POINTS} points; it may "
                        "be a closed loop"
                    )
                for last in branch.advance(last):  # noqa: B020
                    self._save_point(arclength, last)
                    if progress["switch"] and last.kind == "onset":
                        progress["switch"], last = False, branch.leave(last)
                        session.log.say("leaving along the neutral mode")
                        break
        if progress["switch"]:
            raise SolverError(
                "there is no steady onset in this range to switch at. The branch itself is saved"
            )
        return True

    def _save_point(self, arclength: Arclength, point: Point) -> None:
        value = arclength.value(point.place.position)
        self._save(
            arclength.problem_at(point.place), value, point.kind, point.modes, point.crossing
        )

    def _save(
        self, problem: SteadyProblem, value: float, kind: str, modes: list[Mode], crossing: int = 0
    ) -> None:
        session, state = self._session, problem.state
        state.step, state.time = session.snapshots, float(session.snapshots)
        diagnostics = measure(problem)
        row: dict[str, Any] = {"point": state.step, self._column: value, "kind": kind}
        if modes:
            rate = modes[0].eigenvalue
            stable = rate.real < (1e-6 * problem.diffusive_rate if kind != "regular" else 0)
            row |= {
                "stable": int(stable),
                "growth_rate": rate.real,
                "angular_frequency": abs(rate.imag),
            }
        session.add_row(row | diagnostics)
        session.write_snapshot(problem.model, state, parameter=value)
        session.reached |= {
            "steps": session.snapshots,
            "diagnostics": diagnostics,
            "motionless": problem.is_motionless(),
        }
        note = ("stable" if row["stable"] else "unstable") if modes else ""
        if kind != "regular":
            frequency = abs(modes[crossing].eigenvalue.imag) if kind == "hopf" else 0.0
            special = {
                "kind": kind,
                "point": state.step,
                "value": value,
                "angular_frequency": frequency,
            }
            session.reached["special_points"].append(special)
            note = f"Hopf point, angular frequency {frequency:.8g}" if frequency else kind
        if not self._has_heading:
            self._columns, self._has_heading = headline(session, diagnostics), True
            session.log.say(" ".join(f"{column:>16}" for column in (self._column, *self._columns)))
        numbers = (value, *(diagnostics[column] for column in self._columns))
        notes = [note] * bool(note) + ["motionless"] * session.reached["motionless"]
        session.log.say(
            " ".join(f"{number:16.9g}" for number in numbers) + f"  {', '.join(notes)}".rstrip()
        )
        self._is_coarse = self._is_coarse or warn_if_coarse(session, problem)

    def _checkpoint(self, arrays: list[Array]) -> bool:
        """Returns whether to stop."""
        session, states = self._session, list[State]()
        for scalars in arrays:
            states.append(session.model.new_state())
            states[-1].scalars[...], states[-1].step = scalars, session.snapshots - 1
        session.write_checkpoint(states, {"progress": self._progress})
        return bool(self._stops.poll().stop)
