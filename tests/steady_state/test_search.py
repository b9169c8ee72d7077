import numpy as np
import pytest
from support import any_ranks, assert_same_fields, example

from parspec import InputError, Result, SolverError


def test_the_motionless_state_is_announced(solve, capsys):
    assert solve(example("roll"), {"Ra": 30, "domain.degree": 12}, "steady").summary["motionless"]
    assert "only the motionless state" in capsys.readouterr().err


@pytest.mark.parametrize(
    "start", ["1 - y + 1e-3*noise(1)", "0.5 + 0.1*x", "1 - y + 1e-6*cos(pi*x)*sin(pi*y)"]
)
def test_a_rough_start_leaves_the_unstable_state_of_rest(solve, start):
    result = solve(
        example("roll"), {"Ra": 50, "domain.degree": 20, "heat.initial": start}, "steady"
    )
    assert result.summary["diagnostics"]["Nu"] == pytest.approx(1.45223, abs=5e-6)


@any_ranks
def test_the_extruded_cavity_and_its_error_estimate(solve):
    changes = {"domain.z": [0, 0.7], "domain.degree": [14, 14, 3], "flow.force": [0, "Ra*T", 0]}
    summary = solve(example("cavity"), changes, "steady", estimate_error=True).summary
    assert summary["error_estimates"]["Nu"] == pytest.approx(
        abs(summary["diagnostics"]["Nu"] - 3.11135326), rel=0.1
    )


@any_ranks(slow=True)
def test_a_closed_solute_keeps_its_amount_and_ends_where_a_run_does(solve):
    changes = {
        "domain.degree": 12,
        "Ra": 30,
        "boundary": {"xmin": {"T": 1}, "xmax": {"T": 0}},
        "solute.initial": "x^2",
    }
    changes |= {"solver.tolerance": 1e-10, "time": {"end": 8, "step": 0.1}}
    steady = solve(example("cross-diffusion"), changes, "steady")
    assert steady.summary["diagnostics"]["mean_C"] == pytest.approx(1 / 3)
    assert_same_fields(steady, solve(example("cross-diffusion"), changes), 1e-7)


def test_from_a_coarser_state_newton_needs_no_pseudo_time(solve):
    coarse = solve(example("cavity"), {"domain.degree": 16}, "steady")
    fine = solve(example("cavity"), {}, "steady", start_from=coarse.folder)
    assert "after 0 pseudo-time steps" in (fine.folder / "run.log").read_text()
    assert fine.summary["diagnostics"]["Nu"] == pytest.approx(3.11135326, abs=1e-8)


def test_a_periodic_roll_is_found_and_its_sliding_does_not_count(solve):
    changes = {
        "domain": {"x": [0, 2], "y": [0, 1], "periodic": ["x"], "degree": [32, 16]},
        "Ra": 50,
    }
    summary = solve(example("roll"), changes, "stability", count=2).summary
    assert summary["diagnostics"]["Nu"] == pytest.approx(1.45223, abs=5e-6)
    assert summary["stable"] and abs(summary["eigenvalues"][0][0]) < 1e-5


@pytest.mark.parametrize("command", ["steady", "stability"])
def test_data_that_depend_on_time_are_refused(solve, command):
    with pytest.raises(InputError, match=r"boundary\.xmin\.T depends on time"):
        solve(example("cavity"), {"boundary.xmin.T": "sin(t)"}, command)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"heat.source": "30*exp(T)"},
            "no pseudo-time step succeeds|no steady state was found",
        ),  # Bratu's problem, past its fold
        ({"boundary": {"xmin": {"T": {"flux": 1}}}}, "mean_T changes for ever"),
    ],
)
def test_no_steady_state_is_a_failure_that_keeps_the_last_iterate(
    solve, tmp_path, changes, message
):
    with pytest.raises(SolverError, match=message):
        solve(
            example("cavity"),
            {"domain.degree": 8, "Ra": 1, "solver.max_iterations": 20, **changes},
            "steady",
            output=tmp_path / "out",
        )
    result = Result(tmp_path / "out")
    assert result.summary["status"] == "failed"
    assert np.isfinite(result.snapshots[-1]["T"]).all()


def test_a_start_that_errs_only_by_the_solves_for_the_flow(solve):
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 10},
        "flow": {"inertia": 0, "alpha": "exp(0.3*T)", "force": [0, "10*T"]},
        "heat": {"diffusivity": 0.1, "source": "ux*T"},
        "exact": {"u": ["1 + 0.3*y", "1 + 0.3*x"], "p": "x*y", "T": "0.3 + 0.5*x*y + 0.3*y^2"},
    }
    assert solve(case, {}, "steady").summary["errors"]["total"] < 1e-7


@pytest.mark.parametrize("speed", [0, 0.05])
def test_a_roll_that_may_lie_anywhere_is_steady_unless_it_travels(solve, speed):
    """On an even number of nodes, a roll that lies between them drifts by the error of the grid."""
    changes = {"domain": {"x": [0, 2], "y": [0, 1], "periodic": ["x"], "degree": 16}, "Ra": 100}
    changes |= {
        "heat.initial": "1 - y + 0.1*cos(pi*x + 0.3)*sin(pi*y)",
        "solver.max_iterations": 15,
    }
    changes["flow.force"] = [speed, "Ra*T"]
    if speed:
        with pytest.raises(SolverError, match="no steady state"):
            solve(example("onset"), changes, "steady")
    else:
        summary = solve(example("onset"), changes, "steady").summary
        assert summary["diagnostics"]["Nu"] == pytest.approx(2.646, abs=2e-3)
