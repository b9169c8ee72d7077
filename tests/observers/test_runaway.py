"""Scalars that grow with and without a cause."""

import math

import pytest
from support import any_ranks, box

from parspec import Result, SolverError


@any_ranks
@pytest.mark.parametrize("source", [0, "-C/10", "0.01*x"])
def test_a_run_that_runs_away_fails_after_an_early_warning(solve, shared_path, source):
    case = box(
        [24, 2],
        solute={"diffusivity": 1e-3, "initial": "exp(-(x - 0.3)^2/0.02)", "source": source},
        boundary={"xmin": {"p": 1}, "xmax": {"p": 0}},
        time={"end": 3, "step": 0.004, "scheme": "imex2"},
    )
    with pytest.raises(SolverError, match="C runs away"):
        solve(case, output=shared_path / "out")
    assert "fluid enters through xmin" in Result(shared_path / "out").summary["warnings"][0]


def test_true_growth_is_no_runaway(solve):
    case = box(4, heat={"diffusivity": 1, "source": "20*T", "initial": "1 + cos(pi*x)"})
    case["time"] = {"end": 1, "step": 1e-3, "scheme": "imex2"}
    assert solve(case).summary["diagnostics"]["mean_T"] == pytest.approx(math.exp(20), rel=0.01)
