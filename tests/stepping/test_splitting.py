"""Variable coefficients in the IMEX schemes, without converged solves."""

import numpy as np
import pytest
from support import assert_same_fields, example, first_on_any_ranks, worst_budget

VARIANTS = {
    "viscosity": {"flow.alpha": "exp(1.5 - 3*T)"},
    "viscosity in layers": {"flow.alpha": "exp(-T)*where(y < 0.5, 1, 1e3)"},
    "a checkerboard": {"flow.alpha": "where((x - 0.5)*(y - 0.5) > 0, 0.5, 1e4)"},
    "a sudden change": {"flow.alpha": "1 + 50*x*y*(t > 0.005)"},
    "conductivity": {"heat.diffusivity": "exp(2*T - 1)"},
    "porosity": {"heat.capacity": "exp(sin(5*x)*y)", "heat.diffusivity": "1 + x"},
    "a film": {"boundary.ymax.T": {"transfer": "1 + 30*x", "ambient": 0}},
}


def rolls(scheme, step, changes):
    case = example("onset")
    case["parameters"]["Ra"] = 150
    case["domain"] |= {"degree": 7, "elements": 2}
    case["heat"]["initial"] = "1 - y + 0.2*sin(pi*y)*cos(pi*x)"
    case["time"] = {"end": 0.01, "step": step, "scheme": scheme}
    return case, changes


def distance(one, other):
    return np.sqrt(np.mean((one.snapshots[-1]["T"] - other.snapshots[-1]["T"]) ** 2))


@pytest.mark.sampled
@pytest.mark.parametrize("scheme", ["imex2", "imex3"])
@pytest.mark.parametrize("name", VARIANTS)
def test_the_split_errs_by_less_than_the_time_step(solve, name, scheme):
    changes = VARIANTS[name]
    split = solve(*rolls(scheme, 2e-4, changes))
    converged, finer = (
        solve(*rolls(scheme, step, changes | {"solver.converged": True})) for step in (2e-4, 1e-4)
    )
    assert distance(split, converged) < distance(converged, finer)
    methods = " ".join(str(entry) for entry in split.summary["solver"].values())
    assert "split" in methods and "split" not in str(converged.summary["solver"])


@pytest.mark.parametrize("name", first_on_any_ranks(*reversed(VARIANTS)))
def test_the_balance_stays_exact(solve, name):
    """BDF2 of the stored heat is what the walls let in."""
    case, changes = rolls("imex2", 2e-4, VARIANTS[name])
    if name == "porosity":  # so that the mean tells the stored heat
        changes = changes | {"heat.capacity": 1}
    series = (result := solve(case, changes)).series
    mean = series["mean_T"]
    rate = (1.5 * mean[2:] - 2 * mean[1:-1] + 0.5 * mean[:-2]) / 2e-4
    misses = np.abs(rate - (series["flux_T_ymin"] + series["flux_T_ymax"])[2:])
    # The two steps after a jump are taken in halves, which have other differences.
    assert np.count_nonzero(misses > 1e-9) == 2 * (name == "a sudden change")
    assert worst_budget(result) < 1e-9


def test_a_variable_capacity_loses_nothing(solve):
    case, changes = rolls("imex2", 2e-4, {"heat.capacity": "1 + x*y", "boundary": {}})
    case["solute"] = {"diffusivity": 1, "initial": 0}
    result = solve(case, changes)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    x = np.concatenate([nodes + 1, nodes + 3]) / 4
    w = np.tile(weights, 2) / 4
    first, last = (
        w @ ((1 + x * x[:, None]) * s.evaluate("T", x, x[:, None])) @ w for s in result.snapshots
    )
    assert last == pytest.approx(first, abs=1e-13)


def test_a_petsc_option_sends_that_solve_through_ksp(solve):
    changes = VARIANTS["viscosity"] | VARIANTS["conductivity"]
    solver = solve(*rolls("imex2", 1e-3, changes), petsc_options="-heat_ksp_type bcgs").summary[
        "solver"
    ]
    assert "bcgs" in str(solver["heat"]) and "split" not in str(solver["heat"])
    assert "split" in str(solver["pressure"])


@pytest.mark.parametrize("step", first_on_any_ranks(2e-4, "auto"))
@pytest.mark.parametrize("scheme", ["imex2", "imex3"])
def test_resuming_is_exact_to_the_bit(solve, scheme, step):
    changes = VARIANTS["viscosity in layers"] | VARIANTS["porosity"]
    case = rolls(scheme, step, changes | {"time.end": 0.003})
    broken = solve(*case, steps=1)
    for steps in (1, 1, 4, None):
        broken = solve(*case, output=broken.folder, resume=True, steps=steps)
    assert_same_fields(broken, solve(*case), 0)


def test_imex3_keeps_its_own_cfl_limit(solve):
    """A blob that is carried round a periodic box ten times, with next to no diffusion."""
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": [32, 4], "periodic": ["x"]},
        "flow": {"inertia": 0, "force": [1, 0]},
        "heat": {"diffusivity": 1e-3, "initial": "sin(2*pi*x) + 1e-3*noise(1)"},
        "time": {"end": 10, "step": "auto", "scheme": "imex3"},
    }
    result = solve(case)
    assert result.series["step_size"].max() == pytest.approx(0.3 / 32, rel=0.06)
    assert np.abs(result.snapshots[-1]["T"]).max() == pytest.approx(
        np.exp(-0.04 * np.pi**2), rel=0.01
    )


def test_rounding_errors_between_the_copies_of_a_node_do_not_grow(solve):
    case = example("layer") | {"time": {"end": 0.015, "step": 1e-4, "scheme": "imex3"}}
    case["domain"] |= {"degree": [64, 6], "elements": 5}
    case["flow"]["alpha"] = "exp(0.5 - T)"
    case["heat"] = {"diffusivity": "1 + T", "initial": "0.5 + 0.3*sin(pi*y)*cos(pi*x)"}
    last = solve(case, {"Ra": 300, "output": {}}).snapshots[-1]
    for field in (last["T"], last["p"]):
        assert np.abs(field[6:-1:7] - field[7::7]).max() < 1e-14 * np.abs(field).max()
