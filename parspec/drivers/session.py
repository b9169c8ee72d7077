"""What every solving command shares: the folder, the log, the summary, and ending well."""

import json
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from parspec.analysis.diagnostics import profiles
from parspec.case.expression import Array
from parspec.case.schema import Case
from parspec.drivers import cost
from parspec.drivers.request import Request
from parspec.drivers.summary import summary_text
from parspec.errors import InputError, ParspecError
from parspec.linear.options import check_options
from parspec.linear.solver import Tally
from parspec.output import checkpoints, files, hdf5
from parspec.output.folder import Folder, write_case
from parspec.output.format import Header
from parspec.output.log import Log
from parspec.output.series import SeriesWriter
from parspec.output.xdmf import Index
from parspec.parallel import runtime
from parspec.parallel.collective import largest, on_root
from parspec.parallel.ledger import LEDGER
from parspec.physics.model import Model, Tallies
from parspec.physics.state import State


@contextmanager
def open_session(command: str, case: Case, request: Request) -> Iterator["Session"]:
    """An expected error is raised on all ranks, and recorded. Any other ends all ranks at once."""
    session = Session(command, case, request)
    options = runtime.parse_options(request.petsc_options)
    check_options(options, assembled=case.solver.operator == "assembled")
    with ExitStack() as stack:
        stack.callback(session.folder.unlock)
        stack.enter_context(runtime.petsc_options(options))
        stack.enter_context(runtime.log_view(session.comm, options))
        stack.enter_context(np.errstate(all="ignore"))  # fields are checked for NaN instead
        try:
            with session.setting_up():
                session.prepare()
            with session.model, LEDGER.timing("compute"):
                yield session
        except ParspecError as error:
            session.record_failure(str(error), session.comm.rank == 0)
            raise
        except Exception as error:
            message = f"rank {session.comm.rank} failed: {type(error).__name__}: {error}"
            session.record_failure(message, True)
            if session.comm.size == 1:
                raise
            print(
                f"{traceback.format_exc()}error: {message}\n{UNEXPECTED}",
                file=sys.stderr,
                flush=True,
            )
            session.comm.Abort(1)
        if unused := runtime.unused_options(options):
            session.log.warn(
                f"PETSc did not use {' '.join(unused)}. The options of a solve start with its "
                "prefix: " + ", ".join(f"-{name}_" for name in session.tallies)
            )


UNEXPECTED = (
    "What was written is whole. If the traceback ends in a function of yours, mend that; if memory "
    "ran out, lower the degree; otherwise run 'parspec doctor', and report this as a bug."
)


class Session:
    model: Model

    def __init__(self, command: str, case: Case, request: Request) -> None:
        self.command, self.case, self.request = command, case, request
        self.comm = request.comm or runtime.MPI.COMM_WORLD
        self.started = time.monotonic()
        self.log = Log(self.comm.rank == 0, request.quiet, request.warns)
        self.folder = Folder(request.output, self.log.warn)
        self.tallies: Tallies = defaultdict(Tally)
        #: What the summary says of the state reached so far.
        self.reached: dict[str, Any] = {"time": 0.0, "steps": 0, "diagnostics": {}}
        self.solver_details: dict[str, Any] = {}
        self.snapshots = 0
        self.checkpoint: checkpoints.Checkpoint | None = None
        self._begun = False
        self._peak_memory = 0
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
        cost.require_room(case, comm)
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
        self.reached["started_from"] = str(path.absolute())
        for name in "TC":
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
            self.tallies[name].solves, self.tallies[name].iterations = (
                counts["solves"],
                counts["iterations"],
            )
            self.tallies[name].methods.update(counts["methods"])

        def take_over() -> None:
            folder, request = self.folder, self.request
            folder.lock()
            if self.checkpoint:
                folder.rewind(self.checkpoint.states[0].step, self.snapshots)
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
        self._begun = True
        self._introduce()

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
        if ranks > 1 and not hdf5.is_parallel():
            self.log.warn(
                "this h5py has no MPI support, so ranks write in turn. The files are the same"
            )

    def add_row(self, row: dict[str, Any]) -> None:
        if self.comm.rank == 0:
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
            hdf5.write_state(path, model.grid, state, small=small, more_attributes=attributes)
            self._on_root(index)
        self.snapshots += 1

    def write_checkpoint(self, states: list[State], record: dict[str, Any]) -> Path:
        """The summary then says `interrupted`, which stays true if the run is killed."""
        self.flush(to_disk=True)
        tallies = {name: vars(tally) for name, tally in self.tallies.items()}
        common = {
            "command": self.command,
            "snapshots": self.snapshots,
            "tallies": tallies,
            "reached": self.reached,
        }
        with self.writing():
            path = checkpoints.write_checkpoint(
                self.folder.path, self.model, states, common | record
            )
        self._on_root(lambda: self.folder.mark_start(None))
        self.write_summary("interrupted")
        return path

    def write_summary(self, status: str) -> None:
        self._peak_memory = int(largest(self.comm, cost.peak_memory()))
        with self.writing():
            self._on_root(lambda: self._write_summary(status, {}))

    def finish(self) -> None:
        self.flush()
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
            self.log.attach(self.folder.path / files.LOG)
            self.log.record(f"error: {message}")
            self._write_summary("failed", {"error": message})
            if self.comm.rank == 0:
                self._series.flush()

    def _write_summary(self, status: str, more: dict[str, Any]) -> None:
        outcome = {"status": status, **more, "command": self.command, "ranks": self.comm.size}
        outcome |= self.reached | {"peak_memory_bytes": self._peak_memory}
        text = summary_text(self.case, outcome, self.solver_details, self.tallies)
        files.write_whole(self.folder.path / files.SUMMARY, text)
