import math

import numpy as np
import pytest
from support import any_ranks, assert_same_fields, convecting, example, last_fields, slow

from parspec import SolverError


def oscillating(scheme, inertia, linear=False):
    """A solution of low degree in space, so that the error in time stands alone."""
    return {
        "domain": {"x": [0, 1], "y": [0, 0.8], "degree": [8, 7]},
        "flow": {"inertia": inertia, "alpha": "2 + 0.2*T^2", "force": ["C", "3*T"]},
        "heat": {
            "diffusivity": 1 if linear else "1 + 0.2*T*C",
            "dufour": 0.4 if linear else "0.2 + 0.1*T",
            "capacity": 2 if linear else "2 + 0.2*C",
        },
        "solute": {
            "diffusivity": 0.7 if linear else "0.7 + 0.1*T^2",
            "soret": 0.3 if linear else "0.3*C",
        },
        "exact": {
            "u": ["cos(2*t)*x*y", "-cos(2*t)*y^2/2 + sin(t)"],
            "p": "sin(3*t)*x*y",
            "T": "cos(3*t)*x*y + sin(2*t)*x",
            "C": "sin(2*t + 1)*(x - y) + x*y",
        },
        "boundary": {"xmin": {"C": {"flux": "exact"}}, "ymax": {"p": "exact"}},
        "time": {"end": 0.5, "scheme": scheme},
        "solver": {"tolerance": 1e-10},
    }


def orders(solve, case, steps=80):
    """Steps that grow by a fixed ratio, threefold in all, and end with none cut short."""
    errors = [
        solve(case, {"time.step": f"(0.25 + t)*(3^(1/{n}) - 1)"}).summary["errors"]
        for n in (steps, 2 * steps)
    ]
    return [math.log2(errors[0][name] / errors[1][name]) for name in errors[0]]


@pytest.mark.sampled
@pytest.mark.parametrize("inertia", [slow(0), 1])
@pytest.mark.parametrize(
    ("scheme", "order"), [("euler", 1), ("bdf2", 2), ("imex2", 2), ("imex3", 3)]
)
def test_order_with_variable_steps_nonlinear_coefficients_and_cross_diffusion(
    solve, scheme, order, inertia
):
    measured = orders(solve, oscillating(scheme, inertia), 120 if order == 3 else 80)
    print(scheme, inertia, measured)
    assert measured == pytest.approx([order] * 5, abs=0.1)


def test_order_of_the_direct_step_when_the_walls_differ(solve):
    assert orders(solve, oscillating("imex2", 0, linear=True)) == pytest.approx([2] * 5, abs=0.1)


@any_ranks
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"boundary.xmax": {"T": 0}},
        {"heat.dufour": 0, "boundary.xmax.C": {"transfer": 2, "ambient": 0}},
        {"solute.soret": 0, "boundary.ymin.C": 0},
    ],
)
def test_imex2_needs_no_iteration_for_constant_coefficients(solve, changes):
    case = example("cross-diffusion") | {"time": {"end": 0.005, "step": 5e-4, "scheme": "imex2"}}
    case["domain"]["degree"] = 14
    direct = solve(case, changes)
    assert not direct.series["iterations"].any() and not direct.series["linear_iterations"].any()
    iterated = solve(case, changes | {"solver.operator": "assembled", "solver.tolerance": 1e-11})
    assert iterated.series["linear_iterations"][1:].all()
    assert_same_fields(direct, iterated, 1e-8)


def test_acceleration_gives_plain_picards_answer_in_fewer_iterations(solve):
    case = example("cavity") | {"time": {"end": 0.1, "step": 0.005}}
    fast, plain = (solve(case, {"solver.iteration": name}) for name in ("anderson", "picard"))
    assert_same_fields(fast, plain, 1e-6)
    assert fast.series["iterations"].sum() < 0.75 * plain.series["iterations"].sum()
    assert fast.series["linear_iterations"].sum() < 0.4 * plain.series["linear_iterations"].sum()


@any_ranks
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {
                "Ra": 1000,
                "time.step": 0.5,
                "solver.iteration": "picard",
                "solver.max_iterations": 8,
            },
            "Picard iteration",
        ),
        (
            {"Ra": 0, "heat.source": "1000*T^2", "time.step": 0.1, "solver.iteration": "picard"},
            "Picard iteration diverges",
        ),
        ({"Ra": 1e4, "time.scheme": "imex2"}, "the step is unstable"),
        ({"Ra": 1e4, "time.scheme": "imex2", "solver.advection": "convective"}, "no longer finite"),
        ({"heat.source": "log(1.2 - T) + 300"}, "heat.source must be a finite number"),
    ],
)
def test_a_failed_step_says_what_to_try(solve, changes, message):
    with pytest.raises(SolverError, match=f"{message}.*Try .*a smaller time.step"):
        solve(example("cavity"), {"domain.degree": 10, **changes})


def test_given_steps_do_not_depend_on_output_and_end_exactly(solve):
    case = convecting(step=0.003, end=0.01)
    result = solve(case, {"output.every": 0.004})
    assert list(result.series["time"]) == [0, 0.003, 0.006, 0.009, 0.01]
    assert [snapshot.time for snapshot in result.snapshots] == [0, 0.006, 0.009, 0.01]
    np.testing.assert_array_equal(
        last_fields(result), last_fields(solve(case, {"output.every": 1}))
    )


def test_a_coarse_grid_stays_stable_and_is_reported(solve, capsys):
    changes = {"domain.degree": [32, 23], "time.end": 0.008}
    result = solve(example("layer"), changes)
    assert "too coarse" in (warning := capsys.readouterr().err) and "domain.degree=[64, " in warning
    assert result.summary["diagnostics"]["spectral_tail"] > 1e-3
    assert abs(result.snapshots[-1]["T"]).max() < 3
    with pytest.raises(SolverError):
        solve(example("layer"), changes | {"solver.advection": "convective", "time.step": 1e-5})


def test_the_tail_is_the_share_of_the_highest_modes(solve):
    changes = {
        "domain.degree": [32, 8],
        "time.end": 1e-9,
        "heat.initial": "5 + cos(pi*x) + 1e-3*sin(15*pi*x)",
    }
    assert solve(example("layer"), changes).series["spectral_tail"][0] == pytest.approx(1e-3)


def test_imex2_stays_stable_when_cross_diffusion_turns_strongly_negative(solve):
    changes = {"domain.degree": 8, "Ra": 0, "heat.dufour": "-min(10*t, 1)", "solute.soret": 1}
    changes["boundary"] = {"xmin": {"T": 1}, "xmax": {"T": 0}, "ymin": {"C": 1}, "ymax": {"C": 0}}
    results = [
        solve(
            example("cross-diffusion"),
            changes
            | {"time": {"end": 1, "step": 0.01, "scheme": scheme}, "solver.preconditioner": choice},
        )
        for scheme, choice in (("imex2", "auto"), ("bdf2", "block"))
    ]
    assert_same_fields(*results, 1e-7)


def test_a_function_may_change_its_argument(solve):
    def diffusivity(T):
        T += 1
        return T

    assert_same_fields(
        *(solve(convecting(end=0.004), {"heat.diffusivity": d}) for d in (diffusivity, "T + 1")), 0
    )
