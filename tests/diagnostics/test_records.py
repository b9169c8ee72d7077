"""Reductions in [diagnostics], and [records]."""

import math

import numpy as np
import pytest
from support import any_ranks, assert_same_fields, cli, example, first_on_any_ranks, save

from parspec import InputError, Result
from parspec.case.load import load_case

BUDGETS = {
    "dissipation": "mean(dx(T)^2 + dy(T)^2)",
    "work": "1 + mean(speed^2)/Ra",
    "carried": "1 + mean(uy*T)",
}


@pytest.mark.parametrize("command", first_on_any_ranks("steady", "stability", "sweep"))
def test_the_budgets_of_a_steady_layer(solve, command):
    changes = {f"diagnostics.{name}": formula for name, formula in BUDGETS.items()}
    changes |= {"Ra": 100, "domain.degree": 20, "heat.initial": "1 - y + 0.2*cos(pi*x)*sin(pi*y)"}
    changes |= {"records.rise": {"show": {"flux": "uy*T - dy(T)"}, "mean_over": "x"}}
    options = {"steady": {}, "stability": {"count": 1}, "sweep": {"vary": "Ra=90,100"}}[command]
    result = solve(example("onset"), changes, command, **options)
    found = result.summary["diagnostics"]
    assert found["Nu"] > 2
    assert [found[name] for name in BUDGETS] == pytest.approx([found["Nu"]] * 3, rel=1e-8)
    np.testing.assert_allclose(result.records["rise"]["flux"][-1], found["Nu"], rtol=1e-4)


def waves(**more):
    """A field that is known at all times: each wave decays at its own rate."""
    initial = "3 + cos(pi*x)*cos(pi*z) + 0.5*sin(2*pi*x + 2*pi*y)"
    return {
        "parameters": {"mean": 2},
        "domain": {"x": [0, 2], "y": [0, 1], "z": [0, 1], "degree": [8, 5, 9], "elements": 2}
        | {"periodic": ["x", "y"]},
        "flow": {"inertia": 0},
        "heat": {"diffusivity": 1, "initial": initial},
        "time": {"end": 0.01, "step": 1e-3, "scheme": "imex2"},
    } | more


@any_ranks
def test_each_reduction(solve):
    expected = {
        "mean*mean(T)": 6,
        "integral(T)": 6,
        "mean((T - mean_T)^2)": 0.25 + 0.125,
        "mean((T - mean(T))^2, zmax)": 0.5 + 0.125,
        "integral(T*cos(pi*x), zmin)": 1,
        "largest(T*(y == 0)*(x == 0))": 4,
        "smallest(z + t - 2, zmax)": -1,
        "mean(dx(x*T) - x*dx(T))": 3,
        "mean(dz(dz(T))*T)": -(math.pi**2) / 4,
        "integral(z > 0.5)": 1,
        "largest(speed) + mean(p)": 0,
    }
    case = waves(diagnostics={f"d{i}": formula for i, formula in enumerate(expected)})
    series = solve(case).series
    found = [series[f"d{i}"][0] for i in range(len(expected))]
    assert found == pytest.approx(list(expected.values()), abs=1e-8)


@any_ranks
def test_the_discharge_through_a_patch_of_pressure_is_exact(solve):
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 6, "edges": "auto"},
        "flow": {"inertia": 0, "source": "x"},
        "boundary": {"xmin": {"u_normal": -1}, "xmax": {"p": {"value": 0, "where": "y < 0.3"}}},
        "time": {"end": 1, "step": 1},
        "diagnostics": {"speed": "integral(ux, xmax)", "twice": "mean(2*speed)"},
    }
    case["diagnostics"]["closed"] = "integral(ux*(y > 0.3), xmax)"
    found = solve(case).summary["diagnostics"]
    assert (found["speed"], found["twice"]) == pytest.approx((1.5, 3), rel=1e-9)
    assert found["closed"] == 0


RECORDS = {
    "plane": {"show": {"T": "T", "slope": "dz(T)*z"}, "at": {"z": 0.3}, "every": 2.5e-3},
    "line": {"show": "T", "at": {"x": 0.1, "y": 0.7}},
    "point": {"show": ["T"], "at": {"x": 0.1, "y": 0.7, "z": 0.2}},
    "profile": {"show": {"square": "(T - 3)^2"}, "mean_over": ["x", "y"]},
    "steady": {"show": {"square": "(T - 3)^2"}, "mean_over": ["x", "y"], "average_from": 4e-3},
    "power": {"show": "T", "spectrum": ["x", "y"], "mean_over": ["z"]},
    "along": {"show": "T", "spectrum": ["x"], "at": {"y": 0.2}},
}


@any_ranks
def test_records_hold_what_they_say(solve):
    result = solve(waves(records=RECORDS, diagnostics={"variance": "mean((T - mean_T)^2)"}))
    records, first = result.records, result.snapshots[0]
    plane, line, power = records["plane"], records["line"], records["power"]
    assert plane["step"].tolist() == [0, 3, 5, 8, 10]
    x, y, z = plane["x"], plane["y"][:, None], line["z"]
    np.testing.assert_allclose(
        plane["T"][-1], result.snapshots[-1].evaluate("T", x, y, 0.3), atol=1e-13
    )
    slope = -0.3 * math.pi * np.cos(math.pi * x) * math.sin(0.3 * math.pi) + 0 * y
    np.testing.assert_allclose(plane["slope"][0], slope, atol=1e-8)
    np.testing.assert_allclose(line["T"][0], first.evaluate("T", 0.1, 0.7, z), atol=1e-13)
    assert records["point"]["T"][0] == pytest.approx(first.evaluate("T", 0.1, 0.7, 0.2))
    squares = records["profile"]["square"]
    np.testing.assert_allclose(squares[0], np.cos(math.pi * z) ** 2 / 2 + 0.125, atol=1e-13)
    np.testing.assert_allclose(
        records["steady"]["square"], (squares[4:-1] + squares[5:]).mean(0) / 2
    )
    np.testing.assert_allclose(power["T"].sum(axis=(1, 2)), result.series["variance"], rtol=1e-12)
    expected = np.zeros((3, 5))
    expected[0, 1], expected[1, 2] = 0.25, 0.125
    np.testing.assert_allclose(power["T"][0], expected, atol=1e-13)
    np.testing.assert_allclose(power["kx"], math.pi * np.arange(5))
    np.testing.assert_allclose(
        records["along"]["T"][0, :, 1], np.cos(math.pi * z) ** 2 / 2, atol=1e-13
    )


@any_ranks
def test_a_spectrum_along_the_axis_that_is_split(solve):
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": [4, 6], "periodic": ["y"]},
        "heat": {"diffusivity": 1, "initial": "x*sin(2*pi*y) + cos(6*pi*y)"},
        "time": {"end": 1, "step": 1},
        "records": {"power": {"show": "T", "spectrum": "y", "at": {"x": 0.5}}},
    }
    np.testing.assert_allclose(solve(case).records["power"]["T"][0], [0, 0.125, 0, 1], atol=1e-14)


def rolling():
    case = example("layer") | {"time": {"end": 2e-3, "step": "auto", "scheme": "imex2"}}
    case["domain"] |= {"degree": [24, 7], "elements": 3}
    case["parameters"]["Ra"] = 300
    case["heat"]["initial"] = "1 - y + 0.1*sin(pi*y)*cos(pi*x)"
    case["output"] = {}
    return case


OUTPUTS = {
    "diagnostics.dissipation": BUDGETS["dissipation"],
    "records.slice": {"show": {"wT": "uy*T"}, "at": {"y": 0.5}},
    "records.mean": {"show": "T", "mean_over": "x", "average_from": 1e-4, "every": 2e-4},
}


@any_ranks
def test_outputs_never_change_the_solution_and_resume_without_gap(solve, comm):
    whole = solve(rolling(), OUTPUTS)
    assert_same_fields(whole, solve(rolling()), 0)
    broken = solve(rolling(), OUTPUTS, steps=12)
    solve(rolling(), OUTPUTS, output=broken.folder, resume=True, steps=5)
    if comm.rank == 0:  # as if it had been killed after its records, and before their checkpoint
        max((broken.folder / "checkpoints").iterdir()).unlink()
    comm.Barrier()
    resumed = solve(rolling(), OUTPUTS, output=broken.folder, resume=True)
    for name, record in whole.records.items():
        for key, values in record.items():
            np.testing.assert_array_equal(resumed.records[name][key], values)
    assert sorted(path.name for path in (broken.folder / "records").iterdir()) == [
        "mean.h5",
        "slice.h5",
    ]


@pytest.mark.parametrize("scheme", ["bdf2", "imex2", "imex3"])
def test_the_derivatives_of_outputs_change_no_given_step(solve, scheme):
    changes = {"time": {"end": 5e-4, "step": 1e-4, "scheme": scheme}}
    assert_same_fields(solve(rolling(), changes | OUTPUTS), solve(rolling(), changes), 0)


@any_ranks
def test_outputs_may_be_added_on_resuming_but_not_changed(solve):
    whole, folder = solve(rolling(), OUTPUTS), solve(rolling(), steps=12).folder
    solve(rolling(), OUTPUTS, output=folder, resume=True, steps=2)
    with pytest.raises(InputError, match=r"records\.slice\.every was not set"):
        solve(rolling(), OUTPUTS | {"records.slice.every": 1}, output=folder, resume=True)
    resumed = solve(rolling(), OUTPUTS, output=folder, resume=True)
    expected = np.where(whole.series["step"] > 12, whole.series["dissipation"], np.nan)
    np.testing.assert_array_equal(resumed.series["dissipation"], expected)
    np.testing.assert_array_equal(resumed.records["slice"]["wT"], whole.records["slice"]["wT"][13:])


def test_records_open_in_xarray_and_are_drawn_and_overwritten(tmp_path):
    xarray = pytest.importorskip("xarray")
    name = save(waves(records=RECORDS), tmp_path)
    cli("run", name, cwd=tmp_path)
    for record in Result(tmp_path / "c.out").records.values():
        with xarray.open_dataset(record.path, engine="h5netcdf") as data:
            assert list(data[record.shown[0]].dims) == record.axes
            np.testing.assert_array_equal(data[record.shown[0]], record[record.shown[0]])
    drawn = cli("plot", "c.out", "records", cwd=tmp_path).stdout.split()
    assert drawn == [f"c.out/plots/record-{key}.png" for key in sorted(RECORDS)]
    (tmp_path / "c.out/records/mine.h5").write_text("a file of the user's")
    cli("run", save(waves(), tmp_path), "--overwrite", cwd=tmp_path)
    assert [path.name for path in tmp_path.glob("c.out/[rp]*/*")] == ["mine.h5"]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("diagnostics.d", "T", r"reduce it to a number, as in mean\(T\)"),
        ("diagnostics.d", "dx(T)", "inside a reduction"),
        ("diagnostics.d", "mean(T, xmax)", "names a wall"),
        ("diagnostics.d", "mean()", "takes a formula"),
        ("diagnostics.d", "mean(d)", "unknown name 'd'"),
        ("records.r", {"at": {"z": 0}}, "must name what to record"),
        ("records.r", {"show": "T"}, "whole 3D field"),
        ("records.r", {"show": "uz*T", "at": {"z": 0}}, "needs a name"),
        ("records.r", {"show": "T", "at": {"z": 2}}, "outside the domain"),
        ("records.r", {"show": "T", "at": {"x": 0}, "spectrum": "z"}, "z is not periodic"),
        ("records.r", {"show": "T", "at": {"x": 0}, "mean_over": "x"}, "only one of"),
    ],
)
def test_mistakes_are_named(key, value, message):
    with pytest.raises(InputError, match=message):
        load_case(waves(), [(key, value)])


@any_ranks
@pytest.mark.parametrize("test", ["y < 0.5", "y <= 0.5"])
def test_a_record_on_an_edge_takes_one_side_of_it(solve, test):
    conductivity = f"where({test}, 1, 10)"
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 4, "edges": "auto"},
        "heat": {"diffusivity": conductivity},
        "boundary": {"ymin": {"T": 1}, "ymax": {"T": 0}},
        "records": {"contact": {"show": {"flux": f"-{conductivity}*dy(T)"}, "at": {"y": 0.5}}},
    }
    np.testing.assert_allclose(solve(case, command="steady").records["contact"]["flux"], 1 / 0.55)
