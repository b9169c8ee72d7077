"""What every solving command shares: the folder, the log, the summary, and ending well."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from parspec.analysis.diagnostics import profiles
from parspec.analysis.features import unseen_features
from parspec.arrays import Array
from parspec.case.schema import Case
from parspec.drivers.outcome import Outcome
from parspec.drivers.recorder import Recorder
from parspec.drivers.request import Request
from parspec.drivers.summary import summary_text
from parspec.errors import InputError, ParspecError
from parspec.linear.options import check_options
from parspec.linear.solver import Tally
from parspec.output import checkpoints, files, hdf5
from parspec.output.folder import Folder, earlier_summary, write_case
from parspec.output.format import Header
from parspec.output.log import Log, logged_warnings
from parspec.output.series import SeriesWriter
from parspec.output.xdmf import Index
from parspec.parallel import machine, runtime
from parspec.parallel import options as petsc
from parspec.parallel.aborting import describe_failure, ending_all, recording_aborts
from parspec.parallel.collective import agreed, largest, on_root
from parspec.parallel.ledger import LEDGER
from parspec.physics.model import Model, Tallies
from parspec.physics.state import State
from parspec.planning import room
from parspec.planning.memory import STEPPING, Workload


@contextmanager
def open_session(
    command: str, case: Case, request: Request, workload: Workload = STEPPING
) -> Iterator["Session"]:
    """An expected error is raised on all ranks, and recorded. Any other ends all ranks at once."""
    session = Session(command, case, request, workload)
    comm = session.comm
    options = on_root(comm, lambda: petsc.parse_options(request.petsc_options))
    solves = ["heat", "solute", *(scalar.label for scalar in case.scalars)]
    on_root(comm, lambda: check_options(options, case.solver.operator == "assembled", solves))
    with ExitStack() as stack:
        stack.callback(session.folder.unlock)
        stack.enter_context(petsc.petsc_options(options))
        stack.enter_context(petsc.log_view(comm, options))
        stack.enter_context(np.errstate(all="ignore"))  # fields are checked for NaN instead
        stack.enter_context(recording_aborts(lambda reason: session.record_failure(reason, True)))
        try:
            with ending_all(comm):
                with session.setting_up():
                    session.prepare()
                with session.model, LEDGER.timing("compute"):
                    yield session
        except BaseException as error:
            reason = (
                str(error) if isinstance(error, ParspecError) else describe_failure(comm, error)
            )
            session.record_failure(reason, comm.rank == 0)
            raise
        if unused := petsc.unused_options(options):
            session.log.warn(
                f"PETSc did not use {' '.join(unused)}. The options of a solve start with its "
                "prefix: " + ", ".join(f"-{name}_" for name in session.tallies)
            )


def _same_on_all(comm: runtime.Comm, case: Case) -> Case:
    """Each rank has read the case itself. The numbers that steer a run become rank 0's."""
    changes = case.changes_since(agreed(comm, case.identity))
    for rank, differences in enumerate(comm.allgather(changes)):
        if differences:
            raise InputError(
                f"rank {rank} has read another case than rank 0: {'; '.join(differences)}. "
                "If you have just edited a file, another host may not have seen the change yet"
            )
    parts = {name: getattr(case, name) for name in ("parameters", "domain", "solver", "output")}
    case = replace(case, **agreed(comm, parts))
    timing = agreed(comm, case.time and replace(case.time, step=None))
    return replace(case, time=timing and case.time and replace(timing, step=case.time.step))


class Session:
    model: Model

    def __init__(self, command: str, case: Case, request: Request, workload: Workload) -> None:
        self._workload = workload
        self.command, self.request = command, request
        self.comm = request.comm or runtime.MPI.COMM_WORLD
        self.case = _same_on_all(self.comm, case)
        self.started = time.monotonic()
        self.log = Log(self.comm.rank == 0, request.quiet, request.warns)
        self.folder = Folder(request.output, self.log.warn)
        self.tallies: Tallies = defaultdict(Tally)
        self.reached = Outcome()
        self.solver_details: dict[str, Any] = {}
        self.snapshots = 0
        #: The keys whose data the grid cannot see.
        self.unseen: list[str] = []
        self.checkpoint: checkpoints.Checkpoint | None = None
        self._begun, self._may_widen = False, True
        self._peak_memory = 0
        self._status: dict[str, str] = {}
        LEDGER.reset()

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        with runtime.stage("parspec setup"), LEDGER.timing("setup"):
            yield

    @contextmanager
    def writing(self) -> Iterator[None]:
        with runtime.stage("parspec output"), LEDGER.timing("output"):
            yield

    def _on_root(self, action: Callable[[], object]) -> None:
        on_root(self.comm, action)

    def prepare(self) -> None:
        """Everything that can be refused without touching an earlier result."""
        case, request, comm = self.case, self.request, self.comm
        if request.overwrite and request.resume:
            raise InputError("--overwrite and --resume contradict each other; give one")
        case.domain.require_planes(comm.size)
        room.require_room(case, comm, self._workload)
        if on_root(comm, request.output.exists):
            self._on_root(self.folder.lock)
            if request.resume:
                self.checkpoint = checkpoints.newest_checkpoint(request.output, comm, self.log.warn)
            if self.checkpoint:
                earlier = self.checkpoint.record["command"]
                if earlier != self.command:
                    raise InputError(
                        f"{request.output} holds a result of 'parspec {earlier}', not of "
                        f"'{self.command}'"
                    )
                checkpoints.require_same_model(self.checkpoint, case)
                if request.start_from:
                    self.log.say("--from is not used, since there is a checkpoint to resume from")
            else:
                self._on_root(self._require_free)
        self.model = Model(case, comm, self.tallies)
        self.recorder = Recorder(self.model, request.output, in_time=self.command == "run")
        self.model.also_close(self.recorder.close)
        self.recorder.require_free()
        if self.checkpoint:
            record = self.checkpoint.record
            self.reached = Outcome(**record["reached"])
            if "scales" in record:
                self.model.scales.restore(record["scales"])
            else:  # format 1
                self.model.given_state(self.checkpoint.states[0].named())

    def _require_free(self) -> None:
        self.folder.require_free(self.command, self.request.resume, self.request.overwrite)

    def starting_fields(self) -> dict[str, Array]:
        """Those of `--from`, on this grid. A result folder stands for its last snapshot."""
        given = self.request.start_from
        if given is None:
            return {}
        path = on_root(self.comm, lambda: (files.numbered(given / files.FIELDS) or [given])[-1])
        if on_root(self.comm, path.is_dir):
            raise InputError(f"--from {path}: this folder has no snapshots in {files.FIELDS}/")
        if on_root(self.comm, lambda: checkpoints.is_checkpoint(path)):
            checkpoints.read_checkpoint(path, self.comm)
        fields = hdf5.read_interpolated(path, self.model.grid)
        self.log.say(f"starting from {path}")
        self.reached.started_from = str(path.absolute())
        stored = list(fields)[: list(fields).index("p")]
        for name in dict.fromkeys(stored + self.case.scalar_names):
            if (name in fields) != (name in self.case.scalar_names):
                fate = (
                    f"its {name} is not used"
                    if name in fields
                    else f"{name} starts from the case's initial field"
                )
                self.log.warn(f"{path} and the case have different scalars: {fate}")
        return fields

    def begin(self) -> None:
        """Take the folder over, once the input is known to be good."""
        record = self.checkpoint.record if self.checkpoint else {}
        self.snapshots = record.get("snapshots", 0)
        for name, counts in record.get("tallies", {}).items():
            self.tallies[name].solves = counts["solves"]
            self.tallies[name].iterations = counts["iterations"]
            self.tallies[name].methods.update(counts["methods"])

        def take_over() -> None:
            folder, request = self.folder, self.request
            folder.lock()
            if self.checkpoint:
                folder.rewind(self.checkpoint.states[0].step, self.snapshots)
                # A kill may have come between a warning's line in the log and the next summary.
                earlier = earlier_summary(folder.path).get("warnings", [])
                self.log.warnings[:0] = earlier + logged_warnings(folder.path / files.LOG)
            else:
                self._require_free()
                folder.mark_start(self.command)
                folder.clear(keep_log=request.resume)
            self.log.attach(folder.path / files.LOG)
            write_case(folder.path, self.case)
            self._series = SeriesWriter(folder.path / files.SERIES)
            self._index = Index(folder.path, self.case.title)
            if self.checkpoint:
                self._index.write()

        with self.writing():
            self._on_root(take_over)
            if self.checkpoint:
                self.recorder.resume(self.checkpoint.states[0].step, record.get("records", {}))
        self._begun, self.log.on_warning = True, self._rewrite_summary
        self._introduce()
        self.examine_data(self.model)
        self.writer = hdf5.Writer(self.comm, self.folder.path, self.log.warn)

    def _introduce(self) -> None:
        case, ranks, say = self.case, self.comm.size, self.log.say
        title = f": {' '.join(case.title.split())}" if case.title else ""
        say(f"parspec {self.command}{title}")
        self.log.record(f"{datetime.now():%Y-%m-%d %H:%M:%S}, {json.dumps(runtime.versions())}")
        say(
            f"{' x '.join(map(str, case.domain.nodes))} nodes on {ranks} "
            f"rank{'s' * (ranks > 1)}, into {self.folder.path}"
        )
        say(f"operator: {case.solver.operator}, preconditioner: {case.solver.preconditioner}")
        for note in case.notes:
            self.log.warn(note)
        for remark in case.remarks:
            if self.command == "run" or not remark.startswith("automatic steps"):
                say(f"note: {remark}")

    def examine_data(self, model: Model) -> None:
        typical = dict(zip(model.case.scalar_names, model.scales.typical(), strict=True))
        with self.setting_up():
            warnings = on_root(self.comm, lambda: unseen_features(model.case, typical))
        for warning in warnings:
            if (key := warning.split()[0]) not in self.unseen:
                self.unseen.append(key)
                self.log.warn(warning)

    def add_row(self, row: dict[str, Any]) -> None:
        if self._may_widen:  # which writes, and so may fail
            self._may_widen = False
            self._on_root(lambda: self._series.add(row))
        elif self.comm.rank == 0:
            self._series.add(row)

    def flush(self, to_disk: bool = False) -> None:
        with self.writing():
            self._on_root(lambda: self._series.flush(to_disk))

    def write_snapshot(self, model: Model, state: State, **attributes: float) -> None:
        path = files.numbered_path(self.folder.path / files.FIELDS, self.snapshots)

        def index() -> None:
            self._index.add(path, Header(model.case.domain, state.names, state.time, state.step))
            self._index.write()
            self._series.flush()

        with self.writing():
            means = profiles(model, state) if model.case.output.profiles else {}
            small = {f"profile_{name}": mean for name, mean in means.items()}
            attributes["motionless"] = int(model.is_at_rest(state))
            self.writer.write(path, model.grid, state, small=small, more_attributes=attributes)
            self._on_root(index)
            self.recorder.save(if_cheap=True)
        self.snapshots += 1

    def record(self) -> dict[str, Any]:
        """The session's own part of a checkpoint's record."""
        tallies = {name: vars(tally) for name, tally in self.tallies.items()}
        return {
            "command": self.command,
            "snapshots": self.snapshots,
            "tallies": tallies,
            "reached": self.reached.entries(),
            "scales": self.model.scales.record(),
            "records": self.recorder.memory(),
        }

    def write_checkpoint(self, states: list[State], record: dict[str, Any]) -> Path:
        """The summary then says `interrupted`, which stays true if the run is killed."""
        self.flush(to_disk=True)
        with self.writing():
            self.recorder.save()
            path = checkpoints.write_checkpoint(
                self.writer, self.folder.path, self.model, states, self.record() | record
            )
        self._on_root(lambda: self.folder.mark_start(None))
        self.write_summary("interrupted")
        return path

    def write_summary(self, status: str) -> None:
        self._peak_memory = int(largest(self.comm, machine.peak_memory()))
        with self.writing():
            self._on_root(lambda: self._write_summary(status=status))

    def finish(self) -> None:
        self.flush()
        with self.writing():
            self.recorder.save()
        self.write_summary("finished")
        self._on_root(lambda: self.folder.mark_start(None))
        for name, tally in self.tallies.items():
            if tally.solves:
                self.log.say(
                    f"{name}: {tally.solves} solves, {tally.iterations} iterations, "
                    f"{' and '.join(tally.methods)}"
                )
        self.log.say(
            f"finished in {time.monotonic() - self.started:.1f} s; the result is in "
            f"{self.folder.path}"
        )

    def record_failure(self, message: str, responsible: bool) -> None:
        """Without the other ranks, which may be waiting elsewhere."""
        self.log.clear_bar()
        if not (self._begun and responsible):
            return
        with suppress(ParspecError):
            if self.comm.rank:  # which has neither the log nor the warnings of rank 0 alone
                self.log.attach(self.folder.path / files.LOG)
                self.log.warnings[:0] = earlier_summary(self.folder.path).get("warnings", [])
            self.log.record(f"error: {message}")
            self._write_summary(status="failed", error=message)
            if self.comm.rank == 0:
                self._series.flush()

    def _rewrite_summary(self) -> None:
        """On rank 0, which alone has written one. A failure shows at the next ordinary write."""
        if self._status:
            with suppress(ParspecError):
                self._write_summary(**self._status)

    def _write_summary(self, **status: str) -> None:
        self._status = status
        outcome: dict[str, Any] = {**status, "command": self.command, "ranks": self.comm.size}
        outcome["warnings"] = list(dict.fromkeys(self.log.warnings))
        outcome |= self.reached.entries() | {"peak_memory_bytes": self._peak_memory}
        text = summary_text(self.case, outcome, self.solver_details, self.tallies)
        files.write_whole(self.folder.path / files.SUMMARY, text)
