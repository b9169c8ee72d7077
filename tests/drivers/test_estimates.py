"""The estimate of the error of a run."""

import math

import pytest
from support import any_ranks, box, decaying_wave


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("step", "degree", "cause"),
    [(2.5e-3, 16, "the time step"), ("auto", 16, "the time step"), (2e-4, 4, "the grid")],
)
@pytest.mark.parametrize("scheme", ["euler", "bdf2", "imex2", "imex3"])
def test_the_estimate_of_a_run_is_near_its_true_error(solve, scheme, step, degree, cause):
    case = decaying_wave(scheme, step, degree) | {"diagnostics": {"peak": "T_corner"}}
    result = solve(case, estimate_error=True)
    true = abs(result.summary["diagnostics"]["peak"] - math.exp(-0.25 * math.pi**2))
    assert true / 3 < result.summary["error_estimates"]["peak"] < 3 * true
    assert f"{cause} dominates" in (result.folder / "run.log").read_text()
    assert not (result.folder / "estimate").exists()


@any_ranks
def test_an_estimate_keeps_the_noise_of_the_start_and_can_be_stopped(solve):
    case = decaying_wave("imex2", 2.5e-3, 12)
    case["heat"]["initial"] = "cos(pi*x) + 0.1*noise(1)"
    first = solve(case)
    stopped = solve(case, output=first.folder, resume=True, estimate_error=True, wall_time=1e-3)
    assert stopped.summary["status"] == "interrupted"
    resumed = solve(case, output=first.folder, resume=True, estimate_error=True)
    assert 0 < resumed.summary["error_estimates"]["T_corner"] < 3e-4
    assert resumed.summary["error_estimates"]["mean_T"] < 1e-12


def test_no_estimate_vouches_for_a_source_between_the_nodes(solve):
    changes = {"heat.source": "abs(x - 0.4) < 0.001"}
    summary = solve(decaying_wave("euler", 0.01, 6), changes, estimate_error=True).summary
    assert set(summary["error_estimates"].values()) == {None}


@pytest.mark.parametrize("command", ["steady", "run"])
def test_an_estimate_allows_for_the_slow_convergence_at_a_corner(solve, command):
    """A checkerboard conducts as the geometric mean of its squares. At this contrast its corner is
    left as it is, so the error is a single power of the degree.
    """
    case = box(6, heat={"diffusivity": "where((x < 0.5) == (y < 0.5), 9, 1)", "initial": "1 - x"})
    case |= {"boundary": {"xmin": {"T": 1}, "xmax": {"T": 0}}, "time": {"end": 4, "step": 1}}
    summary = solve(case, {"domain.edges": "auto"}, command, estimate_error=True).summary
    true = summary["diagnostics"]["flux_T_xmin"] - 3
    assert summary["error_estimates"]["flux_T_xmin"] == pytest.approx(true, rel=0.2)
