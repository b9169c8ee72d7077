"""One map, as the field's own libraries write it, and what goes wrong with such files."""

import itertools
import re
import struct
import sys

import numpy as np
import pytest
from maps import CENTRES, MAP, X, Y, assert_is_the_map, case_with, read
from support import cli, execute, python, save, the_message

from parspec import InputError
from parspec.case.load import load_case
from parspec.stack import require


def labelled(names=("x", "y"), attributes=({}, {}), values=MAP, x=X, y=Y):
    require("h5py")
    import xarray

    coordinates = {n: (n, own, a) for n, own, a in zip(names, (x, y), attributes, strict=True)}
    return xarray.DataArray(values, coordinates, names[::-1], name="K")


NAMES = {
    "plain": (("x", "y"), ({}, {})),
    "compass": (("easting", "northing"), ({}, {})),
    "degrees": (("a", "b"), ({"units": "degrees_east"}, {"units": "degrees_north"})),
    "axis": (("b", "a"), ({"axis": "X"}, {"axis": "Y"})),
    "section": (("x", "elevation"), ({}, {"positive": "up"})),
}
WAYS = list(itertools.product((1, -1), repeat=2))
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 20.0, "_FillValue": -9}


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("names", NAMES)
def test_netcdf_in_any_order_and_direction(tmp_path, names, engine):
    for k, (is_turned, (across, up)) in enumerate(itertools.product((False, True), WAYS)):
        array = labelled(*NAMES[names])[::up, ::across]
        array = (array.T if is_turned else array).expand_dims(time=[3.0])
        array.to_netcdf(path := tmp_path / f"{k}.nc", engine=engine, encoding={"K": PACKED})
        assert_is_the_map(path)


def test_netcdf_in_3d_with_depths_and_times(tmp_path):
    import xarray

    depth, t = np.array([0, 10, 30.0]), np.array([0, 2.0])
    values = labelled() + xarray.DataArray(depth, {"depth": depth}) * xarray.DataArray(
        t, {"time": t}
    )
    for k, order in enumerate(itertools.permutations(values.dims)):
        if k % 5 == 0:
            values.transpose(*order).to_netcdf(path := tmp_path / f"{k}.nc", engine="h5netcdf")
            at = {"x": 4.5, "y": 0.5, "z": -20.0, "t": 1.0}
            assert read(path, at, {"z": [-30, 0]})[0] == pytest.approx(10.5 + 20)


def test_the_bounds_of_uneven_cells_are_their_faces(tmp_path):
    layers = labelled(y=np.array([0.1, 1.1, 2.5, 3.5]), attributes=({}, {"bounds": "faces"}))
    dataset = layers.to_dataset().assign(faces=(("y", "two"), [[0, 0.2], [0.2, 2], [2, 3], [3, 4]]))
    dataset.to_netcdf(path := tmp_path / "K.nc", engine="h5netcdf")
    assert read(path, {"x": 0.5, "y": 0.3}, cells=True)[0] == MAP[1, 0]


@pytest.mark.parametrize(
    ("marker", "attributes"),
    [
        (1e20, {"_FillValue": 1e20}),
        (7.0, {"missing_value": 7.0}),
        (-5.0, {"valid_range": [0.0, 100.0]}),
        (9.969209968386869e36, {}),
    ],
)
def test_what_netcdf_marks_as_missing_is_refused_or_filled(tmp_path, marker, attributes):
    with require("h5py").File(path := tmp_path / "K.nc", "w") as file:
        file["K"] = np.where(MAP == 10.5, marker, MAP)
        file["K"].attrs.update(attributes)
        file.attrs["_NCProperties"] = np.bytes_("version=2")
    with pytest.raises(InputError, match=r"index \[0, 4\] is missing.*fill"):
        read(path)
    assert_is_the_map(path, fill=10.5, cells=True)


def write_geotiff(path, values=MAP, across=1, up=-1, **profile):
    import rasterio

    height, width = values.shape
    steps = across * 6 / width, up * 4 / height
    transform = rasterio.Affine(steps[0], 0, 3 - 3 * across, 0, steps[1], 2 - 2 * up)
    profile = {"dtype": "float32", "transform": transform, "count": 1} | profile
    with rasterio.open(path, "w", "GTiff", width, height, **profile) as raster:
        is_packed = profile["dtype"] == "int16"
        stored = np.round((values - 20) / 0.01) if is_packed else values
        raster.write(stored[::up, ::across].astype(profile["dtype"]), profile["count"])
        if is_packed:
            raster.scales, raster.offsets = [0.01], [20]
    return path


@pytest.mark.parametrize("profile", [{}, {"dtype": "int16", "compress": "lzw", "predictor": 2}])
@pytest.mark.parametrize(("across", "up"), WAYS)
def test_geotiff_in_any_direction(tmp_path, across, up, profile):
    assert_is_the_map(write_geotiff(tmp_path / "K.tif", MAP, across, up, **profile))


def test_a_geotiffs_bands_gaps_and_rotation(tmp_path):
    import rasterio

    holed = np.where(MAP == 10.5, 0, MAP)
    path = write_geotiff(tmp_path / "K.tif", holed, count=2, nodata=0)
    with pytest.raises(InputError, match="set the key dataset"):
        read(path)
    with pytest.raises(InputError, match="missing"):
        read(path, dataset=2)
    assert_is_the_map(path, dataset=2, fill=10.5)
    turned = write_geotiff(tmp_path / "turned.tif", transform=rasterio.Affine.rotation(30))
    with pytest.raises(InputError, match="rotated"):
        read(turned)


@pytest.mark.parametrize("driver", ["AAIGrid", "GRASS"])
def test_ascii_grids_with_a_comment(tmp_path, driver):
    import rasterio.shutil

    path = tmp_path / "K.asc"
    rasterio.shutil.copy(write_geotiff(tmp_path / "K.tif"), path, driver="AAIGrid")
    text = path.read_text()
    if driver == "GRASS":
        rows = "\n".join(text.splitlines()[-4:]).replace("10.5", "*")
        text = f"north: 4\nsouth: 0\neast: 6\nwest: 0\nrows: 4\ncols: 6\n{rows}"
    path.write_text(f"# for the model\n{text}")
    assert_is_the_map(path, fill=10.5)


@pytest.mark.parametrize("kind", ["nc", "tif"])
def test_a_large_map_stays_in_its_file_and_is_filled(tmp_path, kind):
    x, y = (np.arange(900) + 0.5) / 150, (np.arange(600) + 0.5) / 150
    values = 1 + x + 10 * y[:, None]
    values[:200] = np.nan
    if kind == "tif":
        write_geotiff(path := tmp_path / "K.tif", values)
    else:
        array = labelled(("lon", "lat"), values=values, x=x, y=y)[::-1]
        array.to_netcdf(path := tmp_path / "K.nc", engine="h5netcdf")
    assert_is_the_map(path, np.where(Y[:, None] < 1, -1, MAP), fill=-1, interpolation="linear")
    case = case_with(path, fill=-1, interpolation="linear")
    done = cli("run", save(case, tmp_path), cwd=tmp_path, ranks=2)
    assert "900 x 600" in done.stdout and "180000 missing, filled with -1" in done.stdout


POINTS = [
    ["x (m)", "y (m)", "K"],
    *([x, y, 1 + x + 10 * y] for x in X.tolist() for y in Y.tolist()),
]
SHEETS = {
    "table": ([[], [None, "Survey 4"], *([None, *row] for row in POINTS)], {}),
    "labelled": ([[None, *X.tolist()], *np.column_stack([Y, MAP])[::-1].tolist()], {}),
    "matrix": (MAP.tolist(), {"cells": True}),
    "gaps": ([[None if v == 11.5 else v for v in row] for row in POINTS], {"fill": 11.5}),
}


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
@pytest.mark.parametrize("kind", SHEETS)
def test_excel(tmp_path, kind, suffix):
    rows, keys = SHEETS[kind]
    sheets = {"Notes": [["Surveyed in May"]], "Data": rows}
    if suffix == "xlsx":
        import openpyxl

        book = openpyxl.Workbook()
        for name, own in sheets.items():
            list(map(book.create_sheet(name).append, own))
    else:
        import xlwt

        book = xlwt.Workbook()
        for name, own in sheets.items():
            sheet = book.add_sheet(name)
            for j, row in enumerate(own):
                [sheet.write(j, i, value) for i, value in enumerate(row) if value is not None]
    book.save(path := tmp_path / f"K.{suffix}")
    for dataset in ({}, {"dataset": "Data"}):
        np.testing.assert_allclose(read(path, **keys, **dataset)[0], MAP)


@pytest.mark.parametrize(
    ("first", "domain", "keys"),
    [(0, [0, 4], {}), (1000, [-1004, -1000], {}), (1000, [0, 4], {"y": [-1, 4]})],
    ids=["below the top", "below zero", "placed"],
)
@pytest.mark.parametrize("kind", ["las", "wrapped", "csv"])
def test_a_depth_points_down(tmp_path, kind, first, domain, keys):
    import lasio

    depths, values = first + np.arange(7.0), np.append(10 * np.arange(6.0), np.nan)
    path = tmp_path / "K.dat"
    if kind == "csv":
        np.savetxt(
            path, np.column_stack([depths, values])[:-1], delimiter=",", header="Depth (m),K"
        )
    else:
        log = lasio.LASFile()
        for name, curve in {"DEPT": depths, "GR": depths, "K": values}.items():
            log.append_curve(name, curve, unit="m")
        log.write(str(path), wrap=kind == "wrapped")
    at, box = {"y": domain[1] - 1.25}, {"y": domain}
    assert read(path, at, box, **keys)[0] == pytest.approx(12.5)
    assert read(path, at, box, interpolation="step", **keys)[0] == pytest.approx(10)
    assert "depth" in load_case(case_with(path, box, **keys)).fields["K"].file.account


def test_a_case_that_turns_its_file_by_hand_keeps_its_answer(tmp_path):
    labelled(*NAMES["compass"])[::-1].to_netcdf(path := tmp_path / "K.nc", engine="h5netcdf")
    np.save(bare := tmp_path / "K.npy", MAP[::-1])
    for keys in ({"flip": ["y"]}, {"flip": ["y"], "cells": True}, {"flip": ["x"]}):
        values, notes = read(path, **keys)
        np.testing.assert_array_equal(values, read(bare, **keys)[0])
        assert any("upside down" in note for note in notes) == ("y" not in keys["flip"])
    labelled().T.to_netcdf(path := tmp_path / "turned.nc", engine="h5netcdf")
    assert_is_the_map(path, order="xy")
    header = "ncols 6\nnrows 4\nxllcorner 0\nyllcorner 0\ncellsize 1"
    np.savetxt(path := tmp_path / "K.asc", MAP[::-1], header=header, comments="")
    values, notes = read(path, flip=["x"])
    np.testing.assert_array_equal(values, MAP[::-1, ::-1])
    assert any("upside down along y" in note for note in notes)


def test_coordinates_that_miss_the_domain_are_stretched_with_a_warning(tmp_path):
    far = labelled(*NAMES["compass"], x=5e5 + 30 * X, y=4e6 + 30 * Y)[::-1]
    far.to_netcdf(path := tmp_path / "K.nc", engine="h5netcdf")
    values, notes = read(path, cells=True)
    np.testing.assert_array_equal(values, MAP)
    assert len(notes) == 2 and all("stretched" in note for note in notes)
    assert_is_the_map(path, cells=True, x=[0, 6], y=[0, 4])


def keywords(counts, *more, values=MAP[::-1]):
    numbers = " ".join(map(str, values.ravel()))
    return "\n".join([f"SPECGRID\n{counts} 1 F /\nNONNC\nPERMX\n{numbers} /", *more])


def test_eclipse_sections_maps_and_inactive_cells(tmp_path):
    (path := tmp_path / "K.grdecl").write_text(keywords("6 1 4", "NTG\n24*1 /", "END", "a note"))
    assert_is_the_map(path, dataset="PERMX")
    path.write_text(keywords("6 4 1", "ACTNUM\n0 23*1 /", values=MAP))
    assert_is_the_map(path, np.where(MAP == 6.5, 0, MAP), dataset="PERMX", fill=0)


def test_a_multiplier_must_be_read_too(tmp_path):
    (path := tmp_path / "K.grdecl").write_text(keywords("6 1 4", "NTG\n24*0.5 /"))
    case = case_with(path, dataset="PERMX")
    with pytest.raises(InputError, match="NTG changes what PERMX means"):
        load_case(case)
    both = load_case(case, [("fields.ntg.file", path), ("heat.source", "K*ntg")])
    np.testing.assert_allclose(both.scalars[0].source(CENTRES), MAP / 2)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (keywords("6 1 4", "NOSUCH\nMULTIPLY\n PERMX 2 /\n/"), {}, "MULTIPLY"),
        (keywords("6 1 4", "MULTZ\n24*0.1 /"), {"dataset": "PERMX"}, "MULTZ changes"),
        ("a field\n1 4 6 1\nK\n" + "1\n" * 24, {"shape": [6, 4]}, "4 x 6 x 1 values, unlike"),
        ("ncols 1e999\nnrows 4\ncellsize 1\n1 2", {}, "2 GiB"),
        ("ncols 2.5\nnrows 4\ncellsize 1\n1 2", {}, "2.5 columns"),
        ("CDF\x01 and no more", {}, "NetCDF|Unexpected"),
        ("II*\0 and no more", {}, "not a whole TIFF"),
        ("PK\x03\x04 and no more", {}, "not a whole"),
        ("~Version\n~A\n", {}, "not a whole LAS"),
    ],
)
def test_what_is_refused(tmp_path, text, keys, message):
    (tmp_path / "K.dat").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "K.dat", **keys)


def test_files_past_the_limits_are_refused_under_a_cap_on_memory(tmp_path):
    import openpyxl
    import rasterio

    (tmp_path / "a.grdecl").write_text("PERMX\n" + "99999999*1 " * 40 + "/")
    (tmp_path / "b.grdecl").write_text("DIMENS\n6 1 4 /\nPERMX\n2*1 99999999*1 99999999*1 /")
    header = str({"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}).encode()
    (tmp_path / "c.npy").write_bytes(b"\x93NUMPY\1\0" + struct.pack("<H", len(header)) + header)
    for name, shapes in {
        "d.h5": {"K": (10**5,) * 2},
        "e.nc": {"K": (4, 6), "x": (10**10,)},
    }.items():
        with require("h5py").File(tmp_path / name, "w") as file:
            for key, shape in shapes.items():
                file.create_dataset(key, shape, "f8", chunks=True).attrs["_FillValue"] = 0.0
    profile = {"tiled": True, "sparse_ok": True, "transform": rasterio.Affine.scale(2)}
    rasterio.open(
        tmp_path / "f.tif", "w", "GTiff", 50_000, 50_000, 1, dtype="uint8", **profile
    ).close()
    book = openpyxl.Workbook()
    for row in range(1, 3000):
        book.active.cell(row, 16_384, 1)
    book.save(tmp_path / "g.xlsx")
    program = """
import resource, sys
import openpyxl, rasterio, xarray
from parspec.case.load import InputError, load_case
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, [pages * resource.getpagesize() + 2**29] * 2)
for name in sys.argv[1:]:
    try:
        load_case("c.toml", [("fields.K.file", name)])
    except InputError as error:
        print(error)
"""
    names = sorted(path.name for path in tmp_path.iterdir())
    save(case_with(""), tmp_path)
    lines = execute(python("-c", program, *names), tmp_path).stdout.splitlines()
    assert len(lines) == len(names)
    for line in lines:
        assert re.search("2 GiB|but 24 cells|greater than file size|may have", line), line


def test_a_missing_library_is_named_and_none_is_loaded_unasked(tmp_path, monkeypatch):
    path = write_geotiff(tmp_path / "K.tif")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"GeoTIFF needs the package rasterio.*pip install"):
        read(path)
    np.save(tmp_path / "K.npy", MAP)
    save(case_with("K.npy"), tmp_path)
    program = "import parspec, sys; parspec.run('c.toml', quiet=True); print(*sys.modules)"
    loaded = execute(python("-c", program), tmp_path).stdout.split()
    assert not {"xarray", "rasterio", "lasio", "openpyxl", "xlrd", "gstools"} & set(loaded)


def test_a_schedule_holds_each_value(solve, tmp_path):
    (path := tmp_path / "Q.csv").write_text("t,K\n0,10\n100,0\n400,20\n450,0\n")
    case = case_with(path, interpolation="step")
    exact = solve(case, {"time": {"end": 500, "step": 10}}).summary
    assert exact["diagnostics"]["mean_T"] == pytest.approx(2000, rel=1e-12)
    assert not exact["warnings"]
    automatic = solve(case, {"time": {"end": 500, "step": "auto", "scheme": "bdf2"}}).summary
    assert automatic["diagnostics"]["mean_T"] == pytest.approx(2000, rel=1e-3)
    notes = load_case(case_with(path), [("time.end", 500)]).notes
    assert any("ends before the run" in note for note in notes)


def test_a_snapshot_with_elements_as_a_cubic_field(solve):
    case = case_with("", {"elements": [3, 2]}) | {"fields": {}, "boundary": {"xmin": {"p": 0}}}
    case["heat"] = {"diffusivity": 1, "initial": "x^3 + y^2"}
    path, at = solve(case).snapshots[0].path, {"x": np.array([[0.3, 2, 4.1]]), "y": Y[:, None]}
    values = read(path, at, dataset="T", interpolation="cubic")[0]
    np.testing.assert_allclose(values, at["x"] ** 3 + at["y"] ** 2, rtol=1e-10)


def test_a_threshold_on_a_map_of_facies_has_its_edges(solve, tmp_path):
    np.save(path := tmp_path / "K.npy", np.where(np.arange(50) == 17, 3, 1)[:, None] * np.ones(4))
    case = case_with(path, {"x": [0, 1], "y": [0, 1]}, cells=True, shape=[4, 50])
    case["flow"]["alpha"], case["heat"] = "where(K > 2.5, 1e5, 1)", {"diffusivity": 1}
    case |= {"boundary": {"ymin": {"p": 1}, "ymax": {"p": 0}}, "diagnostics": {"q": "mean(uy)"}}
    assert any("flow.alpha jumps" in line for line in solve(case).summary["warnings"])
    found = solve(case, {"domain.edges": "auto"}).summary["diagnostics"]["q"]
    assert found == pytest.approx(1 / (0.98 + 0.02 * 1e5), rel=1e-9)


def test_check_tells_how_a_file_was_taken_and_draws_it(tmp_path):
    case = case_with(write_geotiff(tmp_path / "K.tif"), {"edges": "auto"})
    case["flow"]["alpha"] = "where(K > 40, inf, 1/K)"
    case["wells"] = {"w": {"at": [1, 1], "radius": 0.5, "T": {"rate": 1}}}
    done = cli("check", save(case, tmp_path), "--plot", cwd=tmp_path)
    for words in (
        "GeoTIFF, 6 x 4 cells",
        "y from 0 to 4, falling",
        "from 6.5 to 41.5",
        "none missing",
    ):
        assert words in done.stdout
    assert (tmp_path / "c.png").stat().st_size > 10_000
    bad = cli("check", "c.toml", "--set", "domain.grading.xmin=1e300", cwd=tmp_path, status=2)
    assert "at most 1e+09" in the_message(bad)
