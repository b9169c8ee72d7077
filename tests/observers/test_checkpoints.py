import numpy as np
import pytest
from faults import kill_and_resume
from support import any_ranks, assert_same_fields, cli, convecting, example, last_fields, save, slow

from parspec import InputError, ParspecError, Result, Snapshot, SolverError


def checkpoints(result):
    return sorted((result.folder / "checkpoints").iterdir())


def assert_identical(result, other):
    np.testing.assert_array_equal(last_fields(result), last_fields(other))
    for name in ("series.csv", "fields.xdmf"):
        assert (result.folder / name).read_text() == (other.folder / name).read_text()


@any_ranks
@pytest.mark.parametrize("step", [0.004, "auto"])
@pytest.mark.parametrize(
    ("scheme", "preconditioner"),
    [("euler", "ilu"), ("bdf2", "auto"), ("imex2", "auto"), ("imex2", "low-order")],
)
def test_stop_and_resume_is_the_unbroken_run_bit_for_bit(
    solve, shared_path, scheme, preconditioner, step
):
    case = convecting(scheme, step, 0.02 if step == 0.004 else 0.001)
    changes = {"solver.preconditioner": preconditioner} | (
        {"time.tolerance": 1e-3} if step == "auto" else {}
    )
    for steps in (1, 2, None):
        resumed = solve(case, changes, output=shared_path / "parts", resume=True, steps=steps)
        assert resumed.summary["status"] == ("interrupted" if steps else "finished")
    assert_identical(resumed, solve(case, changes))
    assert len(checkpoints(resumed)) == 2


def test_multigrid_resumes_bit_for_bit(solve, shared_path):
    changes = {"domain.degree": 8, "flow.alpha": "exp(-T)", "solver.preconditioner": "low-order"}
    changes["time"] = {"end": 0.004, "step": 0.001, "scheme": "bdf2"}
    for steps in (2, None):
        parts = solve(example("box3d"), changes, output=shared_path / "a", resume=True, steps=steps)
    assert_identical(parts, solve(example("box3d"), changes))


@pytest.mark.any_ranks(slow=True)
@pytest.mark.slow
def test_a_direct_run_resumes_bit_for_bit_across_the_start_of_the_filter(solve, shared_path):
    changes = {"domain.degree": [32, 23], "time.end": 0.006}
    changes["heat.initial"] = "1 - y + 0.01*cos(3*pi*x)*sin(pi*y)"
    filtered = []
    for _ in range(100):
        resumed = solve(
            example("layer"), changes, output=shared_path / "parts", resume=True, steps=37
        )
        filtered.append(resumed.summary["stabilisation"].get("T", {}).get("filtered_steps"))
        if resumed.summary["status"] == "finished":
            break
    assert not filtered[0] and any(filtered[:-1])
    assert_identical(resumed, solve(example("layer"), changes))


@pytest.mark.sampled
@pytest.mark.parametrize("scheme", [slow("euler"), "bdf2", "imex2"])
def test_resuming_on_other_numbers_of_ranks(solve, tmp_path, scheme):
    name = save(convecting(scheme), tmp_path)
    cli("run", name, "--resume", "--steps", 3, cwd=tmp_path, ranks=3, status=75)
    cli("run", name, "--resume", "--steps", 3, cwd=tmp_path, ranks=2, status=75)
    assert_same_fields(
        solve(tmp_path / name, output=tmp_path / "c.out", resume=True), solve(tmp_path / name), 1e-9
    )


def test_a_later_end_extends_a_run_and_the_same_end_changes_nothing(solve):
    case, longer = convecting("bdf2", end=0.016), {"time.end": 0.032}
    short = solve(case)
    again = solve(case, output=short.folder, resume=True)
    assert again.summary["status"] == "finished"
    assert_identical(again, solve(case))
    assert_identical(solve(case, longer, output=short.folder, resume=True), solve(case, longer))
    assert (short.folder / "run.log").read_text().count("parspec run") == 3
    with pytest.raises(InputError, match=r"has reached t = 0\.032"):
        solve(case, output=short.folder, resume=True)


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        ("Ra", 5, "parameters.Ra"),
        ("heat.source", 1, "heat.source"),
        ("domain.degree", 9, "domain.degree"),
        ("boundary.ymin.T", 1, "boundary.ymin.T"),
        ("time.scheme", "bdf2", "time.scheme"),
    ],
)
def test_a_changed_model_is_refused_by_name(solve, key, value, named):
    part = solve(convecting(), steps=1)
    with pytest.raises(InputError, match=f"model has changed: {named} was"):
        solve(convecting(), {key: value}, output=part.folder, resume=True)


def test_other_changes_are_allowed(solve):
    part = solve(convecting(), steps=2)
    changes = {
        "time.step": "auto",
        "time.end": 0.009,
        "solver.preconditioner": "ilu",
        "title": "new",
        "heat.diffusivity": "1+0.2 * T",
        "heat.source": 0,
    }
    assert solve(convecting(), changes, output=part.folder, resume=True).summary["time"] == 0.009


def test_resume_never_discards_another_kind_of_result(solve):
    steady = solve(example("cavity"), {"domain.degree": 8}, "steady")
    with pytest.raises(InputError, match="no checkpoint to resume from"):
        solve(example("cavity"), output=steady.folder, resume=True)


@any_ranks
@pytest.mark.parametrize("damage", ["truncated", "empty", "one bit", "header"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(solve, comm, damage):
    case = convecting("imex2")
    part = solve(case, steps=3)
    solve(case, output=part.folder, resume=True, steps=4)
    if comm.rank == 0:
        data = bytearray(checkpoints(part)[-1].read_bytes())
        if damage in ("one bit", "header"):
            data[-20 if damage == "one bit" else 70] ^= 1
        checkpoints(part)[-1].write_bytes(
            data[: {"truncated": len(data) // 2, "empty": 0}.get(damage)]
        )
        with (part.folder / "series.csv").open("a") as file:
            file.write("8,0.03")
    resumed = solve(case, output=part.folder, resume=True)
    assert "Falling back" in (part.folder / "run.log").read_text()
    assert_identical(resumed, solve(case))


def test_with_every_checkpoint_damaged_nothing_is_removed(solve):
    part = solve(convecting(), steps=6)
    for path in checkpoints(part):
        path.write_bytes(b"junk")
    with pytest.raises(ParspecError, match="every checkpoint"):
        solve(convecting(), output=part.folder, resume=True)
    assert len(Result(part.folder).snapshots) == 3


@any_ranks
@pytest.mark.parametrize(
    ("degree", "source"), [(3, "fields/000001.h5"), (21, "checkpoints/000001.h5")]
)
def test_a_new_run_starts_from_a_file_of_another_degree(solve, degree, source):
    first = solve(convecting(end=0.004))
    second = solve(
        convecting(), {"domain.degree": degree, "Ra": 1}, start_from=first.folder / source, steps=1
    )
    start = second.snapshots[0]
    for name in ("T", "C", "ux"):
        np.testing.assert_allclose(
            start[name],
            first.snapshots[-1].evaluate(name, start["x"], start["y"][:, None]),
            atol=1e-10,
        )
    with pytest.raises(InputError, match="same axes"):
        solve(example("box3d"), start_from=start.path)


def test_kill_9(tmp_path):
    assert kill_and_resume(tmp_path, kills=2, seed=1) > 0


def test_checkpoints_come_by_wall_time(solve):
    result = solve(convecting(), {"output.checkpoint_every": 1e-6})
    assert [path.stem for path in checkpoints(result)] == ["000009", "000010"]


def test_reordered_diagnostics_keep_their_columns(solve):
    part = solve(convecting(), {"diagnostics": {"a": 1, "b": 2}}, steps=1)
    resumed = solve(
        convecting(), {"diagnostics": {"b": 2, "a": 1}}, output=part.folder, resume=True
    )
    assert set(resumed.series["a"]) == {1}


@pytest.mark.parametrize("flag", ["resume", "overwrite"])
def test_the_users_own_files_are_not_taken_for_a_result(solve, tmp_path, flag):
    save(convecting(), tmp_path, "case.toml")
    (tmp_path / "run.log").touch()
    with pytest.raises(InputError, match="not part of a result"):
        solve(tmp_path / "case.toml", output=tmp_path, **{flag: True})


@any_ranks(slow=True)
@pytest.mark.parametrize("scheme", ["euler", "imex2"])
def test_a_failure_leaves_a_checkpoint_of_the_step_before(solve, shared_path, scheme):
    case, out = convecting(scheme), shared_path / "out"
    with pytest.raises(SolverError, match=r"step 9, from t = 0\.032.*--resume"):
        solve(case, {"time.step": "0.004*(t < 0.03)"}, output=out)
    resumed = solve(case, output=out, resume=True)
    assert "t = 0.032, step 8\n" in (out / "run.log").read_text()
    assert_identical(resumed, solve(case))


@any_ranks(slow=True)
def test_after_an_instability_the_run_resumes_from_before_it(solve, shared_path):
    """A wave in a flow that speeds up, until the given step is beyond the CFL limit."""
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": [16, 2], "periodic": ["x"]},
        "flow": {"inertia": 0, "force": ["0.1 + 40*(t > 0.8995)", 0]},
        "heat": {"diffusivity": 1e-3, "initial": "sin(2*pi*x) + 1e-9*noise(1)"},
        "time": {"end": 9, "step": 1e-3, "scheme": "imex2"},
        "output": {"every": 0.1, "checkpoint_every": "0.2s"},
    }
    with pytest.raises(SolverError, match="last sound state"):
        solve(case, output=shared_path / "out")
    last = Snapshot(checkpoints(Result(shared_path / "out"))[-1])
    assert 0.899 <= last.time < 0.93 and abs(last["T"]).max() < 1
    changes = {"time.step": 1e-4, "time.end": 0.95}
    resumed = solve(case, changes, output=shared_path / "out", resume=True)
    assert [snapshot.time for snapshot in resumed.snapshots[:9]] == [n / 10 for n in range(9)]
    amplitude = np.sqrt(2 * np.mean(resumed.snapshots[-1]["T"] ** 2))
    assert amplitude == pytest.approx(np.exp(-0.95e-3 * 4 * np.pi**2), rel=0.05)


def test_no_steps_means_none(solve):
    summary = solve(convecting(), steps=0).summary
    assert (summary["status"], summary["steps"]) == ("interrupted", 0)
