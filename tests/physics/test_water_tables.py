"""`flow.mobility` and `flow.stored`."""

import math

import numpy as np
import pytest
from support import any_ranks, column, first_on_any_ranks, slow, worst_budget

import parspec

DITCHES = column(10, 2, 1000, boundary={"xmin": {"p": 10}, "xmax": {"p": 10}}) | {
    "flow": {"inertia": 0, "mobility": "5*max(p, 0)", "stored": "0.2*p"},
    "sources": {"rain": {"rate": 1e-3}},
}


@pytest.mark.parametrize("preconditioner", first_on_any_ranks("auto", "ilu", "block", "low-order"))
def test_recharge_between_two_ditches(solve, preconditioner):
    result = solve(DITCHES, {"solver.preconditioner": preconditioner}, "steady")
    x = np.linspace(0, 1000, 11)
    expected = np.sqrt(100 + 2e-4 * x * (1000 - x))
    np.testing.assert_allclose(result.snapshots[-1].evaluate("p", x, 0.5), expected, rtol=1e-6)


def test_its_slowest_mode(solve):
    changes = {"sources.rain.rate": 0, "flow.stored": "0.01*p^2"}
    rate = solve(DITCHES, changes, "stability", count=1).summary["eigenvalues"][0][0]
    assert rate == pytest.approx(-50 / 0.2 * (math.pi / 1000) ** 2, rel=1e-7)


@pytest.mark.parametrize("rain", [0, 1e-3])
def test_a_bed_that_rises_out_of_the_water(solve, rain):
    """Without rain the water is level, and with rain all of it runs down the bed."""
    changes = {"flow.mobility": "5*max(p - x/40, 0)", "boundary": {"xmin": {"p": 10}}}
    result = solve(
        DITCHES, changes | {"domain.elements": [8, 1], "sources.rain.rate": rain}, "steady"
    )
    x = np.linspace(0, 900 if rain else 390, 10)
    last = result.snapshots[-1]
    np.testing.assert_allclose(last.evaluate("ux", x, 0.5), rain * (x - 1000), atol=1e-4)
    assert np.all(last.evaluate("p", x, 0.5) > x / 40) and worst_budget(result) < 1e-7


MOUND = column(6, 24, 6, time={"end": 7, "step": "auto"}) | {
    "flow": {"inertia": 0, "mobility": "p", "stored": "p", "initial_pressure": "max(1 - x^2/6, 0)"},
    "output": {"probes": {"top": [0, 0], "foot": [4.5, 0]}},
}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"flow.stored": "max(p, 0)"},
        slow({"flow.stored": "max(p, 0)", "flow.initial_pressure": "1 - x^2/6"}),
        slow({"time.scheme": "imex3"}),
        slow({"solver.preconditioner": "ilu"}),
    ],
)
def test_a_mound_spreads_over_a_dry_bed(solve, changes):
    """Barenblatt's solution."""
    result = solve(MOUND, changes)
    found = result.summary["diagnostics"]
    assert [found["p_top"], found["p_foot"]] == pytest.approx([0.5, 0.078125], abs=5e-4)
    assert worst_budget(result) < 1e-7


@pytest.mark.parametrize("stored", ["0.2*p", slow("0.2*max(p - x/40, 0)")])
def test_a_beach_falls_dry_and_wets_again(solve, stored):
    flow = {"mobility": "500*max(p - x/40, 0)", "stored": stored, "initial_pressure": 10}
    case = column(5, 10, 500, time={"end": 400, "step": "auto"}, output={"probes": {"g": [300, 0]}})
    case |= {
        "flow": case["flow"] | flow,
        "boundary": {"xmin": {"p": "10 - 5*sin(pi*min(t/100, 1))^2"}},
    }
    result = solve(case, {"solver.tolerance": 1e-10})
    assert result.series["p_g"].min() < 7.55 and result.series["p_g"][-1] == pytest.approx(
        10, abs=1e-3
    )
    assert worst_budget(result) < 1e-7


FILLING = column(8, 2, 100, time={"end": 20, "step": 1, "scheme": "bdf2"}) | {
    "flow": {"inertia": 0, "mobility": "5*p", "stored": "0.2*p", "initial_pressure": 2},
    "sources": {"rain": {"rate": "0.02*(x < 50)", "C": 3}},
    "solute": {"stored": "0.2*p*C", "diffusivity": "p", "initial": 1},
    "heat": {"capacity": "0.2*p + 1", "diffusivity": 1, "initial": 283},
    "diagnostics": {"salt": "integral(0.2*p*C)"},
}


@any_ranks
@pytest.mark.parametrize("scheme", ["bdf2", "euler"])
def test_scalars_move_in_the_water_that_is_there(solve, scheme):
    result = solve(FILLING, {"time.scheme": scheme})
    np.testing.assert_allclose(result.series["salt"], 40 + 3 * result.series["time"], rtol=1e-7)
    np.testing.assert_allclose(result.snapshots[-1]["T"], 283, rtol=1e-10)
    assert worst_budget(result) < 1e-7


def test_an_imex_scheme_keeps_their_amount_to_its_order(solve):
    results = (solve(FILLING, {"time.scheme": "imex2", "time.step": step}) for step in (1, 0.5))
    long, short = (abs(own.series["salt"][-1] - 100) for own in results)
    assert short < long / 3


def test_a_solute_spreads_with_the_mound(solve):
    changes = {"solute": {"capacity": "p", "diffusivity": "0.01*p", "initial": "min(x, 2.5)"}}
    changes |= {"heat": {"capacity": "p", "diffusivity": "p", "initial": 4}, "time.end": 1}
    changes |= {"diagnostics.salt": "integral(max(p, 0)*C)", "domain.elements": [12, 1]}
    result = solve(MOUND, changes)
    assert result.series["salt"][-1] == pytest.approx(result.series["salt"][0], rel=1e-3)
    np.testing.assert_allclose(result.snapshots[-1]["T"], 4, rtol=1e-6)


CELIA = {
    "parameters": {"a": 0.0335},
    "domain": {"x": [0, 1], "y": [0, 100], "degree": [2, 8], "elements": [1, 25]},
    "flow": {
        "inertia": 0,
        "stored": "0.266/sqrt(1 + (a*min(p, 0))^2)",
        "mobility": "0.00922*(1 + (a*p)^2)^-0.25*(1 - sqrt(1 - 1/(1 + (a*p)^2)))^2",
        "force": [0, -1],
        "initial_pressure": -1000,
    },
    "boundary": {"ymin": {"p": -1000}, "ymax": {"p": -75}},
    "time": {"end": 86400, "step": "auto"},
}
LOAM = {
    "domain": {"x": [0, 1], "y": [0, 1], "degree": [2, 8], "elements": [1, 100]},
    "flow": {
        "inertia": 0,
        "stored": "0.352*(1 + (3.6*abs(p))^1.56)^-0.358974",
        "mobility": "0.2496*(1 + (3.6*abs(p))^1.56)^-0.179487"
        "*(1 - (1 - 1/(1 + (3.6*abs(p))^1.56))^0.358974)^2",
        "force": [0, -1],
        "initial_pressure": -3,
    },
    "boundary": {"ymin": {"p": -3}, "ymax": {"p": -0.1}},
    "time": {"end": 1, "step": "auto"},
}


@pytest.mark.parametrize(
    ("case", "gained", "rtol"), [slow(CELIA, 4.11273, 5e-3), slow(LOAM, 0.078065, 1e-3)]
)
def test_a_front_into_dry_soil(solve, case, gained, rtol):
    assert solve(case).summary["budgets"]["fluid"]["stored"] == pytest.approx(gained, rel=rtol)


@pytest.mark.slow
def test_the_same_with_the_head_as_a_scalar(solve):
    own = {
        key: LOAM["flow"][name].replace("(p)", "(H - y)")
        for key, name in (("stored", "stored"), ("diffusivity", "mobility"))
    }
    case = LOAM | {"flow": {"inertia": 0}, "boundary": {"ymin": {"H": -3}, "ymax": {"H": 0.9}}}
    case["domain"] = case["domain"] | {"degree": [2, 6], "elements": [1, 50]}
    case["scalars"] = {"H": own | {"advected": False, "initial": "y - 3"}}
    assert solve(case).summary["budgets"]["H"]["stored"] == pytest.approx(0.078065, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow.alpha": 1}, "takes the place of alpha"),
        ({"flow.storage": 1}, "takes the place of storage"),
        ({"flow.stored": "x"}, "must grow with p"),
        ({"flow.stored": "-p^3"}, "must grow with p"),
        ({"flow.mobility": "-p^2"}, "above 0"),
        ({"flow.mobility": -1}, "flow.mobility"),
    ],
)
def test_what_is_refused(solve, changes, message):
    with pytest.raises(parspec.InputError, match=message):
        solve(DITCHES, changes, "steady")


@pytest.mark.parametrize("suction", ["abs(p)", "abs(p - y/10)"])
def test_a_soil_is_full_beyond_the_peak_of_its_curve(solve, suction):
    flow = {"inertia": 0, "stored": f"0.3/(1 + {suction}^2)", "mobility": f"2/(1 + {suction})"}
    case = column(4, 1, flow=flow, boundary={"xmin": {"p": 3}, "xmax": {"p": 1}})
    assert solve(case, {}, "steady").summary["diagnostics"]["max_speed"] == pytest.approx(
        4, rel=1e-4
    )
