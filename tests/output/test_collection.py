"""Time averages with their standard errors, and tables of several results."""

import csv

import numpy as np
import pytest
from scipy.signal import lfilter
from support import cli, decaying_wave, example, the_message

from parspec import Result
from parspec.output.averages import average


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
    case = decaying_wave("bdf2", 0.01, 2) | {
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


def test_a_parameter_that_is_named_like_a_column_gets_its_own(solve, tmp_path):
    case = decaying_wave("euler", 0.05, 2) | {"parameters": {"folder": 1}}
    folders = [solve(case, {"folder": value}).folder for value in (3, 5)]
    cli("collect", *folders, cwd=tmp_path)
    header, *rows = csv.reader((tmp_path / "collected.csv").read_text().splitlines())
    assert len(set(header)) == len(header)
    assert [float(row[header.index("parameters.folder")]) for row in rows] == [3, 5]


def test_pictures_are_labelled_and_rescaled_by_their_units(solve):
    from parspec.output.result import units_of
    from parspec.plots import curves, fields
    from parspec.plots.choices import Choices
    from parspec.plots.units import Units

    units = {"length": ["cm", 0.01], "time": ["ms", 1e-3], "T": ["mK", 1e-3]}
    result = solve(decaying_wave("euler", 0.025, 6), {"output.units": units})
    choices = Choices([], None, None, [], Units(units_of(result)))
    choices.units.know_places(result.series)
    (picture,) = fields.fields(result, choices).axes
    assert picture.get_xlim() == (0, 100) and "(cm)" in picture.get_xlabel()
    (plot,) = curves.series(result, choices._replace(names=["T_corner"])).axes
    assert "(mK)" in plot.get_ylabel() and "(ms)" in plot.get_xlabel()
    expected = 1000 * np.array([[0.025, 0.05], result.series["T_corner"][1:]])
    np.testing.assert_allclose(np.array(plot.lines[0].get_data())[:, -2:], expected)
