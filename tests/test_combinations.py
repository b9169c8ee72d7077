"""Faults lie where two features meet, so these tests draw them at random."""

import pytest
from combinations import FIRST_WITH_HOLES, Combination
from support import first_on_any_ranks, slow, worst_budget

#: Those that are viscous and 3D would take minutes each. `test_jacobian.py` has them.
_LATER = [
    seed
    for seed in range(FIRST_WITH_HOLES, FIRST_WITH_HOLES + 70)
    if (own := Combination(seed)).dimension == 2 or "viscosity" not in own.case(2)["flow"]
][:60]


@pytest.mark.parametrize(
    "seed", [*first_on_any_ranks(*range(3), *_LATER[:3]), *map(slow, [*range(3, 120), *_LATER[3:]])]
)
def test_any_combination_converges_and_keeps_its_budgets(solve, seed):
    drawn = Combination(seed)
    results = [solve(drawn.case(degree), {}, drawn.command) for degree in (5, 10)]
    coarse, fine = (result.summary["errors"]["total"] for result in results)
    # The first step of a run is of first order, and leaves up to 500 times its square near walls.
    assert fine < 2e-2 * coarse + 2e-5 * (drawn.command == "run")
    assert all(results[1].summary["errors"][name] < 1e-3 for name in ("u_l2", "T_h1"))
    assert worst_budget(results[1]) < 1e-7
