"""Mapped and axisymmetric domains, against theory and independent values."""

import math
from pathlib import Path

import numpy as np
import pytest
from combinations import random_map
from scipy.special import exp1, jn_zeros
from support import (
    SCHEMES,
    any_ranks,
    box,
    cli,
    example,
    first_on_any_ranks,
    last_fields,
    save,
    slow,
    worst_budget,
)

from parspec import InputError
from parspec.case.load import load_case

SIDES = {"xmin": {"T": 1}, "xmax": {"T": 0}}
POLAR = ["xi*cos(eta)", "xi*sin(eta)"]


def heated(domain, force, **sections):
    return {
        "parameters": {"Ra": force},
        "domain": {"x": [0, 1], "y": [0, 1]} | domain,
        "flow": {"inertia": 0, "force": [0, "Ra*T"]},
        "heat": {"diffusivity": 1},
        "boundary": SIDES,
        "diagnostics": {"heat": "flux_T_xmin*integral(1, xmin)"},
    } | sections


RING = {"y": [0, "2*pi"], "periodic": ["y"]}
ECCENTRIC = RING | {
    "degree": [22, 80],
    "map": ["(1 + 1.5*xi)*cos(eta)", "(1 + 1.5*xi)*sin(eta) + 0.6*xi"],
}
WAVY = {"degree": 44, "map": ["xi + (1 - xi)*0.1*(1 - cos(2*pi*eta))", "eta"]}


@pytest.mark.parametrize(("Ra", "Nu"), first_on_any_ranks((50, 1.3427318), (100, 1.8667484)))
def test_the_annulus(solve, Ra, Nu):
    summary = solve(example("annulus"), {"Ra": Ra}, "steady").summary
    assert summary["diagnostics"]["Nu"] == pytest.approx(Nu, abs=2e-7)
    assert all("direct" in method for method in summary["solver"]["pressure"]["methods"])
    assert not summary["warnings"]


@pytest.mark.parametrize(
    ("domain", "force", "heat", "digit"),
    [
        (ECCENTRIC, 0, 2 * math.pi / math.acosh((1 + 2.5**2 - 0.6**2) / 5), 1e-8),
        (ECCENTRIC, 20, 9.2741411, 1e-6),
        (WAVY, 0, 1.1478153, 1e-6),
        slow(WAVY, 100, 3.231816, 1e-5),
        (
            {"x": [1, 2], "degree": 24, "axisymmetric": True},
            100,
            2.9603 * 2 * math.pi / math.log(2),
            1e-3,
        ),
    ],
)
def test_the_heat_through_curved_walls(solve, domain, force, heat, digit):
    result = solve(heated(domain, force), {}, "steady")
    assert result.summary["diagnostics"]["heat"] == pytest.approx(heat, abs=digit)
    assert worst_budget(result) < 1e-7


@pytest.mark.parametrize(
    "shape", [{}, slow({"map": ["xi*(1 + 0.2*(1 - xi^2)*eta)", "eta"]})], ids=str
)
def test_the_onset_in_a_cylinder(solve, shape):
    case = heated({"degree": 12, "axisymmetric": True} | shape, 35, diagnostics={})
    case["boundary"] = {"ymin": {"T": 1}, "ymax": {"T": 0}}
    result, k = solve(case, {}, "stability", critical="Ra", count=1), jn_zeros(1, 1)[0]
    assert result.summary["critical"]["value"] == pytest.approx((k + math.pi**2 / k) ** 2, abs=1e-6)
    assert result.summary["modes"] == "axisymmetric"
    assert "only axisymmetric modes" in (result.folder / "run.log").read_text()


@pytest.mark.parametrize(
    "shape", first_on_any_ranks({}, {"map": ["xi", "2*eta"], "y": [0, 1]}), ids=str
)
def test_theis_on_the_axis(solve, shape):
    K, S, Q, end = 5e-4, 2.5e-4, 0.01, 3600
    case = {
        "domain": {"x": [0, 3000], "y": [0, 2], "degree": [9, 2], "edges": "auto"} | shape,
        "flow": {"inertia": 0, "alpha": 1 / K, "storage": S, "initial_pressure": 0},
        "wells": {"pump": {"at": [0, [0, 2]], "radius": 0.1, "rate": -Q}},
        "time": {"end": end, "step": "max(t, 0.1)/40", "scheme": "imex3"},
    }
    result, r = solve(case, {"domain.axisymmetric": True}), np.array([3, 30, 100])
    expected = -Q * exp1(r**2 * S / (4 * K * end)) / (4 * math.pi * 2 * K)
    np.testing.assert_allclose(result.snapshots[-1].evaluate("p", r, 0.7), expected, 1e-5)
    assert result.summary["budgets"]["fluid"]["stored"] == pytest.approx(-Q * end, rel=1e-3)
    assert worst_budget(result) < 1e-9


def manufactured(domain, degree):
    """With tensors, dispersion, drag, cross diffusion, a leak and every kind of wall."""
    dimension, wraps = 2 + ("z" in domain), bool(domain.get("periodic"))
    x = "sin(2*pi*x)/3" if wraps else "x^2" if domain.get("axisymmetric") else "x"
    z, odd = "*cos(z/2)" * (dimension == 3), "x*" if domain.get("axisymmetric") else ""
    tilt = "0.2*x" if odd else 0.2

    def tensor(first):
        rows = [[first, tilt, 0.1], [tilt, 2, 0], [0.1, 0, 1.5]]
        return [row[:dimension] for row in rows[:dimension]]

    walls = {
        "ymin": {"T": {"gradient": "exact"}, "C": {"flux": "exact"}},
        "ymax": {"p": "exact", "C": {"transfer": 2, "ambient": "exact"}},
    }
    if not wraps:
        walls["xmax"] = {"C": {"gradient": "exact"}, "p": {"transfer": 3, "ambient": "exact"}}
    return {
        "domain": domain | {"degree": [degree * (1 + wraps), *[degree] * (dimension - 1)]},
        "flow": {
            "inertia": 0,
            "alpha": tensor("1 + T^2/4"),
            "forchheimer": 0.1,
            "source": "-p/2",
            "force": [0] * (dimension - 1) + ["T"],
        },
        "heat": {"diffusivity": tensor(1), "dispersivity": [0.1, 0.02]},
        "solute": {"diffusivity": "1 + C^2/4", "soret": 0.1},
        "boundary": walls,
        "exact": {
            "u": [f"{odd}cos({x} + y){z}", f"2 + {x}*y", f"sin({x} + z)"][:dimension],
            "p": f"4 + cos({x})*y{z}",
            "T": f"sin({x} + y){z}",
            "C": f"cos({x} - y){z}",
        },
    }


@pytest.mark.parametrize(
    ("domain", "degrees"),
    (
        (random_map(1, 2), (6, 12)),
        slow(random_map(2, 2, "periodic"), (6, 12)),
        (random_map(3, 2, "axis"), (6, 12)),
        slow({"x": [0, 1], "y": [0, 1], "axisymmetric": True, "elements": [2, 1]}, (5, 10)),
        slow(random_map(4, 2, "axis") | {"elements": 2}, (5, 10)),
        slow(random_map(5, 3), (5, 10)),
        slow(random_map(6, 3, "periodic"), (5, 10)),
    ),
    ids=["walls", "periodic", "axis", "cylinder", "axis with elements", "3D", "periodic 3D"],
)
def test_manufactured_solutions_converge_spectrally(solve, domain, degrees):
    changes = {"solver.tolerance": 1e-11}
    results = [solve(manufactured(domain, n), changes, "steady") for n in degrees]
    coarse, fine = (result.summary["errors"]["total"] for result in results)
    assert fine < 2e-3 * coarse and fine < 3e-5
    assert worst_budget(results[1]) < 1e-8


def moving(domain, degree=7):
    """Every term is at work, and nothing holds it steady."""
    dimension = 2 + ("z" in domain)
    return {
        "domain": domain | {"degree": degree},
        "flow": {"inertia": 0.01, "force": [0] * (dimension - 1) + ["40*(T - C)"], "storage": 0.01},
        "heat": {"diffusivity": 0.5, "initial": "cos(2*eta)", "dispersivity": [0.05, 0.01]},
        "solute": {"stored": "C + C/(2 + C)", "diffusivity": 0.3, "soret": 0.05, "initial": "eta"},
        "wells": {"w": {"at": [0.5] * dimension, "radius": 0.3, "rate": 0.5, "T": 1}},
        "boundary": {
            "ymin": {"T": 1, "C": {"flux": 0.1}},
            "ymax": {"p": 0, "T": {"inflow": 0}, "C": {"inflow": 1}},
        },
        "time": {"end": 0.012, "step": 0.002, "scheme": "euler"},
        "solver": {"tolerance": 1e-10, "converged": True, "advection": "convective"},
    }


KINKED = {
    "x": [0, 1],
    "y": [0, 1],
    "edges": "auto",
    "map": ["xi", "eta + 0.3*abs(xi - 0.4) + max(eta - 0.6, 0)"],
}


@pytest.mark.sampled
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "domain",
    [KINKED, random_map(7, 2, "axis"), slow(random_map(8, 3))],
    ids=["kinks", "axis", "3D"],
)
def test_every_solver_gives_the_same_and_keeps_the_amounts(solve, domain, scheme):
    first, *others = (
        solve(moving(domain, 5), {"time.scheme": scheme, "solver.preconditioner": choice})
        for choice in ("auto", "low-order", "ilu", "block")
    )
    for other in others:
        np.testing.assert_allclose(last_fields(other), last_fields(first), atol=2e-6)
    assert max(map(worst_budget, (first, *others))) < 1e-8


@any_ranks
@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["imex2", "bdf2"])
def test_a_resumed_run_is_the_same_to_the_bit(solve, scheme):
    case = moving(KINKED, 5) | {
        "solver": {},
        "time": {"end": 0.01, "step": "auto", "scheme": scheme},
    }
    whole, part = solve(case), solve(case, steps=5)
    resumed = solve(case, output=part.folder, resume=True)
    np.testing.assert_array_equal(last_fields(resumed), last_fields(whole))
    assert worst_budget(whole) < 1e-7


@pytest.mark.parametrize(
    "domain",
    first_on_any_ranks(
        random_map(9, 3) | {"elements": 2}, random_map(10, 2), random_map(11, 3, "periodic"), KINKED
    ),
    ids=["3D", "2D", "periodic", "kinks"],
)
def test_a_uniform_flow_stays_uniform_on_any_grid(solve, domain):
    """A force drives it, between open walls."""
    flow = [1, 0.5, -0.3][: 2 + ("z" in domain)]
    case = box(4, boundary={"all": {"p": 0}}) | {"domain": domain | {"degree": 4}}
    result = solve(case, {"flow.force": flow, "solver.tolerance": 1e-12}, "steady")
    for field, expected in zip(last_fields(result), [0, *flow], strict=True):
        np.testing.assert_allclose(field, expected, atol=1e-12)


@pytest.mark.parametrize("shape", [["xi", "eta + 0.4*xi"], ["xi", "eta + 0.2*sin(4*xi)"]])
def test_layered_fluid_rests_in_a_tilted_or_folded_layer(solve, shape):
    case = box(8, time={"end": 1e-9, "step": 1e-9})
    case["domain"]["map"], case["flow"]["force"] = shape, [0, "-1000 - 25*exp(-2*y)"]
    speeds = [
        solve(case, {"domain.degree": n}).summary["diagnostics"]["max_speed"] for n in (8, 22)
    ]
    assert speeds[1] < 1e-7 < speeds[0]


@pytest.mark.parametrize("angle", [slow(0), 0.7])
@pytest.mark.parametrize("scheme", ["bdf2", "imex2"])
def test_a_rotated_box_gives_the_boxs_answer(solve, angle, scheme):
    c, s = math.cos(angle), math.sin(angle)
    turn, alpha = np.array([[c, -s], [s, c]]), np.diag([1.0, 3.0])

    def case(turn, x, y):
        return box(10, time={"end": 0.02, "step": 0.002, "scheme": scheme}) | {
            "flow": {
                "inertia": 0.01,
                "alpha": ((turned := turn @ alpha @ turn.T) / 2 + turned.T / 2).tolist(),
                "force": [f"{part}*80*T" for part in turn[:, 1]],
            },
            "heat": {"diffusivity": 1, "dispersivity": [0.1, 0.01], "initial": f"1 - {x}"},
            "boundary": SIDES | {"ymax": {"T": {"gradient": x}}},
            "wells": {"w": {"at": (turn @ [0.4, 0.5]).tolist(), "radius": 0.2, "T": {"rate": 1}}},
            "output": {"probes": {"at": (turn @ [0.3, 0.9]).tolist()}},
            "diagnostics": {"loss": f"mean(dx(T*{y})^2 + dy(T*{y})^2)"},
            "solver": {"tolerance": 1e-11, "converged": True},
        }

    plain = solve(case(np.eye(2), "x", "y"))
    shape = [f"{c}*xi - {s}*eta", f"{s}*xi + {c}*eta"]
    turned = solve(case(turn, "xi", "eta"), {"domain.map": shape})
    for name in ("flux_T_xmin", "flux_T_ymax", "mean_T", "max_speed", "T_at", "T_w", "loss"):
        np.testing.assert_allclose(turned.series[name], plain.series[name], atol=1e-8, err_msg=name)
    velocity = np.tensordot(turn, last_fields(plain)[2:], 1)
    np.testing.assert_allclose(last_fields(turned)[2:], velocity, atol=1e-8)


@pytest.mark.parametrize("scheme", ["imex2", slow("bdf2")])
def test_a_sharp_front_keeps_its_bounds_and_its_amount(solve, scheme):
    case = box(9, time={"end": 0.3, "step": "auto", "scheme": scheme, "tolerance": 1e-2})
    case["domain"] |= KINKED
    case["flow"]["force"] = [0, "-C"]
    case["solute"] = {"diffusivity": 1e-7, "initial": "x < 0.4", "bounds": [0, 1]}
    result = solve(case)
    assert result.summary["stabilisation"]["C"]["clipped_steps"]
    assert result.snapshots[-1]["C"].min() >= 0 and result.snapshots[-1]["C"].max() <= 1
    np.testing.assert_allclose(result.series["mean_C"], 0.4, rtol=1e-10)


@any_ranks
def test_outputs_are_of_the_real_domain(solve):
    """A source on the inner wall of an annulus, whose outer half is four times as permeable."""
    case = heated(RING | {"x": [1, 2], "degree": [12, 8], "map": POLAR, "edges": "auto"}, 0)
    case["flow"]["alpha"] = "where(hypot(x, y) < 1.5, 4, 1)"
    case["boundary"] = {"xmin": {"u_normal": -1, "T": 1}, "xmax": {"p": 0, "T": 2}}
    case["output"] = {"probes": {"at": [0.9, -1.3]}, "profiles": True}
    case["diagnostics"] = {
        "area": "integral(1)",
        "out": "integral(u_normal, xmax)",
        "right": "mean(ux*x, xmax)",
        "curvature": "mean(dx(dx(T)) + dy(dy(T)) + dx(x*xi))",
    }
    case["records"] = {"mean": {"show": ["T"], "mean_over": ["x"]}}
    result, r = solve(case, {}, "steady"), math.hypot(0.9, 1.3)
    expected = {"area": 3 * math.pi, "out": 2 * math.pi, "right": 0.5, "T_at": r, "mean_T": 14 / 9}
    expected |= {"p_at": math.log(2 / r), "uy_at": -1.3 / r**2, "curvature": 2 / 3 + 7 / 3}
    assert {n: result.summary["diagnostics"][n] for n in expected} == pytest.approx(expected, 1e-6)
    assert not result.summary["warnings"]
    np.testing.assert_allclose(result.records["mean"]["T"], 14 / 9)
    snapshot = result.snapshots[-1]
    np.testing.assert_allclose(snapshot["profile_T"], 14 / 9)
    np.testing.assert_allclose(np.hypot(snapshot["x"], snapshot["y"]), snapshot["T"])
    np.testing.assert_allclose(
        snapshot.evaluate("T", [[0, 1.2]], [[-2], [1.1]][1:]), [[1.1, math.hypot(1.2, 1.1)]]
    )
    with pytest.raises(InputError, match=r"x = 0, y = 0\.5 is outside"):
        snapshot.evaluate("T", 0, 0.5)


def test_xarray_finds_the_real_coordinates(solve):
    import xarray

    result = solve(example("annulus"), {"domain.degree": [6, 8], "Ra": 0}, "steady")
    with xarray.open_dataset(result.snapshots[-1].path, engine="h5netcdf") as data:
        assert data["T"].dims == ("eta", "xi")
        np.testing.assert_allclose(np.hypot(data["T"].x, data["T"].y)[0], data["xi"])


@pytest.mark.slow
def test_a_shape_is_swept_and_restarted_on_another_degree(solve):
    case = heated(ECCENTRIC | {"degree": [14, 24]}, 0)
    case["parameters"]["up"] = 0.1
    case["domain"]["map"] = [ECCENTRIC["map"][0], ECCENTRIC["map"][1].replace("0.6", "up")]
    branch = solve(case, {}, "sweep", vary="up=0.1:0.5")
    up, heat = branch.series["up"], branch.series["heat"]
    np.testing.assert_allclose(heat, 2 * math.pi / np.arccosh((7.25 - up**2) / 5), 1e-7)
    changes = {"up": up[-1], "domain.degree": [17, 28], "time": {"end": 1, "step": 1}}
    restarted = solve(case, changes, start_from=branch.folder)
    np.testing.assert_allclose(restarted.series["heat"], heat[-1], 1e-6)


def test_a_layer_between_measured_surfaces_with_a_measured_source(solve, tmp_path):
    x, y = np.linspace(0, 8, 9), np.linspace(-2, 6, 5)
    table = np.column_stack([x, -1 + x / 8, 4 - (x - 4) ** 2 / 8])
    np.savetxt(tmp_path / "layer.csv", table, delimiter=",", header="x,bottom,top", comments="")
    np.save(tmp_path / "S.npy", np.add.outer(y, 0 * x))
    surface = {"file": str(tmp_path / "layer.csv"), "interpolation": "cubic"}
    case = box(12, diagnostics={"area": "integral(1)", "miss": "largest(abs(S - y))"})
    case["domain"] |= {"x": [0, 8], "map": ["xi", "bottom + eta*(top - bottom)"]}
    case["fields"] = {"bottom": surface, "top": surface}
    case["fields"]["S"] = {"file": str(tmp_path / "S.npy"), "y": [-2, 6], "shape": [9, 5]}
    summary = solve(case, {}, "steady").summary
    assert summary["diagnostics"]["area"] == pytest.approx(36 - 16 / 3, rel=1e-12)
    assert summary["diagnostics"]["miss"] < 1e-13 and not summary["warnings"]
    changes = {"fields.S.interpolation": "nearest", "flow.alpha": "3 + S", "diagnostics": {}}
    assert "not along the axes" in " ".join(solve(case, changes, "steady").summary["warnings"])


def test_tight_cells_that_touch_at_a_corner_in_a_turned_box(solve):
    case = box(6, boundary={"xmin": {"p": 1}, "xmax": {"p": 0}})
    case["domain"] |= {"edges": "auto", "map": ["0.6*xi - 0.8*eta", "0.8*xi + 0.6*eta"]}
    case["diagnostics"] = {"flow": "integral(u_normal, xmax)"}
    flows = [
        solve(case, {"flow.alpha": f"where((xi < 0.5) == (eta < 0.5), 1, {tight})"}, "steady")
        for tight in ("1e4", "inf")
    ]
    found = [result.summary["diagnostics"]["flow"] for result in flows]
    assert found == pytest.approx([0.01, 0], rel=0.08, abs=1e-10)


@pytest.mark.parametrize(
    ("domain", "changes", "message"),
    [
        ({"map": ["xi + 0.3*sin(5*xi)*eta", "eta"]}, {}, r"folds at xi = 0\.62\d*, eta = 1\."),
        ({"map": POLAR}, {}, "collapses.* at xi = 0,"),
        ({"map": ["xi", "eta*(1 + xi)"], "periodic": ["x"]}, {}, "does not close.*eta = 1"),
        ({"map": ["xi", "log(eta)"]}, {}, "not a finite number at xi = 0, eta = 0"),
        ({"map": ["x", "eta"]}, {}, "write it with xi, eta"),
        ({"map": ["xi", "eta*(1 + t)"]}, {}, "cannot depend on t"),
        ({"map": ["xi", "eta + 0.01*noise(1)"]}, {}, "cannot use noise"),
        ({"map": ["xi"]}, {}, "list of 2 entries"),
        ({"map": ["xi", "eta + (xi > 0.5)"], "elements": 2}, {}, "jumps at xi = 0.5"),
        ({"map": ["xi", "eta"]}, {"parameters": {"eta": 2}}, "rename"),
        ({"x": [1, 2], "map": POLAR}, {"output.probes.a": [0.5, 0.5]}, "outside the domain"),
        ({"x": [1, 2], "map": POLAR}, {"wells.w": {"at": [0, 0], "radius": 1}}, "outside"),
        ({"axisymmetric": True, "x": [-1, 1]}, {}, "x is the radius"),
        ({"axisymmetric": True, "z": [0, 1]}, {}, "needs a 2D domain"),
        ({"axisymmetric": True}, {"boundary.xmin.p": 0}, "is the axis"),
        ({"axisymmetric": True, "map": ["xi + eta", "eta"]}, {}, "whole face xmin.*eta = 0"),
    ],
)
def test_what_is_refused(solve, domain, changes, message):
    case = box(6)
    with pytest.raises(InputError, match=message) as caught:
        solve(case | {"domain": case["domain"] | domain}, changes, "steady")
    assert "\n" not in str(caught.value)


def test_a_kink_off_the_edges_gets_a_warning(solve):
    case = box(8) | {"domain": KINKED | {"degree": 8, "edges": {"y": [0.6]}}}
    (warning,) = solve(case, {}, "steady").summary["warnings"]
    assert "domain.map jumps at xi = 0.4" in warning


def test_without_a_map_xi_is_a_free_name():
    assert (
        load_case(box(4, parameters={"xi": 3}), [("flow.alpha", "xi")]).flow.alpha[0, 0].value == 3
    )


def test_a_split_solve_keeps_the_amount_where_the_capacity_just_doubles(solve):
    """Its bounds by element are then rounded to a ratio of 2, at which they would be shared."""
    case = box(8, time={"end": 0.02, "step": 0.001, "scheme": "imex2"})
    case["domain"]["edges"] = "auto"
    case["heat"] = {"capacity": "1 + 1.001*(y > 0.6)", "diffusivity": "1 + x", "initial": "y^2"}
    assert worst_budget(solve(case)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    "domain",
    [KINKED, random_map(1, 2, "periodic"), random_map(5, 3)],
    ids=["kinks", "periodic", "3D"],
)
def test_every_picture_is_drawn(solve, tmp_path, domain):
    case = moving(domain, 6) | {"output": {"profiles": True}}
    case["records"] = {"line": {"show": ["T"], "at": {"x": 0.3}}}
    case["output"] |= {"units": {"length": ["cm", 0.01]}}
    drawn = cli("plot", solve(case).folder, cwd=tmp_path).stdout
    assert {Path(line).stem for line in drawn.split()} == {
        "fields",
        "series",
        "profiles",
        "record-line",
    }
    assert "c.png" in cli("check", save(case, tmp_path), "--plot", cwd=tmp_path).stdout
