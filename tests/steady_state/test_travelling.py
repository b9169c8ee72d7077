"""Waves that are steady in a moving frame."""

import math

import numpy as np
import pytest
from support import any_ranks, example, slow

import parspec


def layer(degree):
    case = example("double-diffusive")
    case["domain"] |= {"x": [0, 2], "periodic": ["x"], "degree": degree}
    case["parameters"]["Ra"] = 63
    return case


@any_ranks(slow=True)
@pytest.mark.parametrize("preconditioner", ["auto", slow("ilu"), slow("block")])
def test_the_double_diffusive_wave(solve, preconditioner):
    changes = {"solver.preconditioner": preconditioner}
    summary = solve(layer([32, 20]), changes, "steady", travelling=True).summary
    found = [summary["wave_speed"]["x"], *(summary["diagnostics"][name] for name in ("Nu", "Sh"))]
    assert found == pytest.approx([1.715734, 1.2021995, 2.019086], abs=1e-6)
    assert not summary["warnings"]


@any_ranks
@pytest.mark.parametrize(
    "changes",
    [
        {},
        slow({"flow.inertia": 0.02}),
        slow({"flow.storage": 1e-3}),
        slow({"heat.stored": "T + 0*T^2", "solver.advection": "skew"}),
    ],
)
def test_a_flow_through_the_layer_carries_its_rolls_along(solve, changes):
    """Without inertia they are the rolls at rest, at the speed of the fluid. Inertia slows weak
    rolls by 1 + inertia (k² + π²).
    """
    case = example("roll")
    case["domain"] |= {"x": [0, 2], "periodic": ["x"], "degree": [24, 14]}
    still = solve(case, {"Ra": 60}, "stability", count=3)
    changes = changes | {"Ra": 60, "flow.force": [3, "Ra*T"]}
    moving = solve(case, changes, "stability", travelling=True, start_from=still.folder, count=3)
    speed = 3 / (1 + 2 * np.pi**2 * changes.get("flow.inertia", 0))
    is_same = changes.keys().isdisjoint({"flow.inertia", "flow.storage"})
    assert moving.summary["wave_speed"]["x"] == pytest.approx(speed, rel=1e-4 if is_same else 0.02)
    assert moving.summary["verdict"] == "stable" and abs(moving.summary["eigenvalues"][0][0]) < 1e-2
    if is_same:
        np.testing.assert_allclose(
            moving.summary["eigenvalues"], still.summary["eigenvalues"], atol=1e-2
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"flow.inertia": 0.02, "flow.viscosity": 0.002}, {"heat.capacity": "1 + T"}]
)
def test_a_run_moves_a_wave_at_its_speed(solve, changes):
    case = example("roll") | {"time": {"end": 0.05, "step": 2e-4, "scheme": "bdf2"}}
    case["domain"] |= {"x": [0, 2], "periodic": ["x"], "degree": [24, 24]}
    changes = changes | {"Ra": 60, "flow.force": [3, "Ra*T"]}
    wave = solve(case, changes, "steady", travelling=True)
    later, x = solve(case, changes, start_from=wave.folder).snapshots[-1], np.linspace(0, 2, 9)
    moved = wave.snapshots[-1].evaluate("T", x - 0.05 * wave.summary["wave_speed"]["x"], 0.4)
    assert np.ptp(moved) > 0.1
    np.testing.assert_allclose(later.evaluate("T", x, 0.4), moved, atol=2e-5)


@pytest.mark.slow
def test_a_branch_of_waves_leaves_the_hopf_point(solve):
    result = solve(layer([12, 10]), {}, "sweep", vary="Ra=61.7:61.9", switch=True, travelling=True)
    (hopf,), speeds = result.summary["special_points"], result.series["wave_speed.x"]
    assert hopf["value"] == pytest.approx(5 * math.pi**2 + 12.5, rel=1e-6)
    assert speeds[hopf["point"] + 1] == pytest.approx(hopf["angular_frequency"] / math.pi, rel=1e-3)
    assert result.series["Ra"][-1] == 61.9 and result.series["Nu"][-1] > 1.03


def test_a_sweep_holds_a_roll_in_place(solve):
    case = example("roll")
    case["domain"] |= {"x": [0, 2], "periodic": ["x"], "degree": [24, 16]}
    case["heat"]["initial"] = "1 - y + 0.1*cos(pi*(x - 0.123))*sin(pi*y)"
    result = solve(case, {}, "sweep", vary="Ra=50:100")
    assert result.series["Nu"][[0, -1]] == pytest.approx([1.45223, 2.64592], abs=3e-3)
    slopes = [own.evaluate("ux", 0.123, 0.2) for own in result.snapshots]
    assert np.abs(slopes).max() < 0.05


def test_a_state_that_does_not_travel_is_called_so(solve):
    case = example("roll")
    with pytest.raises(parspec.InputError, match="periodic axis"):
        solve(case, {}, "steady", travelling=True)
    case["domain"] |= {"x": [0, 2], "periodic": ["x"], "degree": [20, 12]}
    summary = solve(case, {"Ra": 50}, "steady", travelling=True).summary
    assert abs(summary["wave_speed"]["x"]) < 1e-6 and "does not travel" in summary["warnings"][0]
