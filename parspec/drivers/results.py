"""The second and last stages of a solving command: taking its folder over, and ending well."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime

from parspec.case.schema import Case
from parspec.checks.features import unresolved_features
from parspec.drivers.prepare import Job
from parspec.errors import ParspecError
from parspec.model.model import Model
from parspec.observers.observer import Context
from parspec.observers.registry import Observers
from parspec.output import files
from parspec.output.folder import earlier_summary, mark_start, write_case
from parspec.output.hdf5 import Writer
from parspec.output.log import Log, logged_warnings
from parspec.parallel.aborting import describe_failure, recording_aborts
from parspec.parallel.collective import on_root
from parspec.parallel.runtime import setting_up, versions, writing_output


def take_over(job: Job) -> Observers:
    """Once the input is known to be good. From here on, a failure is recorded in the folder."""
    model, log, checkpoint = job.model, job.log, job.checkpoint
    with writing_output():
        on_root(model.comm, lambda: _clear(job))
    log.on_warning = job.summary.rewrite
    job.cleanup.enter_context(_recording_failures(job))
    _introduce(job)
    unseen = warn_of_data(model, log)
    context = Context(
        model,
        job.command == "run",
        job.folder.path,
        log,
        job.summary,
        Writer(model.comm, job.folder.path, log.warn),
        checkpoint.record if checkpoint else {},
        checkpoint.states[0] if checkpoint else None,
        job.cleanup,
    )
    with writing_output():
        observers = Observers(context, job.request.is_level)
    if job.request.is_level:
        job.summary.entries["survey"]["unseen"] = unseen
    return observers


def _clear(job: Job) -> None:
    """On rank 0: remove an earlier result, or what was written after the checkpoint."""
    folder, request = job.folder, job.request
    folder.lock()
    if job.checkpoint:
        step, snapshots = job.checkpoint.states[0].step, job.checkpoint.record.get("snapshots", 0)
        rows = folder.rewind(step, snapshots, step if job.command == "run" else snapshots - 1)
        # A kill may have come between a warning's line in the log and the next summary.
        earlier = earlier_summary(folder.path).get("warnings", [])
        job.log.warnings[:0] = earlier + logged_warnings(folder.path / files.LOG)
        if job.command == "run" and rows <= step:
            job.log.warn(
                f"{files.SERIES} has only {rows} of the {step + 1} rows up to the checkpoint, so "
                "it will have a gap. The fields and the budgets are whole"
            )
    else:
        folder.require_free(job.command, request.resume, request.overwrite)
        mark_start(folder.path, job.command)
        folder.clear(keep_log=request.resume)
    job.log.attach(folder.path / files.LOG)
    write_case(folder.path, job.model.case)


@contextmanager
def _recording_failures(job: Job) -> Iterator[None]:
    comm, log, folder = job.model.comm, job.log, job.folder.path

    def record(message: str) -> None:
        """Without the other ranks, which may be waiting elsewhere."""
        log.clear_bar()
        with suppress(ParspecError):
            if comm.rank:  # which has neither the log nor the warnings of rank 0 alone
                log.attach(folder / files.LOG)
                log.warnings[:0] = earlier_summary(folder).get("warnings", [])
            log.record(f"error: {message}")
            job.summary.write_alone(status="failed", error=message)

    try:
        with recording_aborts(record):
            yield
    except BaseException as error:
        if comm.rank == 0:
            record(str(error) if isinstance(error, ParspecError) else describe_failure(comm, error))
        raise


def _introduce(job: Job) -> None:
    case, ranks, threads, log = job.model.case, job.model.comm.size, job.request.threads, job.log
    title = f": {' '.join(case.title.split())}" if case.title else ""
    log.say(f"parspec {job.command}{title}")
    log.record(f"{datetime.now():%Y-%m-%d %H:%M:%S}, {json.dumps(versions())}")
    log.say(
        f"{' x '.join(map(str, case.domain.nodes))} nodes on {ranks} "
        f"rank{'s' * (ranks > 1)}{f' of {threads} threads' * (threads > 1)}, into {job.folder.path}"
    )
    log.say(f"operator: {case.solver.operator}, preconditioner: {case.solver.preconditioner}")
    for (section, name, _), file in case.data_files.items():
        log.say(f"{section}.{name}: {file.path.name}: {file.account}")
    for note in case.notes:
        log.warn(note)
    for remark in case.remarks:
        log.say(f"note: {remark}")


def unresolved_data(model: Model) -> dict[str, str]:
    """By key, a warning about the data that the grid cannot see."""
    typical = dict(zip(model.case.scalar_names, model.scales.typical(), strict=True))
    with setting_up():
        return on_root(model.comm, lambda: unresolved_features(model.case, typical))


def warn_of_data(model: Model, log: Log) -> list[str]:
    """Returns the keys."""
    for key, warning in (found := unresolved_data(model)).items():
        log.warn(warning, topic=key)
    return list(found)


def finish(job: Job, observers: Observers) -> None:
    observers.flush(to_disk=True)
    observers.finish()
    for name, own in job.model.counts.items():
        if own.solves:
            methods = " and ".join(own.methods)
            job.log.say(f"{name}: {own.solves} solves, {own.iterations} iterations, {methods}")
    if job.request.conclusion:
        job.request.conclusion(job)
    job.summary.write("finished")
    on_root(job.model.comm, lambda: mark_start(job.folder.path, None))
    seconds = time.monotonic() - job.started
    job.log.say(f"finished in {seconds:.1f} s; the result is in {job.folder.path}")


def modes_covered(case: Case) -> str:
    """Those for which a verdict on stability holds, unless it is all of the case's own."""
    wavenumber = case.analysis.wavenumber
    if not case.domain.axisymmetric:
        return "" if wavenumber is None else f"modes of the wavenumber {wavenumber:g}"
    if not wavenumber:
        return "axisymmetric modes"
    return f"modes with {wavenumber:g} wave{'s' * (wavenumber > 1)} round the axis"


def name_the_modes(job: Job, case: Case | None = None) -> None:
    """Says so if a verdict on stability will hold only for some disturbances."""
    case, outcome = case or job.model.case, job.summary.outcome
    if wavenumber := case.analysis.wavenumber:
        outcome.modes, outcome.wavenumber = f"wavenumber {wavenumber:g}", wavenumber
        tensors = {"flow.alpha": case.flow.alpha} | {
            s.key("diffusivity"): s.tensor for s in case.scalars
        }
        for key in (key for key, own in tensors.items() if (0, 1) in own):
            job.log.warn(
                f"{key} is tilted, and across the plane it is taken to have its first entry"
            )
    elif case.domain.axisymmetric:
        outcome.modes, outcome.wavenumber = "axisymmetric", None
        if case.analysis.wavenumber is None:
            job.log.say(
                "only axisymmetric modes are examined. One that varies round the axis may grow "
                "sooner, which --wavenumber tells"
            )
