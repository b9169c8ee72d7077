"""`--accuracy` gives what was asked, or says that it has not."""

import json
import math

import pytest
from known_answers import KNOWN, answer_in, posed
from support import any_ranks, cli, save, slow, the_message

from parspec import InputError

QUICK = [
    "outflow-layer",
    "checkerboard-3",
    "leaky-well",
    "theis",
    "swept-mode",
]


def solved(solve, name, accuracy, changes=None, **more):
    case, _, command, options = KNOWN[name]
    return solve(case, changes, command, accuracy=accuracy, **options | more)


@pytest.mark.parametrize(
    ("name", "accuracy"),
    [
        *((name, 1e-2) for name in QUICK),
        ("cavity-100", 1e-5),
        *(
            slow(name, own)
            for name in KNOWN
            for own in (1e-2, 1e-3)
            if own < 1e-2 or name not in QUICK
        ),
    ],
)
def test_the_true_error_is_within_twice_what_was_asked(solve, name, accuracy):
    summary = solved(solve, name, accuracy).summary
    assert summary["accuracy"]["reached"] and summary["status"] == "finished"
    assert answer_in(summary) == pytest.approx(KNOWN[name].value, rel=2 * accuracy)
    assert not summary["warnings"]


@any_ranks
@pytest.mark.parametrize("preconditioner", ["auto", "ilu", "block"])
def test_the_result_has_the_grid_that_was_found(solve, preconditioner):
    result = solved(solve, "hot-lid", 1e-3, {"solver.preconditioner": preconditioner})
    again = solve(result.folder / "case.toml", command="steady")
    assert answer_in(again.summary) == pytest.approx(answer_in(result.summary), rel=1e-9)
    assert again.snapshots[0]["T"].shape == result.snapshots[0]["T"].shape
    error = abs(answer_in(result.summary) - KNOWN["hot-lid"].value)
    assert error < result.summary["error_estimates"]["answer"] < 1e-3


@any_ranks
@pytest.mark.slow
def test_it_stops_at_the_wall_time_and_resumes_to_any_accuracy(solve):
    first = solved(solve, "sudden-heating", 1e-1)
    options = {"output": first.folder, "resume": True}
    stopped = solved(solve, "sudden-heating", 1e-9, wall_time=1e-3, **options).summary
    assert stopped["status"] == "interrupted" and not stopped["accuracy"]["reached"]
    assert "not assured" in stopped["warnings"][-1] and "--resume" in stopped["warnings"][-1]
    assert answer_in(stopped) == pytest.approx(KNOWN["sudden-heating"].value, rel=0.2)
    resumed = solved(solve, "sudden-heating", 1e-4, **options).summary
    assert resumed["accuracy"]["levels"][0] == stopped["accuracy"]["levels"][0]
    assert answer_in(resumed) == pytest.approx(KNOWN["sudden-heating"].value, rel=2e-4)
    assert not resumed["warnings"]
    with pytest.raises(InputError, match="the case or the command has changed"):
        solved(solve, "sudden-heating", 1e-4, {"heat.diffusivity": 2}, **options)


@pytest.mark.slow
def test_it_stops_at_the_memory_with_the_best_answer_and_its_error(tmp_path):
    case, value = KNOWN["checkerboard-9"][:2]
    words = "steady", save(case, tmp_path), "--accuracy", 1e-9
    assert "--max-memory is 0.001 GB" in the_message(
        cli(*words, "--max-memory", "1M", cwd=tmp_path, status=2)
    )
    done = cli(*words, "--max-memory", "200M", cwd=tmp_path)
    summary = json.loads((tmp_path / "c-steady.out" / "summary.json").read_text())
    assert "level 2" in done.stdout and "does not fit" in done.stderr
    assert not summary["accuracy"]["reached"]
    assert abs(answer_in(summary) - value) < summary["error_estimates"]["answer"]


@pytest.mark.slow
def test_a_flux_that_is_infinite_is_not_vouched_for(solve):
    case = KNOWN["hot-lid"].case | {"diagnostics": {"answer": "flux_T_ymax"}}
    summary = solve(case, command="steady", accuracy=5e-2).summary
    assert not summary["accuracy"]["reached"] and "infinite at a corner" in summary["warnings"][-1]


def test_a_diagnostic_that_is_zero_holds_nothing_up(solve):
    case = KNOWN["heated-square"].case | {
        "diagnostics": {"answer": "mean_T", "odd": "mean((x - 0.5)*T)"}
    }
    assert solve(case, command="steady", accuracy=1e-4).summary["accuracy"]["reached"]


@pytest.mark.parametrize("probes", [{}, {"here": [0.05, 0.5]}])
def test_without_diagnostics_the_probes_or_the_fields_must_settle(solve, probes):
    case = posed("0", heat={"diffusivity": 1, "initial": 285, "source": "400*(285 - T)"})
    case |= {"diagnostics": {}, "output": {"probes": probes}, "boundary": {"xmin": {"T": 286}}}
    snapshot = solve(case, command="steady", accuracy=1e-4).snapshots[0]
    assert snapshot.evaluate("T", 0.05, 0.5) - 285 == pytest.approx(math.exp(-1), rel=2e-4)


def test_every_level_of_a_run_starts_from_the_same_noise(solve):
    case = posed("T_here", [0.3, 0.5], heat={"diffusivity": 1, "initial": "noise(1)"})
    summary = solve(case | {"time": {"end": 0.05, "step": 1}}, accuracy=1e-2).summary
    assert summary["accuracy"]["reached"]


@pytest.mark.parametrize("accuracy", [0, 1, 1e-14, "fine", math.nan])
def test_an_accuracy_must_be_a_relative_error(solve, accuracy):
    with pytest.raises(InputError, match="relative error"):
        solved(solve, "hot-lid", accuracy)
