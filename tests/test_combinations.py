"""Faults lie where two features meet, so these tests draw them at random."""

import pytest
from combinations import FIRST_WITH_HOLES, FIRST_WITH_SITES, Combination
from support import first_on_any_ranks, slow, worst_budget


def _seeds(first, count):
    """Those that are viscous and 3D would take minutes each. `test_jacobian.py` has them."""
    drawn = {seed: Combination(seed) for seed in range(first, first + 2 * count)}
    is_viscous = {seed: "viscosity" in own.case(2)["flow"] for seed, own in drawn.items()}
    return [seed for seed, own in drawn.items() if own.dimension == 2 or not is_viscous[seed]][
        :count
    ]


_SITES = _seeds(FIRST_WITH_SITES, 30)
_ALL, _QUICK = [*range(120), *_seeds(FIRST_WITH_HOLES, 60), *_SITES], (0, 1, 2, 1000, 1002, 2001)


@pytest.mark.parametrize(
    "seed", [*first_on_any_ranks(*_QUICK), *(slow(own) for own in _ALL if own not in _QUICK)]
)
def test_any_combination_converges_and_keeps_its_budgets(solve, seed):
    drawn = Combination(seed)
    # That seed stores little fluid beside its pressure, to which the tolerance is relative.
    changes = {"solver.tolerance": 1e-12} if seed == 1019 else {}
    results = [solve(drawn.case(degree), changes, drawn.command) for degree in (5, 10)]
    coarse, fine = (result.summary["errors"]["total"] for result in results)
    # The first step of a run is of first order, and leaves up to 500 times its square near walls.
    assert fine < 2e-2 * coarse + 2e-5 * (drawn.command == "run")
    assert all(results[1].summary["errors"][name] < 1e-3 for name in ("u_l2", "T_h1"))
    assert worst_budget(results[1]) < 1e-7


@pytest.mark.parametrize("seed", [*first_on_any_ranks(*_SITES[1:3]), *map(slow, _SITES[3:])])
def test_the_terms_of_any_site_add_up_to_its_budgets(solve, seed):
    drawn = Combination(seed)
    result = solve(drawn.with_places(6), {}, drawn.command)
    for own in result.summary["budgets"].values():
        net = sum(term["in"] - term["out"] for term in own["terms"].values())
        assert net == pytest.approx(own["walls"] + own["sources"], abs=1e-9)
    # An IMEX step keeps what the water holds to its order only.
    is_exact = "imex" not in result.summary["solver"].get("scheme", "")
    assert worst_budget(result) < (1e-7 if is_exact else 1e-3)
