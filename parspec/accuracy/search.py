"""Solves one level after another, until the answers have the accuracy, or a limit is reached."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parspec.accuracy.answers import Answer, Error, answers_of, errors_of
from parspec.accuracy.folder import Search, home_in
from parspec.accuracy.refinement import (
    NEARLY,
    Document,
    after_failure,
    coarseness,
    first_level,
    is_graded_to_the_end,
    next_level,
)
from parspec.arrays import INDICES, Array
from parspec.case.load import load_case
from parspec.case.schema import Case
from parspec.checks.resources import TooLarge
from parspec.drivers.request import Request
from parspec.errors import InputError, SolverError
from parspec.output import files
from parspec.output.folder import Folder, earlier_summary
from parspec.output.log import Log, clock
from parspec.output.series import read_series
from parspec.output.summary import finite
from parspec.parallel import machine, signals
from parspec.parallel.aborting import ending_all
from parspec.parallel.collective import agreed, on_root
from parspec.parallel.deadlines import Stop
from parspec.parallel.runtime import MPI

Solve = Callable[[Case, Request], Stop | None]
#: Rounding errors and the solvers' leave nothing finer to be found.
_FINEST = 1e-10
#: Without --wall-time, it stops after so many seconds.
_DEFAULT_SECONDS = 3600.0
#: It gives up if so many levels in a row have not halved the error, or so many have failed.
_PATIENCE, _MOST_FAILURES = 4, 4
#: The sections that a level changes.
_CHANGED = "domain", "time", "solver"


@dataclass
class Progress:
    """All that a search needs to go on."""

    #: The command, and the identity of the case as it was given.
    asked: list[Any]
    #: The changed sections of the next level. If there are none, it follows from the `best`.
    upcoming: dict[str, Any]
    best: dict[str, Any] = field(default_factory=dict)
    #: Of each level that was solved: its answers, and its row in the summary.
    answers: list[dict[str, Any]] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)
    coarseness: list[float] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    failures: int = 0
    #: Whether a level is taking the place of the result.
    is_moving: bool = False


def to_accuracy(
    command: str, solve: Solve, case: Case, request: Request, accuracy: float, more: Any = None
) -> Stop | None:
    """Returns why it stopped early, if it did. A resumed search must be asked no `more` or less."""
    if isinstance(accuracy, bool) or not (
        isinstance(accuracy, int | float) and _FINEST <= accuracy < 1
    ):
        raise InputError(
            f"the accuracy is a relative error, from {_FINEST:g} to below 1, not {accuracy!r}"
        )
    if request.overwrite and request.resume:
        raise InputError("--overwrite and --resume contradict each other; give one")
    request = replace(request, comm=request.comm or MPI.COMM_WORLD)
    log = Log(request.comm.rank == 0, request.quiet, request.warns)
    folder = Folder(request.output, log.warn)
    try:
        with signals.catching(), ending_all(request.comm):
            return _Levels(command, solve, case, request, accuracy, folder, log).search(more)
    finally:
        folder.unlock()


class _Levels:
    def __init__(
        self,
        command: str,
        solve: Solve,
        case: Case,
        request: Request,
        accuracy: float,
        folder: Folder,
        log: Log,
    ) -> None:
        self._command, self._solve, self._case, self._request = command, solve, case, request
        self._accuracy, self._folder, self._log = accuracy, folder, log
        self._on_root = partial(on_root, request.comm)
        self._deadline = time.monotonic() + (request.wall_time or _DEFAULT_SECONDS)
        #: Even the shortest job is to get somewhere.
        self._has_advanced = False
        self._files = Search(folder, self._on_root(lambda: home_in(folder.path)))

    def _say(self, line: str) -> None:
        self._progress.lines.append(line)
        self._log.say(line)

    def _keep(self) -> None:
        self._on_root(lambda: self._files.keep(asdict(self._progress)))

    def _with(self, sections: Document) -> Case:
        """Dates and Python functions, which JSON lacks, stay as they were given."""
        given = self._case.document
        kept = {
            name: {k: v for k, v in given.get(name, {}).items() if k in ("date", "map")}
            for name in sections
        }
        return load_case(given | {name: kept[name] | own for name, own in sections.items()})

    def _begin(self, more: Any) -> None:
        request, folder, command = self._request, self._folder, self._command
        if command == "run":
            self._case.timing("'parspec run'")
        identity = {k: v for k, v in self._case.identity.items() if k != "time.scheme"}
        timing = self._case.document.get("time", {})
        asked = [command, more, identity, [str(timing.get(key)) for key in ("end", "scheme")]]
        kept = {}
        if self._on_root(folder.path.exists):
            self._on_root(folder.lock)
            kept = self._on_root(self._files.progress) if request.resume else {}
            if not kept:
                self._on_root(lambda: folder.require_free(command, False, request.overwrite))
        if kept and kept["asked"] != asked:
            raise InputError(
                "cannot resume, since the case or the command has changed. Use another -o, or "
                "--overwrite"
            )
        first = partial(first_level, self._case, command, self._accuracy, request.comm.size)
        self._progress = (
            Progress(**kept) if kept else Progress(asked, self._on_root(lambda: _sections(first())))
        )
        if not kept:
            self._on_root(folder.lock)
            self._on_root(self._files.drop_level)
            self._keep()
        memory = request.max_memory or machine.memory_limit(1)[0]
        self._say(
            f"refining to an accuracy of {self._accuracy:g}, within "
            f"{clock(request.wall_time or _DEFAULT_SECONDS)} (--wall-time) and "
            f"{memory / 1e9:.3g} GB (--max-memory)"
        )

    def search(self, more: Any) -> Stop | None:
        self._begin(more)
        progress, stop, limit = self._progress, None, ""
        while not (self._is_reached() or (limit := self._stalled())):
            if not progress.upcoming:
                progress.upcoming = self._on_root(self._refined)
            case, started = self._with(progress.upcoming), time.monotonic()
            try:
                if stop := self._solve_level(case):
                    limit = (
                        f"it was stopped by {stop.value}. The same command with --resume goes on"
                    )
                    break
            except TooLarge as error:
                if not progress.rows:
                    raise
                limit = f"the next level does not fit: {error.reason}"
                break
            except SolverError as error:
                progress.failures += 1
                reason = str(error).split(". ")[0]
                if progress.failures == _MOST_FAILURES and not progress.rows:
                    raise SolverError(
                        f"it fails on every grid up to {_nodes(case)}: {error}"
                    ) from None
                self._say(f"{_nodes(case)}: {reason}")
                progress.upcoming = _sections(after_failure(case))
                self._keep()
                self._on_root(self._files.drop_level)
                continue
            self._take(case, time.monotonic() - started)
        self._conclude(limit, stop)
        return stop

    def _solve_level(self, case: Case) -> Stop | None:
        level, request = self._files.level, self._request
        if self._on_root(lambda: earlier_summary(level).get("status") == "finished"):
            return None
        left = agreed(request.comm, self._deadline - time.monotonic())
        if left <= 0 and self._has_advanced:
            return Stop.WALL_TIME
        self._has_advanced = True
        is_begun = self._on_root(lambda: bool(files.numbered(level / files.CHECKPOINTS)))
        start = self._files.first_snapshot() if self._is_noisy() and self._progress.rows else None
        own = replace(
            request,
            output=level,
            overwrite=not is_begun,
            resume=is_begun,
            start_from=request.start_from or start,
            wall_time=max(left, 1e-3),
            warns=False,
            is_level=True,
        )
        return self._solve(case, own)

    def _is_noisy(self) -> bool:
        """Its formulas would then give another start on another grid."""
        formulas = (*self._case.flow.initial, *(scalar.initial for scalar in self._case.scalars))
        return self._command == "run" and any(not f.variables.isdisjoint(INDICES) for f in formulas)

    def _refined(self) -> Document:
        best = self._progress.best
        found = next_level(
            self._with(best["sections"]),
            best,
            best["longest_step"],
            self._accuracy,
            self._worst()[1],
        )
        return _sections(found)

    def _take(self, case: Case, seconds: float) -> None:
        """The level that has just been solved becomes the result."""
        progress, level = self._progress, self._files.level
        summary, series = self._on_root(lambda: (earlier_summary(level), _series(level)))
        answers = answers_of(case, summary, series)
        progress.is_moving = True
        self._keep()
        progress.answers.append({name: list(own) for name, own in answers.items()})
        progress.coarseness.append(coarseness(summary["survey"]))
        name, error = self._worst()
        steps = f", {summary['steps']} steps" * (self._command == "run")
        value = f" = {answers[name].values[0]:.10g}" * (len(answers[name].values) <= 2)
        known = f", error {error:.1e}" * math.isfinite(error)
        known = ", on too coarse a grid" if progress.coarseness[-1] > 1 else known
        self._say(
            f"level {len(progress.answers)}: {_nodes(case)}{steps}, {seconds:.1f} s: "
            f"{name}{value}{known}"
        )
        progress.rows.append({"nodes": list(case.domain.nodes), "seconds": seconds, "error": error})
        progress.best = {
            "sections": progress.upcoming,
            "command": self._command,
            "survey": summary.pop("survey"),
            "longest_step": float(series.get("step_size", np.zeros(1)).max()),
            "summary": summary,
        }
        if self._is_noisy() and len(progress.rows) == 1:
            first = files.numbered_path(level / files.FIELDS, 0)
            self._on_root(lambda: files.write_whole(self._files.first_snapshot(), first))
        self._on_root(lambda: self._files.promote(case, progress.lines))
        self._summarise("interrupted", [])
        # The level goes first: if a kill comes in between, it is solved again and no other is lost.
        self._on_root(self._files.drop_level)
        progress.upcoming, progress.failures, progress.is_moving = {}, 0, False
        self._keep()

    def _errors(self) -> dict[str, Error]:
        return errors_of(
            [{n: Answer(*own) for n, own in row.items()} for row in self._progress.answers]
        )

    def _worst(self) -> tuple[str, float]:
        errors, sizes = self._errors(), self._progress.answers[-1]
        name = max(errors, key=lambda own: (errors[own].part, bool(sizes[own][1])))
        return name, errors[name].part

    def _is_reached(self) -> bool:
        rows = self._progress.rows
        return len(rows) > 2 and self._is_resolved() and self._worst()[1] <= self._accuracy

    def _is_resolved(self) -> bool:
        """Only then does the change from the level before tell the error."""
        *before, last = self._progress.coarseness
        return last <= 1 and bool(before) and (before[-1] < NEARLY or self._command != "run")

    def _stalled(self) -> str:
        rows = zip(self._progress.rows, self._progress.coarseness, strict=True)
        errors = [max(row["error"] if own <= 1 else 1.0, own * (own > 1)) for row, own in rows]
        if self._progress.failures >= _MOST_FAILURES:
            return f"the last {_MOST_FAILURES} levels failed"
        if len(errors) > 2 and is_graded_to_the_end(
            self._with(self._progress.best["sections"]).domain
        ):
            return "no element can be thinner. That quantity may be infinite at a corner"
        earlier = min(errors[2:-_PATIENCE], default=math.nan)
        if len(errors) > _PATIENCE + 2 and not min(errors[-_PATIENCE:]) < earlier / 2:
            return (
                f"{_PATIENCE} more levels have not halved the error. The flow may be chaotic, or "
                "that quantity infinite at a corner, or zero"
            )
        return ""

    def _conclude(self, limit: str, stop: Stop | None) -> None:
        progress, path = self._progress, self._folder.path
        self._keep()
        if not progress.rows:
            self._log.say(f"there is no answer yet: {limit}")
            return
        self._on_root(lambda: self._log.attach(path / files.LOG, is_new=False))
        (name, error), unseen = self._worst(), progress.best["survey"]["unseen"]
        if unseen and not limit:
            limit = f"no grid sees {', '.join(unseen)} as it is, so the true error may be larger"
        known = f"{name} errs by about {error:.1e}"
        known = known if self._is_resolved() else "the grid may still be far too coarse"
        doubts = [f"the accuracy {self._accuracy:g} is not assured: {known}, and {limit}"] * bool(
            limit
        )
        summary = self._summarise("interrupted" if stop else "finished", doubts)
        for warning in summary["warnings"]:
            self._log.warn(warning)
        errors = self._errors()
        for own, (values, size) in progress.answers[-1].items():
            if size and len(values) <= 2 and "snapshots" not in own:
                imaginary = f" + {values[-1]:.10g}i" * bool(values[1:] and values[-1])
                self._log.say(
                    f"{own} = {values[0]:.10g}{imaginary}"
                    + f" +- {errors[own].size:.1e}" * self._is_resolved()
                )
        reached = (
            f"the accuracy {self._accuracy:g} is reached"
            if not limit
            else "this is the best so far"
        )
        self._log.say(f"{reached}; the result is in {path}, and its case.toml has the grid")

    def _summarise(self, status: str, doubts: list[str]) -> dict[str, Any]:
        progress, errors = self._progress, self._errors()
        summary = dict(progress.best["summary"], status=status)
        summary["warnings"] = [*summary["warnings"], *doubts]
        summary["error_estimates"] = {
            n: own.size if self._is_resolved() else math.nan
            for n, own in errors.items()
            if " " not in n
        }
        summary["accuracy"] = {
            "asked": self._accuracy,
            "reached": status == "finished" and not doubts,
            "error": self._worst()[1] if self._is_resolved() else math.nan,
            "levels": progress.rows,
        }
        self._on_root(lambda: self._files.summarise(finite(summary)))
        return summary


def _sections(document: Document) -> Document:
    return {
        name: {key: value for key, value in document[name].items() if key not in ("date", "map")}
        for name in _CHANGED
        if name in document
    }


def _nodes(case: Case) -> str:
    return f"{' x '.join(map(str, case.domain.nodes))} nodes"


def _series(level: Path) -> dict[str, Array]:
    return read_series(level / files.SERIES) if (level / files.SERIES).exists() else {}
