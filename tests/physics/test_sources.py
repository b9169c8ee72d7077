"""Named sources, their lines and polygons, and the budgets by term."""

import json
import math

import numpy as np
import pytest
from support import SCHEMES, any_ranks, box, column, first_on_any_ranks, slow, worst_budget

import parspec


def terms(result, budget="fluid"):
    return {
        name: (own["in"], own["out"])
        for name, own in result.summary["budgets"][budget]["terms"].items()
    }


def assert_terms_add_up(result, rtol=1e-9):
    for own in result.summary["budgets"].values():
        ins, outs = np.sum([list(ways.values()) for ways in own["terms"].values()], axis=0)
        assert ins - outs == pytest.approx(own["walls"] + own["sources"], abs=rtol * (ins + outs))


STRIP = column(10, 1, 1000, solute={"capacity": 5, "diffusivity": 1e-2}) | {
    "flow": {"inertia": 0, "mobility": 1e6},
    "sources": {"rain": {"rate": 1e-3, "C": 1}, "drain": {"rate": "-1e-4*max(p, 0)"}},
    "boundary": {
        "xmin": {"u_normal": -1, "C": {"inflow": 0}},
        "xmax": {"p": 10, "C": {"inflow": 0}},
    },
    "output": {"probes": {"out": [1000, 0.5]}},
}


@pytest.mark.parametrize("preconditioner", first_on_any_ranks("auto", "ilu", "block"))
def test_recharge_and_a_drain_do_not_cancel(solve, preconditioner):
    result = solve(STRIP, {"solver.preconditioner": preconditioner}, "steady")
    assert result.summary["diagnostics"]["C_out"] == pytest.approx(1 - 1 / math.e, abs=2e-5)
    assert result.summary["diagnostics"]["rate_rain"] == pytest.approx(1)
    found = [*terms(result)["rain"], *terms(result)["drain"], *terms(result)["xmin"]]
    assert found == pytest.approx([1, 0, 0, 1, 1, 0], abs=1e-4)
    found = [*terms(result, "C")["rain"], *terms(result, "C")["drain"], *terms(result, "C")["xmin"]]
    assert found == pytest.approx([1, 0, 0, 1 / math.e, 0, 0], abs=1e-4)
    assert_terms_add_up(result)
    assert worst_budget(result) < 1e-8 and not result.summary["warnings"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_terms_of_a_run_are_exact_for_any_step(solve, scheme):
    case = box(
        6, heat={"diffusivity": 1, "initial": 3}, time={"end": 1, "step": 0.0625, "scheme": scheme}
    )
    case["flow"] |= {"storage": 1, "initial_pressure": 0}
    case["sources"] = {
        "rain": {"rate": "where(t < 0.3, 2, -1)", "T": 5, "within": [[0, 0], [1, 0], [0, 1]]},
        "pipe": {"along": [[0.1, 0.1], [0.4, 0.5]], "T": {"rate": "4*t"}},
    }
    case["wells"] = {
        "w": {"at": [0.5, 0.5], "radius": 0.5, "rate": "where(t < 0.6, 1, -2)", "T": 7}
    }
    case["diagnostics"] = {"rained": "cumulative(rate_rain)", "cube": "cumulative(3*t^2)"}
    result = solve(case)
    assert [*terms(result)["rain"], *terms(result)["w"]] == pytest.approx([0.3, 0.35, 0.6, 0.8])
    heat = terms(result, "T")
    assert heat["pipe"] == pytest.approx((1, 0)) and heat["w"][0] == pytest.approx(4.2, rel=0.03)
    assert result.series["rained"][-1] == pytest.approx(-0.05)
    np.testing.assert_allclose(result.series["cube"], result.series["time"] ** 3, atol=1e-14)
    assert result.series["rate_w"][[1, -1]].tolist() == [1, -2]
    assert_terms_add_up(result)
    assert worst_budget(result) < 1e-7


def test_a_face_counts_both_ways(solve):
    result = solve(box(8, boundary={"ymax": {"p": "cos(pi*x)"}}), {"domain.elements": 2}, "steady")
    assert terms(result)["ymax"] == pytest.approx([math.tanh(math.pi)] * 2, rel=1e-6)


@any_ranks
def test_cumulatives_and_terms_go_on_after_a_stop(solve, shared_path):
    case = box(8, heat={"diffusivity": 1, "source": "-T"}, boundary={"xmin": {"T": 1}})
    case |= {"time": {"end": 1, "step": "auto"}}
    case |= {"diagnostics": {"entered": "cumulative(flux_T_xmin)", "lost": "cumulative(mean(T))"}}
    whole = solve(case)
    solve(case, output=shared_path / "r", steps=20)
    again = solve(case, output=shared_path / "r", resume=True)
    assert again.summary["budgets"] == whole.summary["budgets"]
    assert again.summary["diagnostics"] == (found := whole.summary["diagnostics"])
    assert found["entered"] == pytest.approx(whole.summary["budgets"]["T"]["walls"], rel=1e-12)
    assert found["lost"] == pytest.approx(terms(whole, "T")["source"][1], rel=1e-3)


RIVER = box(8, boundary={"xmin": {"p": 0}}, output={"probes": {"far": [1, 0.5]}}) | {
    "sources": {"river": {"along": [[0.37, -1], [0.37, 2]], "rate": "5*(1 - p)"}}
}


@pytest.mark.parametrize(
    ("changes", "rtol"),
    first_on_any_ranks(
        ({"domain.edges": "auto"}, 1e-9),
        ({"domain.elements": 7}, 0.028 / 3 / 0.57),
        ({"domain.elements": 7, "domain.periodic": ["y"]}, 0.028 / 3 / 0.57),
        ({"domain.elements": 7, "domain.map": ["xi + xi*(1 - xi)*eta/3", "eta"]}, 0.028 / 3 / 0.57),
        ({"domain.elements": 7, "flow.mobility": "1 + 0*p"}, 0.028 / 3 / 0.57),
    ),
)
def test_a_river_across_the_domain(solve, changes, rtol):
    """Between nodes that are h apart, it acts as if it lay up to h/3 nearer to the wall."""
    found = solve(RIVER, changes, "steady").summary["diagnostics"]
    assert [found["rate_river"], found["p_far"]] == pytest.approx([1 / 0.57, 0.37 / 0.57], rel=rtol)


ELL = [[0.1, 0.1], [0.1, 0.83], [0.45, 0.83], [0.45, 0.4], [1.5, 0.4], [1.5, 0.1]]


@pytest.mark.parametrize(
    ("changes", "rtol"),
    first_on_any_ranks(
        ({}, 1e-10),
        ({"domain.periodic": ["x"]}, 1e-10),
        ({"domain.z": [0, 1], "domain.degree": [6, 6, 2], "domain.elements": [3, 3, 1]}, 1e-10),
        ({"domain.map": ["xi + xi*(1 - xi)*eta/3", "eta"]}, 5e-3),
        slow({"holes.h": {"centre": [0.7, 0.7], "radius": 0.1}}, 5e-3),
    ),
)
def test_lengths_and_areas(solve, changes, rtol):
    case = box(6, boundary={"ymin": {"p": 0}})
    case["sources"] = {"field": {"within": ELL, "rate": 1}, "ditch": {"along": ELL, "rate": 1}}
    case["sources"]["moment"] = {"within": ELL, "rate": "y"}
    found = solve(case, {"domain.elements": 3} | changes, "steady").summary["diagnostics"]
    areas = np.array([0.35 * 0.43, 0.9 * 0.3])
    assert found["rate_field"] == pytest.approx(areas.sum(), rel=rtol)
    assert found["rate_ditch"] == pytest.approx(0.73 + 0.35 + 0.43 + 0.55, rel=rtol)
    assert found["rate_moment"] == pytest.approx(areas @ [0.615, 0.25], rel=1e-2)


def _write(path, shapes, crs="EPSG:32631", **more):
    import pyogrio.raw
    import shapely

    stored = shapely.to_wkb(shapely.from_wkt(shapes))
    pyogrio.raw.write(path, stored, [], [], crs=crs, geometry_type="Unknown", **more)


SITE = box(4, boundary={"ymin": {"p": 0}})
SITE["domain"] |= {"x": [500000, 504000], "y": [5800000, 5803000]}


def _utm(*points):
    return ", ".join(f"{500000 + x} {5800000 + y}" for x, y in points)


def _square(low, high):
    return f"({_utm((low, low), (high, low), (high, high), (low, high), (low, low))})"


@pytest.mark.parametrize("suffix", ["geojson", "shp", "gpkg"])
def test_gis_files(solve, tmp_path, suffix):
    """The polygons overlap, and one has a hole. The result runs again from its own copies."""
    fields, river = tmp_path / f"fields.{suffix}", tmp_path / f"river.{suffix}"
    _write(
        fields,
        [f"POLYGON({_square(0, 1000)}, {_square(100, 200)})", f"POLYGON({_square(900, 1100)})"],
    )
    _write(river, [f"MULTILINESTRING(({_utm((0, 0), (300, 400))}), ({_utm((9, 9), (9, 109))}))"])
    sources = {"rain": {"within": fields, "rate": 1e-6}, "river": {"along": river, "rate": 1}}
    result = solve(SITE | {"sources": sources}, {}, "steady")
    for own in (*tmp_path.glob("fields.*"), *tmp_path.glob("river.*")):
        own.unlink()
    for own in (result, solve(result.folder / "case.toml", {}, "steady")):
        assert [terms(own)[name][0] for name in sources] == pytest.approx([1.02, 600])


@pytest.mark.parametrize("x", [[500000, 504000], [0, 4000]])
def test_degrees_are_refused(solve, tmp_path, x):
    line = {"type": "LineString", "coordinates": [[4.9, 52.1], [4.95, 52.13]]}
    (path := tmp_path / "river.geojson").write_text(json.dumps(line))
    changes = {"sources.river": {"along": path, "rate": 1}, "domain.x": x, "domain.y": [0, 3000]}
    with pytest.raises(parspec.InputError, match="in degrees"):
        solve(SITE, changes, "steady")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"rate": 1, "along": [[2, 2], [3, 3]]}, "outside the domain"),
        ({"rate": 1, "within": [[0, 0], [1, 1], [1, 0], [0, 0.5]]}, "sides cross"),
        ({"rate": 1, "within": [[0, 0], [1, 1]]}, "at least 3 points"),
        ({"rate": 1, "within": ELL, "along": ELL}, "a line or an area"),
        ({"rate": 1, "along": "absent.shp"}, "No such file"),
        ({"rate": 1, "T": 1}, "no .heat"),
        ({"along": ELL}, "rate: is missing"),
    ],
)
def test_what_is_refused(solve, source, message):
    with pytest.raises(parspec.InputError, match=message):
        solve(RIVER, {"sources.river": source}, "steady")


def test_a_parameter_with_the_name_of_a_rate_keeps_its_meaning(solve):
    case = RIVER | {"parameters": {"rate_river": 7}, "diagnostics": {"twice": "2*rate_river"}}
    assert solve(case, {}, "steady").summary["diagnostics"]["twice"] == 14
