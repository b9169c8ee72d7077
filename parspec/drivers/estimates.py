"""`run --estimate-error`: the run again with steps half as long, and then also on finer grids.

With d and d₁ a diagnostic's last value in the first two runs, and q the order of the scheme,

    error of the steps = (d − d₁) / (1 − 2^−q)

`convergence.py` has the error of the grid.
"""

import math
import shutil
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from parspec.arrays import INDICES
from parspec.case.schema import Case
from parspec.drivers.convergence import finer_grids, grid_error
from parspec.drivers.prepare import Job
from parspec.drivers.report import can_estimate, headline
from parspec.drivers.request import Request
from parspec.errors import ParspecError
from parspec.formulas.expression import number, times
from parspec.output import files
from parspec.output.folder import earlier_summary
from parspec.parallel.collective import on_root
from parspec.parallel.deadlines import Stop
from parspec.parallel.timers import TIMERS
from parspec.physics.scales import ROUNDING
from parspec.stepping.automatic import LEAST_STEPS

#: Two errors of opposite sign may cancel, but each is known only roughly. This part of them stays.
_UNCANCELLED = 1 / 3
#: The folders of the repeats.
_REPEATS = "steps", "middle", "grid"


def _halved(case: Case) -> Case:
    """Automatic steps are halved by halving each of their limits."""
    given = case.timing("an estimate")
    longest = min(given.max_step, given.end / LEAST_STEPS, case.output.every)
    shorter = replace(
        given,
        step=given.step and times(number(0.5), given.step),
        cfl=given.cfl / 2,
        tolerance=given.tolerance / 2 ** (given.order + 1),
        max_step=longest / 2,
    )
    return replace(case, time=shorter, output=replace(case.output, every=math.inf), records=())


def _start(job: Job) -> Path | None:
    """The first snapshot, where the case's formulas would not give the same on another grid."""
    case = job.model.case
    formulas = (*case.flow.initial, *(scalar.initial for scalar in case.scalars))
    is_noisy = any(not formula.variables.isdisjoint(INDICES) for formula in formulas)
    first = files.numbered_path(job.folder.path / files.FIELDS, 0)
    return first if is_noisy or job.summary.outcome.started_from else None


def estimate_errors(job: Job, run: Callable[[Case, Request], Stop | None]) -> Stop | None:
    """Returns why it stopped early, if it did. The repeats can be resumed as any run can."""
    if not can_estimate(job):
        return None
    request, shorter = job.request, _halved(job.model.case)
    home = on_root(
        job.model.comm, lambda: files.unclaimed(job.folder.path / files.REPEATS, _is_ours)
    )
    found = [job.summary.outcome.diagnostics]
    try:
        for name, case in zip(_REPEATS, [shorter, *finer_grids(shorter)], strict=True):
            job.log.say(
                f"repeating it with steps half as long, at degree {list(case.domain.degrees)}"
            )
            left = request.wall_time and max(
                request.wall_time + job.started - time.monotonic(), 1e-3
            )
            own = Request(
                home / name,
                job.model.comm,
                not request.resume,
                request.resume,
                _start(job),
                left,
                quiet=True,
                warns=False,
                threads=request.threads,
            )
            with TIMERS.kept():
                if stop := run(case, own):
                    return stop
            found.append(
                on_root(job.model.comm, partial(earlier_summary, own.output))["diagnostics"]
            )
    except ParspecError as error:
        job.log.warn(f"there is no estimate of the error, since a repeat in {home} failed: {error}")
        return None
    on_root(job.model.comm, lambda: shutil.rmtree(home, ignore_errors=True))
    _compare(job, *found)
    return None


def _is_ours(folder: Path) -> bool:
    return folder.is_dir() and all(
        part.name in _REPEATS and (part / files.LOCK).exists() for part in folder.iterdir()
    )


def _compare(job: Job, *runs: dict[str, float]) -> None:
    order, parts = job.model.case.timing("an estimate").order, {}
    for name in runs[0].keys() & runs[1].keys() - {"spectral_tail"}:
        own, *repeats = (math.nan if run[name] is None else run[name] for run in runs)
        parts[name] = (own - repeats[0]) / (1 - 2.0**-order), grid_error(job.model.case, repeats)
    job.summary.outcome.error_estimates = {
        name: max(abs(sum(parts[name])), _UNCANCELLED * sum(map(abs, parts[name])))
        for name in runs[0]
        if name in parts
    }
    for name in (name for name in headline(job, runs[0]) if name in parts):
        steps, grid = map(abs, parts[name])
        if max(steps, grid) > ROUNDING * abs(runs[0][name]):
            cause = "the time step" if steps > grid else "the grid"
            both = ", and they partly cancel" * bool(
                math.prod(parts[name]) < 0 and min(steps, grid) > max(steps, grid) / 10
            )
            job.log.say(
                f"{name} errs by {steps:.1e} from the time step and {grid:.1e} from the grid: "
                f"{cause} dominates{both}"
            )
