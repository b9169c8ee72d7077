"""The first stage of every solving command: all that can be refused without touching a result."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.case.load import with_scheme
from parspec.case.schema import Case
from parspec.checks.memory import STEPPING, Footprint, Workload
from parspec.checks.resources import doubts_of_threads, require_resources
from parspec.diagnostics.records import sampler_of
from parspec.drivers.request import Request
from parspec.errors import InputError
from parspec.grid.slab import agreed_domain
from parspec.linear.options import check_options
from parspec.model.initial import given_state
from parspec.model.model import Model
from parspec.output import files
from parspec.output.checkpoints import (
    Checkpoint,
    is_checkpoint,
    newest_checkpoint,
    read_checkpoint,
    require_same_model,
)
from parspec.output.folder import Folder
from parspec.output.hdf5 import read_interpolated
from parspec.output.log import Log
from parspec.output.records import require_free_records
from parspec.output.summary import Summary
from parspec.parallel import options as petsc
from parspec.parallel import runtime, threads
from parspec.parallel.aborting import ending_all
from parspec.parallel.collective import agreed, on_root
from parspec.parallel.runtime import MPI, Comm, setting_up
from parspec.parallel.timers import TIMERS
from parspec.stack import finish_importing


class Job(NamedTuple):
    """A command whose input has been accepted so far. `take_over` is its next stage."""

    command: str
    request: Request
    model: Model
    folder: Folder
    log: Log
    summary: Summary
    checkpoint: Checkpoint | None
    #: When it started, by the monotonic clock.
    started: float
    #: It is unwound however the command ends, before the model is closed.
    cleanup: ExitStack


@contextmanager
def prepared(
    command: str, case: Case, request: Request, workload: Workload = STEPPING
) -> Iterator[Job]:
    """An expected error is raised on all ranks. Any other ends all ranks at once."""
    comm, started = request.comm or MPI.COMM_WORLD, request.started or time.monotonic()
    case, log = (
        _same_on_all(comm, case),
        Log(comm.rank == 0, request.quiet, request.warns, request.is_level),
    )
    folder = Folder(request.output, log.warn)
    if workload.steady or not (case.time and case.time.is_imex):
        runtime.start_petsc()  # so that a broken one costs no result
    with ending_all(comm):
        case.domain.require_planes(comm.size)
        if not request.is_rehearsal:
            rehearse = partial(_rehearse, case, comm.size, workload.steady)
            require_resources(case, comm, workload, request.max_memory, rehearse)
    TIMERS.reset()
    finish_importing()
    options = on_root(comm, lambda: petsc.parse_options(request.petsc_options))
    solves = ["heat", "solute", "velocity", *(scalar.label for scalar in case.scalars)]
    oblique = [own.label for own in case.scalars if own.dispersivity and not workload.steady]
    is_assembled = case.solver.operator == "assembled"
    on_root(comm, lambda: check_options(options, is_assembled, solves, oblique))
    with ExitStack() as stack:
        stack.callback(folder.unlock)
        stack.enter_context(threads.using(request.threads))
        stack.enter_context(petsc.petsc_options(options))
        stack.enter_context(petsc.log_view(comm, options))
        stack.enter_context(np.errstate(all="ignore"))  # fields are checked for NaN instead
        with ending_all(comm), setting_up():
            for doubt in doubts_of_threads(comm, request.threads):
                log.warn(doubt)
            case, checkpoint = _earlier_result(command, case, request, comm, folder, log)
            model = stack.enter_context(Model(case, comm))
            if case.solver.preconditioner == "tensor" and not model.fluid.regions.is_whole:
                log.warn('"tensor" cannot leave out sealed rock, so the flow uses "low-order"')
            for record in case.records:  # its formulas may fail, and must not cost a result
                sampler_of(model.grid, record)
            if checkpoint:
                _restore(model, checkpoint)
        summary = Summary(command, model, folder.path, log, checkpoint.record if checkpoint else {})
        with ExitStack() as cleanup, ending_all(comm), TIMERS.timing("compute"):
            yield Job(command, request, model, folder, log, summary, checkpoint, started, cleanup)
        if unused := petsc.unused_options(options):
            log.warn(
                f"PETSc did not use {' '.join(unused)}. The options of a solve start with its "
                "prefix: " + ", ".join(f"-{name}_" for name in model.counts)
            )


def _rehearse(case: Case, ranks: int, steady: bool) -> Footprint | None:
    from parspec.drivers.rehearsal import footprint  # it runs the commands, which come this way

    return footprint(case, ranks, steady)


def _same_on_all(comm: runtime.Comm, case: Case) -> Case:
    """Each rank has read the case itself. The numbers that steer a run become rank 0's."""
    changes = case.changes_since(agreed(comm, case.identity))
    for rank, differences in enumerate(comm.allgather(changes)):
        if differences:
            raise InputError(
                f"rank {rank} has read another case than rank 0: {'; '.join(differences)}. "
                "If you have just edited a file, another host may not have seen the change yet"
            )
    parts = {name: getattr(case, name) for name in ("parameters", "solver", "output", "analysis")}
    case = replace(case, domain=agreed_domain(comm, case.domain), **agreed(comm, parts))
    timing = agreed(comm, case.time and replace(case.time, step=None))
    return replace(case, time=timing and case.time and replace(timing, step=case.time.step))


def _earlier_result(
    command: str, case: Case, request: Request, comm: Comm, folder: Folder, log: Log
) -> tuple[Case, Checkpoint | None]:
    """The case as it goes on, and the checkpoint to resume from. Any other result must be one that
    may be replaced.
    """
    if request.overwrite and request.resume:
        raise InputError("--overwrite and --resume contradict each other; give one")
    if not on_root(comm, folder.path.exists):
        return case, None
    on_root(comm, folder.lock)
    checkpoint = newest_checkpoint(folder.path, comm, log.warn) if request.resume else None
    if not checkpoint:
        on_root(comm, lambda: folder.require_free(command, request.resume, request.overwrite))
    elif (earlier := checkpoint.record["command"]) != command:
        raise InputError(f"{folder.path} holds a result of 'parspec {earlier}', not of '{command}'")
    else:
        scheme = checkpoint.record["identity"].get("time.scheme")
        if case.time and scheme in ("euler", "bdf2") and "scheme" not in case.document["time"]:
            case = with_scheme(case, scheme)  # the default depends on the step, and on the release
        require_same_model(checkpoint, case)
        if request.start_from:
            log.say("--from is not used, since there is a checkpoint to resume from")
    on_root(comm, lambda: require_free_records(folder.path, [own.name for own in case.records]))
    return case, checkpoint


def _restore(model: Model, checkpoint: Checkpoint) -> None:
    if "scales" in checkpoint.record:
        model.scales.restore(checkpoint.record["scales"])
    else:  # format 1
        given_state(model, checkpoint.states[0].named())
    for name, counts in checkpoint.record.get("tallies", {}).items():
        own = model.counts[name]
        own.solves, own.iterations = counts["solves"], counts["iterations"]
        own.methods.update(counts["methods"])


def starting_fields(job: Job) -> dict[str, Array]:
    """Those of `--from`, on this grid. A result folder stands for its last snapshot."""
    given, comm, names = job.request.start_from, job.model.comm, job.model.case.scalar_names
    if given is None:
        return {}
    path = on_root(comm, lambda: (files.numbered(given / files.FIELDS) or [given])[-1])
    if on_root(comm, path.is_dir):
        raise InputError(f"--from {path}: this folder has no snapshots in {files.FIELDS}/")
    if on_root(comm, lambda: is_checkpoint(path)):
        read_checkpoint(path, comm)
    fields = read_interpolated(path, job.model.grid)
    job.log.say(f"starting from {path}")
    job.summary.outcome.started_from = str(path.absolute())
    stored = list(fields)[: list(fields).index("p")]
    for name in dict.fromkeys(stored + names):
        if (name in fields) != (name in names):
            fate = (
                f"its {name} is not used"
                if name in fields
                else f"{name} starts from the case's initial field"
            )
            job.log.warn(f"{path} and the case have different scalars: {fate}")
    return fields
