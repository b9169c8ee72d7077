"""Error bars: of a run, of a time average, and of a collection of results."""

import csv
import math

import numpy as np
import pytest
from scipy.signal import lfilter
from support import any_ranks, cli, example, save, the_message

from parspec import Result
from parspec.output.averages import average


def decaying(scheme, step, degree):
    return {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": degree},
        "flow": {"inertia": 0},
        "heat": {"diffusivity": 1, "initial": "cos(2*pi*x)*cos(pi*y)"},
        "time": {"end": 0.05, "step": step, "scheme": scheme},
        "output": {"probes": {"corner": [0, 0]}},
    }


@pytest.mark.parametrize(
    ("step", "degree", "cause"),
    [(2.5e-3, 16, "the time step"), ("auto", 16, "the time step"), (2e-4, 4, "the grid")],
)
@pytest.mark.parametrize("scheme", ["euler", "bdf2", "imex2", "imex3"])
def test_the_estimate_of_a_run_is_near_its_true_error(solve, scheme, step, degree, cause):
    case = decaying(scheme, step, degree) | {"diagnostics": {"peak": "T_corner"}}
    result = solve(case, estimate_error=True)
    true = abs(result.summary["diagnostics"]["peak"] - math.exp(-0.25 * math.pi**2))
    print(scheme, step, result.summary["error_estimates"]["peak"] / true)
    assert true / 3 < result.summary["error_estimates"]["peak"] < 3 * true
    assert f"{cause} dominates" in (result.folder / "run.log").read_text()
    assert not (result.folder / "estimate").exists()


@any_ranks
def test_an_estimate_keeps_the_noise_of_the_start_and_can_be_stopped(solve):
    case = decaying("imex2", 2.5e-3, 12)
    case["heat"]["initial"] = "cos(pi*x) + 0.1*noise(1)"
    first = solve(case)
    stopped = solve(case, output=first.folder, resume=True, estimate_error=True, wall_time=1e-3)
    assert stopped.summary["status"] == "interrupted"
    resumed = solve(case, output=first.folder, resume=True, estimate_error=True)
    assert 0 < resumed.summary["error_estimates"]["T_corner"] < 3e-4
    assert resumed.summary["error_estimates"]["mean_T"] < 1e-12


def test_no_estimate_vouches_for_a_source_between_the_nodes(solve):
    changes = {"heat.source": "abs(x - 0.4) < 0.001"}
    summary = solve(decaying("euler", 0.01, 6), changes, estimate_error=True).summary
    assert set(summary["error_estimates"].values()) == {None}


@pytest.mark.parametrize(
    ("poles", "white", "count"),
    [
        ([], 0, 300),
        ([0.9], 0, 2000),
        ([0.99], 0, 6000),
        ([0.97], 8, 5000),
        ([0.95 * np.exp(0.3j), 0.95 * np.exp(-0.3j)], 0, 3000),
    ],
)
def test_the_standard_error_covers_the_mean_as_often_as_it_should(poles, white, count):
    random, scores = np.random.default_rng(count), []
    for _ in range(400):
        series = lfilter([1], np.atleast_1d(np.poly(poles)).real, random.normal(size=count + 1000))[
            1000:
        ]
        times = np.cumsum(random.uniform(0.9, 1.1, count))
        found = average(times, 5 + series + white * random.normal(size=count), times[0], times[-1])
        scores.append(abs(found.mean - 5) / found.error)
    covered = [np.mean(np.less(scores, sigmas)) for sigmas in (1, 2)]
    print(covered)
    assert covered[0] == pytest.approx(0.683, abs=0.07)  # three standard deviations of 400 trials
    assert covered[1] == pytest.approx(0.954, abs=0.035)


def test_collect_leaves_a_sweep_out(solve, tmp_path):
    sweep = solve(example("cavity"), {"domain.degree": 6}, "sweep", vary="Ra=1,2")
    assert "varies Ra itself" in the_message(cli("collect", sweep.folder, cwd=tmp_path, status=2))


def test_collect_makes_a_table_and_a_picture(solve, tmp_path):
    case = decaying("bdf2", 0.01, 2) | {
        "parameters": {"A": 1, "B": "2*A"},
        "diagnostics": {"wave": "B*t"},
    }
    folders = [
        solve(case, {"A": value, "time.end": end}).folder
        for value, end in ((30, 0.1), (1, 0.1), (4, 0.03))
    ]
    (tmp_path / "collected.csv").write_text("the user's")
    done = cli("collect", *folders, "--average", "0.04*A/B:0.08", cwd=tmp_path)
    assert "2.out is left out: the window" in done.stderr and "holds a transient" in done.stderr
    rows = list(csv.DictReader((tmp_path / "collected-2.csv").read_text().splitlines()))
    assert list(rows[0])[:3] == ["folder", "A", "B"]
    assert [float(row["wave"]) for row in rows] == pytest.approx([0.1, 3])
    assert float(rows[1]["wave_error"]) == Result(folders[0]).standard_error("wave", 0.02, 0.08) > 0
    assert (tmp_path / "collected-2.png").stat().st_size
    assert (tmp_path / "collected.csv").read_text() == "the user's"
    assert "FROM:TO" in the_message(
        cli("collect", folders[0], "--average", "1", cwd=tmp_path, status=2)
    )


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
