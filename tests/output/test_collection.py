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
