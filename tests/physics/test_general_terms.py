"""Coefficients that follow the pressure, the velocity and the gradients, against closed forms."""

import math

import numpy as np
import pytest
from support import SCHEMES, any_ranks, box, column, example, first_on_any_ranks, last_fields

import parspec

#: Every way to a state that no longer changes.
WAYS = [
    ("steady", {}),
    *(("run", {"time.scheme": scheme}) for scheme in SCHEMES),
    ("steady", {"solver.preconditioner": "ilu"}),
    (
        "run",
        {"time.scheme": "euler", "solver.iteration": "picard", "solver.preconditioner": "block"},
    ),
]
LONG = {"end": 2, "step": 0.025}


@pytest.mark.parametrize("rotation", first_on_any_ranks(2, 0.5))
@pytest.mark.any_ranks(slow=True)
def test_the_onset_in_a_rotating_layer(solve, rotation):
    changes = {"Ro": rotation, "Ra": 40, "k": 4, "domain.degree": [4, 3, 12]}
    result = solve(example("rotating-layer"), changes, "stability", critical="Ra", count=1)
    expected = (16 + math.pi**2) * (16 + math.pi**2 * (1 + rotation**2)) / 16
    assert result.summary["critical"]["value"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_rotation_that_outweighs_the_drag_gives_the_true_growth_rate(solve, scheme):
    """A lagged Coriolis force would be unstable here at any step."""
    changes = {"Ra": 200, "k": 4, "Ro": 2, "domain.degree": [4, 3, 10]}
    changes |= {"heat.initial": "1 - z + 1e-5*cos(k*x)*sin(pi*z)"}
    changes |= {"time": {"end": 0.02, "step": 1e-3, "scheme": scheme}}
    speeds = solve(example("rotating-layer"), changes).series["max_speed"]
    rate = 200 * 16 / (16 + 5 * math.pi**2) - 16 - math.pi**2
    found = math.log(speeds[-1] / speeds[-2]) / 1e-3
    assert found == pytest.approx(rate, rel=2e-2 if scheme == "euler" else 1e-3)


@pytest.mark.parametrize(("command", "changes"), first_on_any_ranks(*WAYS))
@pytest.mark.parametrize("n", [0.5, 2])
def test_a_power_law_fluid(solve, command, changes, n):
    case = column(4, 1, heat={"diffusivity": 1}, time={"end": 0.002, "step": 0.001})
    case["flow"]["alpha"] = f"(speed^2 + 1e-12)^(({n} - 1)/2)"
    case["boundary"] = {"xmin": {"p": 3, "T": 1}, "xmax": {"p": 0}}
    ux = solve(case, changes, command).snapshots[-1]["ux"]
    np.testing.assert_allclose(ux, 3 ** (1 / n), rtol=1e-7)


@pytest.mark.parametrize(("command", "changes"), first_on_any_ranks(*WAYS))
def test_a_source_of_the_gradient(solve, command, changes):
    heat = {"diffusivity": 1, "source": "1.5*dx(T)^2", "initial": "x"}
    case = column(20, 1, heat=heat, boundary={"xmin": {"T": 0}, "xmax": {"T": 1}}, time=LONG)
    last = solve(case, changes, command).snapshots[-1]
    np.testing.assert_allclose(np.exp(1.5 * last["T"][0]), 1 + math.expm1(1.5) * last["x"], 1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize(("command", "changes"), WAYS)
def test_a_gas_whose_density_follows_the_pressure(solve, command, changes):
    """With u for the flux of mass, alpha is 1/p, and p² is linear in x."""
    flow = {"inertia": 0, "alpha": "1/p", "storage": 1, "initial_pressure": "2 - x"}
    case = column(16, 1, flow=flow, boundary={"xmin": {"p": 2}, "xmax": {"p": 1}}, time=LONG)
    last = solve(case, changes, command).snapshots[-1]
    np.testing.assert_allclose(last["p"][0] ** 2, 4 - 3 * last["x"], rtol=1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize(("command", "changes"), WAYS)
def test_couettes_flow_with_a_viscosity_that_follows_the_heat(solve, command, changes):
    """The stress is uniform, so the velocity rises as the integral of e^(2 y)."""
    case = box([4, 14], heat={"diffusivity": 1, "initial": "y"}, time={"end": 0.1, "step": 0.05})
    case["domain"]["periodic"] = ["x"]
    case["flow"] |= {"alpha": 0, "viscosity": "exp(-2*T)"}
    case["boundary"] = {"ymin": {"T": 0}, "ymax": {"T": 1, "u_tangential": [1, 0]}}
    last = solve(case, changes, command).snapshots[-1]
    np.testing.assert_allclose(last["ux"][:, 0], np.expm1(2 * last["y"]) / math.expm1(2), atol=1e-7)


@any_ranks
def test_a_python_function_may_take_the_pressure_and_the_velocity(solve):
    case = column(16, 1, boundary={"xmin": {"p": 2}, "xmax": {"p": 1}})
    case["flow"]["alpha"] = lambda p, speed: (1 + speed) / p
    ux = solve(case, {}, "steady").snapshots[-1]["ux"]
    np.testing.assert_allclose(ux * (1 + ux), 1.5, rtol=1e-7)


@pytest.mark.sampled
@pytest.mark.parametrize("scheme", SCHEMES[::-1])
def test_a_general_flow_resumes_bit_for_bit(solve, shared_path, scheme):
    case = example("cavity") | {"time": {"end": 0.004, "step": "auto", "scheme": scheme}}
    changes = {"domain.degree": 8, "flow.alpha": "(1 + speed^2)^-0.1", "time.tolerance": 1e-2}
    changes |= {"heat.source": "0.1*dy(T)^2", "output.every": 1}
    whole = solve(case, changes)
    solve(case, changes, output=shared_path / "parts", steps=4)
    parts = solve(case, changes, output=shared_path / "parts", resume=True)
    assert whole.summary["steps"] > 4
    np.testing.assert_array_equal(last_fields(parts), last_fields(whole))


@pytest.mark.parametrize("command", ["steady", "run"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow.force": ["2*ux", "Ra*T"]}, "must rise with the velocity"),
        ({"heat.diffusivity": "exp(-dx(T)^2)"}, "must rise with the gradient"),
        ({"heat.source": "p"}, "nothing holds the level"),
        ({"flow.viscosity": "T - 0.5"}, "flow.viscosity"),
        ({"flow.storage": "1 + p"}, "flow.storage"),
        ({"heat.source": "dx(ux)"}, "heat.source"),
    ],
)
def test_an_ill_posed_term_is_refused(solve, command, changes, message):
    with pytest.raises(parspec.ParspecError, match=message):
        solve(example("cavity"), changes | {"domain.degree": 6, "heat.initial": "1 - x"}, command)
