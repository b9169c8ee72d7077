"""`parspec fit`, against closed forms and the theory of least squares."""

import json
import math

import numpy as np
import pytest
from scipy.special import exp1
from support import any_ranks, cli, column, first_on_any_ranks, save, slow

import parspec
from parspec.output.series import read_series
from parspec.parallel import progress

TIMES = np.geomspace(0.01, 1, 12)


def theis(times, T=100, S=1e-3, stop=math.inf):
    def since(start):
        return exp1(30**2 * S / (4 * T * np.maximum(times - start, 1e-12)))

    return -500 / (4 * math.pi * T) * (since(0) - since(stop))


def pumping(values, times=TIMES, **observed):
    return {
        "parameters": {"T": 40, "S": 3e-3, "stop": 2},
        "domain": {
            "x": [0, 5000],
            "y": [0, 1],
            "axisymmetric": True,
            "degree": [6, 2],
            "edges": "auto",
        },
        "flow": {"inertia": 0, "mobility": "T", "storage": "S", "initial_pressure": 0},
        "wells": {"w": {"at": [0, [0, 1]], "radius": 0.5, "rate": "-500*(t < stop)"}},
        "boundary": {"xmax": {"p": 0}},
        "time": {"end": 1, "step": "auto", "tolerance": 3e-4},
        "output": {"probes": {"g": [30, 0.5]}},
        "observations": {
            "gauge": {"of": "p_g", "time": list(times), "value": list(values)} | observed
        },
    }


def found(result, key="value"):
    return [own[key] for own in result.summary["fit"].values()]


@pytest.mark.parametrize(
    "changes",
    first_on_any_ranks(
        {},
        slow({"time.scheme": "imex3"}),
        slow({"time.scheme": "euler", "time.tolerance": 1e-5, "solver.preconditioner": "ilu"}),
        slow({"time.step": "1e-5 + t/20", "time.scheme": "bdf2", "solver.preconditioner": "block"}),
        slow({"T": 1e4, "S": 1e-6}),
    ),
)
@pytest.mark.any_ranks(slow=True)
def test_theis_with_errors_from_the_exact_derivatives(solve, changes):
    result = solve(pumping(theis(TIMES), error=0.01), changes, "fit", find="T,S")
    assert found(result) == pytest.approx([100, 1e-3], rel=3e-3)
    by_storage = 5 / (4 * math.pi) * np.exp(-900e-3 / (400 * TIMES))
    slopes = np.transpose([(-theis(TIMES) - by_storage) / 100, by_storage / 1e-3]) / 0.01
    covariance = np.linalg.inv(slopes.T @ slopes)
    errors = np.sqrt(covariance.diagonal())
    assert found(result, "error") == pytest.approx(errors, rel=1e-2)
    correlation = covariance[0, 1] / errors.prod()
    assert result.summary["correlations"]["T"]["S"] == pytest.approx(correlation, abs=2e-3)
    assert result.summary["rmse"] < 1e-3 and result.summary["converged"]


@pytest.mark.slow
def test_the_time_at_which_a_pump_stopped(solve):
    times = np.linspace(0.02, 1, 50)
    case = pumping(theis(times, stop=0.53), times)
    result = solve(case, {"stop": 0.45, "T": 80}, "fit", find="T,S,stop")
    assert found(result) == pytest.approx([100, 1e-3, 0.53], rel=3e-3)


PLACES = np.array([100, 300, 450, 700, 900])
#: The heads there are linear in R/K and in the level of the ditches.
SHAPES = np.transpose([PLACES * (1000 - PLACES) / 100, np.ones(5)])


def strip(values, **observed):
    return column(3, 1, 1000, boundary={"xmin": {"p": "h"}, "xmax": {"p": "h"}}) | {
        "parameters": {"R": 3e-3, "h": 0, "K": 50, "idle": 1},
        "flow": {"inertia": 0, "mobility": "K", "source": "R"},
        "output": {"probes": {f"g{x}": [float(x), 0.5] for x in PLACES}},
        "observations": {
            f"g{x}": {"of": f"p_g{x}", "value": float(value)} | observed
            for x, value in zip(PLACES, values, strict=True)
        },
    }


def noisy(seed):
    return SHAPES @ [1e-3, -10] + np.random.default_rng(seed).normal(0, 0.05, 5)


@any_ranks
def test_a_steady_fit_is_the_linear_regression(solve):
    result = solve(strip(values := noisy(0)), {}, "fit", find=["R", "h"])
    best, (squares,), *_ = np.linalg.lstsq(SHAPES, values, rcond=None)
    errors = np.sqrt(squares / 3 * np.linalg.inv(SHAPES.T @ SHAPES).diagonal())
    assert found(result) == pytest.approx(best, rel=1e-4)
    assert found(result, "error") == pytest.approx(errors, rel=2e-3)
    assert result.summary["rmse"] == pytest.approx(math.sqrt(squares / 5), rel=1e-4)
    table = read_series(result.folder / "fit.csv")
    np.testing.assert_allclose(table["residual"], values - SHAPES @ best, atol=1e-4)
    again = solve(result.folder / "case.toml", None, "steady").summary["diagnostics"]
    assert again["p_g300"] == pytest.approx(SHAPES[1] @ best, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("observed", "part"), [({"error": 0.05}, 0.6827), ({}, 0.6090)])
def test_the_standard_errors_cover_the_truth_as_often_as_they_claim(solve, observed, part):
    """Without stated errors, that is by Student's law for three degrees of freedom."""
    results = (solve(strip(noisy(s), **observed), {}, "fit", find="R,h") for s in range(200))
    covered = [abs(np.subtract(found(own), [1e-3, -10])) < found(own, "error") for own in results]
    assert np.mean(covered, axis=0) == pytest.approx(
        part, abs=2.5 * math.sqrt(part * (1 - part) / 200)
    )


def test_what_the_data_cannot_tell(solve):
    result = solve(strip(SHAPES @ [1e-3, -10], error=0.1), {}, "fit", find="R,K,h,idle")
    R, K, h, idle = found(result)
    assert [R / K, h, idle] == pytest.approx([2e-5, -10, 1], rel=1e-4)
    assert [own is None for own in found(result, "error")] == [True, True, False, True]
    assert [own.split(":")[0] for own in result.summary["warnings"]] == [
        "the data cannot tell idle",
        "the data cannot tell R and K apart",
    ]


def test_errors_that_are_stated_too_small(solve):
    scaled, stated = (
        solve(strip(noisy(1), **own), {}, "fit", find="R,h") for own in ({}, {"error": 1e-3})
    )
    assert found(stated, "error") == pytest.approx(found(scaled, "error"), rel=1e-2)
    assert "times the stated errors" in stated.summary["warnings"][0]


@any_ranks
def test_it_goes_on_past_a_trial_that_fails(solve):
    changes = {"flow.mobility": "K - 45", "R": 1e-3, "K": 100, "h": -10}
    result = solve(strip(SHAPES @ [1e-2, -10]), changes, "fit", find="K")
    assert found(result) == pytest.approx([50], rel=1e-4)
    assert "a trial failed" in (result.folder / "run.log").read_text()


def test_a_positive_parameter_stays_positive(solve):
    result = solve(strip(SHAPES @ [-1e-3, 1]), {"h": 1}, "fit", find="R")
    assert 0 < found(result)[0] < 1e-5 and "falls towards 0" in result.summary["warnings"][0]


def test_it_stops_and_resumes(solve, shared_path, monkeypatch):
    case, beats, beat = strip(noisy(2)), [], progress.Progress.beat

    def counted(self, text=""):
        beats.append(text)
        if len(beats) == last:
            raise progress.Interrupted(progress.Stop.WALL_TIME)
        beat(self, text)

    monkeypatch.setattr(progress.Progress, "beat", counted)
    last, options = 0, {"find": "R,h", "output": shared_path / "f", "resume": True}
    whole = solve(case, {}, "fit", find="R,h")
    last, beats[:] = (count := len(beats)) // 2, []
    assert solve(case, {}, "fit", **options).summary["status"] == "interrupted"
    with pytest.raises(parspec.InputError, match="a fit of another case"):
        solve(case, {"K": 3}, "fit", **options)
    assert found(solve(case, {}, "fit", **options)) == pytest.approx(found(whole), rel=1e-6)
    assert len(beats) < 1.3 * count


def test_a_loggers_dated_file_and_the_picture(tmp_path):
    minutes = np.arange(-20, 1500, 20)
    dates = np.datetime64("2025-03-07T09:00") + minutes.astype("m8[m]")
    rows = [
        f"{d};{h:.3f};11".replace(".", ",")
        for d, h in zip(dates, 20 + theis(minutes / 1440), strict=True)
    ]
    rows[9] = f"{dates[9]};-9999;11"
    (tmp_path / "logger.csv").write_text("\n".join(["Date;Level (m);Temperature", *rows, ""]))
    case = pumping([0], [0])
    case["time"] |= {"date": "2025-03-07 09:00", "unit": "day"}
    case["observations"] = {"gauge": {"file": "logger.csv", "dataset": "Level", "of": "20 + p_g"}}
    cli("fit", save(case, tmp_path), "--find", "T,S", "-o", "f", cwd=tmp_path)
    summary = json.loads((tmp_path / "f/summary.json").read_text())
    assert [own["value"] for own in summary["fit"].values()] == pytest.approx([100, 1e-3], rel=3e-3)
    assert any("3 of its 75 values are left out" in own for own in summary["warnings"])
    cli("plot", "f", "fit", cwd=tmp_path)
    assert (tmp_path / "f/plots/fit.png").exists() and (tmp_path / "f/data/gauge.csv").exists()


@pytest.mark.parametrize(
    ("changes", "find", "message"),
    [
        ({}, "k", "no parameter 'k'"),
        ({}, "K,K", "twice"),
        ({}, "idle", "do not depend on idle"),
        ({"observations": {}}, "K", "nothing to fit to"),
        ({"observations.g100.error": 1}, "K", "give one for each"),
        ({"observations.g100.time": 1}, "K", r"\[time\]"),
        ({"observations.g100.time": 2, "time": {"end": 1, "step": 1}}, "K", "all outside"),
        ({"observations.g100.of": "log(-K)"}, "K", "observations.g100.of"),
        ({"observations.g100.file": "none.csv"}, "K", "either file, or value"),
    ],
)
def test_what_is_refused(solve, changes, find, message):
    with pytest.raises(parspec.ParspecError, match=message):
        solve(strip(noisy(0)), changes, "fit", find=find)


def test_given_steps_that_move_the_values_get_a_warning(solve):
    result = solve(pumping(theis(TIMES)), {"time.step": "1e-3 + t/2", "T": 90}, "fit", find="T,S")
    assert found(result)[1] != pytest.approx(1e-3, rel=0.01)
    assert any("the error of the time steps moves S" in own for own in result.summary["warnings"])
