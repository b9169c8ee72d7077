"""Strong and weak scaling studies. This process starts no MPI: it launches each point."""

import json
import math
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from parspec.case.domain import Domain
from parspec.case.load import with_degrees
from parspec.case.schema import Case
from parspec.errors import InputError, ParspecError
from parspec.output import files
from parspec.output.folder import Folder, write_case
from parspec.output.series import SeriesWriter
from parspec.parallel.timers import PARTS
from parspec.stack import SLEEPING_BLAS, launched

TABLE, PICTURE = "scaling.csv", "scaling.png"
_TRAFFIC = "bytes", "messages", "reductions"


class Study(NamedTuple):
    ranks: list[int]
    weak: bool
    steps: int
    repeats: int
    launcher: str | None
    timeout: float
    petsc_options: list[str]
    threads: int = 1


def work(domain: Domain) -> float:
    """A step's flops, but for a factor: N^(d+1) with N nodes along each of d axes."""
    return float(math.prod(domain.nodes) * sum(domain.nodes))


def weak_case(case: Case, ratio: float) -> Case:
    """The case on a grid that has `ratio` times the work."""
    domain, factor = case.domain, ratio ** (1 / (case.domain.dimension + 1))
    counts = zip(domain.nodes, domain.elements, domain.periodic, strict=True)
    return with_degrees(
        case, [round(nodes / n * factor) - (not wraps) for nodes, n, wraps in counts]
    )


def study_cases(case: Case, ranks: list[int], weak: bool) -> dict[int, Case]:
    return {count: weak_case(case, count / ranks[0]) if weak else case for count in ranks}


def run_study(case: Case, study: Study, folder: Path, overwrite: bool) -> None:
    if launched()[0] > 1:
        raise InputError(
            "'parspec scaling' starts the ranks itself: run it without mpiexec or srun"
        )
    case.timing("a scaling study")
    cases = study_cases(case, study.ranks, study.weak)
    for ranks, point in cases.items():
        point.domain.require_planes(ranks)
    if (folder / TABLE).exists() and not (folder / TABLE).read_bytes().startswith(b"ranks,nodes,"):
        raise InputError(f"{folder / TABLE} is in the way. Choose another folder with -o")
    if (folder / TABLE).exists() and not overwrite:
        raise InputError(
            f"{folder} holds a study already. Use -o for another folder, or --overwrite to "
            "replace it"
        )
    for ranks in cases:
        Folder(folder / f"ranks-{ranks}", print).require_free("scaling", overwrite=overwrite)
    with files.writing(folder):
        (folder / TABLE).unlink(missing_ok=True)
    table, rows = SeriesWriter(folder / TABLE), list[dict[str, Any]]()
    kind = "weak" if study.weak else "strong"
    print(
        f"{kind} scaling: ms a step, the median of {study.repeats} x {study.steps} steps "
        "after a warm-up; and what the busiest rank sends in a step"
    )
    print(
        f"{'ranks':>6}{'nodes':>14}"
        + "".join(f"{name:>14}" for name in ("total", *PARTS))
        + "  speed-up  efficiency"
        + "".join(f"{name:>12}" for name in _TRAFFIC)
    )
    for ranks, point in cases.items():
        figures = time_point(point, ranks, study, folder / f"ranks-{ranks}")
        timed = sorted(figures["batches"][1:], key=lambda batch: sum(batch.values()))
        parts, totals = timed[(len(timed) - 1) // 2], [sum(batch.values()) for batch in timed]
        seconds = sum(parts.values())
        # In a weak study, the speed-up is in work done each second.
        speedup = (
            (rows[0]["total_s"] / seconds if rows else 1.0) * work(point.domain) / work(case.domain)
        )
        rows.append(
            {
                "ranks": ranks,
                "nodes": "x".join(map(str, point.domain.nodes)),
                "total_s": seconds,
                **{f"{part}_s": parts[part] for part in PARTS},
                "spread": (totals[-1] - totals[0]) / seconds,
                "speedup": speedup,
                "efficiency": speedup * study.ranks[0] / ranks,
                "oversubscribed": int(figures["oversubscribed"]),
                **figures["counts"],
                "threads": study.threads,
            }
        )
        table.add(rows[-1])
        table.flush()
        times = "".join(f"{1e3 * value:14.3f}" for value in (seconds, *parts.values()))
        mark = (
            f"  * more {'threads' if study.threads > 1 else 'ranks'} than cores"
            if figures["oversubscribed"]
            else ""
        )
        print(
            f"{ranks:6}{rows[-1]['nodes']:>14}{times}{speedup:10.2f}{rows[-1]['efficiency']:12.0%}"
            + "".join(f"{rows[-1][name]:12.4g}" for name in _TRAFFIC)
            + mark,
            flush=True,
        )
    from parspec.plots.studies import scaling  # matplotlib is slow to import

    picture = files.unclaimed(folder / PICTURE, files.is_our_picture)
    scaling(rows, PARTS, f"{case.title}, {kind} scaling".removeprefix(", "), picture)
    print(f"{folder / TABLE}\n{picture}")


def time_point(case: Case, ranks: int, study: Study, folder: Path) -> dict[str, Any]:
    # --mem=0 is all the memory of the job, however few of its CPUs this point takes.
    usual = "srun --kill-on-bad-exit --mem=0" if "SLURM_JOB_ID" in os.environ else "mpiexec"
    launcher = shlex.split(study.launcher or usual)
    if not launcher or not shutil.which(launcher[0]):
        raise ParspecError(
            f"cannot find the launcher {' '.join(launcher)!r}; name another with --launcher"
        )
    if Path(launcher[0]).name == "srun":
        launcher.insert(1, f"--cpus-per-task={study.threads}")
    with files.writing(folder):
        (folder / "input").mkdir(parents=True, exist_ok=True)
    write_case(folder / "input", case)
    arguments = [
        folder / "input" / files.CASE,
        folder,
        study.steps,
        1 + study.repeats,
        study.threads,
        *study.petsc_options,
    ]
    command = [
        *launcher,
        "-n",
        ranks,
        sys.executable,
        "-m",
        "parspec.cluster.timed_run",
        *arguments,
    ]
    # More ranks than cores are allowed, and marked. Open MPI 4 and 5 have to be told so.
    crowding = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    if study.threads > 1:  # they would bind each rank to one core
        crowding |= {
            "OMPI_MCA_hwloc_base_binding_policy": "none",
            "PRTE_MCA_hwloc_default_binding_policy": "none",
            **SLEEPING_BLAS,
        }
    with subprocess.Popen(
        list(map(str, command)),
        env=crowding | dict(os.environ),
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            _, complaints = process.communicate(timeout=study.timeout)
        except subprocess.TimeoutExpired:
            process.terminate()
            raise ParspecError(
                f"the point with {ranks} ranks took more than {study.timeout:g} s (--timeout)"
            ) from None
    if process.returncode:
        ours = [line[7:] for line in complaints.splitlines() if line.startswith("error: ")]
        kind = InputError if process.returncode == InputError.exit_status else ParspecError
        raise kind(
            f"the point with {ranks} ranks failed: {ours[0] if ours else complaints.strip()}"
        )
    for name in (files.FIELDS, files.CHECKPOINTS):  # they were written only to be timed
        for path in files.numbered(folder / name):
            path.unlink()
    return dict(json.loads((folder / "timing.json").read_bytes()))
