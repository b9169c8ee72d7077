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
    x, y, z = (
        np.linspace(0, 1, 6),
        np.linspace(0, 1, 5)[:, None],
        np.linspace(0, 1, 4)[:, None, None],
    )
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
        ("1;2,5\n3;4,5", {}, "decimal point"),
        ("1,2\n3", {}, "line 1|line 2"),
        ("1,nan\n3,4", {}, "not a finite"),
        ("0,0,5\n1,0,6\n0,1,7\n1,1,8", {}, "add a header"),
        ("1,2,3", {}, "2D grid"),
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
