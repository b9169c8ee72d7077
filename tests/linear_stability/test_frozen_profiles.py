"""`stability --at`."""

import math

import pytest
from support import any_ranks, box, column

GROWING = box(
    [3, 12],
    parameters={"t0": 0.3},
    flow={"inertia": 0, "force": [0, "-C"]},
    solute={"diffusivity": 1 / 500},
    boundary={"ymax": {"C": 1}},
    time={"end": 1, "step": "auto", "scheme": "imex3"},
)
GROWING["domain"] |= {
    "x": [0, 2 * math.pi / 30],
    "periodic": ["x"],
    "elements": 5,
    "grading": {"ymax": 8},
}


@any_ranks
def test_the_rate_on_a_growing_layer(solve):
    result = solve(GROWING, {}, "stability", at="t0", count=1)
    assert result.summary["eigenvalues"][0][0] == pytest.approx(1.513, abs=3e-4)
    assert result.summary["verdict"] == "unstable" and result.summary["frozen"]
    assert result.snapshots[0].time == 0.3 and not result.summary["warnings"]
    assert "frozen-profile approximation" in (result.folder / "run.log").read_text()
    flux = result.summary["diagnostics"]["flux_C_ymax"]
    assert flux == pytest.approx(math.sqrt(1 / 500 / (math.pi * 0.3)), rel=1e-3)


def test_the_time_of_its_onset(solve):
    result = solve(GROWING, {"t0": 0.13}, "stability", at="t0", critical="t0", count=1)
    assert result.summary["critical"]["value"] == pytest.approx(0.1112, abs=1e-4)


@pytest.mark.parametrize("at", [0, 0.5])
def test_the_data_are_frozen_at_that_time(solve, at):
    case = column(
        10, 1, heat={"diffusivity": "1 + t", "source": "4*t*T"}, boundary={"xmin": {"T": 0}}
    )
    rate = solve(case, {}, "stability", at=at, count=1).summary["eigenvalues"][0][0]
    assert rate == pytest.approx(4 * at - (1 + at) * math.pi**2 / 4, rel=1e-8)
