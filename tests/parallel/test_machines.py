"""Machines unlike the one at hand, simulated within the test's own process."""

import errno
import fcntl
import math
import os
import time

import numpy as np
import pytest
from support import (
    any_ranks,
    assert_same_fields,
    convecting,
    example,
    execute,
    last_fields,
    python,
    save,
)

from parspec import InputError, ParspecError, Result, stack
from parspec.doctor.examine import examine
from parspec.output import hdf5
from parspec.parallel import deadlines, machine, signals
from parspec.parallel.runtime import MPI


def failing(code):
    def call(*arguments):
        raise OSError(code, os.strerror(code))

    return call


@any_ranks
def test_a_file_system_without_fallocate_locks_or_fsync(solve, monkeypatch, shared_path, capsys):
    expected = solve(convecting("imex2"))
    monkeypatch.setattr(os, "posix_fallocate", failing(errno.EBADF))
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, failing(errno.ENOLCK))
    part = solve(convecting("imex2"), steps=3)
    result = solve(convecting("imex2"), output=part.folder, resume=True)
    np.testing.assert_array_equal(last_fields(result), last_fields(expected))
    assert "has no locks" in result.summary["warnings"][0]
    examine(shared_path)
    report = MPI.COMM_WORLD.bcast(capsys.readouterr().out)
    assert "note room" in report and "note locks" in report and "read back right" in report


def test_hdf5_takes_no_lock_of_its_own(solve, monkeypatch):
    """Its locks are taken in C, where no mock reaches, so a real one stands in the way instead."""
    reserve, held = hdf5.files.reserve, []

    def reserve_and_lock(path, size):
        reserve(path, size)
        held.append(path.open("rb"))
        fcntl.flock(held[-1], fcntl.LOCK_SH)

    monkeypatch.setattr(hdf5.files, "reserve", reserve_and_lock)
    assert solve(convecting(end=0.004)).snapshots[-1]["T"].max() == pytest.approx(1)
    for file in held:
        file.close()


@any_ranks
def test_a_cartesian_communicator(solve, comm):
    ring = comm.Create_cart([comm.size])
    changes = {"domain.degree": 12, "time": {"end": 0.04, "step": 1e-3, "scheme": "imex2"}}
    changes["output.every"] = 1e-3
    result, plain = (solve(example("roll"), changes, comm=ranks) for ranks in (ring, comm))
    ring.Free()
    assert not [warning for warning in result.summary["warnings"] if "MPI-IO" in warning]
    for ours, theirs in zip(result.snapshots, plain.snapshots, strict=True):
        np.testing.assert_array_equal(ours["T"], theirs["T"])


@any_ranks
@pytest.mark.parametrize("alpha", [1, "where(x < 0.4, 1, 100)"])
def test_a_rank_whose_eigenvectors_have_other_signs(solve, comm, monkeypatch, alpha):
    svd = np.linalg.svd

    def flipped(matrix, **options):
        left, singular, right = svd(matrix, **options)
        signs = (-1.0) ** np.arange(len(singular))
        return left * signs, singular, signs[:, None] * right

    # An odd box, so that no earlier test has left its axes behind.
    changes = {"domain.x": [0, 1.0123], "domain.degree": 13, "flow.alpha": alpha, "time.end": 0.01}
    with monkeypatch.context() as patch:
        if comm.rank == comm.size - 1:
            patch.setattr(np.linalg, "svd", flipped)
        result = solve(example("roll"), changes)
    alone = result.folder.with_name(f"alone-{comm.rank}")
    assert_same_fields(
        result, solve(example("roll"), changes, output=alone, comm=MPI.COMM_SELF), 1e-8
    )


@any_ranks
def test_a_rank_whose_functions_round_otherwise(solve, comm):
    """Here one more step, or an earlier switch, on one rank would leave the others waiting."""
    error = 1e-3 * (comm.rank > 0)
    changes = {"time.end": lambda: 0.012 + error, "time.step": lambda t: 0.004 - error}
    assert list(solve(convecting(), changes).series["time"]) == [0, 0.004, 0.008, 0.012]


@any_ranks
def test_ranks_that_read_different_cases_are_refused(solve, comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(InputError, match=r"rank 1 has read another case.*parameters\.Ra"):
        solve(convecting(), {"Ra": comm.rank})


@any_ranks
@pytest.mark.parametrize("always", [False, True])
def test_a_bad_write_is_repeated_or_refused_but_never_published(
    solve, comm, monkeypatch, shared_path, always
):
    fill, expected = hdf5._fill, solve(convecting(end=0.004))

    def spoiling(path, grid, fields, together):
        if comm.rank == comm.size - 1 and (together or always):
            fields = {**fields, "T": fields["T"] + 1e-15}
        fill(path, grid, fields, together)

    monkeypatch.setattr(hdf5, "_fill", spoiling)
    if always:
        with pytest.raises(ParspecError, match="does not read back"):
            solve(convecting(end=0.004), output=shared_path / "out")
        assert not list(shared_path.glob("out/fields/*.h5"))
    else:
        result = solve(convecting(end=0.004))
        np.testing.assert_array_equal(last_fields(result), last_fields(expected))
        was_together = comm.size > 1 and hdf5.is_parallel()
        assert any("read back" in text for text in result.summary["warnings"]) == was_together


@pytest.mark.parametrize("command", ["run", "steady", "stability"])
@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("", ""),
    ],
)
def test_the_memory_of_the_job_is_the_limit(
    solve, monkeypatch, tmp_path, membership, file, command
):
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "own")
    (tmp_path / "own").write_text(membership)
    if file:
        (tmp_path / file).parent.mkdir(parents=True)
        (tmp_path / file).write_text("1048576000\n")
    else:
        monkeypatch.setenv("SLURM_MEM_PER_CPU", "500")
        monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    with pytest.raises(InputError, match=r"GB of memory.*job.* 1\.05 GB"):
        solve(example("box3d"), {"domain.degree": 200}, command)


def test_only_an_interactive_shell_leaves_its_step(monkeypatch):
    step = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "SLURM_TASK_PID": os.getpid()}
    for name, value in (step | {"SLURM_PTY_PORT": 1234}).items():
        monkeypatch.setenv(name, str(value))
    assert stack.launched() == (4, 0)
    monkeypatch.setattr(os, "getpgrp", lambda: -1)
    assert stack.launched() == (1, 0)


@pytest.mark.parametrize(
    ("ends_in", "answer", "stop"),
    [
        (-900, "1:00:00", None),
        (5, "1-00:00:00", None),
        (5, "UNLIMITED", None),
        (5, "0:05", deadlines.Stop.WALL_TIME),
    ],
)
def test_slurm_is_asked_again_before_stopping(monkeypatch, tmp_path, comm, ends_in, answer, stop):
    (tmp_path / "squeue").write_text(f"#!/bin/sh\necho {answer}\n")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + ends_in))
    assert deadlines.Deadlines(comm, time.monotonic(), None, math.inf).poll().stop == stop


@pytest.mark.parametrize("suspended", [False, True])
def test_a_suspension_is_not_taken_for_a_long_step(monkeypatch, comm, suspended):
    now = time.monotonic()
    voter = deadlines.Deadlines(comm, now, 4000, math.inf)
    monkeypatch.setattr(deadlines.time, "monotonic", lambda: now + 3000)
    with signals.catching():
        if suspended:
            signals.signal.raise_signal(signals.signal.SIGCONT)
        assert bool(voter.poll().stop) != suspended


def test_the_summary_lists_every_warning_across_a_resume(solve):
    case, changes = convecting(), {"time.cfl": 0.1, "heat.initial": "noise(1)", "flow.inertia": 1}
    part = solve(case, changes, steps=3, petsc_options="-odd")
    first = part.summary["warnings"]
    for words in ("time.cfl has no effect", "too coarse", "did not use -odd"):
        assert sum(words in text for text in first) == 1
    solve(case, changes, output=part.folder, resume=True, petsc_options="-even")
    *earlier, last = Result(part.folder).summary["warnings"]
    assert earlier == first and "-even" in last


def test_a_step_with_few_cpus_has_the_memory_of_all_that_the_job_has(monkeypatch):
    for name, value in {
        "MEM_PER_CPU": 10,
        "CPUS_ON_NODE": 1,
        "JOB_CPUS_PER_NODE": "6(x12),4",
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert machine.memory_limit(1) == (60 * 2**20, "the SLURM job has")


def test_hyperthreads_get_no_threads_of_their_own(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setattr(machine, "usable_cores", lambda: {"0,8", "1,9"})
    assert machine.default_threads() == 2


@pytest.mark.parametrize("binding", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "cores"}])
def test_openmp_binds_only_its_own_threads(tmp_path, binding):
    ask = "import os, parspec.parallel.runtime; print(len(os.sched_getaffinity(0)))"
    done = execute(python("-c", ask), tmp_path, env=binding)
    assert int(done.stdout) == len(os.sched_getaffinity(0))


@pytest.mark.parametrize(
    ("first", "level"),
    [
        (
            "from parspec.cli.main import main; sys.argv[1:] = ['check', 'c.toml']; main()",
            "FUNNELED",
        ),
        ("import parspec.parallel.runtime", "SERIALIZED"),
        (
            "import mpi4py; mpi4py.rc(thread_level='multiple'); import parspec.parallel.runtime",
            "MULTIPLE",
        ),
    ],
)
def test_mpi_is_not_asked_for_concurrent_calls_unless_by_the_user(tmp_path, first, level):
    save(convecting(), tmp_path)
    ask = f"from mpi4py import MPI; print(MPI.Query_thread() == MPI.THREAD_{level})"
    done = execute(python("-c", f"import sys; {first}; {ask}"), tmp_path)
    assert done.stdout.split()[-1] == "True"
