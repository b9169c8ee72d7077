"""Branches of orbits, in reactions whose bifurcations are known."""

import math

import numpy as np
import pytest
from PIL import Image
from support import any_ranks, cli, save, slow, stirred

import parspec
from parspec.cli.main import main

SQUARE = "(A^2 + B^2)"


def hopf(growth, **more):
    """Its orbits are the circles on which the `growth` is 0, and have the period 2π/3."""
    sources = {"A": f"A*({growth}) - 3*B", "B": f"B*({growth}) + 3*A"} | more
    case = stirred(sources, [0] * len(sources), mu=0)
    for scalar in case["scalars"].values():
        scalar["scale"] = 3
    return case | {"diagnostics": {"square": "mean_A^2 + mean_B^2"}}


def kinds(result):
    return {own["kind"]: own["value"] for own in result.summary["special_points"]}


@pytest.mark.slow
@any_ranks
def test_a_subcritical_branch_has_a_fold(solve, comm):
    result = solve(
        hopf(f"mu + {SQUARE} - {SQUARE}^2"), {}, "sweep", vary="mu=-0.4:0.1", switch=True
    )
    assert kinds(result) == pytest.approx({"hopf": 0, "fold": -0.25}, abs=1e-6)
    rows = {name: own[result.series["orbit.period"] > 0] for name, own in result.series.items()}
    np.testing.assert_allclose(rows["mu"], rows["square"] ** 2 - rows["square"], atol=1e-6)
    np.testing.assert_allclose(rows["orbit.period"], 2 * math.pi / 3, rtol=1e-6)
    np.testing.assert_allclose(rows["mean_A.largest"], np.sqrt(rows["square"]), rtol=1e-3)
    regular = rows["kind"] == "regular"
    np.testing.assert_array_equal(rows["stable"][regular], rows["square"][regular] > 0.5)
    assert rows["mu"][-1] == 0.1
    if comm.size == 1:
        assert main(["plot", str(result.folder), "branch"]) == 0


@pytest.mark.parametrize(
    ("more", "kind"),
    [
        # In a frame that turns half as fast as the orbit, they grow at −1 ± the radius.
        slow({"D": "(A - 1)*D + (B - 1.5)*E", "E": "(B + 1.5)*D - (A + 1)*E"}, "period-doubling"),
        slow({"D": f"({SQUARE} - 1)*D - 0.7*E", "E": f"({SQUARE} - 1)*E + 0.7*D"}, "torus"),
        slow({"D": f"({SQUARE} - 1)*D"}, "onset"),
    ],
)
def test_where_an_orbit_turns_unstable(solve, more, kind):
    result = solve(hopf(f"mu - {SQUARE}", **more), {}, "sweep", vary="mu=-0.2:1.2", switch=True)
    assert kinds(result) == pytest.approx({"hopf": 0, kind: 1}, abs=1e-4)


@pytest.mark.slow
def test_a_branch_ends_at_another_hopf_point_and_resumes(tmp_path):
    words = [
        "sweep",
        save(hopf(f"mu*(1 - mu) - {SQUARE}"), tmp_path),
        "--vary=mu=-0.5:1.5",
        "--switch",
        "--resume",
    ]
    cli(*words, "--wall-time", 12, cwd=tmp_path, status=75)
    assert "another Hopf point" in cli(*words, cwd=tmp_path, ranks=2).stdout
    series = parspec.Result(tmp_path / "c-sweep.out").series
    mu = series["mu"][is_orbit := series["orbit.period"] > 0]
    np.testing.assert_allclose(series["square"][is_orbit], mu * (1 - mu), atol=1e-6)
    assert (np.diff(mu) > 0).all() and mu[-1] > 0.95
    cli("plot", "c-sweep.out", "animation", "--show", "A", cwd=tmp_path)
    assert Image.open(tmp_path / "c-sweep.out/plots/animation.gif").n_frames == 24
