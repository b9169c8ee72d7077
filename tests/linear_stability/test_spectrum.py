import itertools
import math

import numpy as np
import pytest
from support import any_ranks, example

from parspec import InputError, Result, SolverError


def rates(rayleigh, widths, count):
    """Ra k²/(k² + n²π²) − (k² + n²π²) for the modes that fit in the box."""
    found = []
    for n, *waves in itertools.product(range(1, 4), *[range(5)] * len(widths)):
        k2 = sum((math.pi * m / width) ** 2 for m, width in zip(waves, widths, strict=True))
        found.append(rayleigh * k2 / (k2 + (n * math.pi) ** 2) - k2 - (n * math.pi) ** 2)
    return sorted(found, reverse=True)[:count]


@any_ranks
def test_the_spectrum_and_the_first_mode_are_theorys(solve):
    result = solve(example("onset"), {"Ra": 60, "domain.degree": 16}, "stability", count=4)
    np.testing.assert_allclose(
        result.summary["eigenvalues"], [[rate, 0] for rate in rates(60, [1], 4)], atol=1e-6
    )
    mode = result.modes[0]
    shape = np.cos(math.pi * mode["x"]) * np.sin(math.pi * mode["y"])[:, None] * mode["T"][8, 0]
    np.testing.assert_allclose(mode["T"], shape, atol=1e-6)
    np.testing.assert_allclose(mode["uy"], 30 * shape, atol=1e-4)
    assert abs(mode["T"]).max() == pytest.approx(1) and not result.summary["stable"]


@any_ranks(slow=True)
def test_the_spectrum_in_3d(solve):
    changes = {"Ra": 45, "domain.y": [0, 0.8], "domain.degree": 9, "heat.initial": "1 - z"}
    found = solve(example("box3d"), changes, "stability", count=3).summary["eigenvalues"]
    np.testing.assert_allclose(np.array(found)[:, 0], rates(45, [1, 0.8], 3), atol=1e-4)


def test_the_onset_is_found_from_a_convecting_state_too(solve):
    result = solve(
        example("roll"), {"Ra": 45, "domain.degree": 10}, "stability", critical="Ra", count=1
    )
    assert result.summary["critical"]["value"] == pytest.approx(4 * math.pi**2, rel=1e-7)


def test_no_onset_nearby_keeps_the_eigenvalues(solve, tmp_path):
    with pytest.raises(SolverError, match="no onset nearby: the steady state is stable"):
        solve(
            example("onset"),
            {"Ra": -5, "domain.degree": 6},
            "stability",
            critical="Ra",
            count=1,
            output=tmp_path / "out",
        )
    assert Result(tmp_path / "out").summary["eigenvalues"][0][0] == pytest.approx(
        -(math.pi**2), rel=1e-5
    )


def test_an_unknown_parameter_is_refused(solve):
    with pytest.raises(InputError, match="Did you mean 'Ra'"):
        solve(example("onset"), {}, "stability", critical="ra")


def test_asking_a_tiny_grid_for_too_many_modes_gives_no_false_ones(solve):
    few, many = (
        solve(example("cavity"), {"Ra": 20, "domain.degree": 6}, "stability", count=n).summary
        for n in (1, 40)
    )
    assert many["stable"] and many["eigenvalues"][0] == pytest.approx(few["eigenvalues"][0])
