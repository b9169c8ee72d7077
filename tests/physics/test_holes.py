"""Domains with holes, against theory and independent values."""

import math

import numpy as np
import pytest
from cavities import BLOCK, CIRCLE, heat, hot_hole
from support import (
    SCHEMES,
    any_ranks,
    box,
    first_on_any_ranks,
    last_fields,
    worst_budget,
)

import parspec

AUTO = {"domain.edges": "auto"}


@pytest.mark.parametrize(
    ("rayleigh", "expected"), first_on_any_ranks((100, 8.1964011), (60, 7.0922565), (0, 6.3336144))
)
def test_a_hot_circle(solve, rayleigh, expected):
    result = solve(hot_hole(CIRCLE, 9, rayleigh), {}, "steady")
    assert heat(result) == pytest.approx(expected, abs=1e-7)
    assert heat(result) == pytest.approx(
        0.4 * math.pi * result.summary["diagnostics"]["flux_T_core"], rel=1e-9
    )
    assert worst_budget(result) < 1e-8 and len(result.summary["warnings"]) == (rayleigh == 0)


@any_ranks
def test_conduction_between_two_squares(solve):
    changes = AUTO | {"domain.x": [-2, 2], "domain.y": [-2, 2]}
    result = solve(hot_hole({"where": "max(abs(x), abs(y)) < 1"}, 10, 0), changes, "steady")
    assert heat(result) == pytest.approx(10.23409, abs=1e-4)


@any_ranks(slow=True)
def test_a_hot_block(solve):
    assert heat(solve(hot_hole(BLOCK, 8), AUTO, "steady")) == pytest.approx(7.7266, abs=2e-4)


@any_ranks(slow=True)
def test_an_l_shape(solve):
    case = hot_hole({"where": "x > 0.5 and y > 0.5"}, 10)
    case["boundary"] = {"xmin": {"T": 1}, "core": {"T": 0}}
    assert -heat(solve(case, AUTO, "steady")) == pytest.approx(3.78047, abs=1e-4)


@any_ranks
@pytest.mark.parametrize("command", ["steady", "run"])
def test_a_rank_may_lie_wholly_in_the_planes_of_a_hole(solve, comm, command):
    """On three ranks, each has one row of elements, and the block fills the middle row's planes."""
    case = hot_hole(BLOCK, 6) | {"time": {"end": 0.002, "step": 2e-4, "scheme": "imex2"}}
    shared = solve(case, {"solver.converged": True}, command)
    assert shared.snapshots[-1]["T"].shape == (21, 21)
    folder = shared.folder.with_name(f"alone-{comm.rank}")
    alone = solve(
        case, {"solver.converged": True}, command, output=folder, comm=comm.Split(comm.rank)
    )
    np.testing.assert_allclose(last_fields(shared), last_fields(alone), atol=1e-6)
    assert np.isnan(shared.snapshots[-1]["T"][7:14, 7:14]).all()
    assert np.isnan(shared.snapshots[-1]["T"]).sum() == 49


CIRCLES = {
    "two": ({}, [([0.3, 0.35], 0.12), ([0.68, 0.7], 0.16)]),
    "on a wall": ({}, [([0.5, 0], 0.25)]),
    "a sphere": ({"axisymmetric": True}, [([0, 0.5], 0.2)]),
    "on a map": ({"map": ["xi + eta/8", "eta + sin(2*xi)/12"]}, [([0.55, 0.55], 0.18)]),
}


@pytest.mark.parametrize("name", first_on_any_ranks(*CIRCLES))
@pytest.mark.sampled
def test_a_manufactured_solution_converges_spectrally_round_circles(solve, name):
    domain, circles = CIRCLES[name]
    holes = {f"c{k}": {"centre": at, "radius": r} for k, (at, r) in enumerate(circles)}
    case = box(
        4,
        holes=holes,
        flow={"inertia": 0, "force": [0, "5*T"], "source": "x - x"},
        heat={"diffusivity": "1 + T^2/4"},
        boundary={"ymax": {"p": "exact"}, "c0": {"T": {"transfer": 2, "ambient": "exact"}}},
        exact={"u": ["x*cos(y)", "1 + x^2"], "p": "cos(x)*y^2", "T": "sin(x^2 + 2*y)"},
        solver={"tolerance": 1e-11},
    )
    case["domain"] |= domain
    errors = [
        solve(case, {"domain.degree": n}, "steady").summary["errors"]["total"] for n in (4, 7, 10)
    ]
    assert errors[1] < errors[0] / 100 and errors[2] < errors[1] / 100


def test_potential_flow_round_a_cylinder_in_3d(solve):
    """It runs along a periodic axis. The flow doubles its speed at the cylinder's flanks."""
    case = box([8, 8, 4], holes={"rod": {"centre": [0, 0], "radius": 0.4}})
    case["domain"] |= {"x": [-1, 1], "y": [-1, 1], "z": [0, 1], "periodic": ["z"]}
    case["boundary"] = {"all": {"p": "-x*(1 + 0.16/(x^2 + y^2))"}, "rod": {"u_normal": 0}}
    last = solve(case, {}, "steady").snapshots[-1]
    assert last.evaluate("ux", 0, [0.4, -0.4, 0.8], 0.3) == pytest.approx([2, 2, 1.25], abs=1e-3)
    assert np.isnan(last.evaluate("p", 0.1, 0.3, 0.5))


def test_a_jump_beside_a_circle_stays_straight(solve):
    """If the bent elements crossed it, the two degrees would differ by 1e-3."""
    changes = AUTO | {"flow.alpha": "1 + 9*(y < 0.25)"}
    coarse, fine = (solve(hot_hole(CIRCLE, n, 50), changes, "steady") for n in (7, 9))
    assert heat(coarse) == pytest.approx(heat(fine), rel=1e-6) and not fine.summary["warnings"]


def test_a_formula_need_not_hold_within_a_hole(solve):
    """T = 1/r has the source −1/r³, which is infinite at the centre."""
    case = hot_hole(CIRCLE, 10, 0)
    r = "hypot(x - 0.5, y - 0.5)"
    case |= {"boundary": {"all": {"T": f"1/{r}"}}}
    result = solve(case, {"heat.source": f"-1/{r}^3"}, "steady")
    assert heat(result) == pytest.approx(2 * math.pi / 0.2, rel=1e-7)
    assert all("motionless" in warning for warning in result.summary["warnings"])


def test_the_modes_of_an_l_shape(solve):
    """Three unit squares have the eigenvalues 9.6397238 and 15.197252."""
    case = hot_hole({"where": "x > 1 and y > 1"}, 7, 0) | {"boundary": {"all": {"T": 0}}}
    changes = AUTO | {"domain.x": [0, 2], "domain.y": [0, 2]}
    rates = solve(case, changes, "stability", count=3).summary["eigenvalues"]
    assert [-rate for rate, _ in rates] == pytest.approx(
        [9.6397238, 15.197252, 2 * math.pi**2], rel=2e-5
    )


@pytest.mark.sampled
@pytest.mark.parametrize("preconditioner", ["auto", "ilu", "block", "low-order"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_run_with_a_hole_resumes_bit_for_bit(solve, shared_path, scheme, preconditioner):
    case = hot_hole(BLOCK if scheme in ("euler", "imex3") else CIRCLE, 4)
    case |= {"time": {"end": 0.002, "step": "auto", "scheme": scheme, "tolerance": 1e-2}}
    case |= {"solver": {"preconditioner": preconditioner}}
    case["heat"]["initial"] = "sin(pi*x)*sin(pi*y)"
    whole = solve(case)
    solve(case, output=shared_path / "parts", steps=4)
    parts = solve(case, output=shared_path / "parts", resume=True)
    assert whole.summary["steps"] > 4
    np.testing.assert_array_equal(last_fields(parts), last_fields(whole))


@pytest.mark.parametrize("start", [{}, {"holes.core.radius": 0.26}, {"holes.core": BLOCK}])
def test_a_start_from_another_hole_is_finite(solve, start):
    case = hot_hole(CIRCLE, 6, 60)
    other = case | {"holes": {"core": start.get("holes.core", CIRCLE)}}
    first = solve(other, {} if "holes.core" in start else start, "steady")
    result = solve(case, {}, "steady", start_from=first.folder)
    assert heat(result) == pytest.approx(7.0922565, rel=1e-5)


@pytest.mark.slow
def test_a_branch_in_the_radius(solve):
    case = hot_hole(CIRCLE | {"radius": "R"}, 7, 60)
    case["parameters"]["R"] = 0.2
    series = solve(case, {}, "sweep", vary="R=0.16:0.2").series
    assert series["R"][-1] == 0.2 and series["heat"][-1] == pytest.approx(7.0922565, rel=1e-6)


def test_an_accuracy_grades_a_blocks_corners(solve):
    case = hot_hole({"where": "max(abs(x), abs(y)) < 1"}, 4, 0)
    result = solve(case, {"domain.x": [-2, 2], "domain.y": [-2, 2]}, "steady", accuracy=1e-4)
    assert result.summary["accuracy"]["reached"]
    assert heat(result) == pytest.approx(10.23409, rel=1e-4)


def test_a_solid_block_is_the_same_as_a_hole_or_as_rock_without_flow(solve):
    case = box(6, boundary={"xmin": {"p": 1}, "xmax": {"p": 0}})
    case["diagnostics"] = {"outflow": "integral(u_normal, xmax)"}
    edges = {"domain.edges": {"x": [0.35, 0.65], "y": [0.35, 0.65]}}
    hole, rock = (
        solve(case, edges | changes, "steady").summary["diagnostics"]["outflow"]
        for changes in ({"holes.b": BLOCK}, {"flow.alpha": f"where({BLOCK['where']}, inf, 1)"})
    )
    assert hole == pytest.approx(rock, rel=1e-7)


@pytest.mark.slow
def test_the_pressure_across_a_cylinder_in_a_channel(solve):
    """The benchmark of Schäfer and Turek at a Reynolds number of 20."""
    case = box(8, holes={"rod": {"centre": [0.2, 0.2], "radius": 0.05}})
    case["domain"] |= {"x": [0, 2.2], "y": [0, 0.41], "edges": "auto"}
    case["flow"] |= {"alpha": 0, "viscosity": 1e-3, "convective": 1}
    case["boundary"] = {"xmin": {"u_normal": "-1.2*y*(0.41 - y)/0.41^2"}, "xmax": {"p": 0}}
    front, back = solve(case, {}, "steady").snapshots[-1].evaluate("p", [0.15, 0.25], 0.2)
    assert front - back == pytest.approx(0.11752, rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"holes.b": {"centre": [0.6, 0.75], "radius": 0.1}}, "overlap"),
        ({"holes.b": {"where": "x > 0.55 and y < 0.5"}}, "overlap"),
        ({"holes.b": {"where": "x > 0.69 and y < 0.7"}}, "too little room"),
        ({"holes.core.radius": 0.6}, "within the domain"),
        ({"holes.core.radius": -1}, "radius"),
        ({"holes.b": {"where": "x + y < 0.2"}}, "whole elements"),
        ({"holes.b": {"where": "x > 2"}}, "nowhere"),
        ({"holes.b": {"where": "x > 0.9"}}, "whole face xmax"),
        ({"holes.b": {"where": "abs(x - 0.9) < 0.02"}}, "in two"),
        (
            {
                "holes.b": {
                    "where": "(x - 0.1)*(y - 0.1) > 0 and max(abs(x - 0.1), abs(y - 0.1)) < 0.03"
                }
            },
            "corner alone",
        ),
        ({"holes.b": {"radius": 0.1}}, "either where, or centre and radius"),
        ({"holes.xmin": BLOCK}, "needs a name"),
        ({"domain.periodic": ["x"]}, "periodic"),
        ({"output.probes.gauge": [0.5, 0.6]}, "hole"),
        ({"wells.w": {"at": [0.5, 0.6], "radius": 0.05, "rate": 0}}, "hole"),
        ({"flow.viscosity": 1, "boundary.core.slip": True}, "hole"),
        ({"boundary.cor.T": 1}, "core"),
        ({"records.r": {"show": ["T"], "mean_over": ["x"]}}, "mean_over"),
    ],
)
def test_a_hole_that_cannot_be_right_is_refused(solve, changes, message):
    with pytest.raises(parspec.InputError, match=message):
        solve(hot_hole(CIRCLE, 4), changes, "steady")
