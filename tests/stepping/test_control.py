import math

import numpy as np
import pytest
from combinations import Combination
from support import any_ranks, example

from parspec import SolverError


def decaying(scheme):
    return {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": [12, 3]},
        "heat": {"diffusivity": 1, "initial": "cos(pi*x)"},
        "time": {"end": 0.25, "step": "auto", "scheme": scheme},
        "output": {"every": 0.07},
    }


@any_ranks(slow=True)
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2), ("imex2", 2)])
def test_steps_land_on_output_times_and_follow_the_tolerance(solve, scheme, order):
    errors = []
    for tolerance in (1e-4, 1e-5):
        result = solve(decaying(scheme), {"time.tolerance": tolerance})
        assert [snapshot.time for snapshot in result.snapshots] == [0, 0.07, 0.14, 0.21, 0.25]
        errors.append(abs(result.snapshots[-1]["T"].max() - math.exp(-0.25 * math.pi**2)))
    assert errors[0] < 5e-3
    assert errors[0] / errors[1] == pytest.approx(10 ** (order / (order + 1)), rel=0.4)


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "imex2"])
def test_a_start_from_rest_follows_a_weak_instability(solve, scheme):
    """The roll grows at Ra/2 − 2π², from far below what the error estimate can see."""
    changes = {"domain.degree": 12, "heat.initial": "1 - y + 1e-6*cos(pi*x)*sin(pi*y)"}
    speed = solve(example("roll"), changes | {"time.scheme": scheme, "time.end": 0.25}).series[
        "max_speed"
    ]
    assert math.log(speed[-1] / speed[0]) / 0.25 == pytest.approx(50 - 2 * math.pi**2, rel=0.03)


@pytest.mark.parametrize("speed", ["5", "5 + 3*(t > 0.1)", "5*exp(8*t)"])
def test_imex2_keeps_to_the_cfl_number(solve, speed):
    case = {
        "domain": {"x": [0, 2], "y": [0, 1], "degree": [20, 2], "periodic": ["x"]},
        "flow": {"inertia": 0, "force": [speed, 0]},
        "solute": {"diffusivity": 1e-3, "porosity": 0.5, "initial": "sin(pi*x)"},
        "time": {"end": 0.2, "step": "auto", "scheme": "imex2", "cfl": 0.1, "tolerance": 0.1},
    }
    series = solve(case).series
    numbers = series["step_size"] * series["max_speed"] / (0.1 * 0.5)
    assert 0.095 < numbers.max() < 0.1 * (1 + 1e-5)


@pytest.mark.parametrize("scheme", ["bdf2", "imex2"])
@pytest.mark.parametrize(
    ("initial", "source", "exact"),
    [
        (1, "-T/1e4", lambda t: np.exp(-t / 1e4)),
        (1, "-exp(-t/10)/10", lambda t: np.exp(-t / 10)),
        (0, "1e-9*(t > 3e8)", lambda t: 1e-9 * np.maximum(t - 3e8, 0)),
        (0, "2e-18*t", lambda t: (t / 1e9) ** 2),
    ],
)
def test_the_first_steps_from_rest_are_as_accurate_as_the_rest(
    solve, scheme, initial, source, exact
):
    changes = {"heat": {"diffusivity": 1e-13, "initial": initial, "source": source}, "output": {}}
    series = solve(decaying(scheme), changes | {"time.end": 1e9, "flow.inertia": 0}).series
    np.testing.assert_allclose(
        series["mean_T"], exact(series["time"]), atol=50 * 1e-4
    )  # the errors of 50 steps
    assert len(series["time"]) < 500


def test_the_default_scheme_depends_on_the_steps_and_the_log_notes_the_inertia(solve):
    case = decaying("euler")
    del case["time"]["scheme"]
    assert solve(case, {"time.step": 0.1}, steps=0).summary["solver"]["scheme"] == "euler"
    result = solve(case, steps=0)
    assert result.summary["solver"]["scheme"] == "bdf2"
    assert "note: flow.inertia is left at 1" in (result.folder / "run.log").read_text()


def test_a_checkpoint_goes_on_with_its_own_scheme(solve):
    case = decaying("euler")
    first = solve(case, steps=3)
    del case["time"]["scheme"]
    resumed = solve(case, output=first.folder, resume=True)
    assert (resumed.summary["status"], resumed.summary["solver"]["scheme"]) == ("finished", "euler")
    assert 'scheme = "euler"' in (resumed.folder / "case.toml").read_text()


@any_ranks(slow=True)
def test_a_failed_step_is_retried_smaller(solve):
    changes = {"domain.degree": 16, "time.step": "auto", "time.tolerance": 0.5, "time.end": 0.2}
    summary = solve(example("cavity"), changes | {"solver.max_iterations": 6}).summary
    assert summary["solver"]["rejected_steps"] > 0
    assert summary["diagnostics"]["Nu"] == pytest.approx(3.111353, rel=2e-3)


@pytest.mark.slow
def test_a_solution_that_blows_up_ends_the_run(solve):
    """dT/dt = T² from T = 10 blows up at t = 0.1."""
    with pytest.raises(SolverError, match=r"from t = 0.09\d+, failed"):
        solve(
            decaying("imex2"),
            {
                "heat.initial": 10,
                "heat.source": "T^2",
                "time.tolerance": 1e-2,
                "time.scheme": "bdf2",
            },
        )


def test_steps_grow_at_most_twofold(solve):
    sizes = solve(decaying("bdf2"), {"heat.initial": 1}).series["step_size"][1:]
    assert np.max(sizes[1:] / sizes[:-1]) == pytest.approx(2)


PULSES = {
    "(t > 0.31)*(x < 2)*(t < 0.3101)": 1e-4,
    "where(abs(t - 0.77) < 1e-7, 5, 0)": 1e-6,
    "exp(-((t - 0.52)/2e-4)^2)": 2e-4 * math.sqrt(math.pi),
}


@pytest.mark.sampled
@pytest.mark.parametrize("scheme", ["bdf2", "imex2"])
@pytest.mark.parametrize("source", PULSES)
def test_no_step_passes_over_a_pulse_unseen(solve, scheme, source):
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 3},
        "flow": {"inertia": 0},
        "heat": {"diffusivity": 1, "source": source},
        "time": {"end": 1, "step": "auto", "scheme": scheme},
        "output": {"every": 0.31},
    }
    for changes in ({}, {"time.step": 0.1}):
        summary = solve(case, changes).summary
        assert summary["diagnostics"]["mean_T"] == pytest.approx(PULSES[source], rel=1e-8)
        if changes and scheme == "bdf2" and "exp" in source:
            pytest.xfail("a smooth pulse within one given step makes the estimate too high")
        assert not summary["warnings"]
    # A value on a wall has no integral that a step could take.
    warnings = solve(case, {"time.step": 0.1, "boundary.xmin.T": source}).summary["warnings"]
    assert warnings[0].startswith("boundary.xmin.T has a pulse")


def test_a_stored_pressure_at_rest_does_not_hold_the_steps_back(solve):
    """Its rounding errors are large beside the little that it moves."""
    drawn = Combination(7)
    drawn.command = "steady"
    case = drawn.case(4) | {"exact": drawn._exact(), "time": {"end": 0.1, "step": "auto"}}
    case["solver"] = {"preconditioner": "ilu"}
    result = solve(case, start_from=solve(case, {}, "steady").folder, steps=60)
    assert "storage" in case["flow"] and result.summary["status"] == "finished"
