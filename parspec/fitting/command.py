"""`fit`: the search, and then a whole run or steady state with the values that it has found."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parspec.case.load import with_parameters
from parspec.case.schema import Case
from parspec.case.variation import named_values
from parspec.checks.memory import Workload
from parspec.drivers.keeper import Keeper
from parspec.drivers.prepare import Job, prepared
from parspec.drivers.request import Request
from parspec.drivers.results import take_over
from parspec.drivers.run import run_case
from parspec.drivers.steady import require_steady, steady_case
from parspec.errors import InputError, SolverError, suggestion
from parspec.fitting.findings import findings, table
from parspec.fitting.forward import Forward, Prediction, Trial
from parspec.fitting.journal import Journal, digest
from parspec.fitting.measurements import Measurements
from parspec.fitting.search import Search
from parspec.formulas.printing import formula_text
from parspec.output import files
from parspec.output.folder import mark_start
from parspec.output.series import write_table
from parspec.parallel import signals
from parspec.parallel.collective import led_by_root, on_root
from parspec.parallel.deadlines import Stop
from parspec.parallel.progress import PROGRESS
from parspec.stepping.replay import Plan

#: The key of the journal's last line.
_FOUND = "found"


def _require_parameters(case: Case, names: Sequence[str]) -> None:
    if not names:
        raise InputError("--find must name a parameter, as in --find T,S")
    for name in names:
        if name not in case.parameters:
            raise InputError(
                f"--find: the case has no parameter '{name}'. {suggestion(name, case.parameters)}"
            )
        if names.count(name) > 1:
            raise InputError(f"--find names {name} twice")


def fit_case(case: Case, request: Request, names: Sequence[str]) -> Stop | None:
    """Returns why it stopped early, if it did."""
    _require_parameters(case, names := [name.removeprefix("parameters.") for name in names])
    data, comm, kept = Measurements(case), request.comm, list[Journal]()
    if data.is_steady:
        require_steady(case)
    measured = [own.tolist() for own in (data.owners, data.times, data.values, data.errors)]
    observed = [formula_text(own.formula) for own in case.observations]
    subject = digest(names, case.identity, case.parameters, measured, observed)

    def read_journal() -> Any:
        kept.append(Journal(request.output, subject, request.resume))
        return kept[0].get(_FOUND)

    with signals.catching():
        if not (found := on_root(comm, read_journal)):
            searching = replace(request, warns=False)  # the last solve has the same to say
            with prepared("fit", case, searching, Workload(steady=data.is_steady)) as job:
                forward = Forward(job, names, data)
                with (keeper := Keeper(job, take_over(job))).stopping():
                    found = _search(job, names, data, forward, kept)
                if keeper.stop:
                    return keeper.stop
                request = replace(request, started=job.started)
        values = {name: own["value"] for name, own in found["entries"]["fit"].items()}
        command = "steady" if data.is_steady else "run"
        on_root(comm, lambda: mark_start(request.output, command))
        conclusion = partial(_conclude, found, data)
        request = replace(request, overwrite=False, resume=True, conclusion=conclusion)
        solve = steady_case if data.is_steady else run_case
        return solve(with_parameters(case, values), request, estimate_error=False)


def _search(
    job: Job, names: Sequence[str], data: Measurements, forward: Forward, kept: list[Journal]
) -> dict[str, Any]:
    """Rank 0 alone has the journal, and decides on the trials."""
    case, log, count = job.model.case, job.log, len(data.values)
    on_root(job.model.comm, lambda: kept[0].begin())
    job.summary.write("interrupted")
    kind = "a steady state" if data.is_steady else "a run"
    log.say(f"fitting {', '.join(names)} to {count} value{'s' * (count > 1)} of {kind}")

    def serve(trial: Trial) -> Prediction:
        with PROGRESS.stage(lambda: f"a trial at {named_values(names, trial.values)}"):
            return forward(trial)

    def lead(ask: Callable[[Trial], Prediction]) -> dict[str, Any]:
        journal = kept[0]

        def solve(trial: Trial) -> Prediction:
            if not (entry := journal.get(key := digest(trial))):
                values, plan, failure = ask(trial)
                entry = (
                    None if values is None else values.tolist(),
                    None if trial.plan else plan,
                    failure,
                )
                journal.add(key, entry)
            values, plan, failure = entry
            return Prediction(values and np.array(values), plan and Plan(*plan), failure)

        optimum = Search(case, names, data, solve, log.say).optimum()
        starts = np.array([case.parameters[name] for name in names])
        if not optimum.linear.rank and np.array_equal(optimum.values, starts):
            raise SolverError(
                f"the observations do not depend on {' or '.join(names)} near "
                f"{named_values(names, optimum.values)}. Start from values with which the model's "
                "response shows in them"
            )
        found = findings(names, starts, optimum, data)
        found["entries"]["trials"] = len(journal)
        journal.add(_FOUND, found)
        return found

    return led_by_root(job.model.comm, lead, serve)


def _conclude(found: dict[str, Any], data: Measurements, job: Job) -> None:
    rows, entries = list(data.rows(np.array(found["model"]))), found["entries"]
    on_root(job.model.comm, lambda: write_table(job.folder.path / files.FIT, rows))
    job.summary.entries |= entries
    job.log.say(f"the fit has an rmse of {entries['rmse']:.4g}, after {entries['trials']} trials")
    for line in [*table(entries), *(f"note: {note}" for note in found["notes"])]:
        job.log.say(line)
    for warning in found["warnings"]:
        job.log.warn(warning)
    job.log.say(f"{job.folder.path / files.CASE} has the values found")
