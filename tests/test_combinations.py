"""Faults lie where two features meet, so these tests draw them at random."""

import pytest
from combinations import Combination
from support import first_on_any_ranks, slow, worst_budget


@pytest.mark.parametrize("seed", [*first_on_any_ranks(*range(4)), *map(slow, range(4, 120))])
def test_any_combination_converges_and_keeps_its_budgets(solve, seed):
    drawn = Combination(seed)
    results = [solve(drawn.case(degree), {}, drawn.command) for degree in (5, 10)]
    coarse, fine = (result.summary["errors"]["total"] for result in results)
    assert fine < 2e-2 * coarse and fine < 1e-3
    assert worst_budget(results[1]) < 1e-7
