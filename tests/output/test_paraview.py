"""ParaView's own three readers. PARSPEC_TEST_PARAVIEW=1 opts in, and `pvpython` must be on PATH."""

import os
from pathlib import Path

import numpy as np
import pytest
from cavities import BLOCK, CIRCLE
from support import box, example, execute

pytestmark = pytest.mark.skipif(
    not os.environ.get("PARSPEC_TEST_PARAVIEW"), reason="needs PARSPEC_TEST_PARAVIEW=1"
)
READERS = ("XDMFReader", "Xdmf3ReaderS", "Xdmf3ReaderT")


def read(index, tmp_path):
    script, found = Path(__file__).with_name("paraview_readers.py"), tmp_path / "found.npz"
    # Its Python is not ours.
    execute(["env", "-u", "PYTHONPATH", "-u", "VIRTUAL_ENV", "pvpython", script, index, found], "/")
    return np.load(found)


@pytest.mark.parametrize(
    "domain",
    [
        {},
        {"z": [2, 5]},
        {"periodic": ["x"], "degree": [8, 5]},
        {"edges": {"y": [1.5, 2.5]}, "elements": [2, 3]},
        {"z": [2, 5], "periodic": ["x", "y"], "edges": {"z": [3]}, "degree": [8, 6, 4]},
    ],
    ids=["2D", "3D", "periodic", "layered", "periodic and layered in 3D"],
)
def test_each_reader_finds_the_values_and_the_whole_box(solve, tmp_path, domain):
    is_3d = "z" in domain
    case = {
        "title": "Étude de θ",
        "domain": {"x": [0, 1], "y": [1, 3], "degree": 6} | domain,
        "flow": {"inertia": 0, "force": [*["sin(pi*y)"] * (1 + is_3d), "T*sin(2*pi*x)"]},
        "heat": {"diffusivity": 0.1, "initial": "sin(2*pi*x) + 2*cos(pi*y)" + " + z" * is_3d},
        "scalars": {"θ": {"diffusivity": 1, "initial": "cos(2*pi*x)"}},
        "time": {"end": 0.002, "step": 0.001},
        "output": {"every": 0.001},
    }
    result = solve(case)
    found, last = read(result.folder / "fields.xdmf", tmp_path), result.snapshots[-1]
    for reader in READERS:
        assert found[f"{reader}/times"].tolist() == [0, 0.001, 0.002]
        assert found[f"{reader}/bounds"] == pytest.approx([0, 1, 1, 3, *domain.get("z", [0, 0])])
        # Its coordinates may have single precision, so they are moved back to the nodes.
        points = []
        for axis, values in zip("xyz"[: 2 + is_3d], found[f"{reader}/points"].T, strict=False):
            nodes = np.append(last[axis], last.bounds["xyz".index(axis)][1])
            points.append(nodes[np.argmax(abs(values[:, None] - nodes) < 1e-6, axis=1)])
        for shown, name in {"T": "T", "theta": "θ", "p": "p"}.items():
            np.testing.assert_allclose(
                found[f"{reader}/{shown}"], last.evaluate(name, *points), atol=1e-12
            )
        velocity = [last.evaluate(f"u{axis}", *points) for axis in "xyz"[: 2 + is_3d]]
        np.testing.assert_allclose(
            found[f"{reader}/u"].T, [*velocity, 0 * points[0]][:3], atol=1e-12
        )
        assert abs(found[f"{reader}/Gradient"]).max() < 3 * np.pi


def test_each_reader_finds_the_modes(solve, tmp_path):
    result = solve(example("onset"), {"domain.degree": 8}, "stability", count=3)
    found = read(result.folder / "modes.xdmf", tmp_path)
    for reader in READERS:
        assert found[f"{reader}/times"].tolist() == [0, 1, 2]
        for name in ("T", "T_imag"):
            np.testing.assert_array_equal(found[f"{reader}/{name}"], result.modes[2][name].ravel())


@pytest.mark.parametrize(
    "domain",
    [
        {"periodic": ["y"], "map": ["xi*cos(2*pi*eta)", "xi*sin(2*pi*eta)"]},
        {"periodic": ["x"], "elements": 3, "map": ["xi", "eta + 0.2*sin(2*pi*xi) + xi"]},
        {"z": [0, 1], "periodic": ["x", "y"], "map": ["xi", "eta", "zeta + 0.2*sin(2*pi*xi)"]},
    ],
    ids=["annulus", "dipping", "3D"],
)
def test_each_reader_finds_the_true_shape(solve, tmp_path, domain):
    case = {
        "domain": {"x": [1, 2], "y": [0, 1], "degree": 8} | domain,
        "flow": {"inertia": 0},
        "heat": {"diffusivity": 1, "initial": "cos(2*pi*x) + sin(2*pi*y)"},
        "time": {"end": 1e-12, "step": 1e-12},
    }
    found = read(solve(case).folder / "fields.xdmf", tmp_path)
    for reader in READERS:
        x, y, _ = found[f"{reader}/points"].T
        expected = np.cos(2 * np.pi * x) + np.sin(2 * np.pi * y)
        np.testing.assert_allclose(found[f"{reader}/T"], expected, atol=1e-5)
        assert (x.min(), x.max()) == pytest.approx((1 if "x" in domain["periodic"] else -2, 2))


@pytest.mark.parametrize(
    ("changes", "area"),
    [
        ({"holes.core": BLOCK}, 0.91),
        ({"holes.core": CIRCLE}, 1 - 0.04 * np.pi),
        ({"holes.core": CIRCLE, "domain.z": [0, 2], "domain.periodic": ["z"]}, 2 - 0.08 * np.pi),
    ],
    ids=["block", "circle", "cylinder"],
)
def test_each_reader_leaves_a_hole_out(solve, tmp_path, changes, area):
    case = box(8, heat={"diffusivity": 1}, boundary={"all": {"T": "x + 2*y"}})
    found = read(solve(case, changes, "steady").folder / "fields.xdmf", tmp_path)
    for reader in READERS:
        (x, y, _), T = found[f"{reader}/points"].T, found[f"{reader}/T"]
        assert np.nanmax(abs(T - x - 2 * y)) < 1e-5
        assert found[f"{reader}/integrals"] == pytest.approx([area, 1.5 * area], rel=2e-3)
