"""Rock without flow, the regions that it seals off, and cells that touch only at a corner."""

import math

import numpy as np
import pytest
from support import SCHEMES, any_ranks, box, first_on_any_ranks, slow, worst_budget

from parspec import InputError, SolverError

ACROSS = {"xmin": {"p": 1}, "xmax": {"p": 0}}
FLOW = {"flow": "integral(ux, xmax)"}


def ground(alpha, degree=5, **sections):
    case = box(degree, **sections)
    case["domain"]["edges"] = "auto"
    case["flow"]["alpha"] = alpha
    return case


@pytest.mark.parametrize("preconditioner", first_on_any_ranks("auto", "tensor", "ilu", "block"))
@pytest.mark.parametrize("alpha", ["where(y > 0.4, inf, 2)", "2/(y < 0.4)"])
def test_no_fluid_passes_a_cap_but_heat_does(solve, preconditioner, alpha):
    case = ground(alpha, heat={"diffusivity": 1}, diagnostics=FLOW)
    case["boundary"] = {
        "xmin": {"p": 1, "T": "y"},
        "xmax": {"u_normal": 0.5, "T": "y"},
        "ymin": {"T": 0},
        "ymax": {"T": 1},
    }
    result = solve(case, {"solver.preconditioner": preconditioner}, "steady")
    snapshot, found = result.snapshots[-1], result.summary["diagnostics"]
    assert [found["flow"], found["flux_T_ymax"]] == pytest.approx([0.2, 1], rel=1e-8)
    assert not snapshot["ux"][6:].any() and not snapshot["uy"][6:].any()
    np.testing.assert_allclose(snapshot["p"][:6], np.tile(1 - snapshot["x"], (6, 1)), atol=1e-8)
    assert snapshot["p"].min() > -1e-3 and snapshot["p"].max() < 1 + 1e-3


def test_a_box_without_any_flow_conducts(solve):
    case = ground(math.inf, heat={"diffusivity": 1}, boundary={"xmin": {"T": 1}, "xmax": {"T": 0}})
    result = solve(case, {"flow.force": [0, "100*T"]}, "steady")
    assert result.summary["diagnostics"]["flux_T_xmin"] == pytest.approx(1)
    assert result.summary["diagnostics"]["max_speed"] == 0


def lens(scheme="bdf2"):
    """A square lens within a tight shell, round which the rest of the fluid flows."""
    inner, outer = (f"(abs(x - 0.5) < {size} and abs(y - 0.5) < {size})" for size in (0.2, 0.3))
    case = ground(f"where({outer} and not {inner}, inf, 1)", 6, boundary=dict(ACROSS))
    case["diagnostics"] = {"level": f"integral(p*{inner})/0.16"}
    return case | {"time": {"end": 0.02, "step": 0.01, "scheme": scheme}}


WELL = {"wells.w": {"at": [0.5, 0.5], "radius": 0.12, "rate": 0.4}}


@any_ranks
@pytest.mark.parametrize("preconditioner", ["auto", "ilu"])
def test_a_lens_has_a_pressure_of_its_own(solve, preconditioner):
    changes = {"solver.preconditioner": preconditioner}
    at_rest = solve(lens(), changes | {"flow.force": [0, "-3*(abs(y - 0.5) < 0.2)"]})
    assert at_rest.summary["diagnostics"]["level"] == pytest.approx(0, abs=1e-10)
    assert at_rest.snapshots[-1].evaluate("p", 0.4, 0.6) == pytest.approx(-0.3, rel=1e-8)
    filled = solve(lens(), changes | WELL | {"flow.storage": 2, "flow.initial_pressure": 0})
    assert filled.summary["diagnostics"]["level"] == pytest.approx(0.4 * 0.02 / 2 / 0.16, rel=1e-8)
    assert worst_budget(filled) < 1e-8


def capped(tight):
    case = ground(f"where(y > 1, {tight}, 1)", 9, parameters={"Ra": 100})
    case["domain"]["y"], case["flow"]["force"] = [0, 1.2], [0, "Ra*T"]
    case["heat"] = {"diffusivity": 1, "initial": "1 - y/1.2"}
    return case | {"boundary": {"ymin": {"T": 1}, "ymax": {"T": 0}}, "solver": {"converged": True}}


@pytest.mark.sampled
@pytest.mark.parametrize("inertia", [0, 0.01])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_it_is_the_limit_of_ever_tighter_rock(solve, scheme, inertia):
    changes = {
        "time": {"end": 0.02, "step": 0.002, "scheme": scheme},
        "flow.inertia": inertia,
        "flow.forchheimer": 0.01,
        "heat.initial": "1 - y/1.2 + 0.2*sin(pi*y/1.2)*cos(pi*x)",
    }
    sealed, tight = (solve(capped(alpha), changes).summary for alpha in ("inf", 1e9))
    for name in ("max_speed", "flux_T_ymax"):
        assert sealed["diagnostics"][name] == pytest.approx(tight["diagnostics"][name], rel=1e-7)


def test_so_is_its_growth_rate(solve):
    sealed, tight = (solve(capped(a), {}, "stability", count=1).summary for a in ("inf", 1e9))
    assert sealed["eigenvalues"][0] == pytest.approx(tight["eigenvalues"][0], rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (WELL, "permeable rock round x = 0.5, y = 0.5 is closed"),
        (
            {"wells.w": {"at": [0.75, 0.5], "radius": 0.02, "rate": 1}},
            "wells.w lies in rock without",
        ),
        ({"flow.alpha": "where(x + y < 0.5, inf, 1)"}, "only in whole elements"),
        ({"flow.alpha": [1, "inf"]}, "along all axes"),
        ({"flow.alpha": "where(x < 0.5 and t < 0.001, inf, 1)"}, "must be a finite number"),
        ({"flow.alpha": "where(x < 0.5 and abs(t - 0.01) > 1e-3, inf, 1)"}, "must stay so"),
        ({"flow.source": "inf"}, "unknown name 'inf'"),
    ],
)
def test_what_is_refused(solve, changes, message):
    with pytest.raises((InputError, SolverError), match=message):
        solve(lens(), changes)


CHECKERS = "where((x < 0.5) == (y < 0.5), 1, {})"


@pytest.mark.parametrize("degree", [4, 12])
@pytest.mark.parametrize("contrast", [1e2, 1e4, 1e8])
def test_a_checkerboard_conducts_as_the_geometric_mean(solve, contrast, degree):
    """Keller (1964) and Dykhne (1971). A shared node would give 0.1 to 0.3 at any contrast."""
    case = ground(CHECKERS.format(contrast), degree, diagnostics=FLOW, boundary=ACROSS)
    found = solve(case, {}, "steady").summary["diagnostics"]["flow"]
    assert found == pytest.approx(contrast**-0.5, rel=0.08)


def test_so_it_does_for_heat(solve):
    case = ground(1, heat={"diffusivity": CHECKERS.format(1e-6)})
    case["boundary"] = {"xmin": {"T": 1}, "xmax": {"T": 0}}
    result = solve(case, {}, "steady")
    assert result.summary["diagnostics"]["flux_T_xmin"] == pytest.approx(1e-3, rel=0.05)


@any_ranks
@pytest.mark.parametrize("tight", [1e12, "inf"])
@pytest.mark.parametrize(
    "cells",
    [
        "(x < 0.5) == (y < 0.5)",
        "(x < 0.5) == (y < 0.5) and (x < 0.5) == (z < 0.5)",
        slow("(x < 0.5) == (z < 0.5)"),
    ],
    ids=["edge", "vertex", "edge across the slabs"],
)
def test_cubes_that_share_no_face_are_not_connected(solve, cells, tight):
    case = ground(f"where({cells}, 1, {tight})", 3, diagnostics=FLOW, boundary=ACROSS)
    case["domain"]["z"] = [0, 1]
    assert abs(solve(case, {}, "steady").summary["diagnostics"]["flow"]) < 2e-6


@pytest.mark.parametrize("seed", range(4))
def test_random_tight_cells_pass_fluid_only_if_a_way_leads_through(solve, tmp_path, seed):
    from scipy.ndimage import label

    shape = (4, 4, 4) if seed % 2 else (8, 8)
    cells = np.random.default_rng(seed).uniform(size=shape) < (0.3 if seed % 2 else 0.6)
    np.save(tmp_path / "K.npy", cells)
    case = ground("1/K", 2 + seed // 2, diagnostics=FLOW, boundary=ACROSS)
    case["domain"] |= {"z": [0, 1]} if seed % 2 else {}
    case["fields"] = {"K": {"file": tmp_path / "K.npy", "cells": True}}
    result, labels = solve(case, {}, "steady"), label(cells)[0]
    is_through = bool(np.intersect1d(labels[..., 0], labels[..., -1]).any())
    flow = result.summary["diagnostics"]["flow"]
    assert flow > 1e-3 if is_through else abs(flow) < 1e-9
