"""Supplies of fluid that follow the pressure: leaky layers, river beds and drains."""

import math

import numpy as np
import pytest
from scipy.special import k0
from support import SCHEMES, any_ranks, box, column, worst_budget

from parspec import InputError, SolverError


def test_de_glees_leaky_aquifer(solve):
    mobility, leakance, rate = 2e-3, 2e-7, 0.01
    case = box(8, wells={"w": {"at": [0, 0], "radius": 0.5, "rate": -rate}})
    case["domain"] |= {"x": [-1500, 1500], "y": [-1500, 1500], "edges": "auto"}
    case["flow"] |= {"alpha": 1 / mobility, "source": f"{leakance}*(5 - p)"}
    result, r = solve(case, {}, "steady"), np.array([3, 10, 30, 100, 300])
    expected = -rate * k0(r * math.sqrt(leakance / mobility)) / (2 * math.pi * mobility)
    found = result.snapshots[-1].evaluate("p", 0.6 * r, 0.8 * r) - 5
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert result.summary["solver"]["pressure"]["iterations"] == 0


@any_ranks
@pytest.mark.parametrize("preconditioner", ["auto", "ilu"])
def test_a_river_bed_is_a_resistance_in_series(solve, preconditioner):
    case = column(6, 2, heat={"diffusivity": 0.01}, solver={"preconditioner": preconditioner})
    case["flow"]["alpha"] = 2
    case["boundary"] = {
        "xmin": {"p": {"transfer": 3, "ambient": 1}, "T": {"inflow": 4}},
        "xmax": {"p": 0},
    }
    result = solve(case, {}, "steady")
    np.testing.assert_allclose(result.snapshots[-1]["ux"], 1 / (1 / 3 + 2), rtol=1e-9)
    np.testing.assert_allclose(result.snapshots[-1]["T"], 4, rtol=1e-7)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
@pytest.mark.parametrize(
    ("drain", "level"),
    [
        ("4*max(P - 10, 0)", 10.25),
        ("4*max(P + 10, 0)", -9.75),
        ("1e6*max(P - 10, 0)", 10 + 1e-6),
        ("4*min(max(P - 10, 0), 0.5)", 10.25),
        ("exp(P - 3)", 3),
    ],
)
def test_a_drain_alone_sets_the_level(solve, drain, level, unit):
    """It takes the recharge of 1, and is dry or full at the first guess."""
    case = column(6, 1, boundary={"xmax": {"u_normal": drain.replace("P", f"(p/{unit})")}})
    case["flow"] |= {"source": 1, "alpha": unit}
    snapshot = solve(case, {}, "steady").snapshots[-1]
    expected = level + (1 - snapshot["x"] ** 2) / 2
    np.testing.assert_allclose(snapshot["p"][0] / unit, expected, atol=1e-9)


def test_a_steep_uptake_that_saturates(solve):
    """Evaporation takes all of the inflow over the first quarter: p″ = 4 there."""
    case = column(6, 32, boundary={"xmin": {"u_normal": -1}})
    case["flow"]["source"] = "-4*min(max(1e3*p, 0), 1)"
    found = solve(case, {}, "steady").snapshots[-1].evaluate("p", [0, 0.1], 0.5)
    assert found[0] - found[1] == pytest.approx(0.1 - 2 * 0.1**2, rel=1e-6)


@any_ranks
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_budgets_close_with_a_face_that_is_part_open(solve, scheme):
    case = box(7, time={"end": 0.05, "step": 0.005, "scheme": scheme})
    case["domain"]["edges"] = {"y": [0.5]}
    case["flow"] |= {"source": "2*(T - p)", "force": [0, "T"]}
    case["heat"] = {"diffusivity": 0.2, "initial": "x*y", "injected": 2}
    case["boundary"] = {
        "xmax": {"p": {"value": 0, "where": "y < 0.5"}, "u_normal": -0.3, "T": {"inflow": 1}},
        "ymax": {"u_normal": "5*max(p - 0.2, 0)"},
    }
    case["diagnostics"] = {"rest": "integral(ux*(y > 0.5), xmax)"}
    result = solve(case, {"solver.tolerance": 1e-10})
    assert result.summary["diagnostics"]["rest"] == pytest.approx(-0.15, rel=1e-12)
    assert worst_budget(result) < 1e-8


def test_a_parameter_that_is_called_p_keeps_its_meaning(solve):
    case = column(4, 1, parameters={"p": 2}, boundary={"xmax": {"p": 0}})
    case["flow"]["source"] = "p"
    assert solve(case, {}, "steady").snapshots[-1]["ux"].max() == pytest.approx(2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow.source": -1, "boundary.xmax.u_normal": "max(p, 0)"}, "unbalanced"),
        ({"boundary.xmax": {"p": 0, "u_normal": 1}}, "not both"),
        ({"boundary.xmax.p": {"transfer": -1, "ambient": 0}}, "transfer must not be negative"),
        ({"boundary.xmax.p": {"transfer": 1}}, "transfer, ambient"),
        ({"flow.source": "log(p - 1)", "boundary.xmax.p": 0}, "flow.source.* finite"),
    ],
)
def test_what_is_refused(solve, changes, message):
    with pytest.raises((InputError, SolverError), match=message):
        solve(column(4, 1), changes, "steady")
