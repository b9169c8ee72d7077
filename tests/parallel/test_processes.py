"""Ranks, signals and failures, through real processes."""

import os
import pty
import select
import signal
import time

import numpy as np
import pytest
from support import (
    assert_same_fields,
    cli,
    convecting,
    decaying_wave,
    example,
    execute,
    finish,
    python,
    save,
    script,
    slow,
    start,
    the_message,
)

from parspec import Result


def endless(folder):
    case = example("roll") | {
        "time": {"end": 1e4, "step": 1e-3, "scheme": "imex2"},
        "output": {},
    }
    case["domain"]["degree"] = 12
    return save(case, folder)


def started(folder, ranks=1, **streams):
    process = start(
        python("-m", "parspec", "run", "c.toml", "--resume", ranks=ranks), folder, **streams
    )
    deadline = time.monotonic() + 60
    while not (folder / "c.out" / "summary.json").exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)
    return process


@pytest.mark.parametrize("ranks", [slow(2), 3, slow(4)])
@pytest.mark.parametrize("preconditioner", ["auto", "block"])
@pytest.mark.sampled
def test_results_do_not_depend_on_the_ranks(solve, tmp_path, ranks, preconditioner):
    case = convecting(end=0.012)
    if preconditioner == "auto":  # in 3D, and with one plane for most ranks
        case["domain"] |= {"z": [0, 1], "degree": [7, 6, 4]}
        case["flow"]["force"].insert(0, "C*z")
    done = cli(
        "run",
        save(case, tmp_path),
        "--set",
        f"solver.preconditioner={preconditioner}",
        cwd=tmp_path,
        ranks=ranks,
    )
    parallel, serial = Result(tmp_path / "c.out"), solve(case)
    assert_same_fields(parallel, serial, 1e-8)
    np.testing.assert_array_equal(parallel.snapshots[0]["C"], serial.snapshots[0]["C"])
    assert parallel.summary["diagnostics"] == pytest.approx(serial.summary["diagnostics"], abs=1e-7)
    assert parallel.summary["ranks"] == ranks
    assert done.stdout.count("finished in") == 1 and "\033[" not in done.stdout


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("heat.difusivity=1", "Did you mean"),
        ("domain.degree=[9, 2]", "at most 3 ranks"),
        ("heat.diffusivity=0.9-y", "must be above 0"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(tmp_path, change, message):
    done = cli(
        "run", save(convecting(), tmp_path), "--set", change, cwd=tmp_path, ranks=4, status=2
    )
    assert message in the_message(done)


def test_a_nan_on_one_rank_ends_all_and_keeps_the_output(tmp_path):
    source = "heat.source=where(y > 0.9, sqrt(1.3 - T), 0) + 20"
    done = cli(
        "run", save(convecting("imex2"), tmp_path), "--set", source, cwd=tmp_path, ranks=3, status=1
    )
    assert "heat.source must be a finite number" in the_message(done) and "Try" in done.stderr
    result = Result(tmp_path / "c.out")
    assert result.summary["status"] == "failed" and np.isfinite(result.snapshots[-1]["T"]).all()


@pytest.mark.sampled
@pytest.mark.parametrize("error", ["ZeroDivisionError", "SystemExit", "parspec.SolverError"])
def test_an_exception_on_one_rank_ends_all(tmp_path, error):
    text = f"""
def source(t, T):
    if rank == 1 and t > 0.021:
        raise {error}
    return 0 * T
parspec.run("c.toml", set={{"heat.source": source}})
"""
    save(convecting(), tmp_path)
    done = script(tmp_path, text, ranks=3, status=1)
    assert f"rank 1 failed: {error.removeprefix('parspec.')}" in done.stderr
    result = Result(tmp_path / "c.out")
    assert result.summary["status"] == "failed" and result.snapshots[-1].time == 0.02


def test_groups_of_ranks_run_their_own_cases_with_functions(solve, tmp_path):
    text = """
group = rank // 2
force = [0, lambda T, C, Ra: Ra * (T + 0.3 * C)]
changes = {"Ra": 100 + group, "flow.force": force}
parspec.run("c.toml", f"group-{group}", comm=MPI.COMM_WORLD.Split(group), set=changes)
"""
    save(convecting(end=0.008), tmp_path)
    script(tmp_path, text, ranks=3)
    for group in (0, 1):
        result = Result(tmp_path / f"group-{group}")
        assert result.summary["ranks"] == 2 - group
        assert_same_fields(result, solve(tmp_path / "c.toml", {"Ra": 100 + group}), 1e-9)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "ranks"), [("SIGUSR1", 1), ("SIGTERM", 1), ("SIGINT", 1), ("SIGUSR1", 2)]
)
def test_a_signal_gives_a_checkpoint_and_status_75(tmp_path, name, ranks):
    endless(tmp_path)
    process = started(tmp_path, ranks)
    process.send_signal(getattr(signal, name))
    done = finish(process)
    assert done.returncode == 75 and f"stopped by {name}" in done.stdout
    summary = Result(tmp_path / "c.out").summary
    assert summary["status"] == "interrupted"
    assert (tmp_path / "c.out" / "checkpoints" / f"{summary['steps']:06d}.h5").exists()


def test_a_signal_to_one_rank_stops_all(tmp_path):
    text = """
import os, signal
def source(t, T):
    if rank == 1 and t == 0.005:
        os.kill(os.getpid(), signal.SIGTERM)
    return 0 * T
assert parspec.run("c.toml", set={"heat.source": source}).summary["steps"] == 5
"""
    endless(tmp_path)
    assert "stopped by SIGTERM" in script(tmp_path, text, ranks=2).stdout


def test_the_wall_time_and_the_end_of_a_slurm_job_stop_a_run(tmp_path):
    name = endless(tmp_path)
    assert (
        "stopped by the wall time"
        in cli("run", name, "--wall-time", "2s", cwd=tmp_path, ranks=2, status=75).stdout
    )
    ending = {"SLURM_JOB_END_TIME": str(int(time.time()) + 11)}
    assert (
        "stopped by the wall time"
        in cli("run", name, "--resume", cwd=tmp_path, status=75, env=ending).stdout
    )


def test_a_folder_takes_one_run_at_a_time_and_a_killed_one_lets_go(tmp_path):
    name = endless(tmp_path)
    process = started(tmp_path)
    try:
        assert "another run" in the_message(cli("run", name, "--overwrite", cwd=tmp_path, status=2))
    finally:
        process.kill()
        finish(process)
    cli("run", name, "--resume", "--steps", 1, cwd=tmp_path, status=75)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_bar_with_the_time_left(tmp_path, ranks):
    endless(tmp_path)
    ours, theirs = pty.openpty()
    process, shown = started(tmp_path, ranks, stdout=theirs), b""
    os.close(theirs)
    deadline = time.monotonic() + 20
    while b"left" not in shown and time.monotonic() < deadline:
        shown += os.read(ours, 1000) if select.select([ours], [], [], 1)[0] else b""
    process.send_signal(signal.SIGUSR1)
    finish(process)
    os.close(ours)
    assert b"left" in shown and b"\r[---" in shown
    assert "\r" not in (tmp_path / "c.out" / "run.log").read_text()


def test_no_room_to_write_is_an_error_that_leaves_the_last_checkpoint_good(solve, tmp_path):
    """A limit on the size of files stands in for the full disk, which would need root to set up."""
    text = """
import resource, sys
parspec.run("c.toml", steps=3)
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
try:
    parspec.run("c.toml", resume=True)
except parspec.ParspecError as error:
    sys.exit(f"{error}")
"""
    save(convecting(), tmp_path)
    assert "quota is full" in script(tmp_path, text, ranks=2, status=1).stderr
    assert not any(tmp_path.rglob("*.partial"))
    resumed = solve(convecting(), output=tmp_path / "c.out", resume=True)
    assert "step 3\n" in (resumed.folder / "run.log").read_text()
    assert_same_fields(resumed, solve(convecting()), 1e-9)


def test_a_folder_that_cannot_be_written_is_an_error(tmp_path):
    done = cli(
        "run", save(convecting(), tmp_path), "-o", "c.toml/out", cwd=tmp_path, ranks=2, status=1
    )
    assert "cannot write c.toml/out" in the_message(done)


def test_log_view_names_our_stages(tmp_path):
    output = cli(
        "run", save(convecting(end=0.004), tmp_path), "--", "-log_view", cwd=tmp_path, ranks=2
    ).stdout
    for name in ("parspec setup", "parspec stepping", "parspec output", "parspec heat"):
        assert name in output


def test_an_options_file_and_the_formats_of_log_view_work_as_in_any_petsc_program(tmp_path):
    (tmp_path / "options").write_text(
        "# ours\n-heat_ksp_type bcgs\n-log_view :f:ascii_flamegraph\n"
    )
    words = ["--", "-heat_ksp_type", "cg", "-options_file", "options"]
    done = cli("run", save(convecting(end=0.004), tmp_path), *words, cwd=tmp_path)
    assert "bcgs with tensor" in done.stdout and "did not use" not in done.stderr
    stacks = (tmp_path / "f").read_text().splitlines()
    assert all(line.rpartition(" ")[2].isdigit() for line in stacks)
    assert any("parspec heat;KSPSolve" in line for line in stacks)
    words[-1] = "none"
    assert "no such file" in the_message(cli("run", "c.toml", *words, cwd=tmp_path, status=2))


@pytest.mark.parametrize(
    ("changes", "env", "is_loaded"),
    [
        ([], {}, False),
        (["--set", "solver.preconditioner=low-order"], {}, True),
        ([], {"PETSC_OPTIONS": "-heat_ksp_type cg"}, True),
    ],
)
def test_a_lone_run_loads_petsc_only_if_it_needs_it(tmp_path, changes, env, is_loaded):
    name = save(decaying_wave("imex2", 0.01, 10), tmp_path)
    ask = "from parspec.cli.main import main, sys; main(); print('petsc4py.PETSc' in sys.modules)"
    said = execute(python("-c", ask, "run", name, *changes), tmp_path, env=env).stdout
    assert said.split()[-1] == str(is_loaded)
    summary = Result(tmp_path / "c.out").summary
    assert ("direct" in str(summary["solver"]["heat"])) != is_loaded
