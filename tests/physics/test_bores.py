"""Wells with a bore."""

import math

import numpy as np
import pytest
from scipy.special import kv
from support import any_ranks, first_on_any_ranks, slow, worst_budget

import parspec


def aquifer(well, flow, height=1, radius=1000, **sections):
    return {
        "domain": {
            "x": [0, radius],
            "y": [0, height],
            "axisymmetric": True,
            "degree": [6, 2],
            "edges": "auto",
        },
        "flow": {"inertia": 0} | flow,
        "wells": {"w": {"at": [0, [0, height]], "bore": 0.1} | well},
        "boundary": {"xmax": {"p": 0}},
    } | sections


def head(result):
    return result.summary["diagnostics"]["p_w"]


@pytest.mark.parametrize(
    "well",
    first_on_any_ranks({}, {"skin": 2}, {"skin": -3}, {"radius": 0.08}, {"radius": 30, "skin": 1}),
)
def test_thiem_for_any_radius_of_the_gaussian(solve, well):
    result = solve(
        aquifer({"rate": -500} | well, {"mobility": 100}), {"domain.degree": [8, 2]}, "steady"
    )
    expected = -5 / (2 * math.pi) * (math.log(1e4) + well.get("skin", 0))
    assert head(result) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "stretch"),
    [
        ({}, 1),
        ({"solver.preconditioner": "ilu"}, 1),
        slow({"solver.preconditioner": "block"}, 1),
        slow({"domain.map": ["xi + eta*(1 - (xi/100)^2)*(1 - (eta/100)^2)/5", "eta"]}, 1),
        slow({"domain.z": [0, 1], "wells.w.at": [0, 0, [0, 1]], "domain.degree": [6, 6, 2]}, 1),
        ({"flow.mobility": [4, 0.25], "domain.x": [-200, 200], "domain.y": [-50, 50]}, 1.25),
    ],
)
def test_in_plan_view(solve, changes, stretch):
    """A square has the conformal radius 1.0787 times half its side. Anisotropy makes the bore an
    ellipse, which acts by the mean of its axes.
    """
    case = {
        "domain": {"x": [-100, 100], "y": [-100, 100], "degree": 6, "edges": "auto"},
        "flow": {"inertia": 0},
        "wells": {"w": {"at": [0, 0], "bore": 0.1, "radius": 4, "rate": 2 * math.pi}},
        "boundary": {side: {"p": 0} for side in ("xmin", "xmax", "ymin", "ymax")},
    }
    expected = math.log(107.87 / (0.1 * stretch))
    assert head(solve(case, changes, "steady")) == pytest.approx(expected, rel=3e-3)


def test_under_a_water_table(solve):
    case = aquifer({"rate": -300, "radius": 5}, {"mobility": "10*p"}, boundary={"xmax": {"p": 12}})
    assert head(solve(case, {}, "steady")) == pytest.approx(
        math.sqrt(144 - 30 / math.pi * math.log(1e4)), rel=1e-3
    )
    with pytest.raises(parspec.SolverError, match="dry"):
        solve(case, {"wells.w.rate": -600}, "steady")


def test_a_rate_may_follow_the_head(solve):
    result = solve(aquifer({"rate": "1e9*(-4 - p_w)"}, {"mobility": 100}), {}, "steady")
    assert result.summary["diagnostics"]["rate_w"] == pytest.approx(
        -800 * math.pi / math.log(1e4), rel=1e-3
    )


@pytest.mark.parametrize("scheme", first_on_any_ranks("imex3", slow("bdf2")))
@pytest.mark.any_ranks(slow=True)
def test_skin_and_casing(solve, scheme):
    well = {"rate": -500, "skin": 2, "storage": 0.04 * math.pi}
    case = aquifer(well, {"mobility": 100, "storage": 1e-3, "initial_pressure": 0}, radius=5000)
    case |= {
        "time": {"end": 1, "step": "auto", "scheme": scheme},
        "output": {"probes": {"g": [20, 0]}},
    }
    result = solve(case, {"domain.degree": [8, 2]})
    found = np.interp(
        np.log([1e-3, 1e-2, 1]), np.log(result.series["time"][1:]), result.series["p_w"][1:]
    )
    assert [*found, result.series["p_g"][-1]] == pytest.approx(
        [-2.75649, -6.31637, -8.32499, -2.51815], rel=3e-3
    )
    assert result.summary["budgets"]["fluid"]["terms"]["w"] == pytest.approx({"in": 0, "out": 500})
    assert worst_budget(result) < 1e-7 and not result.summary["warnings"]


def _inverted(transform, time, count=24):
    """By Talbot's contour."""
    angles = np.arange(1, count) * math.pi / count
    cotangents, reach = 1 / np.tan(angles), 0.4 * count / time
    s = reach * angles * (cotangents + 1j)
    parts = (
        np.exp(time * s)
        * transform(s)
        * (1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
    )
    return reach / count * (transform(reach) * math.exp(reach * time) / 2 + parts.real.sum())


def test_a_slug_test_and_its_resume(solve, shared_path):
    """Against the solution of Cooper, Bredehoeft and Papadopulos."""
    well = {"storage": 0.01, "initial_pressure": 1}
    case = aquifer(well, {"mobility": 1, "storage": 1e-3, "initial_pressure": 0}, radius=100)
    case["time"] = {"end": 0.01, "step": "auto"}

    def transform(s):
        z = 0.1 * np.sqrt(1e-3 * s)
        return 0.01 / (0.01 * s + 2 * math.pi * z * kv(1, z) / kv(0, z))

    result = solve(case)
    assert result.series["p_w"][0] == 1 and worst_budget(result) < 1e-7
    assert head(result) == pytest.approx(_inverted(transform, 0.01), rel=3e-3)
    solve(case, output=shared_path / "r", steps=30)
    assert head(solve(case, output=shared_path / "r", resume=True)) == head(result)


@pytest.mark.slow
def test_one_bore_through_two_aquifers(solve):
    flow = {
        "mobility": "where(y < 1, 200, 20*(y > 2))",
        "storage": "where(y < 1, 1e-4, 1e-2)",
        "initial_pressure": 0,
    }
    case = aquifer({"bore": 0.15, "rate": -800}, flow, 3, 20000, time={"end": 0.5, "step": "auto"})
    found = solve(case, {"output.probes": {"a": [15, 0.5], "b": [15, 2.5]}}).summary["diagnostics"]
    assert [found[f"p_{name}"] for name in "wab"] == pytest.approx(
        [-5.05535, -2.52631, -1.04961], rel=3e-3
    )


TWO_SANDS = aquifer({"rate": -1000}, {"alpha": "where(20 < y < 22, inf, 1/20)"}, 42, 500) | {
    "boundary": {"xmax": {"p": "2*(y < 21)"}},
    "diagnostics": {"upper": "-integral(u_normal*(y > 22), xmax)"},
}
CONDUCTANCE = 2 * math.pi * 400 / math.log(5000)
SALTY = {
    "solute": {"diffusivity": "1e3*(abs(y - 21) > 1) + 1e-9", "initial": "y < 21"},
    "boundary.xmax.C": "y < 21",
}


@any_ranks
@pytest.mark.parametrize("rate", [-1000, 0])
def test_two_sands_share_one_head_and_mix_in_the_bore(solve, rate):
    result = solve(TWO_SANDS, SALTY | {"wells.w.rate": rate}, "steady")
    found, upper = result.summary["diagnostics"], -rate / 2 - CONDUCTANCE
    assert found["upper"] == pytest.approx(upper, rel=1e-3)
    assert found["C_w"] == pytest.approx(1 + upper / rate if rate else 1, rel=2e-3)
    assert worst_budget(result) < 1e-7


def doublet():
    return {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 12},
        "flow": {"inertia": 0, "alpha": "1 + T/5"},
        "heat": {"diffusivity": 0.3, "initial": "x"},
        "wells": {
            "a": {"at": [0, 0], "bore": 0.01, "radius": 0.2, "rate": -0.5},
            "b": {"at": [1, 1], "bore": 0.01, "radius": 0.2, "rate": 0.5, "T": "T_a + 2"},
        },
        "time": {"end": 0.05, "step": 0.0025, "scheme": "bdf2"},
    }


@pytest.mark.parametrize(
    "changes", [{}, slow({"solver.iteration": "picard", "time.scheme": "euler"})]
)
def test_a_closed_doublet_returns_what_it_takes(solve, changes):
    result = solve(doublet(), changes)
    assert result.series["mean_T"][-1] == pytest.approx(0.55, abs=1e-7)
    np.testing.assert_allclose(result.series["T_b"], result.series["T_a"] + 2, atol=1e-8)


def test_an_imex_scheme_returns_it_to_its_order(solve):
    results = (solve(doublet(), {"time.scheme": "imex2", "time.step": h}) for h in (5e-3, 2.5e-3))
    long, short = (abs(own.series["mean_T"][-1] - 0.55) for own in results)
    assert short < long / 3


@pytest.mark.parametrize(
    ("changes", "command", "message"),
    [
        ({"wells.w.at": [5, [0, 1]]}, "steady", "on the axis"),
        ({"wells.w.at": [0, 0.5]}, "steady", "needs a screen"),
        ({"domain.axisymmetric": False}, "steady", "trench"),
        ({"wells.w.radius": 0.01}, "steady", "at least"),
        ({"wells.w.initial_pressure": 1}, "steady", "casing"),
        ({"wells.w": {"at": [0, 0], "radius": 1, "skin": 1}}, "steady", "needs the key bore"),
        ({"flow.viscosity": 1}, "steady", "Darcy's law"),
        ({"wells.w.storage": 1, "flow.storage": 1}, "stability", "only a run"),
    ],
)
def test_what_is_refused(solve, changes, command, message):
    with pytest.raises(parspec.InputError, match=message):
        solve(aquifer({"rate": 1}, {}), changes, command)


@pytest.mark.parametrize("rate", ["-600*min(1, max(0, p_w - 2))", slow("-600")])
def test_a_well_that_asks_for_too_much(solve, rate):
    flow = {"mobility": "10*p", "stored": "1e-3*p", "initial_pressure": 12}
    case = aquifer({"rate": rate, "radius": 20}, flow, boundary={"xmax": {"p": 12}})
    case["time"] = {"end": 500, "step": "1e-3 + t"}
    if "p_w" not in rate:
        with pytest.raises(parspec.SolverError, match="fallen dry"):
            solve(case)
        return
    found = solve(case).summary["diagnostics"]
    dupuit = 10 * math.pi * (144 - found["p_w"] ** 2) / math.log(1e4)
    assert 2 < found["p_w"] < 3 and found["rate_w"] == pytest.approx(-dupuit, rel=2e-3)
