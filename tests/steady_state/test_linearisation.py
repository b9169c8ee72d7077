import math
from dataclasses import replace

import numpy as np
import pytest
from support import any_ranks, example, segregated_residual

from parspec.case.load import load_case
from parspec.model.initial import given_state
from parspec.model.model import Model
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import SteadyProblem
from parspec.steady_state.search import with_flow

NONLINEAR = {
    "domain": {"x": [0, 1.3], "y": [0, 1], "degree": [9, 7]},
    "flow": {"alpha": ["1 + T^2 + 0.3*C", "exp(T*C)"], "force": ["5*T*C", "30*sin(T) - 9*C^2"]},
    "heat": {
        "diffusivity": "1 + T*C",
        "dufour": "0.1*exp(C - T)",
        "source": "T^2*C",
        "initial": "0.5 + 0.3*sin(3*x + y)",
    },
    "solute": {
        "diffusivity": "1/(1 + T^2 + C)",
        "soret": "0.2*T*(1 - C)",
        "source": "tanh(T - C)",
        "initial": "0.5 + 0.3*cos(x - 2*y)",
    },
    "boundary": {
        "xmin": {"T": {"gradient": "T*C"}, "C": 0.4, "u_normal": -1},
        "xmax": {"T": {"transfer": "1 + T^2", "ambient": "C^2"}, "C": {"gradient": "T"}, "p": "y"},
        "ymin": {"T": {"gradient": "C^2"}, "C": {"flux": "T^4*C"}},
        "ymax": {"T": 0.6},
    },
}


AQUIFER = {
    "domain.elements": [2, 1],
    "flow.alpha": [["1 + T^2", "0.3*C"], ["0.3*C", 2]],
    "flow.forchheimer": "0.1 + 0.1*T",
    "flow.source": "x - y",
    "heat.diffusivity": [["1 + T*C", "0.2*T"], ["0.2*T", 1]],
    "heat.dispersivity": ["0.2 + 0.1*C", 0.05],
    "heat.source": "speed^2*C + ux*uy",
    "solute.source": lambda speed, ux, T: np.sin(speed) * T + ux,
    "wells.w": {"at": [0.5, 0.5], "radius": 0.3, "rate": 1, "C": 1},
    "boundary.ymin": {"p": "3*x", "T": {"inflow": 1}, "C": {"flux": "ux*C"}},
    "boundary.xmax.T": {"transfer": "1 + speed", "ambient": 0},
}


LEAKY = {
    "flow.source": "T - p - p^3/5",
    "heat.injected": "x",
    "output.probes.gauge": [1, 0.2],
    "wells.w": {"at": [0.5, 0.5], "radius": 0.3, "rate": "2 + T_w - p_gauge^2/9", "C": "T_gauge^2"},
    "wells.v": {"at": [0.9, 0.7], "radius": 0.3, "rate": "-p_w", "T": {"rate": "C_w*p_v"}},
    "boundary.xmin": {"p": {"transfer": "1 + C^2", "ambient": "9 + T"}, "T": {"inflow": 1}},
    "boundary.ymin": {"p": "3*x", "T": {"inflow": 1}},
}


@any_ranks
@pytest.mark.parametrize("changes", [{}, AQUIFER, LEAKY])
@pytest.mark.parametrize("advection", ["convective", "skew"])
def test_the_jacobian_agrees_with_finite_differences(comm, advection, changes):
    changes = changes | {"solver.advection": advection, "solver.tolerance": 1e-13}
    with Model(load_case(NONLINEAR, changes.items()), comm) as model:
        state, problem = given_state(model, {}), SteadyProblem(model, [])
        point = with_flow(problem, state)
        scalars, own = point.state.scalars, point.unknowns.scalars
        change = np.random.default_rng(comm.rank).normal(size=point.fields.shape)
        change = point.unknowns.joined(change)[own]
        sides = [scalars + h * change for h in (1e-5, -1e-5)]
        ahead, behind = (segregated_residual(model, state, side) for side in sides)
        moved = [
            with_flow(problem, replace(state, fields=np.array([*side, *state.fields[2:]])))
            for side in sides
        ]
        product = (
            Linearisation(point)
            .jacobian(0.0, {})
            .multiply((moved[0].vector - moved[1].vector) / 2e-5)
        )
        product = product.reshape(point.fields.shape)[own]
        assert all(
            model.grid.norms((ahead - behind) / 2e-5 - product) < 1e-8 * model.grid.norms(product)
        )


@pytest.mark.parametrize(("inertia", "end"), [(0, 0.5), (1, 12)])
def test_a_computed_growth_rate_is_the_time_stepped_one_and_theorys(solve, inertia, end):
    changes = {"Ra": 60, "flow.inertia": inertia, "domain.degree": 12}
    rate = solve(example("onset"), changes, "stability", count=1).summary["eigenvalues"][0][0]
    # (inertia · rate + 1) (rate + 2π²) = Ra/2
    assert (inertia * rate + 1) * (rate + 2 * math.pi**2) == pytest.approx(30, rel=1e-8)
    changes |= {
        "heat.initial": "1 - y + 1e-7*cos(pi*x)*sin(pi*y)",
        "time": {"end": end, "step": end / 500, "scheme": "imex2"},
    }
    speed = solve(example("onset"), changes).series["max_speed"]
    assert math.log(speed[-1] / speed[-51]) / (end / 10) == pytest.approx(rate, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("inertia", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_decay_towards_a_moving_state_has_the_computed_rate(solve, inertia):
    changes = {
        "domain.degree": 10,
        "flow.inertia": inertia,
        "flow.alpha": "50*(1 + T^2)",
        "Ra": 1500,
        "heat.diffusivity": "1 + T/2",
        "solver.tolerance": 1e-12,
    }
    steady = solve(example("cavity"), changes, "stability", count=1)
    rate, frequency = steady.summary["eigenvalues"][0]
    changes |= {
        "time": {"end": -16 / rate, "step": -0.02 / rate, "scheme": "bdf2"},
        "heat.initial": 1,
        "solver.advection": "convective",
    }
    excess = (
        solve(example("cavity"), changes).series["mean_T"] - steady.summary["diagnostics"]["mean_T"]
    )
    assert frequency == 0
    assert math.log(excess[-1] / excess[-51]) == pytest.approx(-1, rel=5e-3)
