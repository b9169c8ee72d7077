"""Flows with viscosity and the convective term, against theory and independent values."""

import math

import numpy as np
import pytest
from scipy.special import erfc, i0
from support import (
    SCHEMES,
    any_ranks,
    box,
    example,
    first_on_any_ranks,
    last_fields,
    slow,
    worst_budget,
)

from parspec import InputError, ParspecError
from parspec.case.describe import describe
from parspec.case.load import load_case

CLEAR = {"inertia": 0, "alpha": 0, "viscosity": 1}
RING = {"x": [1, 2], "y": [0, "2*pi"], "periodic": ["y"], "map": ["xi*cos(eta)", "xi*sin(eta)"]}


def layer(k, Ra, degree=20):
    domain = {"x": [0, 2 * math.pi / k], "y": [0, 1], "degree": [3, degree], "periodic": ["x"]}
    return example("onset") | {"domain": domain, "parameters": {"Ra": Ra}}


@pytest.mark.parametrize(
    ("changes", "k", "Ra"),
    [
        slow({"flow.viscosity": 0.1}, 3.14913, 215.060299),
        ({"flow.viscosity": 0.01}, 3.23103, 60.3978209),
        slow({"flow.viscosity": 0.001, "domain.degree": [3, 36]}, 3.21441, 43.149043),
        slow({"flow.viscosity": 0.01, "boundary.ymax.slip": True}, 3.07060, 53.1266889),
        slow({"flow.viscosity": 1, "flow.alpha": 0}, 3.11632, 1707.7617771),
        slow(
            {"flow.viscosity": 1, "flow.alpha": "1000*(y < 0.5)", "domain.edges": "auto"},
            4.19106,
            12797.7095635,
        ),
    ],
)
def test_the_onsets(solve, changes, k, Ra):
    summary = solve(layer(k, 0.99 * Ra), changes, "stability", critical="Ra", count=1).summary
    assert summary["critical"]["value"] == pytest.approx(Ra, rel=1e-8)
    assert not summary["warnings"]


@pytest.mark.parametrize("alpha", [0, slow(30)])
def test_rayleighs_growth_rate_between_slip_walls(solve, alpha):
    """(λ + K²)(inertia λ + alpha + K²) = Ra k² / K², with K² = k² + π². The mean flow may coast."""
    k, Ra, inertia = 2.0, 1500, 0.3
    flow = {"alpha": alpha, "viscosity": 1, "inertia": inertia, "convective": inertia}
    changes = {f"flow.{key}": value for key, value in flow.items()} | {"boundary.all.slip": True}
    summary = solve(layer(k, Ra, 12), changes, "stability", count=1).summary
    K2 = k**2 + math.pi**2
    rate = max(np.roots([inertia, alpha + K2 + inertia * K2, K2 * (alpha + K2) - Ra * k**2 / K2]))
    assert summary["eigenvalues"][0] == pytest.approx([rate, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("changes", "Nu", "digit"),
    first_on_any_ranks(
        ({"Ra": 100, "domain.degree": 20}, 1.7087603, 1e-6),
        ({}, 4.265, 5e-4),
        ({"Ra": 100, "domain.degree": 14, "solver.preconditioner": "block"}, 1.7087603, 2e-5),
    ),
)
def test_the_cavity(solve, changes, Nu, digit):
    result = solve(example("brinkman-cavity"), changes, "steady")
    assert result.summary["diagnostics"]["Nu"] == pytest.approx(Nu, abs=digit)
    assert worst_budget(result) < 1e-7


@pytest.mark.parametrize(
    ("Ra", "degree", "Nu"),
    [(1e3, 14, 1.118), (1e4, 20, 2.245), slow(1e5, 32, 4.522), slow(1e6, 44, 8.825)],
)
def test_the_cavity_of_air(solve, Ra, degree, Nu):
    air = CLEAR | {"inertia": 1 / 0.71, "convective": 1 / 0.71, "force": [0, "Ra*T"]}
    changes = {"Ra": Ra, "domain.degree": degree}
    summary = solve(example("cavity") | {"flow": air}, changes, "steady").summary
    assert summary["diagnostics"]["Nu"] == pytest.approx(Nu, abs=5e-4)


def test_a_sweep_of_the_viscosity_tends_to_darcys_law(solve):
    """The wall layers are √Da thick, and cost the Nusselt number in proportion."""
    changes = {"Ra": 100, "domain.degree": 12, "domain.edges": "auto"}
    result = solve(example("brinkman-cavity"), changes, "sweep", vary="Da=1e-6,1e-8")
    wide, thin = 3.111353 - result.series["Nu"]
    assert 0 < thin < 3e-3 and wide / thin == pytest.approx(10, rel=0.05)


def test_the_sweeps_do_not_grow_with_the_degree(solve):
    def sweeps(degree):
        case = box(degree, flow=CLEAR | {"force": [0, "x"]})
        return solve(case, {}, "steady").summary["solver"]["brinkman"]["iterations"]

    assert 0 < sweeps(96) <= sweeps(24) + 1


@pytest.mark.parametrize("is_heated", [True, False])
def test_a_shear_flow_that_viscosity_stops_is_the_leading_mode(solve, is_heated):
    case = layer(math.pi, 500, 12)
    case["flow"] |= CLEAR | {"inertia": 10}
    case = case if is_heated else {"domain": case["domain"], "flow": CLEAR | {"inertia": 10}}
    result = solve(case, {}, "stability", count=1)
    assert result.summary["verdict"] == "stable" and not result.summary["warnings"]
    assert result.summary["eigenvalues"][0] == pytest.approx([-(math.pi**2) / 10, 0], abs=1e-8)
    assert abs(result.modes[0]["ux"]).max() == pytest.approx(1)


def test_a_sweep_may_start_without_viscosity(solve):
    changes = {"Ra": 100, "domain.degree": 14, "flow.convective": "Da/1e6"}
    found = solve(example("brinkman-cavity"), changes, "sweep", vary="Da=0,0.01").series["Nu"]
    assert found == pytest.approx([3.111353, 1.7087603], rel=1e-3)


@pytest.mark.slow
def test_a_sweep_takes_a_long_step_in_the_reynolds_number(solve):
    case = box(16, parameters={"Re": 750}, flow=CLEAR | {"convective": "Re"})
    case["boundary"] = {"ymax": {"u_tangential": ["16*x^2*(1 - x)^2", 0]}}
    swept, alone = solve(case, {}, "sweep", vary="Re=1,750"), solve(case, {}, "steady")
    np.testing.assert_allclose(last_fields(swept), last_fields(alone), atol=1e-6)


def channel(Da, degree=24):
    domain = {"x": [0, 2], "y": [-1, 1], "degree": [4, degree], "periodic": ["x"]}
    return {"domain": domain, "flow": {"inertia": 0, "viscosity": Da, "force": [1, 0]}}


OPEN = {"domain.periodic": [], "flow.force": 0, "boundary": {"xmin": {"p": 2}, "xmax": {"p": 0}}}


@pytest.mark.parametrize(
    ("Da", "changes"),
    first_on_any_ranks(
        (0.1, OPEN),
        (0.1, {}),
        (1e-6, {"domain.edges": "auto"}),
        (0.1, {"domain.y": [0, 1], "boundary.ymin.slip": True}),
    ),
)
def test_the_channel(solve, Da, changes):
    result, y = solve(channel(Da), changes, "steady"), np.array([0.1, 0.7, 0.99, 0.999])
    expected = 1 - np.exp((y - 1) / Da**0.5) * (1 + np.exp(-2 * y / Da**0.5)) / (
        1 + math.exp(-2 / Da**0.5)
    )
    np.testing.assert_allclose(result.snapshots[0].evaluate("ux", 0.3, y), expected, atol=1e-9)
    assert not result.summary["warnings"]


@pytest.mark.parametrize(
    ("changes", "speed"),
    [
        ({"flow.force": 0, "boundary.ymax.u_tangential": [4, 0]}, 2),
        ({"flow.forchheimer": 0.25, "boundary.all.slip": True}, 2),
    ],
    ids=["Couette", "Forchheimer"],
)
def test_clear_fluid_with_no_pressure(solve, changes, speed):
    result = solve(channel(0.1, 8), changes | {"flow.alpha": 0}, "steady")
    assert result.snapshots[0].evaluate("ux", 1, 0) == pytest.approx(speed, abs=1e-9)
    assert not result.summary["warnings"]


def test_a_bad_option_of_the_sweeps_is_refused_before_any_result_is_touched(solve):
    with pytest.raises(InputError, match="-brinkman_"):
        solve(channel(0.1), {}, "steady", petsc_options="-brinkman_ksp_type nope")


def test_a_layer_that_the_grid_misses_is_named(solve):
    (warning, *_) = solve(channel(1e-6), {}, "steady").summary["warnings"]
    assert "sqrt(viscosity / alpha) = 0.001" in warning and 'edges = "auto"' in warning


def test_a_lid_that_moves_across_itself_is_named():
    (note,) = load_case(channel(0.1), [("boundary.ymax.u_tangential", [0, 1])]).notes
    assert "points across that face" in note


@pytest.mark.slow
def test_an_aquifer_whose_viscous_layers_are_microns_thick_is_darcys(solve):
    case = {
        "domain": {"x": [0, 100], "y": [0, 1], "map": ["xi", "10*eta - 0.15*xi"], "degree": 10},
        "flow": {"inertia": 0, "alpha": 1e8, "force": [0, "-245*C"]},
        "solute": {"porosity": 0.25, "diffusivity": 1e-7, "initial": "(1 - tanh((x - 15)/3))/2"},
        "boundary": {"xmin": {"u_normal": -1e-6, "C": 1}, "xmax": {"p": 0, "C": {"inflow": 0}}},
        "time": {"end": 2e5, "step": "auto", "scheme": "bdf2"},
    }
    changes = {"domain.edges": "auto", "domain.elements": [8, 2]}
    darcy, viscous = (solve(case, changes | {"flow.viscosity": mu}) for mu in (0, 4e-3))
    found = [result.snapshots[-1].evaluate("C", [12, 16, 20], 2) for result in (darcy, viscous)]
    np.testing.assert_allclose(*found, atol=2e-4)


def test_a_tilted_channel_with_open_ends_and_a_slip_wall(solve):
    changes = OPEN | {"domain.y": [0, 1], "domain.map": ["0.8*xi - 0.6*eta", "0.6*xi + 0.8*eta"]}
    snapshot = solve(channel(0.1, 16), changes | {"boundary.ymin.slip": True}, "steady").snapshots[
        0
    ]
    speed = 1 - math.cosh(0.6 / 0.1**0.5) / math.cosh(0.1**-0.5)
    found = [snapshot.evaluate(name, 0.8 - 0.6 * 0.6, 0.6 + 0.8 * 0.6) for name in ("ux", "uy")]
    assert found == pytest.approx([0.8 * speed, 0.6 * speed], abs=1e-9)


def test_the_pipe(solve):
    case = box([16, 3], flow={"inertia": 0, "viscosity": 0.1})
    case["boundary"] = {"ymin": {"p": 1}, "ymax": {"p": 0}}
    snapshot, r = (
        solve(case, {"domain.axisymmetric": True}, "steady").snapshots[0],
        np.arange(4) / 4,
    )
    expected = 1 - i0(r / 0.1**0.5) / i0(0.1**-0.5)
    np.testing.assert_allclose(snapshot.evaluate("uy", r, 0.4), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("outer", "speed"), [({}, lambda r: (4 / r - r) / 3), ({"slip": True}, lambda r: r)]
)
def test_a_turning_cylinder_drags_the_fluid_round(solve, outer, speed):
    """Without a shear stress outside, it turns as a solid does."""
    case = {"domain": RING | {"degree": [14, 12]}, "flow": CLEAR | {"convective": 1}}
    case["boundary"] = {"xmin": {"u_tangential": ["-y + x", "x + y"]}, "xmax": outer}
    snapshot, r = solve(case, {}, "steady").snapshots[0], np.array([1.1, 1.5, 1.9])
    np.testing.assert_allclose(snapshot.evaluate("uy", r, 0), speed(r), atol=1e-8)


def test_a_lid_drives_no_fluid_through_the_sides(solve):
    """At Re = 100, Taylor-Hood elements in FreeFEM give (−0.209149, 0.057536) at the centre."""
    edges = [0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999]
    case = box(8, flow=CLEAR | {"convective": 100}, boundary={"ymax": {"u_tangential": [1, 0]}})
    result = solve(case, {"domain.edges": {"x": edges, "y": edges[2:]}}, "steady")
    found = [result.snapshots[0].evaluate(name, 0.5, 0.5) for name in ("ux", "uy")]
    assert found == pytest.approx([-0.20915, 0.05754], abs=3e-5)


@pytest.mark.parametrize("block", first_on_any_ranks("inf", slow("1e13")))
def test_the_flow_over_a_block_converges_at_its_corners(solve, block):
    """Taylor-Hood elements in FreeFEM, on adapted meshes, give 0.018685 and 0.0019598."""
    edges = {
        "x": [0.9, 0.99, 1, 1.01, 1.1, 1.9, 1.99, 2, 2.01, 2.1],
        "y": [0.4, 0.49, 0.5, 0.51, 0.6],
    }
    case = {
        "domain": {"x": [0, 3], "y": [0, 1], "degree": 7, "edges": edges},
        "flow": CLEAR | {"alpha": f"where(1 < x < 2 and y < 0.5, {block}, 0)"},
        "boundary": {"xmin": {"p": 1}, "xmax": {"p": 0}},
    }
    found = solve(case, {}, "steady").snapshots[0].evaluate("ux", [1.5, 0.8], [0.75, 0.3])
    np.testing.assert_allclose(found, [0.018685, 0.0019598], atol=5e-6)


def unsteady(dimension, scheme, steps, flow):
    z = "*cos(z)" * (dimension == 3)
    velocity = [f"sin(x + 2*t)*cos(y){z}", f"-cos(x + 2*t)*sin(y){z}", "cos(x + y - t)"]
    return {
        "domain": {axis: [0, 1] for axis in "xyz"[:dimension]} | {"degree": 12 - dimension},
        "flow": {"viscosity": 0.3, "convective": 1, "force": [0] * (dimension - 1) + ["T"]} | flow,
        "heat": {"diffusivity": 1},
        "boundary": {"ymin": {"slip": True}},
        "exact": {"u": velocity[:dimension], "p": f"cos(x - t)*y{z}", "T": f"sin(x + y + 3*t){z}"},
        "time": {"end": 0.3, "step": 0.3 / steps, "scheme": scheme},
        "solver": {"tolerance": 1e-10},
    }


@pytest.mark.parametrize("scheme", SCHEMES[::-1])
@pytest.mark.parametrize(
    ("dimension", "flow"),
    [(2, {}), slow(2, {"inertia": 0, "alpha": 0}), slow(2, {"storage": 0.5}), slow(3, {})],
    ids=str,
)
@pytest.mark.any_ranks(slow=True)
def test_each_scheme_keeps_its_order(solve, scheme, dimension, flow):
    first = 24 if "storage" in flow else 12
    results = [solve(unsteady(dimension, scheme, steps, flow)) for steps in (first, 2 * first)]
    order = 1 if scheme == "euler" else int(scheme[-1])
    for name in ("u_l2", "T_h1"):
        coarse, fine = (result.summary["errors"][name] for result in results)
        assert math.log2(coarse / fine) > order - 0.25
    assert worst_budget(results[1]) < 1e-8


@pytest.mark.slow
def test_what_a_step_leaves_of_forchheimers_drag_falls_with_its_order(solve):
    case = example("brinkman-cavity") | {"flow": CLEAR | {"forchheimer": 10, "force": [0, "3e4*T"]}}
    changes = {"domain.degree": 16, "heat.initial": "1 - x + 0.3*sin(pi*x)*cos(pi*y)"}

    def left(step):
        timed = changes | {"time": {"end": 0.004, "step": step, "scheme": "imex3"}}
        one, other = (solve(case, timed | {"solver.converged": own}) for own in (True, False))
        return abs(one.snapshots[-1]["uy"] - other.snapshots[-1]["uy"]).max()

    assert left(5e-5) < left(1e-4) / 5


@pytest.mark.parametrize("scheme", ["bdf2", "imex2"])
def test_a_wall_that_starts_to_move(solve, scheme):
    """Stokes's first problem, with automatic steps."""
    case = channel(1) | {"flow": CLEAR | {"inertia": 1}}
    case["boundary"] = {"ymin": {"u_tangential": [1, 0]}}
    case["time"] = {"end": 0.04, "step": "auto", "scheme": scheme}
    y = np.array([0.1, 0.3, 0.6])
    found = solve(case).snapshots[-1].evaluate("ux", 1, y - 1)
    np.testing.assert_allclose(found, erfc(y / 0.4), atol=2e-3)


def test_automatic_steps_respect_the_convective_term(solve):
    """Taylor and Green's vortices, in a stream that carries them across the box ten times."""
    case = {
        "domain": {"x": [0, "2*pi"], "y": [0, "2*pi"], "degree": 12, "periodic": ["x", "y"]},
        "flow": CLEAR | {"inertia": 2, "convective": 4, "viscosity": 0.01},
        "time": {"end": math.pi, "step": "auto", "scheme": "imex3", "cfl": 0.15},
    }
    case["flow"]["initial"] = ["10 + 1e-3*sin(x)*cos(y)", "-1e-3*cos(x)*sin(y)"]
    result = solve(case)
    assert result.summary["steps"] > math.pi * 20 / (0.15 * 2 * math.pi / 12)
    expected = -1e-3 * math.exp(-0.01 * math.pi)
    assert result.snapshots[-1].evaluate("uy", 0, math.pi / 2) == pytest.approx(expected, rel=0.05)


def test_a_run_starts_from_the_flow_that_its_pressure_drives(solve):
    changes = OPEN | {"flow.storage": 1, "flow.initial_pressure": "2 - x"}
    case = channel(0.1, 16) | {"time": {"end": 0.1, "step": 0.05, "scheme": "imex2"}}
    for snapshot in solve(case, changes).snapshots:
        expected = 1 - 1 / math.cosh(0.1**-0.5)
        assert snapshot.evaluate("ux", 0.3, 0) == pytest.approx(expected, abs=1e-7)


@any_ranks
@pytest.mark.parametrize(
    ("scheme", "step", "more"),
    [
        ("imex2", "auto", {}),
        ("bdf2", 1e-3, {}),
        (
            "imex3",
            5e-4,
            {"flow.storage": 0.1, "flow.initial_pressure": 1e3, "boundary.ymax.p": 1e3},
        ),
    ],
    ids=str,
)
def test_a_resumed_run_is_the_unbroken_one(solve, shared_path, scheme, step, more):
    changes = {"domain.degree": 10, "Ra": 100, "flow.inertia": 0.01, "flow.convective": 0.01}
    changes |= more | {"time": {"end": 0.006, "step": step, "scheme": scheme}}
    case = example("brinkman-cavity")
    for steps in (1, 4, None):
        parts = solve(case, changes, output=shared_path / "parts", resume=True, steps=steps)
    np.testing.assert_array_equal(last_fields(parts), last_fields(solve(case, changes)))
    assert parts.snapshots[-1].names == ["T", "p", "ux", "uy"]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"flow.viscosity": -1}, "flow.viscosity: must not be negative"),
        ({"flow.viscosity": "1 + y"}, "flow.viscosity must be above 0, but is 0 at"),
        ({"flow.viscosity": 0, "flow.convective": 1}, "flow.convective: needs flow.viscosity"),
        ({"flow.viscosity": 0, "flow.alpha": 0}, "above 0 without inertia or viscosity"),
        ({"boundary.ymax": {"slip": True, "u_tangential": [1, 0]}}, "not both"),
        ({"boundary.ymax.noslip": True}, "a wall has no slip by default"),
        ({"boundary.ymax.u_tangential": 1}, "u_tangential: must be a list of 2"),
        ({"boundary.ymax.u_tangential": ["1/(x - x)", 0]}, "u_tangential must be a finite"),
        ({"flow.alpha": 0, "boundary.all.slip": True}, "mean force of 1 along x"),
        ({"flow.alpha": "1*(y < -1)", "boundary.all.slip": True}, "mean force of 1 along x"),
        (
            {"domain": RING | {"degree": 8}, "flow.alpha": 0, "boundary.all.slip": True},
            "nothing holds the flow along eta",
        ),
    ],
)
def test_what_has_no_answer_is_refused(solve, changes, complaint):
    with pytest.raises(ParspecError, match=complaint):
        solve(channel(0.1), changes, "steady")


def test_the_new_keys_leave_a_released_case_its_meaning():
    case = example("cavity") | {"scalars": {"Slip": {"diffusivity": 1}}}
    case["boundary"]["xmin"]["slip"] = 2
    case["parameters"]["viscosity"] = 3
    loaded = load_case(case)
    assert not loaded.flow.tangential and not loaded.notes
    assert loaded.scalars[1].boundary[loaded.domain.faces[0]].datum.value == 2
    assert "flow.viscosity" not in loaded.identity
    with pytest.raises(InputError, match="is not a choice"):
        load_case(example("cavity"), [("boundary.xmin.slip", 2)])


def test_check_names_the_terms_and_the_walls():
    changes = {"boundary.all.slip": True, "boundary.ymax.u_tangential": [1, 0]}
    text = "\n".join(describe(load_case(channel(0.1), changes.items())))
    assert "- 0.1 laplacian u" in text and ", slip" in text and "u_tangential = [1, 0]" in text
