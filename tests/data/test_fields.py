import shutil

import numpy as np
import pytest
from support import any_ranks, assert_same_fields, example

from parspec import InputError
from parspec.case.load import load_case
from parspec.stack import require

X, Y = np.linspace(0, 2, 5), np.linspace(0, 1, 4)[:, None]
VALUES = 1 + X + 2 * Y + 3 * X * Y  # which linear interpolation holds exactly


def case_with(file, **keys):
    case = example("cavity")
    case["domain"] |= {"x": [0, 2], "degree": [9, 7]}
    case["fields"] = {"K": {"file": str(file), **keys}}
    case["heat"] |= {"diffusivity": "K", "initial": "K/10"}
    case["time"]["end"] = 0.01
    return case


def write(folder, kind):
    path = folder / f"K.{kind.partition('-')[0]}"
    rows = [
        (x, y, v)
        for y, row in zip(Y[:, 0], VALUES, strict=True)
        for x, v in zip(X, row, strict=True)
    ]
    if kind == "npy":
        np.save(path, VALUES)
    elif kind == "h5":
        with require("h5py").File(path, "w") as file:
            file["x"], file["y"], file["rock/K"] = X, Y[::-1, 0], VALUES[::-1]
    elif kind == "csv-matrix":
        np.savetxt(path, VALUES, delimiter=",")
    elif kind == "csv-numpy":
        np.savetxt(path, rows, delimiter=",", header="x,y,K")
    else:
        lines = ["X;Y;K", *(";".join(map(str, row)) for row in rows[::-1])]
        path.write_bytes("\r\n".join(lines).encode("utf-16"))
    return path


@pytest.mark.parametrize("kind", ["npy", "h5", "csv-matrix", "csv-numpy", "csv-table"])
def test_each_format_gives_the_field(tmp_path, kind):
    field = load_case(case_with(write(tmp_path, kind))).scalars[0].diffusion["T"]
    x, y = np.array([[0, 0.3, 1.9]]), np.array([[0.1], [1]])
    np.testing.assert_allclose(field({"x": x, "y": y}), 1 + x + 2 * y + 3 * x * y)


def test_cubic_and_nearest_in_3d(tmp_path):
    x = np.linspace(0, 1, 6)
    y = np.linspace(0, 1, 5)[:, None]
    z = np.linspace(0, 1, 4)[:, None, None]
    np.save(tmp_path / "K.npy", x**3 + 2 * y**2 + z)
    point = {
        "x": np.full((1, 1, 1), 0.37),
        "y": np.full((1, 1, 1), 0.6),
        "z": np.full((1, 1, 1), 0.9),
    }
    for method, expected in {"cubic": 0.37**3 + 0.72 + 0.9, "nearest": 0.4**3 + 0.5 + 1}.items():
        changes = [
            ("fields.K", {"file": tmp_path / "K.npy", "interpolation": method}),
            ("heat.initial", "K"),
        ]
        assert load_case(example("box3d"), changes).scalars[0].initial(
            point
        ).item() == pytest.approx(expected)


@any_ranks
def test_it_runs_like_its_formula_and_again_without_the_original(solve, shared_path, comm):
    source = shared_path / "source"
    if comm.rank == 0:
        source.mkdir()
        write(source, "npy")
    comm.Barrier()
    case = case_with(source / "K.npy")
    result = solve(case)
    if comm.rank == 0:
        shutil.rmtree(source)
    del case["fields"]
    formula = "(1 + x + 2*y + 3*x*y)"
    assert_same_fields(
        result, solve(case, {"heat.diffusivity": formula, "heat.initial": f"{formula}/10"}), 1e-9
    )
    assert_same_fields(result, solve(result.folder / "case.toml"), 0)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("1;2,500\n3;4,500", {}, "decimals or thousands"),
        ("1;2,5\n3;4.5", {}, "decimal point everywhere"),
        ("1,2,7\n3,4,8\n5,6", {}, "line 3 has 2 entries"),
        ("#DIV/0!,2\n3,4\n5,6", {}, "'#DIV/0!' on line 1 is not a number"),
        ("0 0 5\n1 0 6\n0 1 7\n1 1 8\n2 0 9", {}, "add a header"),
        ("PERMX\n1 2 3 4\n/", {}, "give the counts in the key shape"),
        ("PERMX\n1 2 3*4\n/", {"shape": [2, 2]}, "it has 5 values"),
        ("PERMX\n1 2 3 4\nPORO\n4*0.2 /", {"shape": [2, 2]}, "/"),
        ("x,y,K\n0,0,\n1,0,\n0,1,\n1,1,", {}, "names 3 columns"),
        ("1,nan\n3,4", {}, "not a finite"),
        ("0,0,5\n1,0,6\n0,1,7\n1,1,8", {}, "add a header"),
        ("1,2,3", {}, "2D grid"),
        ("1.5,2\n,\n3,4", {}, "line 2 are missing"),
        ("y,K\n50,1\n150,2", {}, "covers y from 50 to 150"),
        ("PERMX\n4*1 /\nMULTIREG\nPERMX 10 1 M /\n/", {"shape": [2, 2]}, "MULTIREG"),
        ("DIMENS\n3 1 2 /\nPERMX\n6*1 /", {"shape": [2, 3]}, "unlike the key shape"),
        ("x,y,K\n0,0,1\n1,0,1\n0,1,1", {}, "each point"),
        ("1,2\n3,4", {"x": [0, 0.5]}, "covers x from 0 to 0.5"),
        ("x,y,a,b\n0,0,1,1", {}, "set the key dataset"),
        (None, {}, "No such file"),
    ],
)
def test_bad_data(tmp_path, text, keys, message):
    if text:
        (tmp_path / "K.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_case(case_with(tmp_path / "K.csv", **keys))


#: 1 + x + 10 y at the centres of the cells of [0, 6] × [0, 4], indexed [y, x].
CELLS = 1 + (np.arange(6) + 0.5) + 10 * (np.arange(4)[:, None] + 0.5)
POINTS = [(i + 0.5, j + 0.5, CELLS[j, i]) for i in range(6) for j in range(4)]


def joined(rows, sign=","):
    return "".join(sign.join(map(str, row)) + "\n" for row in rows)


SAVED = {
    "excel": ("x;y;K\n" + joined(POINTS, ";").replace(".", ","), {}),
    "units": ("Survey 4\n\nx (m),y (m),K [mD]\n" + joined(POINTS), {}),
    "row of units": ("x,y,K,rock\nm,m,mD,\n" + joined((*p, "sand") for p in POINTS), {}),
    "paraview": (
        '"K","Points:0","Points:1","Points:2"\n' + joined((k, x, y, 0) for x, y, k in POINTS),
        {},
    ),
    "pandas": (
        ",0,1,2,3,4,5\n" + joined((j, *row) for j, row in enumerate(CELLS)),
        {"cells": True},
    ),
    "no index": (joined([range(6), *CELLS]), {"cells": True}),
    "wrapped": (joined(CELLS.reshape(3, 8), " "), {"cells": True, "shape": [6, 4]}),
    "by x": (joined(CELLS.T, "\t"), {"cells": True, "order": "xy"}),
    "top first": (joined(CELLS[::-1]), {"cells": True, "flip": ["y"]}),
    "esri": (
        "ncols 6\nnrows 4\nxllcorner 0\nyllcorner 0\ncellsize 1\n" + joined(CELLS[::-1], " "),
        {},
    ),
    "gslib": ("a field\n1\nK\n" + joined(CELLS.reshape(-1, 1)), {"cells": True, "shape": [6, 4]}),
    "eclipse": (
        "-- from the top\nPORO\n24*0.2 /\nPERMX\n" + joined(CELLS[::-1].reshape(3, 8), " ") + "/",
        {"dataset": "PERMX", "shape": [6, 4]},
    ),
}


def field_of(path, **keys):
    case = {
        "domain": {"x": [0, 6], "y": [0, 4], "degree": 4},
        "fields": {"K": {"file": str(path), **keys}},
        "heat": {"diffusivity": 1, "source": "K"},
    }
    return load_case(case).scalars[0].source


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("kind", SAVED)
def test_data_as_the_field_saves_them(tmp_path, kind, encoding):
    text, keys = SAVED[kind]
    (tmp_path / "K.dat").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    centres = {"x": np.arange(6)[None] + 0.5, "y": np.arange(4)[:, None] + 0.5}
    np.testing.assert_allclose(field_of(tmp_path / "K.dat", **keys)(centres), CELLS, rtol=1e-14)


def test_a_depth_log_and_a_history(tmp_path):
    point = {"x": np.array([[4.5]]), "y": np.array([[1.0]]), "t": 1.5}
    (tmp_path / "log.csv").write_text("y,K\n0.5,10\n1.5,20\n3.5,40\n")
    assert field_of(tmp_path / "log.csv")(point) == pytest.approx(15)
    (tmp_path / "history.csv").write_text("time (s),K\n0,0\n1,10\n2,30\n")
    assert field_of(tmp_path / "history.csv")(point) == pytest.approx(20)


@pytest.mark.parametrize(("top", "side"), [(True, False), (False, True), (True, True)])
def test_labels_round_a_matrix_are_doubted_until_its_shape_is_given(tmp_path, top, side):
    labelled = np.block([[np.zeros((1, 1)), 1 + X[None]], [np.arange(4)[:, None], 10 + VALUES]])
    np.savetxt(path := tmp_path / "K.csv", labelled[1 - top :, 1 - side :], delimiter=",")
    notes = load_case(case_with(path, cells=False)).notes
    assert sum("looks like numbers or coordinates" in note for note in notes) == top + side
    field = load_case(case_with(path, shape=[5, 4])).scalars[0].diffusion["T"]
    np.testing.assert_allclose(field({"x": X[None], "y": Y}), 10 + VALUES)
    np.savetxt(path, VALUES, delimiter=",")
    assert not any("looks like" in note for note in load_case(case_with(path)).notes)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("y,K\n0,1\n0.5,-999.25\n1,2", "holds -999.25"),
        ("time,K\n1.7e9,1\n1.8e9,2", "starts at t = 1.7e+09"),
    ],
)
def test_doubtful_data(tmp_path, text, doubt):
    (tmp_path / "K.csv").write_text(text)
    assert any(doubt in note for note in load_case(case_with(tmp_path / "K.csv")).notes)


def test_a_matrix_that_does_not_fit_the_box_is_doubted(tmp_path):
    np.save(tmp_path / "K.npy", np.ones((9, 5)))
    assert any('order = "xy"' in note for note in load_case(case_with(tmp_path / "K.npy")).notes)
    assert not load_case(case_with(tmp_path / "K.npy", order="xy")).notes


@pytest.mark.parametrize("periodic", [[], ["x"], ["x", "y"]])
def test_a_random_field_has_its_statistics_and_its_period(periodic):
    """The Gaussian model has the correlation exp(−π r²/4) at r of its lengths."""
    random = {"model": "gaussian", "length": [0.2, 0.1], "variance": 2}
    case = {
        "domain": {"x": [0, 12], "y": [0, 6], "degree": 8, "periodic": periodic},
        "fields": {"K": {"random": random}},
        "heat": {"diffusivity": 1, "source": "K"},
    }
    points = {"x": np.linspace(0, 12, 241)[None], "y": np.linspace(0, 6, 241)[:, None]}
    fields = [load_case(case, [("fields.K.random.seed", n)]).scalars[0].source for n in range(4)]
    field, values = fields[0], fields[0](points)
    assert np.mean([one(points).var() for one in fields]) == pytest.approx(2, rel=0.06)
    for pair in ((values[:, 4:], values[:, :-4]), (values[4:], values[:-4])):
        assert np.mean(pair[0] * pair[1]) / values.var() == pytest.approx(
            np.exp(-np.pi / 4), abs=0.05
        )
    assert np.allclose(values[:, 0], values[:, -1]) == ("x" in periodic)
    assert np.allclose(values[0], values[-1]) == ("y" in periodic)
    point = {"x": np.array([[6.0]]), "y": np.array([[3.0]])}
    assert field(point) == pytest.approx(values[120, 120], abs=1e-12)


@pytest.mark.parametrize("method", ["nearest", "linear", "cubic"])
@pytest.mark.parametrize("layout", [{}, {"order": "xy", "flip": ["x"]}, {"flip": ["x", "y"]}])
def test_a_file_that_is_read_by_planes_gives_scipys_interpolant(tmp_path, method, layout):
    from scipy.interpolate import RectBivariateSpline

    values = np.random.default_rng(0).random((700, 500))  # indexed [x, y]
    stored = np.flip(values, ["xy".index(name) for name in layout.get("flip", [])])
    np.save(tmp_path / "k.npy", stored if "order" in layout else stored.T)
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 2},
        "fields": {"K": {"file": str(tmp_path / "k.npy"), "interpolation": method} | layout},
        "heat": {"diffusivity": "K"},
    }
    formula = load_case(case).scalars[0].diffusion["T"]
    x, y = np.array([0, 0.013, 0.5001, 0.502, 1]), np.array([0, 0.3, 0.9991])
    order = {"linear": 1, "cubic": 3}.get(method)
    expected = values[np.ix_(np.rint(699 * x).astype(int), np.rint(499 * y).astype(int))]
    if order:
        axes = (np.linspace(0, 1, count) for count in values.shape)
        expected = RectBivariateSpline(*axes, values, kx=order, ky=order)(x, y)
    np.testing.assert_allclose(formula({"x": x[:, None], "y": y}), expected, atol=1e-11)


@pytest.mark.parametrize("flip", ["xy", "yx", ["xy"]])
def test_axes_that_are_written_together_are_all_flipped(tmp_path, flip):
    np.save(tmp_path / "K.npy", VALUES[::-1, ::-1])
    field = load_case(case_with(tmp_path / "K.npy", flip=flip)).scalars[0].diffusion["T"]
    np.testing.assert_allclose(field({"x": X[None, :], "y": Y}), VALUES)
