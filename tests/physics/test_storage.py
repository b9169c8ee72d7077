"""Storage, against the solutions of tides and of pumping tests, and in every scheme and command."""

import math

import numpy as np
import pytest
from scipy.special import exp1
from support import SCHEMES, any_ranks, box, column, example, last_fields, slow, worst_budget

from parspec import InputError

ORDERS = {"euler": 1, "bdf2": 2, "imex2": 2, "imex3": 3}
SOLVERS = ["auto", "low-order", "ilu", "block"]


def test_a_tide(solve):
    storage, mobility, frequency = 3.0, 0.5, 2 * math.pi
    a = math.sqrt(frequency * storage / (2 * mobility))
    case = column(10, 6, length=4, time={"end": 1.3, "step": 1e-3, "scheme": "imex3"})
    case["flow"] |= {"alpha": 1 / mobility, "storage": storage}
    case["flow"]["initial_pressure"] = f"exp(-{a}*x)*sin(-{a}*x)"
    case["boundary"] = {"xmin": {"p": f"sin({frequency}*t)"}}
    result, x = solve(case), np.linspace(0, 2, 21)
    expected = np.exp(-a * x) * np.sin(frequency * 1.3 - a * x)
    np.testing.assert_allclose(result.snapshots[-1].evaluate("p", x, 0.5), expected, atol=1e-6)
    assert worst_budget(result) < 1e-12


@pytest.mark.parametrize("scheme", ["bdf2", slow("imex2"), slow("imex3")])
@pytest.mark.slow
def test_the_pumping_test_is_theis_with_automatic_steps(solve, scheme):
    case = example("pumping-test")
    result = solve(case, {"time.scheme": scheme, "time.tolerance": 1e-7})
    T, S, Q = (case["parameters"][name] for name in ("transmissivity", "storativity", "Q"))
    r, t = np.array([10, 30, 100]), result.summary["time"]
    expected = -Q * exp1(r**2 * S / (4 * T * t)) / (4 * math.pi * T)
    np.testing.assert_allclose(result.snapshots[-1].evaluate("p", 0.6 * r, 0.8 * r), expected, 1e-4)
    fluid = result.summary["budgets"]["fluid"]
    assert [fluid["stored"], fluid["sources"]] == pytest.approx([-Q * t] * 2, rel=1e-4)
    assert fluid["error"] < 1e-9
    assert not result.summary["warnings"]


def manufactured(dimension, inertia):
    """With all that may follow the pressure."""
    z = "*cos(z)" * (dimension == 3)
    case = box(
        9 if dimension == 2 else 6,
        exact={
            "u": [f"sin(x + t)*y{z}", "cos(x*y - t)", "z*x*t"][:dimension],
            "p": f"cos(2*t + x)*(1 + y^2){z}",
            "T": f"sin(x + y - t){z}",
        },
        heat={"diffusivity": 0.5, "injected": "x"},
        boundary={
            "xmin": {"p": {"transfer": "2 + y", "ambient": "exact"}, "T": {"inflow": "exact"}},
            "xmax": {"p": {"value": "exact", "where": "y < 0.5"}, "u_normal": "exact"},
            "ymin": {"p": "exact", "T": {"inflow": "exact"}},
        },
        solver={"tolerance": 1e-11},
    )
    case["domain"] |= {"edges": {"y": [0.5]}} | ({"z": [0, 1]} if z else {})
    case["flow"] = {
        "inertia": inertia,
        "alpha": "1 + T^2/4",
        "force": [0, 0, "T"][-dimension:],
        "storage": "1 + x",
        "source": "3 - p - p^3/3 + T",
    }
    return case


@pytest.mark.parametrize(
    ("scheme", "inertia"),
    [
        *[("euler", 0.5), ("bdf2", 0), ("imex2", 0.5), ("imex3", 0)],
        *[slow("euler", 0), slow("bdf2", 0.5), slow("imex2", 0), slow("imex3", 0.5)],
    ],
)
@pytest.mark.sampled
def test_each_scheme_keeps_its_order(solve, scheme, inertia):
    results = [
        solve(manufactured(2, inertia), {"time": {"end": 0.4, "step": step, "scheme": scheme}})
        for step in (0.02, 0.01)
    ]
    # With inertia the first step sets off fast waves, which show in ∇p until steps resolve them.
    for name in ("u_l2", "T_h1", *["p_h1"] * (not inertia)):
        coarse, fine = (result.summary["errors"][name] for result in results)
        assert math.log2(coarse / fine) == pytest.approx(ORDERS[scheme], abs=0.25)
    assert worst_budget(results[0]) < 1e-9


@any_ranks
@pytest.mark.parametrize(("dimension", "scheme"), [(2, "imex2"), (2, "bdf2"), slow(3, "bdf2")])
def test_every_solver_gives_the_same(solve, dimension, scheme):
    case = manufactured(dimension, 0) | {"time": {"end": 0.02, "step": 0.01, "scheme": scheme}}
    case["solver"]["converged"] = True
    first, *others = (solve(case, {"solver.preconditioner": name}) for name in SOLVERS)
    assert first.summary["errors"]["total"] < 2e-3
    for other in others:
        np.testing.assert_allclose(last_fields(other), last_fields(first), atol=1e-8)


def tank(scheme, step=0.01):
    """A closed box that a well fills."""
    case = box(10, heat={"diffusivity": 0.1, "initial": 7}, wells={})
    case["flow"] |= {"storage": 0.5, "initial_pressure": 1, "alpha": "exp(-T/7)"}
    case["wells"]["w"] = {"at": [0.4, 0.5], "radius": 0.25, "rate": 2, "T": 7}
    return case | {"time": {"end": 0.1, "step": step, "scheme": scheme}}


@pytest.mark.parametrize("advection", ["auto", "skew"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_stored_water_keeps_its_value_and_is_counted(solve, scheme, advection):
    result = solve(tank(scheme), {"solver.advection": advection, "diagnostics.level": "mean(p)"})
    assert result.summary["diagnostics"]["level"] == pytest.approx(1 + 2 * 0.1 / 0.5, rel=1e-10)
    np.testing.assert_allclose(result.snapshots[-1]["T"], 7, rtol=1e-9)
    budgets = result.summary["budgets"]
    assert budgets["fluid"]["stored"] == pytest.approx(0.2, rel=1e-9)
    assert budgets["T"]["stored"] == pytest.approx(7 * 0.2, rel=1e-8)
    assert worst_budget(result) < 1e-9


@pytest.mark.parametrize(("scheme", "step"), [("imex2", 0.01), ("bdf2", "auto"), ("imex3", "auto")])
def test_a_resumed_run_is_the_same_to_the_bit(solve, scheme, step):
    changes = {"wells.w.T": "T_w + 1", "boundary.xmax.u_normal": "max(p - 1.02, 0)"}
    case = tank(scheme, step)
    case["time"]["tolerance"] = 1e-2
    whole, part = solve(case, changes, steps=9), solve(case, changes, steps=4)
    resumed = solve(case, changes, steps=5, output=part.folder, resume=True)
    for name in ("time", "p_w", "T_w"):
        np.testing.assert_array_equal(resumed.series[name], whole.series[name])
    assert resumed.summary["budgets"] == whole.summary["budgets"]


def test_a_run_starts_from_the_steady_flow_or_from_a_snapshot(solve):
    case = column(8, 1, time={"end": 0.1, "step": 0.05, "scheme": "bdf2"})
    case["flow"]["storage"] = 1
    case["boundary"] = {"xmin": {"p": 3}, "xmax": {"p": 1}}
    steady = solve(case)
    for snapshot in steady.snapshots:
        np.testing.assert_allclose(snapshot["p"][0], 3 - 2 * snapshot["x"], atol=1e-12)
    taken = solve(case, {"flow.initial_pressure": 0}, start_from=steady.folder)
    np.testing.assert_allclose(last_fields(taken), last_fields(steady), atol=1e-12)


def test_automatic_steps_follow_the_pressure_beneath_a_hydrostatic_one(solve):
    """Part of the rock stores nothing, and so jumps at once."""
    case = box(10, time={"end": 0.05, "step": "auto", "scheme": "bdf2"})
    case["domain"] |= {"x": [0, 2], "edges": "auto"}
    case["flow"] |= {"storage": "x < 1", "force": [0, -1e4]}
    case["flow"]["initial_pressure"] = "-1e4*y + (x < 1)*cos(pi*x)"
    case["output"] = {"probes": {"corner": [0, 0]}}
    errors = [
        solve(case, {"time.tolerance": tolerance}).summary["diagnostics"]["p_corner"]
        - math.exp(-(math.pi**2) * 0.05)
        for tolerance in (1e-5, 1e-8)
    ]
    assert abs(errors[1]) < 1e-5 and abs(errors[1]) < abs(errors[0]) / 10


@pytest.mark.parametrize("heat", [{}, {"heat": {"diffusivity": 100, "initial": 1, "injected": 1}}])
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [-(math.pi**2) / 8, -(math.pi**2) / 2]),
        ({"boundary.xmin.p": 0}, [-(math.pi**2) / 32, -9 * math.pi**2 / 32]),
        ({"flow.source": "3*(1 - p)"}, [-1.5, -1.5 - math.pi**2 / 8]),
        ({"flow.inertia": 4}, [complex(-1, math.sqrt(2 * math.pi**2 - 1)) / 8]),
    ],
    ids=["closed", "open", "leaky", "waves"],
)
@pytest.mark.sampled
def test_the_modes_of_the_pressure(solve, heat, changes, expected):
    """In a box of length 2 with the storage 2. Waves obey 4 λ² + λ + π² / 8 = 0."""
    case = box([14, 3], boundary={"ymin": {"T": 1}} if heat else {}, **heat)
    case["domain"] |= {"x": [0, 2], "y": [0, 0.1]}
    case["flow"]["storage"] = 2
    result = solve(case, changes, "stability", count=2 if expected[1:] else 100)
    found = [complex(*pair) for pair in result.summary["eigenvalues"]]
    for value in expected:
        assert min(abs(value - other) for other in found) < 1e-7
    assert not expected[1:] or result.summary["verdict"] == "stable"


def test_storage_leaves_a_steady_onset_alone(solve):
    case = example("onset")
    found = solve(case, {"flow.storage": 0.3}, "stability", critical="Ra", count=1).summary
    assert found["critical"]["value"] == pytest.approx(4 * math.pi**2, rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow.storage": "x - 0.5"}, "flow.storage must not be negative"),
        ({"flow.storage": "1 + T"}, "flow.storage: cannot depend on T"),
        ({"flow": {"inertia": 0, "storage": 1}}, "without flow.initial_pressure.*unbalanced"),
        ({"flow.initial_pressure": "log(x)"}, "flow.initial_pressure must be a finite number"),
        ({"flow.initial_pressure": "1 + p"}, "flow.initial_pressure: cannot depend on p"),
    ],
)
def test_what_is_refused(solve, changes, message):
    with pytest.raises(InputError, match=message):
        solve(tank("euler"), changes)
