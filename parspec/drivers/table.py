"""`sweep` over lists: a steady state for each combination of their values."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from parspec.case.load import load_case
from parspec.case.schema import Case
from parspec.case.variation import Variation, named_values, plain_value
from parspec.continuation.family import require_parameter
from parspec.drivers.keeper import Keeper
from parspec.drivers.points import MAX_POINTS, Points
from parspec.drivers.prepare import Job
from parspec.drivers.steady import require_steady
from parspec.errors import InputError, SolverError
from parspec.grid.resample import resample
from parspec.linear_stability.spectrum import deciding_spectrum
from parspec.linear_stability.waves import find_wave
from parspec.model.initial import given_state
from parspec.model.model import Model
from parspec.output import files
from parspec.output.hdf5 import read_interpolated
from parspec.output.series import read_series
from parspec.output.table import write_tables
from parspec.parallel.collective import agreed, on_root
from parspec.parallel.progress import Interrupted
from parspec.parallel.runtime import writing_output
from parspec.physics.state import State
from parspec.steady_state.conserved import conserved_amounts
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation, SteadyProblem
from parspec.steady_state.search import find_steady

#: The place of a point in each list.
Place = tuple[int, ...]
#: The least seconds between two. A kill costs no more than that, and the point at hand.
_BETWEEN_CHECKPOINTS = 1.0


def cases_of(case: Case, varied: Sequence[Variation]) -> dict[Place, Case]:
    """In the order of the rows, in which the last list changes fastest."""
    names = [own.name for own in varied]
    if len(set(names)) < len(names):
        raise InputError(
            f"--vary names {max(names, key=names.count)} twice. List all its values once"
        )
    for name in (name for name in names if "." not in name and name not in case.parameters):
        require_parameter(case, name)
    if (count := math.prod(len(own.values) for own in varied)) > MAX_POINTS:
        raise InputError(f"the table would have {count} points, and may have {MAX_POINTS} at most")
    cases, first = {}, (0,) * len(varied)
    for place in np.ndindex(*(len(own.values) for own in varied)):
        values = [own.values[k] for own, k in zip(varied, place, strict=True)]
        try:
            cases[place] = own = load_case(case.document, zip(names, values, strict=True))
            require_steady(own)
        except InputError as error:
            raise InputError(f"at {named_values(names, values)}, {error}") from None
        if (own.builtin_diagnostics, *own.diagnostics) != (
            cases[first].builtin_diagnostics,
            *cases[first].diagnostics,
        ):
            raise InputError(
                f"at {named_values(names, values)}, the table would have other columns"
            )
    for a, name in enumerate(names):
        line = [own for place, own in cases.items() if not any(place[:a] + place[a + 1 :])]
        if all((own.identity, own.solver) == (line[0].identity, line[0].solver) for own in line):
            if "." not in name:
                require_parameter(case, name)
            elif len({str(value) for value in varied[a].values}) > 1:
                raise InputError(
                    f"a steady state does not depend on {name}, so varying it does nothing"
                )
    if len({own.domain.nodes for own in cases.values()}) > 1 and case.records:
        remark = "the records are left out, since the points have different numbers of nodes"
        return {
            p: replace(own, records=(), remarks=(*own.remarks, remark)) for p, own in cases.items()
        }
    return cases


class Table:
    """Each point starts from its neighbours' snapshots, so a resumed table needs no more."""

    def __init__(
        self, job: Job, keeper: Keeper, points: Points, varied: Sequence[Variation], start: State
    ) -> None:
        self._job, self._keeper, self._points, self._varied, self._start = (
            job,
            keeper,
            points,
            varied,
            start,
        )
        # Up to format 3, a table ended at its first failure.
        earlier = ["moving"] * points.count
        earlier[-1:] = (
            ["motionless"] if earlier and job.summary.outcome.motionless else earlier[-1:]
        )
        #: For each point that has been tried: moving, motionless or failed.
        self._outcomes: list[str] = keeper.progress.setdefault("outcomes", earlier)
        #: The model whose solvers later points share, as long as they have its unknowns.
        self._owner: SteadyProblem | None = None

    def fill(self, cases: dict[Place, Case], stability: bool) -> None:
        job, places, saved = self._job, list(cases), -math.inf
        try:
            self._write(places)
            for place in places[len(self._outcomes) :]:
                self._add(places, place, cases[place], stability)
                self._write(places)
                is_due = agreed(job.model.comm, time.monotonic() > saved + _BETWEEN_CHECKPOINTS)
                if self._points.count and (is_due or place == places[-1]):
                    self._keeper.reach([self._start], self._points.count - 1, place != places[-1])
                    saved = time.monotonic()
        except Interrupted:
            if self._points.count:
                self._keeper.keep([self._start], self._points.count - 1)
            raise
        finally:
            if self._owner:
                self._owner.model.close()
        if not self._points.count:
            raise SolverError(self._failure)
        job.log.say(f"the table is in {files.TABLE} and {files.LATEX_TABLE}")

    def _values(self, place: Place) -> list[Any]:
        return [own.values[k] for own, k in zip(self._varied, place, strict=True)]

    def _add(self, places: list[Place], place: Place, case: Case, stability: bool) -> None:
        job, values = self._job, self._values(place)
        with ExitStack() as stack:
            try:
                model = stack.enter_context(Model(case, job.model.comm, job.model.counts))
                problem, start = self._problem(model)
                if problem is self._owner:
                    stack.pop_all()
                point = self._solved(problem, start, self._neighbours(places, place))
                spectrum = deciding_spectrum(Linearisation.for_modes(point)) if stability else None
                self._points.save(point, values, spectrum)
                self._outcomes.append("motionless" if job.summary.outcome.motionless else "moving")
            except (InputError, SolverError) as error:
                self._failure = (
                    f"at {named_values([own.name for own in self._varied], values)}, {error}"
                )
                job.log.warn(f"{self._failure}. Its row says failed")
                self._outcomes.append("failed")

    def _problem(self, model: Model) -> tuple[SteadyProblem, State]:
        """With the state that a lone `steady` would start from, whose amounts it keeps."""
        first, owner = self._job.model.case.domain, self._owner
        scalars = zip(model.case.scalar_names, self._start.scalars, strict=True)
        given = () if self._keeper.progress["from_case"] else scalars
        start = given_state(model, {name: resample(own, first, model.grid) for name, own in given})
        amounts = conserved_amounts(model, start.scalars)
        if owner and _is_alike(owner.model.case, model.case):
            return SteadyProblem(model, amounts, owner.solvers), start
        self._owner = SteadyProblem(model, amounts)
        if owner:
            owner.model.close()
        return self._owner, start

    def _neighbours(self, places: list[Place], place: Place) -> dict[int, float]:
        """By their numbers, the weights of the moving points that make the guess.

        Where two lists step to it, the guess takes the same step as in the row before. Otherwise it
        is the nearest point, and of those the latest.
        """
        pairs = zip(places, self._outcomes, strict=False)
        solved = [(other, outcome) for other, outcome in pairs if outcome != "failed"]
        numbers = {other: k for k, (other, outcome) in enumerate(solved) if outcome == "moving"}
        for axes in combinations(reversed(range(len(place))), 2):
            corners = [axes[:1], axes[1:], axes]
            before = [tuple(k - (a in own) for a, k in enumerate(place)) for own in corners]
            if numbers.keys() >= set(before):
                return {numbers[own]: w for own, w in zip(before, (1.0, 1.0, -1.0), strict=True)}
        distances = {k: (np.abs(np.subtract(own, place)).sum(), -k) for own, k in numbers.items()}
        return {min(distances, key=distances.__getitem__): 1.0} if distances else {}

    def _solved(
        self, problem: SteadyProblem, start: State, weights: dict[int, float]
    ) -> Evaluation:
        job, model = self._job, problem.model
        if weights:
            guess = model.new_state()
            for number, weight in weights.items():
                path = files.numbered_path(job.folder.path / files.FIELDS, number)
                fields = read_interpolated(path, model.grid)
                guess.fields[: len(guess.names)] += [weight * fields[name] for name in guess.names]
            guess.unprojected[...] = model.grid.without_holes(guess.velocity)
            with suppress(SolverError):
                point = find_steady(problem, problem.from_state(guess).named, job.log.record, True)
                if not point.is_motionless():  # to which Newton's method goes, stable or not
                    return point
                return find_steady(problem, guess, job.log.record)
        find = find_wave if model.case.analysis.is_travelling else find_steady
        return find(problem, start, job.log.record, False)

    def _write(self, places: list[Place]) -> None:
        folder, columns = self._job.folder.path, self._points.columns

        def write() -> None:
            series, rows = read_series(folder / files.SERIES) if self._points.count else {}, []
            solved = (
                dict(zip(series, row, strict=True))
                for row in zip(*map(np.ndarray.tolist, series.values()), strict=True)
            )
            for place, outcome in zip(places, self._outcomes, strict=False):
                row = {"kind": "failed"} if outcome == "failed" else next(solved)
                row |= {name: int(row[name]) for name in ("point", "stable") if name in row}
                rows.append(
                    row | dict(zip(columns, map(plain_value, self._values(place)), strict=True))
                )
            write_tables(
                folder, rows, columns, [*self._points.shown(), *{"stable"} & series.keys()]
            )

        with writing_output():
            on_root(self._job.model.comm, write)


def _is_alike(one: Case, other: Case) -> bool:
    """Whether a matrix of one has the places that the other's needs."""
    return (one.solver, one.domain.degrees, one.domain.periodic) == (
        other.solver,
        other.domain.degrees,
        other.domain.periodic,
    ) and np.array_equal(one.domain.hole_numbers, other.domain.hole_numbers)
