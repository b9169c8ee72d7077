"""On a grid that is too coarse, scalars stay in bounds, keep their amounts, and say so."""

import math
import random

import numpy as np
import pytest
from support import SCHEMES, any_ranks, assert_same_fields, box, column, example, slow

from parspec import SolverError

EXTREMES = {"low": "smallest(C)", "high": "largest(C)"}


def random_front(seed):
    """A tilted front between light and heavy fluid, at a cell Péclet number of up to 1e6."""
    draw = random.Random(seed)
    tilt, capacity = draw.uniform(0.1, 0.5), draw.choice(["1", "0.5 + 0.4*y", "0.3 + 0.2*C"])
    amount = "0.3*C + 0.1*C^2" if "C" in capacity else f"({capacity})*C"
    grid = draw.choice(
        [{"degree": 17}, {"degree": 5, "elements": 3}, {"degree": [16, 12], "periodic": ["x"]}]
    )
    case = box(
        0,
        solute={
            "capacity": capacity,
            "diffusivity": 10 ** draw.uniform(-8, -4),
            "initial": f"0.5 - 0.5*tanh((y - 0.5 + {tilt}*cos(2*pi*x))/{draw.uniform(1e-3, 0.03)})",
        },
        time={"end": 1, "step": "auto", "scheme": SCHEMES[seed % 4], "tolerance": 1e-3},
        diagnostics=EXTREMES | {"amount": f"mean({amount})", "flow": "sqrt(mean(speed^2))"},
    )
    case["domain"] |= grid
    case["flow"]["force"] = [0, "-C"]
    if seed % 3 == 1:
        case["solver"] = {"preconditioner": draw.choice(["ilu", "block"])}
    return case


@any_ranks
@pytest.mark.parametrize("seed", [2, 3, 4, 5, *map(slow, range(6, 30))])
def test_a_random_front_keeps_its_bounds_and_its_amount(solve, seed):
    result = solve(random_front(seed))
    series = result.series
    assert series["low"].min() >= series["low"][0] and series["high"].max() <= series["high"][0]
    np.testing.assert_allclose(series["amount"], series["amount"][0], rtol=1e-10)
    assert result.summary["stabilisation"]["C"]["clipped_steps"]
    assert any("too coarse" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("seed", [2, 14, *map(slow, (3, 5, 6, 7, 15, 19))])
@pytest.mark.slow
def test_a_random_front_comes_to_rest(solve, seed):
    speeds = solve(random_front(seed), {"time.end": 60}).series["flow"]
    assert speeds[-1] < 0.05 * speeds.max()


@pytest.mark.parametrize("scheme", ["imex2", slow("bdf2"), slow("imex3")])
def test_the_error_of_a_tilting_front_falls_with_the_grid(solve, scheme):
    """The height of 0.2041 is that of an independent solution on a much finer grid."""
    case = box(
        8,
        solute={"diffusivity": 1e-6, "initial": "0.5 - 0.5*tanh(x/0.02)"},
        time={"end": 2, "step": "auto", "scheme": scheme},
        diagnostics=EXTREMES | {"height": "mean(C*y)"},
    )
    errors = []
    for n in (2, 4):
        changes = {"domain.x": [-2, 2], "domain.elements": [4 * n, n], "flow.force": [0, "-C"]}
        series = solve(case, changes).series
        assert (series["low"].min(), series["high"].max()) == (0, 1)
        errors.append(abs(series["height"][-1] - 0.2041))
    assert errors[1] < min(0.7 * errors[0], 3e-3)


def stratified(scheme, **solver):
    case = box(
        32,
        heat={"diffusivity": 1e-2, "initial": "0.5 + 0.5*tanh((y - 0.5 + 1e-3*cos(pi*x))/0.05)"},
        time={"end": 0.05, "step": "auto", "scheme": scheme},
        diagnostics={"var": "mean(T^2)"},
        solver=solver,
    )
    case["flow"]["force"] = [0, "1e4*T"]
    return case


@pytest.mark.parametrize("advection", ["auto", "convective"])
@pytest.mark.parametrize("scheme", ["bdf2", "imex2", slow("euler"), slow("imex3")])
@pytest.mark.sampled
@pytest.mark.slow
def test_light_fluid_on_heavy_comes_to_rest(solve, scheme, advection):
    """The variance of 0.46913 is that of diffusion alone."""
    summary = solve(stratified(scheme, advection=advection)).summary
    assert summary["diagnostics"]["max_speed"] < 0.1
    assert summary["diagnostics"]["var"] == pytest.approx(0.46913, abs=5e-5)
    assert summary["solver"]["picard_iterations"] < 1000


@pytest.mark.parametrize(("preconditioner", "step"), [("auto", 5e-3), ("ilu", 1e-4)])
@pytest.mark.any_ranks(slow=True)
def test_stratification_does_not_stall_a_long_implicit_step(solve, preconditioner, step):
    case = stratified("euler", preconditioner=preconditioner)
    assert solve(case, {"time.step": step}, steps=3).series["iterations"].max() < 40


def test_a_given_step_beyond_the_rate_of_buoyancy_fails(solve):
    with pytest.raises(SolverError, match=r"unstable.*a smaller time.step"):
        solve(stratified("imex2"), {"time.step": 1e-4})


def test_a_step_that_swings_to_and_fro_gets_a_warning(solve):
    """Bounds that a case gives hold in any step, and so they hide that it is unstable."""
    changes = {"time.step": 1e-4, "time.end": 0.01, "heat.bounds": [0, 1]}
    warnings = solve(stratified("imex2"), changes).summary["warnings"]
    assert any("time.step is too long" in warning for warning in warnings)


@pytest.mark.parametrize("contrast", [1e-6, 1])
def test_a_steady_state_is_found_in_a_stratified_bed_of_gravel(solve, contrast):
    case = box(
        10,
        heat={"diffusivity": 1, "dispersivity": [0.5, 0.5], "initial": "1 - y"},
        boundary={"ymin": {"u_normal": -1, "T": 1}, "ymax": {"u_normal": 1, "T": 0}},
    )
    changes = {"flow.alpha": f"where(y < 0.1, {contrast}, 1)", "flow.force": [0, "-20*T"]}
    summary = solve(case, changes | {"domain.edges": "auto"}, "steady").summary
    assert summary["diagnostics"]["flux_T_ymin"] == pytest.approx(1 / math.expm1(2 / 3), rel=1e-6)


@any_ranks
def test_a_coarse_tracer_changes_no_other_field(solve):
    case = box(
        16,
        heat={"diffusivity": 1, "initial": "y + 0.1*sin(pi*x)*sin(pi*y)"},
        boundary={
            "xmin": {"u_normal": -1, "T": "y"},
            "xmax": {"u_normal": 1},
            "ymin": {"T": 0},
            "ymax": {"T": 1},
        },
        time={"end": 0.05, "step": 5e-4, "scheme": "imex2"},
    )
    case["flow"]["force"] = [0, "100*T"]
    tracer = {"diffusivity": 1e-3, "initial": "0.5 - 0.5*tanh((x - 0.2)/0.01)"}
    traced = solve(case, {"solute": tracer, "boundary.xmin.C": 1})
    assert list(traced.summary["stabilisation"]) == ["C"]
    np.testing.assert_allclose(
        traced.snapshots[-1]["T"], solve(case).snapshots[-1]["T"], atol=1e-13
    )


@pytest.mark.parametrize("scheme", ["bdf2", "imex2"])
def test_a_resolved_run_is_left_alone(solve, scheme):
    changes = {"time": {"end": 0.05, "step": 1e-3, "scheme": scheme}, "domain.degree": 24}
    result = solve(example("roll"), changes)
    assert result.summary["stabilisation"] == {}
    assert_same_fields(
        result, solve(example("roll"), changes | {"solver.advection": "convective"}), 0
    )
    forced = solve(example("roll"), changes | {"solver.advection": "filtered"}).summary
    assert forced["stabilisation"]["T"]["filtered_steps"] and not forced["warnings"]


def entering(**keys):
    return column(
        8,
        4,
        solute={"diffusivity": 1e-4} | keys,
        boundary={"xmin": {"u_normal": -1, "C": 1}, "xmax": {"p": 0}},
        time={"end": 0.3, "step": "auto", "scheme": "imex2"},
        diagnostics=EXTREMES,
    )


@pytest.mark.parametrize(
    ("keys", "solver", "is_held"),
    [
        ({}, {}, True),
        ({"source": "-C"}, {}, True),
        ({"diffusivity": 0, "dispersivity": [1e-4, 0]}, {}, True),
        ({"bounds": "none"}, {}, False),
        ({}, {"advection": "skew"}, False),
        ({"bounds": [0, 1]}, {"advection": "skew"}, True),
    ],
)
def test_what_decides_whether_a_front_is_held(solve, keys, solver, is_held):
    result = solve(entering(**keys) | {"solver": solver})
    assert (result.series["low"].min() >= 0 and result.series["high"].max() <= 1) == is_held
    assert result.summary["budgets"]["C"]["error"] < 1e-8


def test_a_source_moves_the_bound_that_it_pushes_on(solve):
    """Ahead of the front, the solute only grows by its source."""
    result = solve(entering(source=5, initial=2), {"output.probes.far": [0.9, 0]})
    assert result.series["C_far"][-1] == pytest.approx(2 + 5 * 0.3, rel=2e-3)
    assert result.series["low"].min() >= 1


def test_fluid_at_rest_is_not_too_coarse(solve):
    case = box(12, heat={"diffusivity": 1, "initial": "exp(y)"}, time={"end": 0.01, "step": 0.005})
    case["boundary"] = {"ymin": {"T": {"gradient": -1}}, "ymax": {"T": {"gradient": math.e}}}
    assert solve(case, {"flow.force": [0, "100*T"]}).summary["warnings"] == []


def test_a_grid_that_is_coarse_only_between_snapshots_gets_a_warning(solve):
    source = "100*exp(-((t - 0.3)/0.03)^2)*cos(12*acos(2*x - 1))"
    case = box([12, 2], heat={"diffusivity": 1, "initial": "x", "source": source})
    case["boundary"] = {"xmin": {"T": 0}, "xmax": {"T": 1}}
    summary = solve(case | {"time": {"end": 1, "step": 0.005}}).summary
    assert summary["diagnostics"]["spectral_tail"] < 1e-6
    assert "too coarse" in summary["warnings"][0]
