"""Fills in the scripts of `slurm/` for a case, and submits them."""

import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from parspec.case.load import load_case, with_parameter
from parspec.case.reader import to_seconds
from parspec.case.schema import Case
from parspec.case.variation import parse_variation
from parspec.checks.memory import (
    ORBIT,
    SPREAD,
    STARTED_BYTES,
    Footprint,
    Workload,
    memory_needed,
    peak_needed,
)
from parspec.cluster.scaling import study_cases
from parspec.data.files import bytes_held
from parspec.errors import InputError, ParspecError
from parspec.output import files
from parspec.output.folder import write_case

#: Within the result folder: the script, the case as it was submitted, and SLURM's logs.
JOB = "job"
_SCRIPT = "job.sbatch"
_DEFAULT_TIME = "1h"
#: The model is good to about a tenth, but a hard solve keeps more vectors, and MPI has buffers.
_MEMORY_MARGIN = 2.0
#: What an allocation or a step says of itself. A job that is submitted from within one would
#: inherit that as its own wishes. The exceptions say how to reach the cluster.
_OF_ALLOCATION = r"SLURM_(?!CONF|CLUSTERS$|MPI_TYPE$|JWT$)|SLURMD_|SRUN_|PMI_|PMIX_(?!MCA_)"
#: Options of sbatch by which users say for themselves how to use hyperthreads.
_OF_HYPERTHREADS = r"--hint|--threads-per-core|--ntasks-per-core|--extra-node-info|-B"


class BatchJob(NamedTuple):
    #: The case's file, and the words of its --set.
    case: str
    set: list[str]
    folder: Path
    start_from: Path | None
    ranks: int | None
    threads: int | None
    nodes: int | None
    time: str | None
    partition: str | None
    account: str | None
    sbatch: list[str]
    setup: list[str]
    array: str | None
    scaling: list[int] | None
    weak: bool
    petsc_options: list[str]
    #: With its flags.
    command: tuple[str, ...] = ("run",)


def _word(text: object) -> str:
    """Quoted for bash, on one line whatever it holds."""
    if str(text).isprintable():
        return shlex.quote(str(text))
    return (
        "$'"
        + "".join(
            chr(b) if (chr(b).isalnum() and b < 128) or b in b"/." else f"\\x{b:02x}"
            for b in str(text).encode(errors="surrogateescape")
        )
        + "'"
    )


def _words(items: list[str]) -> str:
    return f"({' '.join(map(_word, items))})"


def _directive(option: str) -> str:
    if not option.startswith("-") or not option.isprintable():
        raise InputError(f"{option!r} is not an sbatch option on one line, such as --mem=8G")
    name, sign, value = option.partition("=")
    if re.search(r"""[\s"'\\#]""", value):
        value = '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
    return f"#SBATCH {name}{sign}{value}"


def _minutes(limit: str) -> int:
    """0 is no limit."""
    if limit.strip().upper() in ("UNLIMITED", "INFINITE", "-1") or re.fullmatch("0[0:-]*", limit):
        return 0
    return int(limit) if limit.isdecimal() else math.ceil(to_seconds(limit) / 60)


def _given(job: BatchJob, *names: str) -> int | None:
    """The number that the user's own sbatch options give to one of these."""
    pattern = rf"(?:{'|'.join(names)})[= ]?(\d+)"
    found = [match for word in job.sbatch if (match := re.fullmatch(pattern, word.strip()))]
    return int(found[-1][1]) if found else None


def _completed(job: BatchJob) -> BatchJob:
    """With the counts that the user's own sbatch options imply, so that ours never conflict."""
    nodes, each = job.nodes or _given(job, "--nodes", "-N"), _given(job, "--ntasks-per-node")
    ranks, threads = _given(job, "--ntasks", "-n"), _given(job, "--cpus-per-task", "-c")
    for flag, ours, theirs in (("--ranks", job.ranks, ranks), ("--threads", job.threads, threads)):
        if ours and theirs and ours != theirs:
            raise InputError(f"{flag} is {ours}, but an option of --sbatch makes it {theirs}")
    ranks = max(job.scaling or [job.ranks or ranks or (nodes or 1) * (each or 1)])
    if each and nodes and not (nodes - 1) * each < ranks <= nodes * each:
        raise InputError(f"{ranks} ranks do not make {nodes} nodes with --ntasks-per-node={each}")
    nodes = math.ceil(ranks / each) if each else job.nodes
    return job._replace(ranks=ranks, nodes=nodes, threads=job.threads or threads or 1)


def _rehearsed(job: BatchJob, ranks: int) -> Footprint | None:
    """In another process, since MPI may not start on a login host, or not without --setup."""
    command = [sys.executable, "-m", "parspec.cluster.measure", str(job.case), str(ranks), *job.set]
    try:
        said = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
        return Footprint(*json.loads(said.splitlines()[-1]))
    except (subprocess.TimeoutExpired, IndexError, TypeError, ValueError):
        print("warning: the memory is only a guess: 'parspec check' fails here", file=sys.stderr)
        return None


def _memory(case: Case, job: BatchJob, ranks: int) -> str | None:
    """For each of its cores, unless the user has asked for memory in a way of their own."""
    if any(word.startswith("--mem") and "-bind" not in word for word in job.sbatch) or any(
        name.startswith("SBATCH_MEM_PER_") for name in os.environ
    ):
        return None
    points = [(case, ranks)]
    if job.scaling:
        points = [(point, n) for n, point in study_cases(case, job.scaling, job.weak).items()]
    is_small = all(SPREAD * memory_needed(*point) < STARTED_BYTES for point in points)
    is_small = is_small and not (case.unsteady_keys or case.data_files)  # whatever the grid
    found = None if is_small or job.command[0] != "run" else _rehearsed(job, points[0][1])
    workload = Workload(footprint=found) if job.command[0] == "run" else ORBIT
    needed = max(peak_needed(*point, workload) for point in points) + bytes_held()
    return f"{math.ceil(_MEMORY_MARGIN * needed / (job.threads or 1) / 2**20)}M"


def _settings(
    case: Case, job: BatchJob, asks_memory: bool
) -> tuple[str, dict[str, object], dict[str, str]]:
    """The template's name, its #SBATCH options and its variables."""
    if job.command[0] == "run":
        case.timing("a job")
    if job.weak and not job.scaling:
        raise InputError("--weak belongs to --scaling")
    if job.scaling and (job.ranks or job.start_from):
        raise InputError("--scaling takes neither --ranks nor --from")
    if job.start_from and not job.start_from.exists():
        raise InputError(f"--from {job.start_from}: there is no such file")
    job = _completed(job)
    ranks, is_hybrid = job.ranks or 1, job.threads != 1
    if job.nodes and job.nodes > ranks:
        raise InputError(f"{job.nodes} nodes need at least as many ranks, not {ranks}")
    if not job.weak:
        case.domain.require_planes(ranks)
    minutes = _minutes(job.time or _DEFAULT_TIME)
    folder = job.folder.absolute()
    name = re.sub(r"[^\w.-]+", "-", case.title or folder.stem, flags=re.ASCII).strip("-")[:40]
    directives: dict[str, object] = {
        "job-name": name or "parspec",
        "ntasks": ranks,
        "cpus-per-task": job.threads if is_hybrid else None,
        "time": f"{minutes // 60:02d}:{minutes % 60:02d}:00",
        "nodes": job.nodes,
        "partition": job.partition,
        "account": job.account,
        "mem-per-cpu": _memory(case, job, ranks) if asks_memory else None,
    }
    # SLURM may add CPUs for the sake of their memory, so the threads are always named.
    options = ["--weak"] * job.weak + ["--threads", str(job.threads)]
    options += ["--from", str(job.start_from.absolute())] if job.start_from else []
    variables = {
        "parspec": _words([sys.executable, "-m", "parspec"]),
        "command": _words(list(job.command)),
        "case_file": _word(folder / JOB / files.CASE),
        "folder": _word(folder),
        "options": _words(options + (["--", *job.petsc_options] if job.petsc_options else [])),
    }
    if job.scaling:
        return "scaling", directives, variables | {"ranks": ",".join(map(str, job.scaling))}
    # SLURM may send the signal up to a minute early, so a short job relies on parspec's own clock.
    directives["signal"] = f"USR1@{min(120, 6 * minutes or 120)}"
    if not job.array:
        return "run", directives, variables
    vary = parse_variation(job.array)
    if vary.is_range or len(set(vary.values)) < len(vary.values):
        raise InputError("--array takes a list of different values, as in Ra=50,100,200")
    for value in vary.values:
        with_parameter(case, vary.name, value)
    values = [repr(value).removesuffix(".0") for value in vary.values]
    directives["array"] = f"0-{len(values) - 1}"
    return (
        "array",
        directives,
        variables | {"parameter": _word(vary.name), "values": _words(values)},
    )


def script(case: Case, job: BatchJob, asks_memory: bool = True) -> str:
    template, directives, variables = _settings(case, job, asks_memory)
    lines = (Path(__file__).parent / "templates" / f"{template}.sbatch").read_text().splitlines()
    pending = {name: _directive(f"--{name}={value}") for name, value in directives.items() if value}
    if any(re.match(_OF_HYPERTHREADS, word.strip()) for word in job.sbatch):
        lines.remove("#SBATCH --threads-per-core=1")
    last = max(i for i, line in enumerate(lines) if line.startswith("#SBATCH"))
    result = []
    for i, line in enumerate(lines):
        name = line.removeprefix("#SBATCH --").partition("=")[0]
        if line.startswith("#SBATCH"):
            result.append(pending.pop(name, line))
        elif name in variables:
            result.append(f"{name}={variables[name]}")
        elif line.startswith("# module"):
            result += job.setup
        elif not line.startswith("# Copy it"):
            result.append(line)
        if i == last:
            result += [*pending.values(), *map(_directive, job.sbatch)]
    return "\n".join(result)


def submit(case: Case, job: BatchJob) -> str:
    """The job runs a copy of the case, so editing the original cannot disturb a requeue."""
    text, home = script(case, job), job.folder / JOB
    if not shutil.which("sbatch"):
        raise ParspecError(
            "there is no sbatch here. Submit on the cluster's login node, or look at the "
            "script with --dry-run"
        )
    if _is_queued(home):
        raise InputError(
            f"a job for {job.folder} is in the queue already. Cancel it, or choose another "
            "folder with -o"
        )
    has_progress = any(job.folder.glob(f"**/{files.CHECKPOINTS}/*.h5"))
    for earlier in (home / files.CASE, job.folder / files.CASE):
        before = load_case(earlier) if has_progress and earlier.exists() else case
        if changes := case.changes_since(before.identity):
            raise InputError(
                f"{job.folder} belongs to another run: {'; '.join(changes)}. "
                "Choose another folder with -o"
            )
    _write_job(home, case, text)
    done, note = _sbatch(home, text, job), ""
    if done.returncode and (plain := script(case, job, asks_memory=False)) != text:
        # Some clusters do not count memory, and refuse any request for it.
        note = f"\nIt asks for no memory, since sbatch refused that: {done.stderr.strip()}"
        _write_job(home, case, plain)
        done = _sbatch(home, plain, job)
    if done.returncode:
        raise ParspecError(f"sbatch refused {home / _SCRIPT}: {done.stderr.strip()}")
    number = done.stdout.strip().partition(";")[0]
    files.write_whole(home / "id", number)
    return (
        f"Submitted batch job {number}. Its script and SLURM's log are in {home}, "
        f"and the result will be in {job.folder}{note}"
    )


def _write_job(home: Path, case: Case, text: str) -> None:
    with files.writing(home):
        taken = [home / name for name in (_SCRIPT, files.CASE, "id") if (home / name).exists()]
        ours = f"/{JOB}/{files.CASE}".encode()  # the case that our script runs
        if taken and not (taken[0].name == _SCRIPT and ours in taken[0].read_bytes()):
            raise InputError(
                f"{taken[0]} is in the way, and is not from 'parspec submit'. Choose another "
                "folder with -o"
            )
        home.mkdir(parents=True, exist_ok=True)
    files.write_whole(home / _SCRIPT, text + "\n")
    write_case(home, case)


def _sbatch(home: Path, text: str, job: BatchJob) -> subprocess.CompletedProcess[str]:
    """SBATCH_ variables beat the script's own options, so those go on the command line too."""
    options = [
        word
        for line in takewhile(lambda line: line.startswith("#"), text.splitlines())
        if line.startswith("#SBATCH ")
        for word in shlex.split(line)[1:]
    ]
    if job.time is None:  # our default is no flag of the user's
        options.remove(next(word for word in options if word.startswith("--time=")))
    # From within `job`, SLURM's own logs land there, and no path has to survive its patterns.
    command = ["sbatch", "--parsable", *options, _SCRIPT]
    inherited = {
        name: value
        for name, value in os.environ.items()
        if "SLURM_JOB_ID" not in os.environ or not re.match(_OF_ALLOCATION, name)
    }
    try:
        return subprocess.run(
            command, cwd=home, env=inherited, capture_output=True, text=True, timeout=300
        )
    except subprocess.TimeoutExpired:
        raise ParspecError(
            "sbatch did not answer. Look with squeue before you submit again"
        ) from None


def _is_queued(home: Path) -> bool:
    try:
        command = ["squeue", "--noheader", f"--jobs={int((home / 'id').read_text())}"]
        return bool(subprocess.run(command, capture_output=True, timeout=60).stdout.strip())
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return False
