"""The shipped examples against values from elsewhere. docs/validation.md gives the sources."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from support import example

from parspec import examples

NORMS = ("u_l2", "p_h1", "T_h1", "C_h1")


def errors(result):
    return [result.summary["errors"][name] for name in NORMS]


@pytest.mark.parametrize(
    ("steps", "pressure_given", "velocity_given"),
    [
        (10, [0.085767, 0.012961, 0.001514, 0.006178], [0.002291, 0.53174]),
        (20, [0.043918, 0.006663, 0.000770, 0.004768], [0.001166, 0.26758]),
        (40, [0.022242, 0.003383, 0.000386, 0.004289], [0.000591, 0.13403]),
        (80, [0.011197, 0.001710, 0.000192, 0.004139], [0.000303, 0.06706]),
        (160, [0.005620, 0.000872, 0.000096, 0.004092], [0.000163, 0.03355]),
    ],
)
def test_the_papers_time_test(solve, steps, pressure_given, velocity_given):
    changes = {"time.step": 1 / steps}
    assert errors(solve(example("paper-time"), changes)) == pytest.approx(pressure_given, abs=1e-6)
    u, p, *_ = errors(solve(example("paper-time"), changes | {"boundary": {}}))
    assert (u, p) == (
        pytest.approx(velocity_given[0], abs=1e-6),
        pytest.approx(velocity_given[1], abs=1e-5),
    )


@pytest.mark.parametrize(
    ("degree", "expected"),
    [
        (10, [1.75e-2, 5.41e-2, 6.17e-1, 7.40e-1]),
        (15, [7.58e-4, 3.79e-3, 3.42e-2, 9.07e-2]),
        (20, [8.04e-5, 2.35e-4, 1.08e-3, 1.30e-2]),
        (25, [1.36e-6, 4.77e-6, 9.25e-6, 3.00e-4]),
        (30, [7.11e-9, 2.11e-8, 2.26e-8, 1.91e-6]),
    ],
)
def test_the_papers_space_test(solve, degree, expected):
    assert errors(solve(example("paper-space"), {"domain.degree": degree})) == pytest.approx(
        expected, rel=5e-3
    )


@pytest.mark.parametrize(
    ("name", "command", "changes", "expected", "last_digit"),
    [
        ("cavity", "run", {}, {"Nu": 3.111353}, 1e-6),
        ("cavity", "steady", {}, {"Nu": 3.11135326}, 1e-8),
        ("cavity", "steady", {"Ra": 1000, "domain.degree": 48}, {"Nu": 13.6408}, 1e-4),
        ("cavity-solute", "steady", {}, {"Sh": 13.43816}, 1e-5),
        ("cross-diffusion", "run", {}, {"flux_T_xmin": 4.1115291, "flux_C_xmin": 3.4612037}, 1e-7),
        (
            "cross-diffusion",
            "steady",
            {},
            {"flux_T_xmin": 4.1115291, "flux_C_xmin": 3.4612037},
            1e-7,
        ),
        ("roll", "run", {}, {"Nu": 2.64592}, 1e-5),
        ("roll", "run", {"Ra": 200, "time.end": 1}, {"Nu": 3.80980}, 1e-5),
        ("roll", "steady", {"Ra": 50}, {"Nu": 1.45223}, 1e-5),
        ("roll", "steady", {"Ra": 100}, {"Nu": 2.64592}, 1e-5),
        ("roll", "steady", {"Ra": 200}, {"Nu": 3.809802}, 1e-6),
        ("roll", "steady", {"Ra": 300}, {"Nu": 4.51635}, 1e-5),
    ],
)
def test_nusselt_and_sherwood_numbers(solve, name, command, changes, expected, last_digit):
    found = solve(example(name), changes, command).summary["diagnostics"]
    assert {key: found[key] for key in expected} == pytest.approx(
        expected, abs=last_digit / 2, rel=0
    )


@pytest.mark.slow
def test_elder(solve):
    series = solve(example("elder")).series
    rows = [list(series["time"]).index(time) for time in (0.03, 0.1, 0.3)]
    np.testing.assert_allclose(
        series["amount"][rows], [0.20565403, 0.41801512, 0.61388503], atol=1e-6, rtol=0
    )
    np.testing.assert_allclose(
        series["influx"][rows], [1.91136015, 1.52996376, 1.25285776], atol=1e-6, rtol=0
    )


def test_henry(solve):
    def crossings(changes):
        snapshot = solve(example("henry"), changes, "steady").snapshots[-1]
        return [
            brentq(lambda x, y=y: snapshot.evaluate("C", x, y) - 0.5, 1, 3) for y in (0.05, 0.5)
        ]

    assert crossings({}) == pytest.approx([2.382, 2.748], abs=1e-3)
    assert crossings({"domain.degree": [48, 24]}) == pytest.approx([2.382668, 2.747734], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "changes", "value", "frequency"),
    [
        ("onset", {}, 4 * math.pi**2, 0),
        ("double-diffusive", {"phi": 0.2, "Ra": 85}, 4 * math.pi**2 + 50, 0),
        (
            "double-diffusive",
            {},
            5 * math.pi**2 + 12.5,
            math.pi * math.sqrt(150 - 4 * math.pi**2) / 4,
        ),
    ],
)
def test_onsets_of_linear_theory(solve, name, changes, value, frequency):
    critical = solve(example(name), changes, "stability", critical="Ra", count=2).summary[
        "critical"
    ]
    assert (critical["value"], critical["angular_frequency"]) == pytest.approx(
        (value, frequency), rel=1e-9
    )


@pytest.mark.slow
def test_the_roll_starts_to_oscillate(solve):
    critical = solve(
        example("roll"), {"Ra": 380, "domain.degree": 32}, "stability", critical="Ra", count=2
    ).summary["critical"]
    assert (critical["value"], critical["angular_frequency"] / (2 * math.pi)) == pytest.approx(
        (382.9, 67.1), abs=0.05
    )


@pytest.mark.slow
def test_both_hopf_points_of_the_roll(solve):
    points = solve(example("roll"), {}, "sweep", vary="Ra=370:395", stability=True).summary[
        "special_points"
    ]
    found = [(point["value"], point["angular_frequency"] / (2 * math.pi)) for point in points]
    np.testing.assert_allclose(found, [(382.9, 67.1), (390.7, 82.8)], atol=0.05)


@pytest.mark.slow
def test_the_layer_has_the_published_mean_nusselt_number(solve):
    assert solve(example("layer")).average("Nu", 0.05) == pytest.approx(
        0.0069 * 2000 + 2.75, rel=0.05
    )


@pytest.mark.parametrize("name", examples.paths())
def test_every_example_starts(solve, name):
    assert examples.commands(name)
    if "time" in example(name):
        assert solve(examples.paths()[name], steps=2).summary["steps"] == 2
    elif " orbit " in examples.commands(name)[0]:
        assert solve(examples.paths()[name], {"analysis.at": 0}, "stability", count=1).modes
    else:
        assert solve(examples.paths()[name], command="steady").summary["status"] == "finished"
