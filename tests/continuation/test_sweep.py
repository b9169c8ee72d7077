import math

import numpy as np
import pytest
from support import any_ranks, example

from parspec import InputError, SolverError

BRATU = {
    "parameters": {"q": 1},
    "domain": {"x": [0, 1], "y": [0, 0.01], "degree": [20, 2]},
    "heat": {"diffusivity": 1, "source": "q*exp(T)"},
    "boundary": {"xmin": {"T": 0}, "xmax": {"T": 0}},
}


@any_ranks(slow=True)
@pytest.mark.slow
def test_the_fold_of_bratus_problem(solve):
    """T'' + q e^T = 0 has T(1/2) = 2 ln cosh(θ), q = 8 (θ / cosh θ)², a fold at θ tanh θ = 1."""
    result = solve(BRATU, {"output.probes.middle": [0.5, 0]}, "sweep", vary="q=2:4")
    (fold,) = result.summary["special_points"]
    assert (fold["kind"], fold["value"]) == ("fold", pytest.approx(3.513830719, abs=1e-8))
    theta = np.arccosh(np.exp(result.series["T_middle"] / 2))
    np.testing.assert_allclose(result.series["q"], 8 * (theta / np.cosh(theta)) ** 2, rtol=1e-6)
    assert result.series["q"][-1] == 2 and theta[-1] > 2


@pytest.mark.slow
def test_a_subcritical_double_diffusive_branch_is_followed_round_its_fold(solve):
    changes = {"domain.degree": 10, "phi": 0.2, "Rs": 20}
    result = solve(example("double-diffusive"), changes, "sweep", vary="Ra=45:62", switch=True)
    onset, fold = result.summary["special_points"]
    assert (onset["kind"], fold["kind"]) == ("onset", "fold")
    assert (
        onset["value"] == pytest.approx(4 * math.pi**2 + 20, rel=1e-7)
        and fold["value"] < onset["value"] - 3
    )
    stable = result.series["stable"]
    assert stable[: onset["point"]].all() and stable[fold["point"] :].all()
    assert not stable[onset["point"] + 1 : fold["point"]].any()
    assert result.series["Ra"][-1] == 62 and result.series["Nu"][-1] > 1.3


@pytest.mark.parametrize("vary", ["Ra=20:100", "Ra=20,50,100"])
def test_an_interrupted_sweep_goes_on(solve, tmp_path, vary):
    case, changes = example("cavity"), {"domain.degree": 12}
    for _ in range(2):
        part = solve(
            case, changes, "sweep", vary=vary, wall_time=1e-3, resume=True, output=tmp_path / "out"
        )
        assert part.summary["status"] == "interrupted"
    with pytest.raises(InputError, match="--vary"):
        solve(case, changes, "sweep", vary="Ra=20:90", resume=True, output=tmp_path / "out")
    resumed = solve(case, changes, "sweep", vary=vary, resume=True, output=tmp_path / "out")
    unbroken = solve(case, changes, "sweep", vary=vary)
    for name in ("point", "Ra", "Nu"):
        np.testing.assert_allclose(resumed.series[name], unbroken.series[name], rtol=1e-7)
    assert len(resumed.snapshots) == len(unbroken.series["point"])


@pytest.mark.slow
def test_the_box_and_the_wall_values_may_vary(solve):
    case = example("cavity") | {"parameters": {"Ra": 0, "A": 1}}
    series = solve(
        case,
        {"domain.x": [0, "A"], "boundary.xmin.T": "A^3", "domain.degree": 4},
        "sweep",
        vary="A=1:2",
    ).series
    np.testing.assert_allclose(series["Nu"], series["A"] ** 2)
    assert series["A"][-1] == 2


def test_switching_without_an_onset_is_a_failure(solve):
    with pytest.raises(SolverError, match="no steady onset"):
        solve(example("onset"), {"domain.degree": 4}, "sweep", vary="Ra=1:2", switch=True)


@pytest.mark.parametrize("vary", ["Ra", "Ra=1:1", "Ra=1:2:3", "Ra=a,b", "Le=1:2"])
def test_a_bad_variation_is_refused(solve, vary):
    with pytest.raises(InputError, match=r"--vary|no parameter"):
        solve(example("onset"), {}, "sweep", vary=vary)


@pytest.mark.parametrize("vary", ["N=1,3", "N=1:1.1"])
@pytest.mark.slow
def test_a_conserved_amount_follows_its_parameter(solve, vary):
    changes = {
        "domain.degree": 6,
        "Ra": 5,
        "solute.initial": "N",
        "boundary": {"xmin": {"T": 1}, "xmax": {"T": 0}},
    }
    series = solve(example("cross-diffusion"), changes, "sweep", vary=vary).series
    np.testing.assert_allclose(series["mean_C"], series["N"])


def test_a_branch_cannot_follow_the_degree(solve):
    with pytest.raises(InputError, match="do not depend on the parameter n"):
        solve(
            example("cavity"),
            {"parameters": {"Ra": 1, "n": 8}, "domain.degree": "n"},
            "sweep",
            vary="n=8:16",
        )


def test_a_parameter_and_a_diagnostic_of_one_name_both_keep_a_column(solve):
    case = example("cavity") | {"parameters": {"Ra": 0, "mean_T": 1}}
    changes = {"boundary.xmin.T": "mean_T", "domain.degree": 4}
    series = solve(case, changes, "sweep", vary="mean_T=2,6").series
    np.testing.assert_allclose([series["parameters.mean_T"], series["mean_T"]], [[2, 6], [1, 3]])


@pytest.mark.slow
def test_a_short_unstable_stretch_is_not_passed_over(solve):
    """A roll in a box of width w grows where Ra > π² (w + 1/w)²."""
    changes = {"domain.x": [0, "w"], "domain.degree": 10, "Ra": 39.5}
    case = example("onset")
    case["parameters"]["w"] = 1
    summary = solve(case, changes, "sweep", vary="w=0.3:1.6", stability=True).summary
    widths = np.sort(np.roots([1, -math.sqrt(39.5) / math.pi, 1]))
    assert [point["value"] for point in summary["special_points"]] == pytest.approx(widths, 1e-5)


@pytest.mark.slow
def test_the_brusselator_oscillates_from_b_of_2(solve):
    """A = 1 all along the branch, and so has no range to be measured against."""
    case = {
        "parameters": {"b": 1},
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 4},
        "flow": {"inertia": 0},
        "scalars": {
            "A": {"diffusivity": 1, "source": "1 - (b + 1)*A + A^2*B", "initial": 1},
            "B": {"diffusivity": 1, "source": "b*A - A^2*B", "initial": 1},
        },
    }
    (point,) = solve(case, {}, "sweep", vary="b=1:2.3", stability=True).summary["special_points"]
    assert (point["kind"], point["value"]) == ("hopf", pytest.approx(2, rel=1e-6))
