"""The doctor's round, which ends with a small run on all ranks and on each alone."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from parspec import examples
from parspec.case.load import load_case
from parspec.doctor.disk import examine_disk
from parspec.doctor.finding import Finding
from parspec.doctor.libraries import examine_libraries
from parspec.drivers.request import Request
from parspec.drivers.run import run_case
from parspec.errors import InputError, ParspecError
from parspec.output import files
from parspec.output.result import Result
from parspec.parallel.collective import on_all, on_root
from parspec.parallel.runtime import MPI, Comm

#: Far above the trial's error in space, and above the tolerance of its solves.
_MOST_ERROR, _MOST_DISAGREEMENT = 1e-4, 1e-6


def examine(given: Path | None) -> None:
    comm = MPI.COMM_WORLD

    def tell(findings: Iterable[Finding]) -> None:
        for finding in findings:
            if comm.rank == 0:
                print(finding, flush=True)

    def make_folder() -> Path:
        if given and not given.is_dir():
            raise InputError(f"{given} is not a folder. Name one that exists")
        home = given or Path("." if os.access(".", os.W_OK) else tempfile.gettempdir())
        with files.writing(home):
            return home / Path(tempfile.mkdtemp(".out", "doctor-", home)).name

    tell(examine_libraries(comm))
    folder = on_root(comm, make_folder)
    try:
        tell(examine_disk(comm, folder))
        tell(_trial_runs(comm, folder))
    finally:
        on_root(comm, lambda: shutil.rmtree(folder, ignore_errors=True))


def _trial_runs(comm: Comm, folder: Path) -> Iterator[Finding]:
    def temperature(ranks: Comm, name: str, degree: int) -> tuple[float, np.ndarray]:
        changes = [("domain.degree", [20, degree]), ("time.end", 0.1)]
        case = load_case(examples.paths()["paper-space"], changes)
        run_case(case, Request(folder / name, ranks, quiet=True, warns=False))
        last = on_root(ranks, lambda: Result(folder / name).snapshots[-1])
        return on_all(ranks, lambda: (abs(float(last.evaluate("T", 0.0, 0.5)) - 0.3), last["T"]))

    degree = max(20, comm.size)
    error, together = temperature(comm, "together", degree)
    _, alone = on_all(comm, lambda: temperature(MPI.COMM_SELF, f"rank-{comm.rank}", degree))
    errors, differences = np.transpose(comm.allgather((error, np.abs(alone - together).max())))
    advice = "Suspect the BLAS: try another, or set OPENBLAS_CORETYPE"
    if not differences.max() < _MOST_DISAGREEMENT:
        raise ParspecError(
            f"the ranks disagree: on its own, rank {np.argmax(differences)} gets a result that "
            f"differs by {differences.max():.2g} from that of all together. {advice}"
        )
    if not errors.max() < _MOST_ERROR:
        raise ParspecError(f"a trial run is wrong by {errors.max():.2g}. {advice}")
    yield Finding(
        "solver", f"a trial run was solved, written and read back, with an error of {error:.0e}"
    )
    if comm.size > 1:
        yield Finding("ranks", f"each alone agrees with all together to {differences.max():.0e}")
