"""Records along a wall, for harmonic fields whose flux is known."""

import numpy as np
import pytest
from cavities import BLOCK, CIRCLE
from support import any_ranks, box


def recorded(solve, wall, changes):
    case = box(10, heat={"diffusivity": 2}, boundary={"all": {"T": "x^2 - y^2"}})
    case["records"] = {"local": {"on": wall, "show": {"q": "flux_T", "T": "T"}}}
    record = solve(case, changes, "steady").records["local"]
    s, x, y, q, T = (np.squeeze(record[name][()]) for name in ("s", "x", "y", "q", "T"))
    np.testing.assert_allclose(T, x**2 - y**2, atol=1e-12)
    assert (np.diff(s) > 0).all()
    return s, x, y, q


@any_ranks
def test_round_a_circle(solve):
    s, x, y, q = recorded(solve, "rod", {"holes.rod": CIRCLE})
    np.testing.assert_allclose(
        [x - 0.5, y - 0.5], [0.2 * np.cos(5 * s), 0.2 * np.sin(5 * s)], atol=1e-12
    )
    np.testing.assert_allclose(q, -4 * (x * (x - 0.5) - y * (y - 0.5)) / 0.2, atol=1e-6)


@any_ranks
def test_round_a_block(solve):
    s, x, y, q = recorded(solve, "block", {"holes.block": BLOCK})
    assert s[-1] == pytest.approx(1.2)
    nx, ny = (np.sign(own - 0.5) * (abs(own - 0.5) > 0.15 - 1e-9) for own in (x, y))
    np.testing.assert_allclose(q[nx * ny == 0], -4 * (x * nx - y * ny)[nx * ny == 0], atol=1e-7)


def test_along_a_slanted_face(solve):
    s, x, y, q = recorded(solve, "ymin", {"domain.map": ["xi", "eta + 0.75*xi"]})
    np.testing.assert_allclose(s, 1.25 * x, atol=1e-10)
    np.testing.assert_allclose(q, 4 * (0.6 * x + 0.8 * y), atol=1e-6)


@any_ranks
def test_on_a_cylinder_and_a_face_in_3d(solve):
    case = box([8, 8, 3], heat={"diffusivity": 1}, boundary={"all": {"T": "x*z"}})
    case["records"] = {name: {"on": name, "show": {"q": "flux_T"}} for name in ("rod", "zmax")}
    records = solve(case, {"domain.z": [0, 1], "holes.rod": CIRCLE}, "steady").records
    s, z, q = (records["rod"][name][()] for name in "szq")
    np.testing.assert_allclose(q[0], -z[0] * np.cos(5 * s), atol=1e-4)
    x, q = (records["zmax"][name][()] for name in "xq")
    assert np.isnan(q).sum() == 81 and np.nanmax(abs(q - x)) < 1e-4


@any_ranks
def test_a_peak_is_found_between_the_nodes_and_outside_the_holes(solve):
    case = box(12, heat={"diffusivity": 1}, boundary={"all": {"T": "3*x + 4*y"}})
    case["diagnostics"] = {
        "peak": "peak(flux_T, rod)",
        "within": "peak((x - 0.83)^2 + (y - 0.41)^2 - 2)",
        "beside": "peak(2 - (x - 0.56)^2 - (y - 0.58)^2)",
    }
    found = solve(case, {"holes.rod": CIRCLE}, "steady").summary["diagnostics"]
    assert [found[name] for name in case["diagnostics"]] == pytest.approx([5, 2, 1.99], rel=1e-7)
