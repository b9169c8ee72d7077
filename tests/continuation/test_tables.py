"""`sweep` over several lists."""

import csv
import itertools

import numpy as np
import pytest
from support import any_ranks, cli, example, save

import parspec

LISTS = ["domain.degree=8,24", "Ra=50,100"]


def rows(result):
    with open(result.folder / "table.csv") as file:
        return list(csv.DictReader(file))


@any_ranks
def test_each_row_is_the_steady_state_of_its_values(solve):
    result = solve(example("cavity"), {}, "sweep", vary=LISTS)
    table = rows(result)
    pairs = [(int(row["domain.degree"]), float(row["Ra"])) for row in table]
    assert pairs == list(itertools.product((8, 24), (50, 100)))
    alone = solve(example("cavity"), {"domain.degree": 8, "Ra": 50}, "steady")
    assert float(table[0]["Nu"]) == pytest.approx(alone.summary["diagnostics"]["Nu"], rel=1e-7)
    assert float(table[3]["Nu"]) == pytest.approx(3.111353, abs=2e-6)
    latex = (result.folder / "table.tex").read_text()
    assert latex.startswith(r"\begin{tabular}{rr|r}") and r"$24$ & $100$ & $3.11135$ \\" in latex


def test_a_point_starts_from_its_neighbour(solve):
    """Without a disturbance the layer stays at rest, so the roll must have been handed on."""
    roll = solve(example("roll"), {"Ra": 60, "domain.degree": 12}, "steady")
    changes = {"domain.degree": 12, "heat.initial": "1 - y"}
    vary = ["Ra=60,100", "domain.degree=12,16"]
    result = solve(example("roll"), changes, "sweep", vary=vary, start_from=roll.folder)
    assert result.series["Nu"][-1] == pytest.approx(2.6459, abs=1e-4)


@any_ranks
def test_it_goes_on_past_a_point_that_fails(solve):
    """Bratu's problem has no solution beyond k = 3.5138."""
    case = example("cavity") | {"parameters": {"Ra": 0, "k": 1}}
    changes = {"domain.degree": [10, 2], "heat.source": "k*exp(T)", "boundary.xmin.T": 0}
    result = solve(case, changes | {"heat.initial": 0}, "sweep", vary="k=1,5,2")
    assert [row["kind"] for row in rows(result)] == ["regular", "failed", "regular"]
    assert result.series["Nu"] == pytest.approx([-0.549353, -1.248218], abs=1e-5)
    assert any("k = 5" in warning for warning in result.summary["warnings"])
    assert "$5$ & --" in (result.folder / "table.tex").read_text()


def test_a_table_resumes_on_other_ranks(solve, tmp_path):
    case = save(example("cavity"), tmp_path)
    words = ["sweep", case, *(f"--vary={own}" for own in LISTS), "--resume"]
    cli(*words, "--wall-time", "0.001", cwd=tmp_path, status=75)
    cli(*words, cwd=tmp_path, ranks=2)
    whole = solve(example("cavity"), {}, "sweep", vary=LISTS)
    found = [float(row["Nu"]) for row in rows(parspec.Result(tmp_path / "c-sweep.out"))]
    np.testing.assert_allclose(found, whole.series["Nu"], rtol=1e-7)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        (["Ra=1,2", "Ra=3,4"], "twice"),
        (["Ra=1:2", "domain.degree=4,6"], "a branch follows one parameter"),
        (["domain.degree=4:6"], "takes a list"),
        (["domain.degree=4,1"], "at domain.degree = 1"),
        (["domain.degre=4,6"], "degree"),
        (["time.end=1,2"], "does not depend"),
    ],
)
def test_a_bad_list_is_refused_before_any_solve(solve, shared_path, vary, message):
    with pytest.raises(parspec.InputError, match=message):
        solve(example("cavity"), {}, "sweep", vary=vary, output=shared_path / "table")
    assert not (shared_path / "table").exists()
