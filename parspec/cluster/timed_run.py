"""Times batches of steps through the ordinary run loop. A launcher starts this on each rank.

    python -m parspec.cluster.timed_run CASE FOLDER STEPS BATCHES THREADS [PETSc options]

The first batch is the warm-up. Each batch ends with a snapshot, so that output is timed too.
The figures go to FOLDER/timing.json.
"""

import json
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parspec.case.load import load_case
from parspec.case.schema import Case
from parspec.checks.resources import is_crowded
from parspec.drivers.prepare import prepared
from parspec.drivers.request import Request
from parspec.drivers.run import Run
from parspec.errors import InputError, ParspecError
from parspec.observers.snapshots import Snapshots
from parspec.output import files
from parspec.parallel.collective import largest, on_root, total
from parspec.parallel.deadlines import Stop
from parspec.parallel.runtime import MPI
from parspec.parallel.timers import PARTS, TIMERS

_COUNTS = "flops", "bytes", "messages", "reductions"


def time_batches(case: Case, request: Request, steps: int, batches: int) -> dict[str, Any]:
    """Seconds a step for each part, as the mean over the ranks; and the largest counts."""
    case = replace(case, output=replace(case.output, every=float("inf")))
    with prepared("run", case, request) as job:
        comm, run, timings = job.model.comm, Run(job), []
        counts = np.zeros(len(_COUNTS))
        snapshots = Snapshots(run.checkpoints.context)
        for batch in range(batches):
            comm.Barrier()
            TIMERS.reset()
            if run.advance(steps) is not Stop.STEPS:
                raise InputError(
                    f"the run ended within the {steps * batches} steps to be timed. Raise "
                    "time.end, or lower --steps"
                )
            own = {**TIMERS.counts, "flops": TIMERS.flops}
            counts += [bool(batch) * own.get(name, 0) for name in _COUNTS]
            snapshots.write(job.model, run.stepper.states[0])
            seconds = total(comm, [TIMERS.seconds[part] for part in PARTS]) / (comm.size * steps)
            timings.append(dict(zip(PARTS, seconds.tolist(), strict=True)))
        run.close(Stop.STEPS)
        means = largest(comm, counts / (steps * (batches - 1))).tolist()
        return {
            "batches": timings,
            "counts": dict(zip(_COUNTS, means, strict=True)),
            "oversubscribed": is_crowded(comm, request.threads),
        }


def main(words: Sequence[str]) -> int:
    source, folder, steps, batches, threads, *petsc_options = words
    request = Request(
        Path(folder), overwrite=True, petsc_options=petsc_options, quiet=True, threads=int(threads)
    )
    try:
        figures = time_batches(load_case(source), request, int(steps), int(batches))
        on_root(
            MPI.COMM_WORLD,
            lambda: files.write_whole(request.output / "timing.json", json.dumps(figures)),
        )
    except ParspecError as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"error: {error}", file=sys.stderr, flush=True)
        return error.exit_status
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
