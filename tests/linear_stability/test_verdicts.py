import math

import numpy as np
import pytest
from support import any_ranks, box, example, segregated_residual, slow

from parspec.case.load import load_case
from parspec.model.initial import given_state
from parspec.model.model import Model


def verdict(solve, case, changes=None, **options):
    summary = solve(case, changes, "stability", count=options.pop("count", 1), **options).summary
    assert summary["stable"] == (summary["verdict"] in ("stable", "neutral"))
    return summary["verdict"], complex(*summary["eigenvalues"][0])


def random_case(seed):
    """T = 1 − y and C = x y are steady, whatever the terms that vanish on them."""
    random = np.random.default_rng(seed)

    def size(most):
        return f"({random.choice([-1, 1]) * most * 10 ** random.uniform(-2, 0)})"

    def spot():
        x, y = random.uniform(0, 1, 2)
        return f"exp(-((x - {x})^2 + (y - {y})^2)/{random.uniform(0.15, 0.6) ** 2})"

    a, b = "(T - 1 + y)", "(C - x*y)"
    speed = random.uniform(-30, 30)
    return box(
        [7, 6],
        flow={
            "inertia": 0,
            "alpha": f"exp({size(3)}*{a} + {size(3)}*{b})",
            "force": [speed, f"{size(300)}*{a} + {size(300)}*sin{b}*{spot()}"],
        },
        heat={
            "diffusivity": f"exp({size(3)}*{a})",
            "source": f"{size(2000)}*{spot()}*(exp{a} - 1) + {size(2000)}*{b}",
            "initial": "1 - y",
        },
        solute={
            "porosity": random.uniform(0.2, 1),
            "diffusivity": random.uniform(0.2, 1),
            "source": f"{speed}*y + {size(2000)}*{a}*(1 + T*{b}) + {size(500)}*{b}*{spot()}",
            "initial": "x*y",
        },
        boundary={
            "xmin": {"p": 0, "T": "1 - y", "C": 0},
            "xmax": {"p": 0, "T": {"flux": f"{size(30)}*tanh{a}*y + {size(10)}*{b}"}, "C": "y"},
            "ymin": {"T": 1, "C": 0},
            "ymax": {"T": 0, "C": {"gradient": f"x + {size(20)}*{b}"}},
        },
    )


def dense_eigenvalues(case, snapshot, comm):
    """From central differences of an IMEX step's operators, which share no code with the system."""
    with Model(load_case(case), comm) as model:
        state = given_state(model, {name: snapshot[name] for name in "TC"})
        scalars, balance = state.scalars.copy(), model.steady_balance(state)
        free = np.flatnonzero(balance.operator.clear_fixed(np.ones(scalars.shape)))
        columns = []
        for change in 1e-6 * np.eye(scalars.size)[free].reshape(-1, *scalars.shape):
            ahead, behind = (
                segregated_residual(model, state, scalars + s * change) for s in (1, -1)
            )
            columns.append((ahead - behind).ravel()[free] / 2e-6)
        capacity = np.array([np.full(scalars[0].shape, own.capacity) for own in balance.terms])
        return np.linalg.eigvals(-np.transpose(columns) / capacity.ravel()[free, None])


@pytest.mark.sampled
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 60))]
)
@pytest.mark.parametrize("is_viscous", [False, slow(True)])
def test_the_leading_eigenvalue_is_that_of_the_dense_jacobian(solve, comm, seed, is_viscous):
    case = random_case(seed)
    if is_viscous:  # the walls keep pace with the uniform flow, or let it slip
        case["flow"] |= {"viscosity": 0.01 * (1 + seed % 7), "convective": 0.002 * (seed % 3)}
        case["boundary"]["ymin"]["slip"] = True
        case["boundary"]["ymax"]["u_tangential"] = [case["flow"]["force"][0], 0]
    result = solve(case, {}, "stability", count=1)
    expected = max(
        dense_eigenvalues(case, result.snapshots[0], comm), key=lambda z: (z.real, z.imag)
    )
    assert complex(*result.summary["eigenvalues"][0]) == pytest.approx(expected, rel=1e-5)
    assert result.summary["verdict"] in ("undecided", "unstable" if expected.real > 0 else "stable")


HOT_SPOT = box(
    24,
    parameters={"q": 1000},
    heat={"diffusivity": 1, "source": "q*T*exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.08^2)"},
    boundary={"all": {"T": 0}},
)


@any_ranks(slow=True)
def test_a_small_hot_spot_is_unstable(solve):
    """As a harmonic well it would grow at q − 2 √q / 0.08 = 209, and it is wider than that."""
    assert verdict(solve, HOT_SPOT) == ("unstable", pytest.approx(383, abs=1))


def test_a_sweep_finds_no_onset_where_there_is_none(solve):
    result = solve(HOT_SPOT, {"domain.degree": 8}, "sweep", vary="q=300:1000", stability=True)
    assert result.summary["special_points"] == [] and (result.series["growth_rate"] > 0).all()


def test_a_wall_that_feeds_itself(solve):
    """e^{−h x} grows at h², far faster than anything within the box."""
    case = box(
        [40, 2],
        heat={"diffusivity": 1},
        boundary={"xmin": {"T": {"flux": "40*T"}}, "xmax": {"T": 0}},
    )
    assert verdict(solve, case) == ("unstable", pytest.approx(1600, rel=1e-6))


@pytest.mark.parametrize("speed", [300, 1e4])
def test_a_fast_wave_that_grows_is_not_hidden_by_slow_ones_that_decay(solve, speed):
    changes = {"domain": {"x": [0, 2], "y": [0, 1], "periodic": ["x"], "degree": [7, 10]}}
    changes |= {"flow.force": [speed, "Ra*T"], "Ra": 50}
    expected = complex(25 - 2 * math.pi**2, math.pi * speed)
    assert verdict(solve, example("onset"), changes) == (
        "unstable",
        pytest.approx(expected, abs=1e-4),
    )


def test_a_fast_chemical_oscillation(solve):
    scalars = {
        "A": {"diffusivity": 1, "source": "25*A - 1e5*B"},
        "B": {"diffusivity": 1, "source": "25*B + 1e5*A"},
    }
    case = box(
        8, heat={"diffusivity": 0.1}, scalars=scalars, boundary={"all": dict.fromkeys("TAB", 0)}
    )
    assert verdict(solve, case) == ("unstable", pytest.approx(25 - 2 * math.pi**2 + 1e5j, abs=1e-2))


def test_a_box_too_wide_for_its_grid_is_not_called_stable(solve):
    summary = solve(example("onset"), {"domain.x": [0, 24], "Ra": 40}, "stability", count=1).summary
    assert (summary["verdict"], summary["stable"]) == ("undecided", False)
    assert "too coarse" in summary["reason"] and any("undecided" in w for w in summary["warnings"])


def test_a_pattern_slides_freely_only_if_the_data_are_uniform(solve):
    changes = {
        "domain": {"x": [0, 2], "y": [0, 1], "periodic": ["x"], "degree": [20, 12]},
        "Ra": 50,
    }
    free = solve(example("roll"), changes, "steady").folder
    for amplitude, expected in ((0, "stable"), (5e-4, "unstable"), (-5e-4, "stable")):
        changes["boundary.ymin.T"] = f"1 - {amplitude}*cos(pi*x)"
        assert verdict(solve, example("roll"), changes, start_from=free)[0] == expected


@any_ranks
@pytest.mark.parametrize("rate", [1, 37, 1e6])
@pytest.mark.sampled
def test_an_exchange_in_a_closed_box_is_neutral_and_keeps_its_amount(solve, rate):
    case = box(
        8,
        heat={"diffusivity": 1, "capacity": 3, "source": f"-{rate}*(T - C)", "initial": "2*x"},
        solute={"diffusivity": 2, "source": f"{rate}*(T - C)"},
    )
    summary = solve(case, {}, "stability", count=2).summary
    assert (summary["verdict"], summary["stable"]) == ("neutral", True)
    assert summary["diagnostics"]["mean_C"] == pytest.approx(3 / 4)


def test_an_onset_behind_a_mode_that_ignores_the_parameter(solve):
    changes = {"Ra": 200, "domain.degree": 16, "flow.force": [0, "Ra*(T - C)"], "heat.dufour": 0}
    changes["solute"] = {"diffusivity": 2, "initial": "1 - x"}
    found = solve(example("cross-diffusion"), changes, "stability", critical="Ra", count=1)
    assert found.summary["critical"]["value"] / 2 == pytest.approx(184.06, abs=0.01)


@pytest.mark.parametrize(("vary", "first"), [("Bi=0:1", 0.2), ("Bi=1:0", 1)])
def test_a_sweep_from_or_to_an_insulated_box(solve, vary, first):
    case = box(4, parameters={"Bi": 0}, heat={"diffusivity": 1, "initial": 0.2})
    case["boundary"] = {"xmin": {"T": {"transfer": "Bi", "ambient": 1}}}
    for start in ({}, {"start_from": solve(case, {}, "steady").folder}):
        series = solve(case, {}, "sweep", vary=vary, **start).series
        assert series["mean_T"][0] == pytest.approx(first) and series["Bi"][-1] == int(vary[-1])
        np.testing.assert_allclose(series["mean_T"][1:], 1)


@pytest.mark.parametrize("changes", [{"Ra": -50}, {"Ra": 0, "flow.alpha": "1 + (y - 0.4)^2"}])
def test_a_flow_that_coasts_to_a_halt_is_stable(solve, changes):
    """Unless buoyancy drives them, eddies decay at alpha/inertia or faster. Ever finer ones, where
    alpha is least, come ever closer to that."""
    found = verdict(solve, example("onset"), changes | {"flow.inertia": 1})
    assert found == ("stable", pytest.approx(-1, abs=5e-3))


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("nodes", "diffusivity", "expected"),
    [(6, 40, "undecided"), (6, 1, "stable"), (96, 40, "unstable")],
)
def test_turing_waves_that_the_grid_cannot_hold(solve, nodes, diffusivity, expected):
    """Schnakenberg's reaction, whose waves about 12 long grow if B diffuses 8.6 times as fast."""
    case = {
        "domain": {"x": [0, 150], "y": [0, 1], "degree": [nodes, 3], "periodic": ["x"]},
        "flow": {"inertia": 0},
        "scalars": {
            "A": {"diffusivity": 1, "source": "0.1 - A + A^2*B", "initial": 1},
            "B": {"diffusivity": diffusivity, "source": "0.9 - A^2*B", "initial": 0.9},
        },
    }
    assert verdict(solve, case)[0] == expected


def test_a_solute_that_is_zero_throughout_may_have_the_leading_mode(solve):
    changes = {"Ra": 20, "solute": {"diffusivity": 1e-3}, "boundary.xmin.C": 0, "domain.degree": 8}
    rate = -1e-3 * (math.pi / 2) ** 2
    assert verdict(solve, example("onset"), changes) == ("stable", pytest.approx(rate, rel=1e-6))


def test_a_slow_flow_beside_a_very_permeable_bed_is_no_rest(solve):
    """It disperses as much as the heat diffuses, so a wave along it decays twice as fast."""
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": [2, 10], "edges": "auto"},
        "flow": {"inertia": 0, "alpha": "where(y < 0.1, 1e-9, 1)", "force": [0, "y"]},
        "heat": {"diffusivity": 1, "dispersivity": [1e3, 0]},
        "boundary": {"ymin": {"u_normal": -1e-3, "T": 1}, "ymax": {"u_normal": 1e-3, "T": 0}},
    }
    summary = solve(case, command="stability", count=1).summary
    assert not summary["motionless"]
    assert summary["eigenvalues"][0][0] == pytest.approx(-2 * np.pi**2, rel=1e-4)
