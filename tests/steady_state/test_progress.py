import numpy as np
import pytest
from support import assert_same_fields, box, convecting, example

from parspec import ParspecError
from parspec.parallel import progress
from parspec.steady_state.search import _has_stalled
from parspec.system_solvers import solver


def test_a_long_search_tells_where_it_is(solve, monkeypatch):
    def log():
        return (
            solve(
                example("cavity"),
                {"domain.degree": 12, "solver.preconditioner": "tensor"},
                "steady",
            ).folder
            / "run.log"
        ).read_text()

    assert "of a linear solve" not in log()
    monkeypatch.setattr(solver, "_BEAT_EVERY", 1)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    assert "of a linear solve" in (text := log()) and "residual" in text


@pytest.mark.parametrize("command", ["steady", "stability"])
def test_a_search_stops_within_a_solve_and_goes_on(solve, monkeypatch, command):
    case, changes = example("cavity"), {"domain.degree": 14}
    whole = solve(case, changes, command)
    monkeypatch.setattr(progress, "GRACE_SECONDS", 0)
    part = solve(case, changes, command, wall_time=1e-3)
    assert part.summary["status"] == "interrupted"
    monkeypatch.undo()
    assert_same_fields(solve(case, changes, command, output=part.folder, resume=True), whole, 1e-7)


def test_a_run_stops_within_a_step_and_loses_only_that(solve, monkeypatch):
    case = convecting("bdf2", end=0.008)
    monkeypatch.setattr(progress, "GRACE_SECONDS", 0)
    part = solve(case, {"solver.iteration": "newton"}, wall_time=1e-3)
    assert part.summary["status"] == "interrupted" and part.summary["steps"] == 0
    monkeypatch.undo()
    resumed = solve(case, {"solver.iteration": "newton"}, output=part.folder, resume=True)
    assert_same_fields(resumed, solve(case, {"solver.iteration": "newton"}), 0)


def test_a_neutral_curve_keeps_its_table_and_goes_on(solve, tmp_path):
    """Ra = (k² + π²)² / k² for rolls of the number k."""
    case = box(10, heat={"diffusivity": 1, "initial": "1 - y"}, parameters={"Ra": 40, "k": 3})
    case["domain"]["x"], case["flow"]["force"] = [0, "pi/k"], [0, "Ra*T"]
    case["boundary"] = {"ymin": {"T": 1}, "ymax": {"T": 0}}
    options = {"critical": "Ra", "vary": "k=2.6,2.8,3", "resume": True, "output": tmp_path / "out"}
    assert len(solve(case, {}, "stability", wall_time=1e-3, **options).series["k"]) == 1
    curve = solve(case, {}, "stability", **options).series
    assert curve["k"].tolist() == [2.6, 2.8, 3]
    assert curve["Ra"] == pytest.approx((curve["k"] ** 2 + np.pi**2) ** 2 / curve["k"] ** 2)


def test_a_search_that_goes_round_in_circles_gives_up():
    circling = [1 + 0.9 * np.sin(step / 3) for step in range(150)]
    assert _has_stalled(circling, 100) and not _has_stalled(circling[:-1], 100)
    for factor in (0.97, 1.1):  # a slow approach, and an instability that is still growing
        assert not _has_stalled([own * factor**k for k, own in enumerate(circling)], 100)


def test_an_onset_search_outlives_the_flow_that_it_began_with(solve):
    """Past the fold the rolls die out. Conduction turns unstable at 4π² + Rs."""
    changes = {"domain.degree": 10, "heat.initial": "1 - y + 0.3*cos(pi*x)*sin(pi*y)"}
    changes |= {"parameters.phi": 0.2, "parameters.Rs": 20, "parameters.Ra": 57}
    result = solve(example("double-diffusive"), changes, "stability", critical="Ra")
    assert result.summary["critical"]["value"] == pytest.approx(4 * np.pi**2 + 20, rel=1e-7)


def test_a_stop_before_the_first_flow_is_found_is_no_reason_to_requeue(solve, monkeypatch):
    monkeypatch.setattr(progress, "GRACE_SECONDS", 0)
    changes = {"solver.preconditioner": "ilu", "domain.degree": 40, "flow.inertia": 0}
    with pytest.raises(ParspecError, match="the wall time before the initial flow"):
        solve(convecting(), changes, wall_time=1e-3)
