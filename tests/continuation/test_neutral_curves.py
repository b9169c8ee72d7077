"""An onset against a second parameter."""

import math

import numpy as np
import pytest
from support import any_ranks, cli, example, save, the_message

from parspec import Result


def neutral(changes):
    case = example("onset")
    case["parameters"] |= {"k": 3, "Ra": 60}
    case["domain"] = {
        "x": [0, "2*pi/k"],
        "y": [0, 1],
        "periodic": ["x"],
        "degree": [3, 12],
        "edges": "auto",
    }
    case["flow"] |= changes
    return case


@pytest.mark.slow
def test_the_neutral_curve_of_the_plain_layer(tmp_path):
    name = save(neutral({}), tmp_path)
    cli("stability", name, "--critical", "Ra", "--vary", "k=1:8", "--count", 1, cwd=tmp_path)
    result = Result(tmp_path / "c-stability.out")
    k, critical = result.series["k"], result.summary["critical"]
    assert len(k) == 16 and np.all(np.diff(k) > 0) and not result.summary["warnings"]
    np.testing.assert_allclose(result.series["Ra"], (k**2 + math.pi**2) ** 2 / k**2, rtol=1e-8)
    assert critical["value"] == pytest.approx(4 * math.pi**2, rel=1e-9)
    assert critical["at"] == pytest.approx({"k": math.pi}, rel=1e-5)
    assert "plots/onset.png" in cli("plot", result.folder, cwd=tmp_path).stdout
    assert "--critical" in the_message(
        cli("stability", name, "--vary", "k=1:8", cwd=tmp_path, status=2)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "rayleigh", "wavenumber"),
    [
        ("where(y < 0.5, 1, 10)", 110.460310, 4.24803),
        ("where(0.45 < y < 0.55, 100, 1)", 133.579903, 4.47193),
    ],
)
def test_the_minima_of_layered_neutral_curves(solve, alpha, rayleigh, wavenumber):
    result = solve(neutral({"alpha": alpha}), {}, "stability", critical="Ra", vary="k=1:8", count=1)
    print(result.summary["critical"])
    assert result.summary["critical"]["value"] == pytest.approx(rayleigh, rel=1e-8)
    assert result.summary["critical"]["at"]["k"] == pytest.approx(wavenumber, abs=2e-5)


@any_ranks
@pytest.mark.slow
def test_the_curve_follows_whichever_mode_leads(solve):
    """In a box of width L, the number of rolls n changes with L, and k = n π / L."""
    changes = {"parameters": {"Ra": 45, "L": 1.2}, "domain.x": [0, "L"], "domain.degree": [13, 10]}
    result = solve(
        example("onset"), changes, "stability", critical="Ra", vary="L=1.3,1.6,1.9", count=2
    )
    k = np.arange(1, 5)[:, None] * math.pi / result.series["L"]
    np.testing.assert_allclose(
        result.series["Ra"], ((k**2 + math.pi**2) ** 2 / k**2).min(axis=0), rtol=1e-5
    )
    assert result.summary["critical"]["at"] == {"L": 1.9}
