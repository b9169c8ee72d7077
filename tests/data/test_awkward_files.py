"""Files that lean on others, say more than their values, or have gaps."""

import shutil
import zipfile

import numpy as np
import pytest
from maps import CENTRES, MAP, X, Y, assert_is_the_map, case_with, read

from parspec import InputError
from parspec.stack import require

LOG = """~V
VERS. 2.0 :
WRAP. {wrap} :
{more}~W
STOP.M {stop} :
NULL. -999.25 :
~C
{index}.M :
GR. :
K. :
~A
"""


def raster(path, values, **options):
    import rasterio

    height, width = values.shape
    with rasterio.open(path, "w", "GTiff", width, height, 1, dtype=values.dtype, **options) as file:
        file.write(values[::-1], 1)
    return path


def netcdf(path, variables, coordinates=None):
    require("h5py")
    import xarray

    xarray.Dataset(variables, coordinates).to_netcdf(path, engine="scipy")
    return path


def virtual(folder):
    h5py = require("h5py")
    with h5py.File(folder / "source.h5", "w") as file:
        file["K"] = MAP
    layout = h5py.VirtualLayout(MAP.shape, float)
    layout[:] = h5py.VirtualSource("source.h5", "K", MAP.shape)
    with h5py.File(folder / "K.h5", "w") as file:
        file.create_virtual_dataset("K", layout)
        file["x"], file["y"] = X, Y
    return folder / "K.h5"


def with_sidecars(folder):
    (folder / "K.tfw").write_text("1\n0\n0\n-1\n-1.5\n5.5\n")
    scale = "<PAMRasterBand band='1'><Offset>2</Offset><Scale>0.25</Scale></PAMRasterBand>"
    (folder / "K.tif.aux.xml").write_text(f"<PAMDataset>{scale}</PAMDataset>")
    return raster(folder / "new.tif", np.pad(4 * (MAP - 2), 2)).rename(folder / "K.tif")


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
@pytest.mark.parametrize("write", [virtual, with_sidecars])
def test_a_result_holds_all_that_was_read(solve, tmp_path, write):
    (given := tmp_path / "given").mkdir()
    case = case_with(write(given), {"elements": [6, 4]})
    first = solve(case, steps=0)
    solve(case, output=first.folder, resume=True)
    shutil.rmtree(given)
    (copy,) = (first.folder / "data").iterdir()
    np.testing.assert_allclose(read(copy, domain={"elements": [6, 4]})[0], MAP)


def test_a_missing_source_is_refused(tmp_path):
    path = virtual(tmp_path)
    (tmp_path / "source.h5").unlink()
    with pytest.raises(InputError, match=r"source\.h5, which is missing"):
        read(path)


def test_netcdf_says_more_than_its_dimensions(tmp_path):
    east, north = np.meshgrid(X, Y[::-1])
    places = {"xc": (("j", "i"), east), "yc": (("j", "i"), north)}
    assert_is_the_map(netcdf(tmp_path / "a.nc", {"K": (("j", "i"), MAP[::-1])}, places))
    packed = {"_Unsigned": "true", "scale_factor": 0.25, "valid_range": np.int8([0, -6])}
    variable = ("y", "x"), (4 * MAP).astype("u1").view("i1"), packed
    assert_is_the_map(netcdf(tmp_path / "b.nc", {"K": variable}, {"x": X, "y": Y}))
    variable = ("y", "x"), MAP + 0.1, {"valid_range": np.float32([6.6, 41.6])}
    assert_is_the_map(netcdf(tmp_path / "c.nc", {"K": variable}, {"x": X, "y": Y}), MAP + 0.1)
    cells = {
        "K": ("x", [7.0, 9], {"cell_methods": "x: mean"}),
        "ends": (("x", "n"), [[0, 1], [1, 6.0]]),
    }
    path = netcdf(tmp_path / "d.nc", cells, {"x": ("x", [0.5, 3.5], {"bounds": "ends"})})
    assert read(path, {"x": np.array([0.9, 1.1])})[0].tolist() == [7, 9]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ({"index": "ELEV", "stop": 0}, "{y} 70 {value}"),
        ({"wrap": "YES"}, "{depth}\n 70\n {value}"),
        ({"more": "DLM. COMMA :\n"}, "{depth},,{value}"),
    ],
)
def test_a_log_may_have_heights_wrapped_rows_or_commas(tmp_path, header, row):
    text = LOG.format(**{"wrap": "NO", "more": "", "stop": 4, "index": "DEPT"} | header)
    rows = [
        row.format(y=4.0 - depth, depth=float(depth), value=40.0 - 10 * depth) for depth in range(5)
    ]
    (path := tmp_path / "K.las").write_text(text + "\n".join(rows))
    assert_is_the_map(path, 10 * Y[:, None])
    path.write_text(text + "\n".join(rows)[:-4])
    with pytest.raises(InputError, match="names 3 curves"):
        read(path)


def test_eclipse_skips_what_it_is_told_to(tmp_path):
    faults = "FAULTS\n'F/1' 2 2 1 2 1 1 'X' /\nF2 3 3 3 4 1 1 X /\n/\n"
    values = " ".join(map(str, MAP.ravel()))
    text = f"DIMENS\n6 4 1 /\n{faults}SKIP\nPERMX\n24*77 /\nENDSKIP\nPERMX\n{values} /\n"
    (path := tmp_path / "K.grdecl").write_text(text)
    assert_is_the_map(path)


@pytest.mark.parametrize("last", ["", '"sand,\nwet"', '6" pipe'])
def test_a_table_may_have_notes_in_some_rows(tmp_path, last):
    (path := tmp_path / "K.csv").write_text(f"y,K,notes\n0,0,\n2,20,{last}\n4,40,\n")
    assert_is_the_map(path, 10 * Y[:, None])


def test_a_row_without_its_depth_is_no_row_of_units(tmp_path):
    (path := tmp_path / "K.csv").write_text("depth,K,unit\nn/a,12.5,sand\n1,30,clay\n4,0,sand\n")
    with pytest.raises(InputError, match=r"line 2.*missing"):
        read(path)
    assert "left out" in read(path, fill=1)[1][0]


@pytest.mark.parametrize("interpolation", ["linear", "nearest", "cubic"])
def test_gaps_count_only_within_the_domain(tmp_path, interpolation):
    from affine import Affine

    values = np.pad(MAP, 1, constant_values=-9999.0)
    path = raster(tmp_path / "K.tif", values, nodata=-9999, transform=Affine(1, 0, -1, 0, -1, 5))
    domain = {"x": [0.5, 5.5], "y": [0.5, 3.5]}
    np.testing.assert_allclose(read(path, CENTRES, domain, interpolation=interpolation)[0], MAP)
    with pytest.raises(InputError, match="missing"):
        read(path, domain={"x": [0.5, 6.2]}, interpolation=interpolation)
    (log := tmp_path / "K.csv").write_text("y,K\n-3,n/a\n0,0\n4,40\n5,\n6,1\n")
    assert read(log, {"y": 3.9}, interpolation=interpolation)[0] == pytest.approx(39, abs=1)


def workbook(formulas=False):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["y", "x", "K"])
    for k, (y, x) in enumerate((y, x) for y in Y for x in X):
        book.active.append([y, x, f"=1+B{k + 2}+10*A{k + 2}" if formulas else 1 + x + 10 * y])
    return book


def test_merged_cells_hold_for_all_their_rows(tmp_path):
    book, path = workbook(), tmp_path / "K.xlsx"
    for first in range(2, 26, 6):
        book.active.merge_cells(f"A{first}:A{first + 5}")
    book.save(path)
    assert_is_the_map(path)
    book.active["XFD20000"] = "note"
    book.save(path)
    with pytest.raises(InputError, match="stray cell"):
        read(path)


@pytest.mark.parametrize("result", [b"", b"0"])
def test_formulas_that_were_never_calculated_are_refused(tmp_path, result):
    workbook(True).save(first := tmp_path / "a.xlsx")
    with zipfile.ZipFile(first) as given, zipfile.ZipFile(path := tmp_path / "K.xlsx", "w") as made:
        for name in given.namelist():
            text = given.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            made.writestr(name, text.replace(b"<v></v>", b"<v>" + result + b"</v>"))
    with pytest.raises(InputError, match="never been calculated"):
        read(path)


def test_a_tiff_of_several_pages_is_refused(tmp_path):
    from PIL import Image

    first, *others = (Image.fromarray(np.float32(MAP + k)) for k in range(3))
    first.save(path := tmp_path / "K.tif", save_all=True, append_images=others)
    with pytest.raises(InputError, match="3 pages"):
        read(path)
