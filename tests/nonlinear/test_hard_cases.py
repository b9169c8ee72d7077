"""Cases that are hard for an iteration, with default settings."""

import pytest
from hard_cases import COUNT, KINDS, hard_case
from support import (
    any_ranks,
    assert_same_fields,
    convecting,
    first_on_any_ranks,
    slow,
    worst_budget,
)

from parspec.errors import ParspecError

SEEDS = [*first_on_any_ranks(*range(len(KINDS))), *map(slow, range(len(KINDS), COUNT))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_hard_case_is_solved(solve, seed):
    command, case = hard_case(seed)
    assert worst_budget(solve(case, {}, command)) < 1e-5


@pytest.mark.parametrize(
    "preconditioner", first_on_any_ranks("lu", "auto", "tensor", "low-order", "ilu", "block")
)
def test_newtons_method_takes_the_steps_of_the_papers_iteration(solve, preconditioner):
    case = convecting("bdf2", end=0.012)
    newton = solve(case, {"solver.iteration": "newton", "solver.preconditioner": preconditioner})
    assert newton.summary["solver"]["newton_steps"] == newton.summary["steps"]
    assert_same_fields(newton, solve(case, {"solver.iteration": "picard"}), 1e-8)


@any_ranks
def test_a_run_that_keeps_its_factors_resumes_exactly(solve, comm):
    changes = {"solver.iteration": "newton", "solver.preconditioner": "lu", "domain.degree": 22}
    whole = solve(convecting("bdf2", end=0.02), changes)
    part = solve(convecting("bdf2", end=0.02), changes, wall_time=1e-3)
    assert part.summary["status"] == "interrupted"
    while part.summary["status"] == "interrupted":
        part = solve(convecting("bdf2", end=0.02), changes, output=part.folder, resume=True)
    assert_same_fields(part, whole, 1e-12 * (comm.size > 1))  # MUMPS sums as messages arrive


@pytest.mark.parametrize("preconditioner", ["low-order", "auto"])
def test_a_capacity_without_bound_is_no_zero_pivot(solve, preconditioner):
    """Freundlich's isotherm in clean rock. The rock holds all that has come in: 0.05 · 20 · 10."""
    case = {
        "domain": {"x": [0, 100], "y": [0, 40], "degree": 6, "elements": [10, 4]},
        "flow": {"inertia": 0},
        "solute": {
            "stored": "0.3*C + 0.8*C^0.5",
            "bounds": [0, float("inf")],
            "diffusivity": 1e-4,
            "dispersivity": [5, 0.5],
        },
        "boundary": {
            "xmin": {"u_normal": -0.05, "C": {"inflow": "abs(y - 20) < 10"}},
            "xmax": {"p": 0},
        },
        "solver": {"preconditioner": preconditioner},
        "time": {"end": 10, "step": 1, "scheme": "bdf2"},
        "diagnostics": {"held": "integral(0.3*C + 0.8*abs(C)^0.5)"},
    }
    assert solve(case).series["held"][-1] == pytest.approx(10, rel=1e-3)


def test_a_flow_that_is_not_found_is_an_error(solve):
    """Newton's method is allowed one iteration for Forchheimer's law."""
    command, case = hard_case(4)
    with pytest.raises(ParspecError, match=r"no steady state|did not converge"):
        solve(case, {"solver.max_iterations": 1}, command, petsc_options="-steady_snes_max_it 1")
