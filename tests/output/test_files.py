import json
import shutil

import numpy as np
import pytest
from support import ROOT, any_ranks, assert_same_fields, cli, convecting, example, last_fields, save

from parspec import InputError, ParspecError, Result, Snapshot
from parspec.cli.main import main
from parspec.output import hdf5
from parspec.stack import require


def marked(dimension):
    """Unequal sides and degrees, and fields that tell where they are."""
    axes = "xyz"[:dimension]
    return {
        "title": 'a <b> & "c"\nd',
        "domain": {
            **{a: [i, 2 * i + 1] for i, a in enumerate(axes)},
            "degree": [3, 5, 4][:dimension],
        },
        "flow": {"initial": ["y", "2*x", "x*y"][:dimension]},
        "heat": {"diffusivity": 1, "initial": "x + 10*y^2" + " + 100*z" * (dimension == 3)},
        "time": {"end": 0.002, "step": 0.001},
        "output": {"every": 0.001, "profiles": True},
    }


def read_with_vtk(path, time, stride=1, piece=(0, 1)):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.SetStride(stride, stride, 1)
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS())
    reader.UpdateTimeStep(time, *piece)
    grid = reader.GetOutputDataObject(0)
    points = np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])
    return (
        times,
        points.T,
        {name: vtk_to_numpy(grid.GetPointData().GetArray(name)).copy() for name in ("T", "u")},
    )


@pytest.mark.parametrize(("dimension", "ranks"), [(2, 3), (3, 2)])
def test_vtk_finds_the_right_value_at_the_right_point(tmp_path, dimension, ranks):
    case = marked(dimension)
    case["domain"]["elements"] = 4 - dimension
    cli("run", save(case, tmp_path), "-o", "a: b&c", cwd=tmp_path, ranks=ranks)
    folder = (tmp_path / "a: b&c").rename(tmp_path / "moved")
    times, (x, y, z), fields = read_with_vtk(folder / "fields.xdmf", 0.0)
    assert times == (0, 0.001, 0.002)
    assert (x.max(), y.min(), y.max()) == (1, 1, 3)
    np.testing.assert_allclose(fields["T"], x + 10 * y**2 + 100 * z, rtol=1e-6)
    np.testing.assert_allclose(fields["u"].T, [y, 2 * x, x * y * (dimension == 3)], rtol=1e-6)
    for part in ({"stride": 2}, {"piece": (1, 2)}):  # as parallel ParaView reads
        _, (x, y, z), some = read_with_vtk(folder / "fields.xdmf", 0.0, **part)
        assert 0 < len(x) < len(fields["T"])
        np.testing.assert_allclose(some["T"], x + 10 * y**2 + 100 * z, rtol=1e-6)
    later = read_with_vtk(folder / "fields.xdmf", 0.002)[2]["T"]
    last = Result(folder).snapshots[-1]
    once = np.ix_(*(np.diff(last[axis], prepend=-1) > 1e-9 for axis in "xyz"[:dimension][::-1]))
    np.testing.assert_array_equal(later, last["T"][once].ravel())


def test_the_index_closes_a_periodic_box(solve):
    result = solve(marked(2), {"domain.periodic": ["x"], "heat.initial": "y*cos(2*pi*x)"})
    _, (x, y, _), fields = read_with_vtk(result.folder / "fields.xdmf", 0.0)
    assert (x.min(), x.max()) == (0, 1)
    np.testing.assert_allclose(fields["T"], y * np.cos(2 * np.pi * x), atol=1e-6)


def test_xarray_opens_a_snapshot_with_its_coordinates(solve):
    require("h5py")
    import xarray

    path = solve(marked(3), {"domain.elements": 2}).snapshots[0].path
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        assert data["T"].sel(x=0.5, y=2.01, z=2, method="nearest") == pytest.approx(240.5)
        assert Snapshot(data.encoding["source"])["T"].shape == data["T"].shape  # while it is open
        assert data["T"].dims == ("z", "y", "x") and data.attrs["time"] == 0
        np.testing.assert_allclose(
            data["T"], (100 * data.z + 10 * data.y**2 + data.x).transpose("z", "y", "x")
        )
        np.testing.assert_allclose(data["profile_T"], 0.5 + 130 / 3 + 100 * data["profile_T"].z)


@any_ranks
def test_probes_and_evaluation_at_any_points(solve):
    result = solve(marked(3), {"output.probes.a": [0.3, 2.9, 4], "diagnostics.twice": "2*T_a + t"})
    assert (result.series["twice"][0], result.series["uz_a"][0]) == pytest.approx((2 * 484.4, 0.87))
    snapshot = result.snapshots[0]
    x, y, z = np.random.default_rng(0).uniform([0, 1, 2], [1, 3, 5], (50, 3)).T
    for points in [(x, y, z), (x, y[:, None], 2.5), (0.5, 1, 5)]:
        np.testing.assert_allclose(
            snapshot.evaluate("T", *points), points[0] + 10 * points[1] ** 2 + 100 * points[2]
        )
    with pytest.raises(InputError, match="y must lie between 1 and 3"):
        snapshot.evaluate("T", 0.5, 0, 3)


def test_an_average_weighs_uneven_steps(solve):
    changes = {"time": {"end": 1, "step": "0.01 + 0.2*t"}, "diagnostics.ramp": "3*t"}
    result = solve(marked(2), changes)
    assert result.average("ramp", 0.2, 0.7) == pytest.approx(1.35)
    with pytest.raises(InputError, match="not within the run"):
        result.average("ramp", 0.2, 2)


@any_ranks
@pytest.mark.parametrize("patch", [("CHUNK_BYTES", 150), ("is_parallel", lambda: False)])
def test_writing_in_chunks_or_in_turn_gives_the_same_file(solve, monkeypatch, patch):
    whole = solve(convecting(end=0.004))
    monkeypatch.setattr(hdf5, *patch)
    np.testing.assert_array_equal(last_fields(solve(convecting(end=0.004))), last_fields(whole))


def test_the_summary_is_strict_json_with_the_promised_keys(solve):
    result = solve(example("paper-time"), {"time.end": 0.1, "diagnostics.odd": "log(-max_speed)"})
    summary = json.loads((result.folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["status"], summary["time"], summary["steps"], summary["ranks"]) == (
        "finished",
        0.1,
        1,
        1,
    )
    assert summary["diagnostics"]["odd"] is None
    assert set(summary["errors"]) == {"u_l2", "p_h1", "T_h1", "C_h1", "total"}
    assert all(summary["timing"][f"{part}_s"] > 0 for part in ("setup", "stepping", "output"))
    assert {"petsc", "mpi", "hdf5", "numpy", "parspec"} <= set(summary["versions"])


@any_ranks
def test_a_result_is_replaced_only_on_request_and_only_for_a_good_case(solve, comm):
    first = solve(marked(2))
    if comm.rank == 0:
        (first.folder / "fields" / "mine.h5").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        solve(marked(2), output=first.folder)
    with pytest.raises(InputError, match="diffusivity"):
        solve(marked(2), {"heat.diffusivity": -1}, output=first.folder, overwrite=True)
    assert len(Result(first.folder).snapshots) == 3
    second = solve(
        first.folder / "case.toml", {"time.end": 0.001}, output=first.folder, overwrite=True
    )
    assert len(second.snapshots) == len(second.series["step"]) == 2
    assert (first.folder / "fields" / "mine.h5").read_text() == "mine"


FORMATS = sorted((ROOT / "tests" / "released").glob("format-*"))


def test_a_file_of_the_current_format_is_kept():
    from parspec.output.format import FORMAT_VERSION

    assert [folder.name for folder in FORMATS] == [f"format-{n + 1}" for n in range(FORMAT_VERSION)]


@pytest.mark.parametrize("kept", FORMATS, ids=lambda folder: folder.name)
def test_files_of_every_release_open_and_resume(solve, tmp_path, kept):
    snapshot = Snapshot(kept / "run" / "fields" / "000000.h5")
    np.testing.assert_allclose(snapshot["T"], 1 - snapshot["x"] + snapshot["y"][:, None] ** 2)
    folder = shutil.copytree(kept, tmp_path / "kept")
    resumed = solve(folder / "run" / "case.toml", output=folder / "run", resume=True)
    assert "resuming from" in (resumed.folder / "run.log").read_text()
    assert_same_fields(resumed, solve(folder / "run" / "case.toml"), 1e-4)
    if kept.name != "format-1":
        assert resumed.records["line"]["step"].tolist() == resumed.series["step"].tolist()
        assert resumed.records["mean"].window == (0, resumed.summary["time"])
    swept = solve(
        folder / "sweep" / "case.toml",
        {},
        "sweep",
        vary="Ra=1:2",
        output=folder / "sweep",
        resume=True,
    )
    assert (
        "resuming after" in (swept.folder / "run.log").read_text() and swept.series["Ra"][-1] == 2
    )


def test_a_later_format_is_refused_and_left_alone(solve):
    result = solve(marked(2))
    newest = sorted((result.folder / "checkpoints").iterdir())[-1]
    with require("h5py").File(newest, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ParspecError, match="Upgrade parspec"):
        solve(marked(2), output=result.folder, resume=True)
    assert newest.exists()


def test_a_lock_failure_names_the_variable(tmp_path):
    from parspec.output.files import writing

    with pytest.raises(ParspecError, match="HDF5_USE_FILE_LOCKING"), writing(tmp_path):
        raise OSError("Unable to create file (unable to lock file, errno = 38)")
    with pytest.raises(ParspecError, match="permissions"), writing(tmp_path):
        raise PermissionError(13, "Permission denied", ".lock")


def test_a_damaged_snapshot_cannot_pass_for_a_good_one(solve):
    snapshot = solve(marked(2)).snapshots[-1]
    with require("h5py").File(snapshot.path, "r+") as file:
        file["T"][2, 1] += 1e-9
    assert snapshot["p"].shape == (6, 4)
    for use in (
        lambda: snapshot["T"],
        lambda: solve(marked(2), start_from=snapshot.path),
        lambda: solve(marked(2), {"fields.K": {"file": snapshot.path, "dataset": "T"}}),
    ):
        with pytest.raises(InputError, match="T is damaged"):
            use()


def test_no_file_of_the_users_is_replaced(solve, tmp_path):
    own = {"data/k.npy": None, "plots/fields.png": b"a", "plots/series-old.png": b"b"}
    own["fields/1.h5"] = b"c"
    for name, content in own.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content or b"d")
    np.save(tmp_path / "k.npy", np.full((2, 2), 3.0))
    changes = {"fields.k.file": tmp_path / "k.npy", "heat.diffusivity": "k"}
    for overwrite in (False, True):
        result = solve(marked(2), changes, output=tmp_path, overwrite=overwrite)
        assert not (tmp_path / "plots" / "fields-2.png").exists()
        assert main(["plot", str(tmp_path), "fields"]) == 0
        assert (tmp_path / "plots" / "fields-2.png").exists()
    assert [(tmp_path / name).read_bytes() for name in own] == [b"d", b"a", b"b", b"c"]
    assert_same_fields(solve(tmp_path / "case.toml"), result, 0)
